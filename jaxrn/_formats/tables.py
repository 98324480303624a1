"""`read_data`: measurements as one tidy table, from a file, a DataFrame or a dict of columns."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
import pandas as pd

from .._arrays import Numeric, as_float, is_traced
from .._errors import JaxrnError, listing, require_choice, suggestion
from .cell_names import names_cells
from .cell_values import (
    decimal_mark,
    holds_text,
    is_missing,
    measurements,
    names_a_group,
    names_a_series,
)
from .cells import (
    SNAPSHOT_HINT,
    Cells,
    read_cells,
    surely_names_time,
    tidy,
    time_rank,
    without_columns,
    without_unnamed,
)
from .data import EXPERIMENT as EXPERIMENT
from .data import TIME as TIME
from .data import Data as Data
from .data import headings, sorted_rows, without
from .data import matching_name as matching_name
from .durations import SECONDS, unit_named
from .files import PathLike
from .labels import grouped, grouped_by_default, spelt
from .long_tables import long_columns, widened
from .margins import is_total, without_margins, without_rows
from .notes import taking_notes
from .times import ORIGINS, TimeColumn, counted_from, read_times

Table: TypeAlias = PathLike | pd.DataFrame | Mapping[str, Numeric] | Data


class _Choices(NamedTuple):
    """The keywords of `read_data` that say how cells are read."""

    experiment: list[str]
    ignore: list[str]
    time: str | None
    decimal: str | None
    time_unit: str | None
    origin: str | None
    snapshots: bool


def read_data(
    source: Table,
    *,
    experiment: str | Sequence[str] | None = None,
    ignore: str | Sequence[str] | None = None,
    time: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    time_unit: str | None = None,
    origin: str | None = None,
    snapshots: bool = False,
) -> Data:
    """Read measurements from a CSV, TSV or xlsx file, a DataFrame or a dict of columns.

    The table is wide (a column for each measured quantity) or long (columns `variable` and
    `value`). The keywords settle what a file leaves ambiguous.

    Args:
        source: A path, a DataFrame or a mapping from column name to values.
        experiment: The column whose labels tell the series apart, or several that do so together.
            By default it is one named experiment, subject, id, well or the like.
        ignore: Columns to pass over.
        time: The time column, if it is not named time, t, day, year or date.
        decimal: The decimal mark, "." or ",".
        encoding: The code page of a text file that is not Unicode.
        sheet: The sheet of a workbook.
        time_unit: The model's unit of time, such as "minutes" or "h". By default dates become days,
            and durations take the unit in their header, or else hours.
        origin: Count times from the first in the "table", or from the first of each "experiment".
        snapshots: Each row is a different cell, measured once. If the model has `start steady`,
            no time column is needed.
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
    if not isinstance(snapshots, (bool, np.bool_)):
        raise JaxrnError(f"snapshots= takes True or False; got {snapshots!r:.80}.")
    if snapshots and isinstance(source, Data) and not source.snapshots:
        raise JaxrnError(
            "This table is read already, as series. Give snapshots=True when it is first read."
        )
    labels = _names("experiment", experiment)
    ignored = _names("ignore", ignore)
    choices = _Choices(labels, ignored, time, decimal, time_unit, origin, bool(snapshots))
    with taking_notes() as notes:
        if isinstance(source, Data):
            data = _relabelled(source, choices)
        elif isinstance(source, Mapping) and has_tracers:
            data = _traced(source, choices)
        elif isinstance(source, (Mapping, pd.DataFrame)):
            data = _from_cells(_from_columns(source), choices)
        else:
            data = _from_cells(read_cells(source, encoding, sheet, time, snapshots), choices)
    return dataclasses.replace(data, notes=(*data.notes, *notes)) if notes else data


def _names(option: str, given: str | Sequence[str] | None) -> list[str]:
    if given is None:
        return []
    names = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if not all(isinstance(name, str) for name in names):
        raise JaxrnError(f"{option}= takes a column's name, or a list of them; got {given!r:.80}.")
    return names


def _found(names: Iterable[str], header: Sequence[str], source: str) -> list[str]:
    """The headings that these names stand for."""
    found = []
    for name in names:
        if (heading := matching_name(tidy(name), header)) is None:
            hint = suggestion(name, filter(None, header))
            raise JaxrnError(f"{source} has no column '{name}'. {hint}")
        found.append(heading)
    return list(dict.fromkeys(found))


def _relabelled(data: Data, choices: _Choices) -> Data:
    """A table that is read already, under `experiment` and `ignore`."""
    data = without(data, _found(choices.ignore, headings(data), data.source))
    by = _found(choices.experiment, [*headings(data), *data.labelled_by], data.source)
    if not by or tuple(by) == data.labelled_by:
        return data
    if data.experiments:
        raise JaxrnError(
            "This table has its experiments already. Give experiment= when it is first read."
        )
    return grouped(data, by)


def _experiment_columns(cells: Cells, chosen: list[str]) -> list[str]:
    named = [name for name in cells.header if name.casefold() == EXPERIMENT][:1]
    by = _found(chosen, cells.header, cells.source) or named
    if named and named[0] not in by:
        raise JaxrnError(
            f"{cells.source} has a column '{named[0]}' as well as '{by[0]}'. If it takes both to "
            f"tell a series, give experiment={[*named, *by]}. If not, give ignore={named}."
        )
    return by


def _from_cells(cells: Cells, choices: _Choices) -> Data:
    ignored = _found(choices.ignore, cells.header, cells.source)
    _found(choices.experiment, cells.header, cells.source)
    for name in choices.experiment:
        if matching_name(name, ignored) is not None:
            raise JaxrnError(f"'{name}' is in both experiment= and ignore=. Leave it out of one.")
    cells = without_columns(cells, ignored)
    by = _experiment_columns(cells, choices.experiment)
    # Labels may have a name such as "year".
    others = cells._replace(header=[name for name in cells.header if name not in by])
    has_times = _has_times(others.header, choices)
    if has_times:
        time = others.header[_time_column(others, choices.time)]
        cells, units_cell = without_margins(cells, cells.header.index(time))
        cells = without_unnamed(cells)
    else:
        time = TIME
        cells, units_cell = without_margins(cells, None)
        cells = without_unnamed(cells)
        cells = cells._replace(header=[*cells.header, TIME], rows=[[*r, 0.0] for r in cells.rows])
    if not cells.rows:
        raise JaxrnError(f"{cells.source} has no rows of data.")
    data = _tidy_table(TimeColumn(cells, cells.header.index(time), units_cell), by, choices)
    data = dataclasses.replace(data, has_times=has_times)
    if by:
        return grouped(data, by)
    # Among numbers, or beside other labels, only a model can tell which column it is.
    series = list(filter(names_a_series, headings(data)))
    if len(series) == 1 and series[0] not in data.columns and not names_cells(data, series[0]):
        return grouped_by_default(data, series)
    return sorted_rows(data)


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


def _has_times(header: list[str], choices: _Choices) -> bool:
    if not choices.snapshots or choices.time is not None or any(map(surely_names_time, header)):
        return True
    if choices.time_unit or choices.origin:
        raise JaxrnError("time_unit= and origin= need a time column. Name it with time=.")
    return False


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
            f"or give time=.{'' if best else SNAPSHOT_HINT}"
        )
    return cells.header.index(best[0])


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


def _labels_alike_as_numbers(cells: Cells, column: int, values: np.ndarray) -> bool:
    """Whether a column that may hold labels has two, such as 1.1 and 1.10, that are one number."""
    name = cells.header[column]
    if not names_a_series(name) and not names_a_group(name):
        return False
    rows = np.flatnonzero(~np.isnan(values))
    return len(set(spelt(cells.rows[row][column] for row in rows))) > len(set(values[rows]))


def _tidy_table(column: TimeColumn, by: list[str], choices: _Choices) -> Data:
    """The rows in the order written, as one experiment. The columns `by` are read as labels."""
    cells = column.cells
    long = long_columns(cells, by)
    named = [i for i, name in enumerate(cells.header) if name in by]
    if long:
        named.append(long.names)
    passed_over = (column.position, *named, *_remarks(cells))
    others = [i for i in range(len(cells.header)) if i not in passed_over]
    texts = [i for i in others if holds_text(cells, i) and not (long and i == long.values)]
    measured = [i for i in others if i not in texts]
    is_spelt = column.holds_dates or column.holds_durations
    numeric = measured if is_spelt else [column.position, *measured]
    decimal = choices.decimal or decimal_mark(cells, numeric)
    times = read_times(column, decimal, choices.time_unit)
    read = {i: measurements(cells, i, decimal) for i in measured}
    if not read:
        if texts:
            measurements(cells, texts[-1], decimal)  # raises, with the first cell that is no number
        raise JaxrnError(
            f"{cells.source} has {'' if choices.snapshots else 'times but '}no measured column."
        )
    filled = np.any([~np.isnan(values) for values, _ in read.values()], axis=0)
    untimed = np.flatnonzero(np.isnan(times.values) & filled)
    if len(untimed):
        fault = "the time is missing. Fill it in, or remove the row."
        raise cells.error(untimed[0], column.name, fault)
    timed = np.flatnonzero(~np.isnan(times.values))
    if not len(timed):
        raise JaxrnError(f"{cells.source} has no rows of data.")
    if any(cells.header[i] == TIME for i in others):
        raise JaxrnError(
            f"{cells.source} has a column '{TIME}' that is not its time column. Rename it, or "
            f"give ignore=['{TIME}']."
        )
    texts += [i for i in measured if _labels_alike_as_numbers(cells, i, read[i].values)]
    cells = cells.only(timed.tolist())
    times = times._replace(values=times.values[timed])
    groups = np.zeros(len(timed), int)
    data = Data(
        counted_from(choices.origin, times, groups, (), cells.source),
        {cells.header[i]: values[timed] for i, (values, _) in read.items()},
        groups,
        censoring={cells.header[i]: sides[timed] for i, (_, sides) in read.items() if sides.any()},
        labels={cells.header[i]: spelt(line[i] for line in cells.rows) for i in (*named, *texts)},
        source=cells.source,
        source_rows=np.array(cells.row_numbers),
        origin=choices.origin,
        are_dates=times.are_dates,
        snapshots=choices.snapshots,
    )
    return widened(data, cells.header[long.names], cells.header[long.values]) if long else data


def _traced(source: Mapping[str, Any], choices: _Choices) -> Data:
    """Columns that are being traced, as when a likelihood is mapped over data sets."""
    ignored = _found(choices.ignore, list(source), "The data")
    header = [name for name in source if name not in ignored]
    if choices.experiment or any(name.casefold() == EXPERIMENT for name in header):
        raise JaxrnError(
            "Traced columns cannot hold several experiments. Call read_data outside the "
            "transformation."
        )
    for name in header:
        if not is_traced(source[name]) and any(isinstance(c, str) for c in np.ravel(source[name])):
            raise JaxrnError(
                f"The column '{name}' holds text, such as censored cells or labels, which cannot "
                f"stand beside traced columns. Call read_data outside the transformation."
            )
    columns = {name: as_float(source[name], name) for name in header}
    has_times = _has_times(header, choices)
    if has_times:
        times = columns.pop(header[_time_column(Cells("The data", header, [], []), choices.time)])
    else:
        times = np.zeros(columns[header[0]].shape)
    if times.ndim != 1 or any(values.shape != times.shape for values in columns.values()):
        raise JaxrnError("The data's columns must be one-dimensional and of one length.")
    order = times.argsort()
    pick = lambda values: jax.numpy.asarray(values)[order] if is_traced(order) else values[order]  # noqa: E731
    return Data(
        pick(times),
        {name: pick(values) for name, values in columns.items()},
        np.zeros(len(times), int),
        snapshots=choices.snapshots,
        has_times=has_times,
    )
