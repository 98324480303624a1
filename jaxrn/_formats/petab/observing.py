"""Observables as `observe` lines, and measurements as a table with a column for each."""

import collections
import math
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float, Int

from ..._language.expression import Expression, Number, call, names_in
from ..._language.statements import Observation
from ..data import EXPERIMENT, Data
from ..sbml.mathml import bounded
from .choices import Choices
from .entities import Entities
from .problem import Problem

Columns = Mapping[str, Float[np.ndarray, " slot"]]
_LONG_WAIT = 3  # in spans of the data. After a longer one, a table needs a row at t0


def _with_observables(
    problem: Problem, entities: Entities, id: str, column: str, local: dict[str, Expression]
) -> Expression:
    """One of an observable's formulas, with any observable that it names written out."""

    def written(id: str, column: str, within: tuple[str, ...]) -> Expression:
        observable = problem.observables[id]
        is_noise = column == "noiseFormula"
        formula = observable.noise if is_noise else observable.value
        within = within if is_noise else (*within, id)
        named = [n for n in names_in(formula) if n in problem.observables and not entities.has(n)]
        for name in set(named).intersection(within):
            raise observable.row.error(column, f"'{name}' is defined in terms of itself.")
        others = {name: written(name, "observableFormula", within) for name in named}
        return bounded(entities.resolved(formula, observable.row, column, others | local))

    return written(id, column, ())


def observation(problem: Problem, entities: Entities, choices: Choices, id: str) -> Observation:
    """The slots of `choices` are the measurements."""
    observable = problem.observables[id]
    if entities.has(id) or not entities.may_be_column(id):
        fault = f"'{id}' is taken, by the model, a parameter or a table's heading. Rename it."
        raise observable.row.error("observableId", fault)
    local = {}
    for placeholder in (name for own in observable.placeholders.values() for name in own):
        slots: list[Expression | None] = [None] * len(problem.measurements)
        for k, measurement in enumerate(problem.measurements):
            if measurement.observable == id:
                formula, column = measurement.overrides[placeholder]
                slots[k] = entities.constant(formula, measurement.row, column)
        local[placeholder] = choices.named(placeholder, slots)
    value = _with_observables(problem, entities, id, "observableFormula", local)
    noise = _with_observables(problem, entities, id, "noiseFormula", local)
    if observable.base is not None:
        value = call("log", value)
    if observable.base not in (None, math.e):
        noise = call("*", noise, call("log", Number(observable.base)))
    return Observation(id, observable.family, (value, noise))


def _needs_row_at_start(problem: Problem) -> bool:
    starts = {label: experiment.start for label, experiment in problem.experiments.items()}
    waits = np.array([m.time - starts[m.experiment] for m in problem.measurements])
    waits = waits[np.isfinite(waits)]
    return len(waits) > 0 and bool(waits.min() > _LONG_WAIT * np.ptp(waits) > 0)


def table(
    problem: Problem, by_experiment: Columns, by_measurement: Columns
) -> tuple[Data, Int[np.ndarray, " measurement"]]:
    """The data, and the row of each measurement. Only replicates need a second row at a time."""
    groups = {label: group for group, label in enumerate(problem.experiments)}
    seen: collections.Counter[tuple[str, str, float]] = collections.Counter()
    places = []
    for measurement in problem.measurements:
        key = (measurement.observable, measurement.experiment, measurement.time)
        places.append((groups[measurement.experiment], measurement.time, seen[key]))
        seen[key] += 1
    if _needs_row_at_start(problem):
        places.append((0, next(iter(problem.experiments.values())).start, 0))
    distinct, inverse = np.unique(np.array(places, float), axis=0, return_inverse=True)
    rows = inverse.ravel()[: len(problem.measurements)]

    def spread(cells: Float[np.ndarray, " measurement"]) -> Float[np.ndarray, " row"]:
        column = np.full(len(distinct), np.nan)
        column[rows[~np.isnan(cells)]] = cells[~np.isnan(cells)]
        return column

    ids = np.array([measurement.observable for measurement in problem.measurements])
    values = np.array([measurement.value for measurement in problem.measurements])
    own_groups = distinct[:, 0].astype(int)
    columns = {id: spread(np.where(ids == id, values, np.nan)) for id in measured(problem)}
    for name, cells in by_experiment.items():  # every experiment needs some value
        columns[name] = np.where(np.isnan(cells), cells[~np.isnan(cells)][0], cells)[own_groups]
    columns |= {name: spread(cells) for name, cells in by_measurement.items()}
    data = Data(
        times=np.ascontiguousarray(distinct[:, 1]),
        columns=columns,
        groups=own_groups,
        experiments=tuple(groups),
        source=problem.files.source,
        labelled_by=(EXPERIMENT,),
    )
    return data, rows


def measured(problem: Problem) -> list[str]:
    ids = {measurement.observable for measurement in problem.measurements}
    return [id for id in problem.observables if id in ids]
