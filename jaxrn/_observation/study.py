"""The one place where a table becomes experiments."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from .._arrays import Numeric, is_traced, namespace, stack
from .._errors import JaxrnError, listing
from .._formats.data import Data
from .._formats.input_tables import Source, matched_source, tables_for
from .._formats.notes import taking_notes
from .._kinetics.long_run import has_inf
from .._network.network import Network
from .._network.validation import check_values
from .columns import (
    Columns,
    check_measurements,
    labelled,
    only_observed,
    roles,
    strict_limits,
    with_default_noise,
)
from .experiment import Experiment, Experiments, Rows
from .snapshots import at_start, doubts_of_replicates, merged, once_a_time, require_snapshot_support

RowLayout = Int[np.ndarray, "experiment time"]  # rows of the table, padded with -1
_CALENDAR_YEARS = (1500, 2200)
_LONGEST_WAIT = 20  # before the first row, in spans of the data


class Study(NamedTuple):
    """A table as the experiments of one network."""

    net: Network  # with any default noise added
    experiments: Experiments
    labels: list[str]
    table_rows: RowLayout
    doubts: list[str]  # choices between two readings of the table
    doubts_under_noise: list[str]  # those that matter only if there is intrinsic noise
    labels_by: dict[str, list[str]]  # each experiment's, in each column that `each ... by` names
    data: Data  # in these experiments. Read again, it gives the same study
    notes: list[str]  # the reader's warnings, which have been given already
    # For snapshots, the row of its experiment that each entry of `table_rows` was merged into.
    places: Int[np.ndarray, "experiment time"] | None = None

    def warnings(self, has_intrinsic_noise: bool) -> list[str]:
        return self.doubts + (self.doubts_under_noise if has_intrinsic_noise else [])


def _check_times(times: Numeric, t0: Numeric) -> None:
    if is_traced(times, t0):
        return
    waits = times - np.reshape(t0, (-1, 1))
    if np.isinf(waits).all():
        return
    if waits.min() < 0:
        first = times.flat[waits.argmin()]
        raise JaxrnError(
            f"The data begin at {first:g}, before the model's t0. Set 't0 = {first:g}', or remove "
            f"the earlier rows."
        )
    first = times.min()
    waits = waits[np.isfinite(waits)]
    wait = waits.min()
    span = np.ptp(waits)
    is_year = _CALENDAR_YEARS[0] <= first <= _CALENDAR_YEARS[1]
    like_years = is_year and np.max(t0) < 1000 and 0 < 3 * span < wait
    if like_years or (len(np.unique(waits)) > 2 and wait > _LONGEST_WAIT * span):
        raise JaxrnError(
            f"The data begin at {first:g} and span {span:g}, implausibly long after the model "
            f"starts at t0 = {np.min(t0):g}. Set 't0 = {first:g}'. If the wait is meant, add an "
            f"empty row at t0 to the data."
        )


def _by_setting(columns: Columns) -> Int[np.ndarray, " row"] | None:
    """A number for each distinct set of values, if every row has them all."""
    table = np.stack(list(columns.values()), axis=1)
    if np.isnan(table).any():
        return None
    return np.unique(table, axis=0, return_inverse=True)[1].ravel()


def _row_layout(data: Data, conditions: Columns) -> RowLayout:
    groups = data.groups
    if conditions and not data.experiments and (settings := _by_setting(conditions)) is not None:
        groups = settings
    sizes = np.bincount(groups)
    layout = np.full((len(sizes), sizes.max()), -1)
    layout[np.arange(sizes.max()) < sizes[:, None]] = np.argsort(groups, kind="stable")
    return layout


def _with_ties_sorted(layout: RowLayout, times: Numeric, cells: list[Numeric]) -> RowLayout:
    """Rows of one time in the order of their cells, since a filter's answer can depend on it."""
    if not is_traced(times):
        is_tie = (times[layout[:, 1:]] == times[layout[:, :-1]]) & (layout[:, 1:] >= 0)
        if not is_tie.any():
            return layout
    xp = namespace(times, *cells)
    keys = [*(column[layout] for column in reversed(cells)), times[layout], layout < 0]
    return xp.take_along_axis(xp.asarray(layout), xp.lexsort(keys, axis=1), axis=1)


def _distinct(values: np.ndarray, rows: Int[np.ndarray, " time"]) -> np.ndarray:
    cells = values[rows[rows >= 0]]
    return np.unique(cells[~np.isnan(cells)])


def _where(data: Data, experiment: int) -> str:
    return f"experiment '{data.experiments[experiment]}'" if data.experiments else "the data"


def _condition(
    name: str, values: np.ndarray, layout: RowLayout, data: Data
) -> Float[np.ndarray, " experiment"]:
    settings = []
    for number, rows in enumerate(layout):
        distinct = _distinct(values, rows)
        if len(distinct) != 1:
            raise JaxrnError(
                f"The column '{name}' sets a parameter, so it needs one value in "
                f"{_where(data, number)}; it has {listing(distinct) or 'none'}. Give each setting "
                f"its own label in an 'experiment' column, or name one with experiment=."
            )
        settings.append(distinct[0])
    return np.array(settings)


def _has_one_value_each(values: Numeric, layout: RowLayout) -> bool:
    return not is_traced(values) and all(len(_distinct(values, rows)) == 1 for rows in layout)


def _filled(
    name: str, values: Numeric, net: Network, measured: Columns, layout: RowLayout, data: Data
) -> Float[Numeric, " row"]:
    """A row's own parameter, with a value in the empty cells that may be left empty."""
    if is_traced(values):
        return values
    values = values.copy()
    for rows in layout:
        if len(distinct := _distinct(values, rows)) == 1:
            values[rows[rows >= 0]] = distinct[0]
    structure = net._structure
    for observation in structure.observations:
        uses = structure.with_sources(structure.inputs(*observation.expressions))
        cells = measured.get(observation.name)
        if name not in uses or cells is None or is_traced(cells, data.times):
            continue
        if len(lacking := np.flatnonzero(np.isnan(values) & ~np.isnan(cells))):
            raise JaxrnError(
                f"The column '{name}' is empty at time {data.times[lacking[0]]:g} in "
                f"{_where(data, data.groups[lacking[0]])}, where '{observation.name}' needs it. "
                f"Fill it in, or leave '{observation.name}' empty too."
            )
    return pd.Series(values).ffill().bfill().fillna(1.0).to_numpy()


def _shares_a_time(times: np.ndarray, groups: Int[np.ndarray, " row"]) -> bool:
    """Whether any time appears in two groups."""
    return len(np.unique(np.stack([times, groups]), axis=1).T) > len(np.unique(times))


def _doubts_of_split(data: Data, conditions: Columns) -> list[str]:
    if data.experiments or not conditions or is_traced(data.times):
        return []
    settings = _by_setting(conditions)
    if settings is None or not settings.any() or _shares_a_time(data.times, settings):
        return []
    return [
        f"Each value of {listing(conditions)} is taken as an experiment of its own, begun afresh "
        f"at t0, but no time repeats across those {settings.max() + 1}, as if they were one "
        f"series. If they are separate, say so with an 'experiment' column. If the value changes "
        f"along one series, remove the column and set it with an event: 'when t >= 5: "
        f"{next(iter(conditions))} = 2'."
    ]


def _doubts_of_join(data: Data, per_row: Columns, layout: RowLayout) -> list[str]:
    """Whether a row's own parameters look as if they told whole series apart."""
    if data.experiments or not per_row or is_traced(data.times, per_row):
        return []
    settings = _by_setting(per_row)
    if settings is None or np.bincount(settings).min() < 2:
        return []
    experiments = (rows[rows >= 0] for rows in layout)
    if not any(_shares_a_time(data.times[rows], settings[rows]) for rows in experiments):
        return []
    return [
        f"Only observe lines use {listing(per_row)}, so it is read row by row, and rows that share "
        f"a time are taken to measure one and the same path. If each value marks a separate "
        f"series, label them in an 'experiment' column. If not, give that column one label."
    ]


def _ends_of_times(times: Float[Numeric, "experiment time"]) -> Bool[Numeric, "experiment time"]:
    """Whether each row is the last of its time."""
    is_last = times[:, 1:] != times[:, :-1]
    return namespace(times).pad(is_last, ((0, 0), (0, 1)), constant_values=True)


def _described(conditions: Columns, experiments: int) -> list[str]:
    """Labels for experiments that only their conditions tell apart."""
    return [
        ", ".join(f"{name} = {values[number]:g}" for name, values in conditions.items())
        for number in range(experiments)
    ]


def _by_settings(stacked: Experiment) -> Experiments:
    table = np.stack([np.zeros(len(stacked.number)), *stacked.conditions.values()], axis=1)
    _, examples, settings = np.unique(table, axis=0, return_index=True, return_inverse=True)
    return Experiments(stacked, settings.ravel(), examples)


def study_of(net: Network, data: Data, inputs: Data | None = None) -> Study:
    """`inputs` is a second table, for the columns that `input` and `given` read."""
    with taking_notes() as notes:
        data, labels_by = labelled(net._structure, data)
    data = dataclasses.replace(data, notes=(*data.notes, *notes))
    if data.snapshots:
        require_snapshot_support(net._structure, data)
    found = roles(net, data)
    measured = dict(found.measured)
    parameters = found.parameters
    if not net._structure.observations:
        net = with_default_noise(net, measured)
    lines = {observation.name: observation for observation in net._structure.observations}
    observations = tuple(lines[name] for name in measured)
    for observation in observations:
        if observation.name in found.censoring:
            measured[observation.name] = strict_limits(observation, found, data)
        else:
            check_measurements(observation, measured[observation.name], data.times)
    sides = {name: np.sign(codes).astype(float) for name, codes in found.censoring.items()}

    may_vary = only_observed(net._structure)
    dynamic = {name: values for name, values in parameters.items() if name not in may_vary}
    if is_traced(dynamic):
        raise JaxrnError(
            f"The conditions {listing(dynamic)} cannot be traced columns. Use net.replace instead."
        )
    layout = _row_layout(data, dynamic)
    conditions = {
        name: _condition(name, values, layout, data)
        for name, values in parameters.items()
        if name in dynamic or _has_one_value_each(values, layout)
    }
    per_row = {
        name: _filled(name, values, net, measured, layout, data)
        for name, values in parameters.items()
        if name not in conditions
    }
    cells = measured | per_row
    keys = [*(cells[name] for name in sorted(cells)), *(sides[name] for name in sorted(sides))]
    ordered = layout if data.snapshots else _with_ties_sorted(layout, data.times, keys)
    times = data.times[np.maximum.accumulate(layout, axis=1)]
    xp = namespace(ordered, *cells.values())
    last = ordered[np.arange(len(layout)), np.sum(layout >= 0, axis=1) - 1]
    rows = xp.where(layout >= 0, ordered, last[:, None])

    by_row = {name: xp.asarray(values)[rows] for name, values in per_row.items()}
    conditioned = net.replace(conditions)
    if data.has_times:
        _check_times(times, conditioned.t0)
    every_row = net.replace({name: values[:, None] for name, values in conditions.items()} | by_row)
    check_values(every_row._structure, every_row._values)

    table = xp.asarray(stack(list(measured.values()), axis=-1))
    values = xp.where(layout[..., None] >= 0, table[rows], np.nan)
    labels = list(data.experiments) or _described(conditions, len(layout))
    sources = [Source(data, [own[own >= 0] for own in layout], labels)]
    if data.snapshots:
        sources = [once_a_time(sources[0], net._structure)]
    notes = list(data.notes)
    if inputs is not None:
        with taking_notes() as of_labels:
            sources.insert(0, matched_source(net._structure, inputs, labels, data.labelled_by))
        notes += [*inputs.notes, *of_labels]
    tables = tables_for(net._structure, sources, conditioned.t0)
    closes = _ends_of_times(times) if net._structure.counted_reactions else None
    numbers = np.arange(len(layout), dtype=float)
    censoring = {name: np.where(layout >= 0, own[rows], 0.0) for name, own in sides.items()}
    own_rows = Rows(times, values, by_row, closes, censoring)
    stacked = Experiment(conditions, own_rows, observations, tables, numbers, has_inf(times))
    places = None
    doubts = []
    doubts_under_noise = []
    if data.snapshots:
        stacked, places = merged(stacked, np.sum(layout >= 0, axis=1))
    else:
        doubts = _doubts_of_split(data, dynamic)
        doubts_under_noise = _doubts_of_join(data, per_row, layout)
        doubts_under_noise += doubts_of_replicates(data, own_rows)
    if not data.has_times:
        stacked = at_start(stacked, conditioned.t0)
    return Study(
        net,
        _by_settings(stacked),
        labels,
        ordered,
        doubts,
        doubts_under_noise,
        labels_by,
        data,
        list(dict.fromkeys(notes)),
        places,
    )
