"""Columns that only name or number the cells of a snapshot."""

import re

import pandas as pd

from .cell_values import names_a_series
from .data import Data

_CELL_NAMES = re.compile(r"cell|id|individual")


def names_cells(data: Data, heading: str) -> bool:
    """Whether a column of labels tells cells apart, where one such as `well` tells experiments."""
    if not data.snapshots or not names_a_series(heading):
        return False
    labels = data.labels[heading] if heading in data.labels else data.columns[heading]
    rows = pd.DataFrame({"label": labels, "time": data.times, "group": data.groups})
    most_sharing = rows.value_counts(dropna=False).max()
    # The numbering of cells may begin again under each condition.
    is_named_so = _CELL_NAMES.match(heading.casefold()) is not None
    return most_sharing <= (rows["label"].nunique() if is_named_so else 1)
