"""Where every start of a search within bounds ended, and what that says of the best value."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from .trust_region import Optimum

SAME_VALUE = 0.1  # in the objective: a start that ends this close to the best has found it
_GROUP = "starts"


def starts_groups(ends: Sequence[Optimum]) -> dict[str, xr.Dataset]:
    """In the order of the starts. The first began at the model's own values."""
    if not ends:
        return {}
    columns = {
        "objective": [end.value for end in ends],
        "converged": [int(end.converged) for end in ends],
        "evaluations": [end.evaluations for end in ends],
    }
    by_start = {name: ("start", np.array(column)) for name, column in columns.items()}
    return {_GROUP: xr.Dataset(by_start, {"start": np.arange(len(ends))})}


def starts_table(groups: Mapping[str, xr.Dataset]) -> pd.DataFrame | None:
    if _GROUP not in groups:
        return None
    table = groups[_GROUP].to_dataframe().astype({"converged": bool})
    table = table.sort_values("objective", kind="stable")
    return table.assign(found_best=table.objective <= table.objective.min() + SAME_VALUE)


class _Tally(NamedTuple):
    """Counts are of the starts that were drawn, since the model's own values may be an answer."""

    drawn: int
    found: int
    failed: int
    unfinished: int
    own_found: bool

    @classmethod
    def of(cls, table: pd.DataFrame) -> "_Tally":
        drawn = table.drop(0)
        has_failed = drawn.objective == np.inf
        return cls(
            drawn=len(drawn),
            found=int(drawn.found_best.sum()),
            failed=int(has_failed.sum()),
            unfinished=int((~drawn.converged & ~has_failed).sum()),
            own_found=bool(table.found_best[0]),
        )


def starts_lines(groups: Mapping[str, xr.Dataset]) -> list[str]:
    table = starts_table(groups)
    if table is None:
        return []
    tally = _Tally.of(table)
    best = f"The best objective within the bounds is {table.objective.min():.3f}."
    if not tally.drawn:
        return [f"{best} There was only one start."]
    unfinished = f", {tally.unfinished} stopped before converging" if tally.unfinished else ""
    own = "found it" if tally.own_found else "did not find it"
    return [
        f"{best} Of {tally.drawn} random starts, {tally.found} found it (to within {SAME_VALUE})"
        f"{unfinished} and {tally.failed} failed. The start from the model's own values {own}."
    ]


def starts_warnings(groups: Mapping[str, xr.Dataset]) -> list[str]:
    table = starts_table(groups)
    if table is None:
        return []
    messages = []
    tally = _Tally.of(table)
    if tally.found <= 1 and not table.found_best.all():
        who = "Only one random start" if tally.found else "Only the model's own values"
        messages.append(
            f"{who} led to the best value, so a better one may exist. Raise starts above "
            f"{len(table)}, or narrow the bounds."
        )
    if not table.converged[table.found_best].any():
        messages.append(
            "The best start stopped before it converged, since its solves were too slow or its "
            "steps too many. Set the model's values to fit.mode, and fit again."
        )
    return messages
