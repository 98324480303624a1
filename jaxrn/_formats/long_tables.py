"""Tables with a column of names and one of values."""

import dataclasses
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._errors import JaxrnError
from .cell_values import is_missing
from .cells import Cells
from .data import EXPERIMENT, TIME, Data, headings, require_uncensored, without

_NAMES = ("variable", "species", "observable", "name", "column", "series", "key")
_VALUES = ("value", "measurement", "count", "amount", "concentration", "abundance")
_NO_NAME = ("", ".")  # as on a row that only gives a dose


class LongColumns(NamedTuple):
    names: int
    values: int


def long_columns(cells: Cells, labels: Collection[str]) -> LongColumns | None:
    """The columns of names and of values, if the table is long. Neither is among `labels`."""
    folded = ["" if name in labels else name.casefold() for name in cells.header]
    names = [i for i, name in enumerate(folded) if name in _NAMES]
    values = [i for i, name in enumerate(folded) if name in _VALUES]
    if len(names) != 1 or len(values) != 1:
        return None
    written = (line[names[0]] for line in cells.rows)
    holds_words = all(
        not cell[:1].isdigit() if isinstance(cell, str) else is_missing(cell) for cell in written
    )
    has_a_word = any(isinstance(line[names[0]], str) for line in cells.rows)
    return LongColumns(names[0], values[0]) if holds_words and has_a_word else None


def widened(data: Data, name_heading: str, value_heading: str) -> Data:
    """A column for each name. The second value of a name at one time goes in a second row."""
    names = np.array(data.labels[name_heading])
    values = data.columns[value_heading]
    sides = data.censoring.get(value_heading, np.zeros(len(values), int))
    # R writes NA for a missing name, but with a value it is a name.
    is_nameless = np.isin(names, _NO_NAME) | (
        (names == "NA") & np.isnan(values[names == "NA"]).all()
    )
    if len(lacking := np.flatnonzero(is_nameless & ~np.isnan(values))):
        raise data.error(lacking[0], name_heading, "the label is missing. Fill it in on every row.")
    rest = without(data, [name_heading, value_heading])
    variables = list(dict.fromkeys(names[~is_nameless].tolist()))
    for name in variables:
        if name in (TIME, EXPERIMENT, *headings(rest)):
            raise JaxrnError(
                f"{data.source} has both a column and a variable named '{name}'. Rename one."
            )
    for heading in rest.censoring:
        require_uncensored(rest, heading)

    keys = pd.DataFrame(
        dict(enumerate([rest.times, *rest.columns.values(), *rest.labels.values()]))
    )
    place = keys.groupby(list(keys.columns), sort=False, dropna=False).ngroup()
    repeat = place.groupby([place, names]).cumcount()
    if data.snapshots:  # values that no label pairs are of different cells
        is_unpaired = repeat.groupby(place).transform("max") > 0
        repeat = place.groupby(place).cumcount().where(is_unpaired, 0)
    rows, _ = pd.factorize(place * len(keys) + repeat)
    firsts = np.unique(rows, return_index=True)[1]

    def spread(cells: np.ndarray, name: str, empty: float) -> np.ndarray:
        column = np.full(len(firsts), empty, cells.dtype)
        column[rows[names == name]] = cells[names == name]
        return column

    return dataclasses.replace(
        rest,
        times=rest.times[firsts],
        columns={name: spread(values, name, np.nan) for name in variables}
        | {name: cells[firsts] for name, cells in rest.columns.items()},
        groups=rest.groups[firsts],
        censoring={
            name: spread(sides, name, 0) for name in variables if sides[names == name].any()
        },
        labels={name: tuple(cells[row] for row in firsts) for name, cells in rest.labels.items()},
        source_rows=rest.row_numbers[firsts],
    )
