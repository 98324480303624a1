"""`read_data`: measurements as one tidy table, from a file, a DataFrame or a dict of columns."""

import functools
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .._arrays import Numeric, as_float, is_traced
from .._errors import JaxrnError, listing, require_choice, suggestion, warn
from .cell_values import decimal_mark, is_missing, measurements
from .cells import Cells, read_cells, tidy, time_rank, without_unnamed
from .durations import SECONDS, unit_named
from .files import PathLike
from .margins import is_total, without_margins, without_rows
from .times import ORIGINS, TimeColumn, counted_from, read_times

TIME, EXPERIMENT = "time", "experiment"
_LONG_NAMES = ("variable", "species", "observable", "name", "column", "series", "key")
_LONG_VALUES = ("value", "measurement", "count", "amount", "concentration", "abundance")


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class Data:
    """Measurements, sorted by experiment and then by time. A missing cell is NaN."""

    times: Float[Any, " row"]
    columns: dict[str, Float[Any, " row"]]
    groups: Int[np.ndarray, " row"]  # each row's place in `experiments`
    experiments: tuple[str, ...] = ()
    # For a column with censored cells: -1 where the value is below the number, and 1 where above.
    censoring: dict[str, Int[np.ndarray, " row"]] = field(default_factory=dict)
    labels: dict[str, tuple[str, ...]] = field(default_factory=dict)  # other columns of text
    source: str = "The table"
    source_rows: Int[np.ndarray, " row"] | None = None

    @property
    def row_numbers(self) -> Int[np.ndarray, " row"]:
        """Where each row stood in the source."""
        return np.arange(len(self.groups)) + 1 if self.source_rows is None else self.source_rows

    def error(self, row: int, column: str, fault: str) -> JaxrnError:
        return JaxrnError(f"{self.source}, row {self.row_numbers[row]}, column '{column}': {fault}")

    def to_pandas(self) -> pd.DataFrame:
        """One row for each row of data: `experiment` if there is one, `time`, then the rest."""
        labels = {EXPERIMENT: np.array(self.experiments)[self.groups]} if self.experiments else {}
        return pd.DataFrame(labels | {TIME: self.times} | self.columns)

    @functools.cached_property
    def _content(self) -> tuple[Any, ...]:
        arrays = (self.times, self.groups, *self.columns.values())
        return (self.experiments, tuple(self.columns), *(array.tobytes() for array in arrays))

    def __hash__(self) -> int:
        return hash(self._content)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Data) and self._content == other._content

    def __repr__(self) -> str:
        return repr(self.to_pandas())


def matching_name(name: str, names: Iterable[str]) -> str | None:
    """The name itself, or the only one that differs from it in letter case alone."""
    names = list(names)
    if name in names:
        return name
    alike = [each for each in names if each.casefold() == name.casefold()]
    return alike[0] if len(alike) == 1 else None


Table: TypeAlias = PathLike | pd.DataFrame | Mapping[str, Numeric] | Data


def read_data(
    source: Table,
    *,
    time: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    time_unit: str | None = None,
    origin: str | None = None,
) -> Data:
    """Read measurements from a CSV, TSV or xlsx file, a DataFrame or a dict of columns.

    The table is wide (a column for each measured quantity) or long (columns `variable` and
    `value`). The keywords settle what a file leaves ambiguous.

    Args:
        source: A path, a DataFrame or a mapping from column name to values.
        time: The time column, if it is not named time, t, day, year or date.
        decimal: The decimal mark, "." or ",".
        encoding: The code page of a text file that is not Unicode.
        sheet: The sheet of a workbook.
        time_unit: The model's unit of time, such as "minutes" or "h". By default dates become days,
            and durations take the unit in their header, or else hours.
        origin: Count times from the first in the "table", or from the first of each "experiment".
    """
    if decimal is not None:
        require_choice("decimal mark", decimal, ".,")
    if time_unit is not None:
        time_unit = unit_named(time_unit) or time_unit
        require_choice("time_unit", time_unit, SECONDS)
    if origin is not None:
        require_choice("origin", origin, ORIGINS)
    has_tracers = isinstance(source, Mapping) and is_traced(list(source.values()))
    if (time_unit or origin) and (has_tracers or isinstance(source, Data)):
        raise JaxrnError(
            "time_unit= and origin= cannot change traced columns, or a table that is read already. "
            "Give them when the table is first read."
        )
    if isinstance(source, Data):
        return source
    if isinstance(source, Mapping) and has_tracers:
        return _traced(source, time)
    in_memory = isinstance(source, (Mapping, pd.DataFrame))
    if isinstance(source, (Mapping, pd.DataFrame)):
        cells = _from_columns(source)
    else:
        cells = read_cells(source, encoding, sheet, time)
    cells, units_cell = without_margins(cells, _time_column(cells, time))
    if not in_memory:
        cells = without_unnamed(cells)
    if not cells.rows:
        raise JaxrnError(f"{cells.source} has no rows of data.")
    column = TimeColumn(cells, _time_column(cells, time), units_cell)
    return _tidy_table(column, decimal, time_unit, origin)


def _from_columns(source: Mapping[str, Any] | pd.DataFrame) -> Cells:
    if isinstance(source, pd.DataFrame):
        source = source.reset_index(
            [n for n in source.index.names if n is not None and n not in source.columns]
        )
    header = [tidy(str(name)) for name, _ in source.items()]
    columns = [
        np.asarray(values) if isinstance(values, jax.Array) else values
        for _, values in source.items()
    ]
    lengths = {len(column) for column in columns if np.ndim(column)}
    if (
        len(lengths) != 1
        or any(np.ndim(column) > 1 for column in columns)
        or len(set(header)) < len(header)
    ):
        shapes = listing(
            f"{name} {np.shape(column)}" for name, column in zip(header, columns, strict=True)
        )
        raise JaxrnError(
            f"The data's columns must have distinct names and one length. They are: "
            f"{shapes or 'none'}."
        )
    (length,) = lengths
    filled = [column if np.ndim(column) else [column] * length for column in columns]
    rows = [[tidy(cell) for cell in row] for row in zip(*filled, strict=True)]
    cells = Cells("The data", header, rows, list(range(1, length + 1)))
    if isinstance(source, pd.DataFrame) and length and is_total(source.index[-1]):
        return without_rows(cells, [length - 1], f"a summary of other rows ({source.index[-1]})")
    return cells


def _time_column(cells: Cells, chosen: str | None) -> int:
    if chosen is not None:
        if chosen not in cells.header:
            raise JaxrnError(
                f"{cells.source} has no column '{chosen}'. {suggestion(chosen, cells.header)}"
            )
        return cells.header.index(chosen)
    ranks = {name: rank for name in cells.header if (rank := time_rank(name)) is not None}
    best = [name for name, rank in ranks.items() if rank == min(ranks.values())]
    if len(best) != 1:
        cause = (
            f"could take its time from any of {listing(best)}"
            if best
            else "has no column named time, t, day, year or date"
        )
        raise JaxrnError(
            f"{cells.source} {cause}. Its columns are {listing(cells.header)}. Name one 'time', "
            f"or give time=."
        )
    return cells.header.index(best[0])


def _labels(cells: Cells, column: int) -> list[str]:
    for row, line in enumerate(cells.rows):
        if line[column] == "" or (not isinstance(line[column], str) and is_missing(line[column])):
            raise cells.error(
                row, cells.header[column], "the label is missing. Fill it in on every row."
            )
    column_cells = (line[column] for line in cells.rows)
    labels = [
        str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)
        for cell in column_cells
    ]
    # An accent may be stored as a character of its own. The first spelling stands for both.
    spellings: dict[str, str] = {}
    return [spellings.setdefault(unicodedata.normalize("NFC", label), label) for label in labels]


def _warn_of_like_labels(experiments: tuple[str, ...], source: str) -> None:
    seen: dict[str, str] = {}
    for label in experiments:
        first = seen.setdefault(unicodedata.normalize("NFKC", label).casefold().rstrip("."), label)
        if first != label:
            warn(
                f"{source}: '{first}' and '{label}' are read as two experiments. If they are one, "
                f"spell them alike."
            )
            return


def _long_columns(cells: Cells) -> tuple[int, int] | None:
    """The columns of names and of values, if the table is long."""
    folded = [name.casefold() for name in cells.header]
    names, values = (
        [i for i, name in enumerate(folded) if name in known]
        for known in (_LONG_NAMES, _LONG_VALUES)
    )
    holds_words = names and all(
        isinstance(line[names[0]], str) and not line[names[0]][:1].isdigit() for line in cells.rows
    )
    return (names[0], values[0]) if holds_words and len(names) == len(values) == 1 else None


def _remarks(cells: Cells) -> list[int]:
    """Columns of notes for people. Other text may mark experiments, so it is never passed over."""
    return [
        i
        for i, name in enumerate(cells.header)
        if name.casefold().removesuffix("s") in ("remark", "note", "comment")
        and any(
            isinstance(line[i], str) and line[i][:1].isalpha() and not is_missing(line[i])
            for line in cells.rows
        )
    ]


def _tidy_table(
    column: TimeColumn, decimal: str | None, unit: str | None, origin: str | None
) -> Data:
    cells, time = column.cells, column.position
    experiment = next(
        (i for i, name in enumerate(cells.header) if name.casefold() == EXPERIMENT), None
    )
    long = _long_columns(cells)
    unmeasured = (time, experiment, long and long[0], *_remarks(cells))
    measured = [i for i in range(len(cells.header)) if i not in unmeasured]
    is_spelt = column.holds_dates or column.holds_durations
    decimal = decimal or decimal_mark(cells, measured if is_spelt else [time, *measured])
    times = read_times(column, decimal, unit)
    columns = {cells.header[i]: measurements(cells, i, decimal) for i in measured}
    if not columns:
        raise JaxrnError(f"{cells.source} has times but no measured column.")
    filled = np.any([~np.isnan(values) for values in columns.values()], axis=0)
    untimed = np.flatnonzero(np.isnan(times.values) & filled)
    if len(untimed):
        fault = "the time is missing. Fill it in, or remove the row."
        raise cells.error(untimed[0], column.name, fault)
    timed = np.flatnonzero(~np.isnan(times.values))
    if not len(timed):
        raise JaxrnError(f"{cells.source} has no rows of data.")
    cells = cells.only(timed.tolist())
    times = times._replace(values=times.values[timed])
    frame = pd.DataFrame({name: values[timed] for name, values in columns.items()})
    if TIME in frame:
        raise JaxrnError(
            f"{cells.source} has a column '{TIME}' that is not its time column. Rename it."
        )
    groups = np.zeros(len(timed), int)
    experiments: tuple[str, ...] = ()
    if experiment is not None:
        groups, labels = pd.factorize(np.array(_labels(cells, experiment)))
        experiments = tuple(map(str, labels))
        _warn_of_like_labels(experiments, cells.source)
    frame[TIME] = counted_from(origin, times, groups, experiments, cells.source)
    frame[EXPERIMENT] = groups
    frame.index = pd.Index(cells.row_numbers)
    if long:
        frame = _widened(frame, _labels(cells, long[0]), cells.header[long[1]], cells.source)
    frame = frame.sort_values([EXPERIMENT, TIME], kind="stable")
    sorted_times = frame.pop(TIME).to_numpy()
    sorted_groups = frame.pop(EXPERIMENT).to_numpy()
    columns = {str(name): values.to_numpy() for name, values in frame.items()}
    return Data(
        sorted_times,
        columns,
        sorted_groups,
        experiments,
        source=cells.source,
        source_rows=frame.index.to_numpy(),
    )


def _widened(frame: pd.DataFrame, names: list[str], value: str, source: str) -> pd.DataFrame:
    """A column for each name. The second value of a name at one time goes in a second row."""
    values, keys = frame.pop(value).to_numpy(), list(frame.columns)
    for name in set(names).intersection(keys):
        raise JaxrnError(f"{source} has both a column and a variable named '{name}'. Rename one.")
    place = frame.groupby(keys, sort=False, dropna=False).ngroup()
    repeat = place.groupby([place, np.array(names)]).cumcount()
    rows, _ = pd.factorize(place * len(frame) + repeat)
    wide = frame.iloc[np.unique(rows, return_index=True)[1]]
    codes, variables = pd.factorize(np.array(names))
    table = np.full((len(wide), len(variables)), np.nan)
    table[rows, codes] = values
    return pd.concat([pd.DataFrame(table, wide.index, variables), wide], axis=1)


def _traced(source: Mapping[str, Any], time: str | None) -> Data:
    """Columns that are being traced, as when a likelihood is mapped over data sets."""
    header = list(source)
    if any(name.casefold() == EXPERIMENT for name in header):
        raise JaxrnError(
            "Traced columns cannot hold several experiments. Call read_data outside the "
            "transformation."
        )
    columns = {name: as_float(values, name) for name, values in source.items()}
    times = columns.pop(header[_time_column(Cells("The data", header, [], []), time)])
    if times.ndim != 1 or any(values.shape != times.shape for values in columns.values()):
        raise JaxrnError("The data's columns must be one-dimensional and of one length.")
    order = times.argsort()
    pick = lambda values: jax.numpy.asarray(values)[order] if is_traced(order) else values[order]  # noqa: E731
    return Data(
        pick(times),
        {name: pick(values) for name, values in columns.items()},
        np.zeros(len(times), int),
    )
