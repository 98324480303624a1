"""Rows that are about the data and not part of it: units under the header, and totals."""

import itertools
import re
from collections.abc import Collection

from .._errors import listing
from .cell_values import is_beyond_limit, is_censored, is_date, is_endless, is_missing, is_number
from .cells import Cells
from .durations import seconds_in, unit_named
from .notes import note

_TOTALS = r"(grand |sub-?)?totals?|sum|mean|average|avg"
_STATISTICS = r"median|s\.?d|std|st\.? ?dev|s\.?e\.?m?|cv|min(imum)?|max(imum)?|n|count"
_TOTAL = re.compile(rf"({_TOTALS})[.:]?", re.IGNORECASE)
_SUMMARY = re.compile(rf"({_TOTALS}|{_STATISTICS})[.:]?", re.IGNORECASE)


def is_total(cell: object) -> bool:
    return isinstance(cell, str) and _TOTAL.fullmatch(cell) is not None


def _is_summary(cell: object) -> bool:
    return isinstance(cell, str) and _SUMMARY.fullmatch(cell) is not None


def _is_value(cell: object) -> bool:
    kinds = (is_number, is_date, is_beyond_limit, is_censored, is_endless)
    return any(is_kind(cell) for is_kind in kinds) or seconds_in(cell) is not None


def _holds_units(cells: Cells, time: int | None) -> bool:
    first, *rest = cells.rows
    if (
        rest and time is not None and unit_named(first[time])
    ):  # the others may then be numbers, as 1 is for a ratio
        return True
    filled = [column for column, cell in enumerate(first) if not is_missing(cell)]
    if any(_is_value(first[column]) for column in filled):
        return False
    return any(_is_value(line[column]) for line in rest for column in filled)


def _untimed_summary_label(cells: Cells, row: int) -> str | None:
    """A word that many rows share is the name of a variable or of an experiment."""
    for column, cell in enumerate(cells.rows[row]):
        if not _is_summary(cell):
            continue
        sharing = (line for line in cells.rows if line[column] == cell)
        if len(list(itertools.islice(sharing, 2))) == 1:
            return str(cell)
    return None


def _summary_label(cells: Cells, row: int, time: int | None) -> str | None:
    """The word that marks this row as a summary of others, if there is one."""
    if time is None:
        return _untimed_summary_label(cells, row)
    line = cells.rows[row]
    if _is_summary(line[time]):
        return str(line[time])
    for name, cell in zip(cells.header, line, strict=True):
        if not _is_summary(cell):
            continue
        # Beside a time, "total" is more likely the name of a variable or of an experiment.
        if not name or is_missing(line[time]):
            return str(cell)
        if name.casefold() == "experiment" and is_total(cell) and row == len(cells.rows) - 1:
            is_alone = not any(cell in map(str, other) for other in cells.rows[:-1])
            return str(cell) if is_alone else None
    return None


def without_rows(cells: Cells, rows: Collection[int], what: str) -> Cells:
    """The table less these rows, with a note that says what they were taken for."""
    if not rows:
        return cells
    numbers = listing(cells.row_numbers[row] for row in rows)
    note(f"{cells.source}, row{'s' if len(rows) > 1 else ''} {numbers}: passed over as {what}.")
    return cells.only([row for row in range(len(cells.rows)) if row not in rows])


def without_margins(cells: Cells, time: int | None) -> tuple[Cells, str]:
    """The rows of data, and what any row of units says of the time."""
    time_unit = ""
    if cells.rows and _holds_units(cells, time):
        time_unit = "" if time is None else str(cells.rows[0][time])
        units = listing(cell for cell in cells.rows[0] if not is_missing(cell))
        cells = without_rows(cells, [0], f"a row of units ({units:.80}). No value is converted")
    labels = {
        row: label for row in range(len(cells.rows)) if (label := _summary_label(cells, row, time))
    }
    named = listing(dict.fromkeys(labels.values()))
    return without_rows(cells, labels, f"a summary of other rows ({named})"), time_unit
