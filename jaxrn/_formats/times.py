"""A table's time column as numbers: their unit, and what they are counted from."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._errors import JaxrnError, listing
from .cell_values import is_date, is_endless, is_missing, numeric_times, seconds_since_first
from .cells import Cells
from .durations import (
    SECONDS,
    is_short_clock,
    overflowed_seconds,
    seconds_in,
    shared_unit,
    unit_of_heading,
)
from .notes import note

ORIGINS = ("table", "experiment")
_DURATION_UNIT, _DATE_UNIT = "hours", "days"
# Under the header "date", numbers above these are a spreadsheet's count of days, or like 20240203.
_LEAST_SERIAL_DATE, _LEAST_COMPACT_DATE = 1e4, 1e7


class Times(NamedTuple):
    values: Float[np.ndarray, " row"]
    are_dates: bool = False


class TimeColumn(NamedTuple):
    cells: Cells
    position: int
    units_cell: str  # from a row of units; empty if there is none

    @property
    def name(self) -> str:
        return self.cells.header[self.position]

    @property
    def place(self) -> str:
        return f"{self.cells.source}, column '{self.name}'"

    @property
    def filled(self) -> dict[int, object]:
        column = (line[self.position] for line in self.cells.rows)
        return {row: cell for row, cell in enumerate(column) if not is_missing(cell)}

    @property
    def stated_unit(self) -> str | None:
        return unit_of_heading(self.units_cell) or unit_of_heading(self.name)

    @property
    def holds_durations(self) -> bool:
        return any(seconds_in(cell) is not None for cell in self.filled.values())

    @property
    def holds_dates(self) -> bool:
        return any(map(is_date, self.filled.values()))


def _is_zero(cell: object) -> bool:
    return re.fullmatch(r"0([.,]0*)?", str(cell)) is not None


def _duration_seconds(column: TimeColumn) -> Float[np.ndarray, " row"]:
    short_clock = "minutes" if column.stated_unit in ("minutes", "seconds") else "hours"
    seconds = np.full(len(column.cells.rows), np.nan)
    for row, cell in column.filled.items():
        length = 0.0 if _is_zero(cell) else seconds_in(cell, short_clock)
        if length is None:
            length = overflowed_seconds(cell)
        if length is None:
            fault = "is not a duration, as other times here are. Write it as 0:30:00 or 30 min."
            raise column.cells.error(row, column.name, f"{cell!r:.40} {fault}")
        seconds[row] = length
    short = next(filter(is_short_clock, column.filled.values()), None)
    if short is not None and column.stated_unit is None:
        note(
            f"{column.place}: times such as {short!r} are read as hours and minutes. Name the "
            f"column 'time (mm:ss)' if they are minutes and seconds, or else 'time (hh:mm)'."
        )
    return seconds


def _durations(column: TimeColumn, unit: str | None) -> Times:
    seconds = _duration_seconds(column)
    spelt = [cell for cell in column.filled.values() if not _is_zero(cell)]
    unit = unit or column.stated_unit or shared_unit(spelt)
    if unit is None:
        unit = _DURATION_UNIT
        message = (
            f"{column.place}: durations are read in {unit}, so rates are per hour. Choose the "
            f"model's unit with time_unit= (--time-unit): {listing(SECONDS)}."
        )
        if np.nanmin(seconds) > 0 and np.nanmax(seconds) < SECONDS["days"]:
            message += " If they are times of day, origin='table' counts from the first."
        note(message)
    return Times(seconds / SECONDS[unit])


def _dates(cells: Cells, position: int, unit: str | None) -> Times:
    return Times(seconds_since_first(cells, position) / SECONDS[unit or _DATE_UNIT], are_dates=True)


def _plain_numbers(column: TimeColumn, decimal: str, unit: str | None) -> Times:
    times = numeric_times(column.cells, column.position, decimal)
    first = np.nanmin(times, initial=np.inf)
    is_dated = column.name.casefold().startswith("date") and np.isfinite(first)
    if is_dated and first > _LEAST_COMPACT_DATE:
        spelt = [[re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", f"{time:.0f}")] for time in times]
        return _dates(column.cells._replace(header=[column.name], rows=spelt), 0, unit)
    if is_dated and first > _LEAST_SERIAL_DATE:
        units_in_a_day = SECONDS["days"] / SECONDS[unit or _DATE_UNIT]
        return Times((times - first) * units_in_a_day, are_dates=True)
    if unit is None:
        return Times(times)
    if column.stated_unit is None:
        raise JaxrnError(
            f"{column.place}: these times have no unit to convert to {unit}. Leave out "
            f"time_unit=, or name their unit in the header, as in 'time (min)'."
        )
    return Times(times * SECONDS[column.stated_unit] / SECONDS[unit])


def _finite_times(column: TimeColumn, decimal: str, unit: str | None) -> Times:
    if column.holds_durations:
        return _durations(column, unit)
    if column.holds_dates:
        return _dates(column.cells, column.position, unit)
    return _plain_numbers(column, decimal, unit)


def read_times(column: TimeColumn, decimal: str, unit: str | None) -> Times:
    """A time of inf may stand among numbers, dates or durations."""
    cells = [line[column.position] for line in column.cells.rows]
    endless = list(map(is_endless, cells))
    rows = [["" if is_inf else cell] for cell, is_inf in zip(cells, endless, strict=True)]
    finite = TimeColumn(
        column.cells._replace(header=[column.name], rows=rows), 0, column.units_cell
    )
    times = _finite_times(finite, decimal, unit)
    return times._replace(values=np.where(endless, np.inf, times.values))


def counted_from(
    origin: str | None,
    times: Times,
    groups: Int[np.ndarray, " row"],
    experiments: tuple[str, ...],
    source: str,
) -> Float[np.ndarray, " row"]:
    """The times since the table's first, or since each experiment's."""
    firsts = np.full(groups.max() + 1, np.inf)
    np.minimum.at(firsts, groups, times.values)
    if np.isinf(firsts).all():
        return times.values
    firsts[np.isinf(firsts)] = firsts.min()
    if origin == "experiment":
        return times.values - firsts[groups]
    if origin == "table":
        return times.values - firsts.min()
    if times.are_dates and np.ptp(firsts) > 0:
        note(
            f"{source}: the experiments begin on different dates, and all are counted from the "
            f"table's first date, so '{experiments[firsts.argmax()]}' runs unobserved until time "
            f"{firsts.max():g}. To count from each experiment's own first date, give "
            f"origin='experiment' (--origin experiment). To keep this reading, give origin='table'."
        )
    return times.values
