"""The tables of either format, in one form. Formulas still use PEtab's ids."""

import math
import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

from ..._errors import UnsupportedError, suggestion
from ..._language.expression import Expression, names_in
from .files import Files, Row
from .formulas import formula

AS_IT_IS = "model"  # labels the measurements that name no experiment
_FORMULAS = {"observable": "observableFormula", "noise": "noiseFormula"}
# Each noise family's name in model text, and the base of the logarithm that it takes first.
_NOISE_2 = {
    "normal": ("Normal", None),
    "laplace": ("Laplace", None),
    "log-normal": ("LogNormal", math.e),
    "log-laplace": ("LogLaplace", math.e),
}
_NOISE_1 = {"normal": "Normal", "laplace": "Laplace"}
BASES = {"lin": None, "log": math.e, "log10": 10.0}


class Change(NamedTuple):
    target: str
    value: Expression | None  # None is format 1's NaN: as the model or the rest left it
    row: Row
    column: str


class Experiment(NamedTuple):
    rest: list[Change] | None  # the conditions of any pre-equilibration
    periods: dict[float, list[Change]]  # by the time at which each begins, in order
    row: Row
    column: str  # of the `row`, where it asks for the rest

    @property
    def start(self) -> float:
        return next(iter(self.periods))


class Observable(NamedTuple):
    value: Expression
    noise: Expression
    family: str
    base: float | None
    placeholders: dict[str, list[str]]  # by the column of measurements that fills them
    row: Row


class Measurement(NamedTuple):
    observable: str
    experiment: str
    time: float
    value: float
    overrides: dict[str, tuple[Expression, str]]  # for each placeholder, with its column
    row: Row


class Problem(NamedTuple):
    files: Files
    parameters: dict[str, Row]
    aliases: dict[str, Row]
    observables: dict[str, Observable]
    experiments: dict[str, Experiment]  # those with measurements, in order of their first
    measurements: list[Measurement]

    @property
    def changes(self) -> list[Change]:
        periods = ((e.rest or [], *e.periods.values()) for e in self.experiments.values())
        return [change for own in periods for changes in own for change in changes]


def _id(row: Row, column: str) -> str:
    if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", id := row.required(column)):
        fix = "Use letters, digits and _, and no digit first."
        raise row.error(column, f"{id!r:.60} is not a PEtab id. {fix}")
    return id


def _by_id(rows: list[Row], column: str) -> dict[str, Row]:
    """A later file may repeat a row, but not contradict it."""
    found: dict[str, Row] = {}
    for row in rows:
        first = found.setdefault(id := _id(row, column), row)
        is_repeat = first.source != row.source and first.cells == row.cells
        if first is not row and not is_repeat:
            where = f"row {first.position} of {first.source}"
            raise row.error(column, f"'{id}' is also defined in {where}. Remove one.")
    return found


def _known(row: Row, column: str, known: Collection[str]) -> str:
    if (id := row.required(column)) not in known:
        raise row.error(column, f"no table defines {id!r:.60}. {suggestion(id, known)}")
    return id


def _numbered_placeholders(kind: str, id: str, row: Row, *formulas: Expression) -> list[str]:
    found = {n for n in names_in(*formulas) if re.fullmatch(rf"{kind}Parameter\d+_{id}", n)}
    expected = [f"{kind}Parameter{number}_{id}" for number in range(1, len(found) + 1)]
    if found != set(expected):
        raise row.error(_FORMULAS[kind], "its placeholders must count from 1, with no gaps.")
    return expected


def _observable(id: str, row: Row, version: int) -> Observable:
    value, noise = (formula(row, column) for column in _FORMULAS.values())
    if version == 2:
        row.choice("observableTransformation", {"lin": None}, "lin")  # format 1's column
        family, base = _NOISE_2[row.choice("noiseDistribution", _NOISE_2, "normal")]
        placeholders = {f"{kind}Parameters": row.parts(f"{kind}Placeholders") for kind in _FORMULAS}
        return Observable(value, noise, family, base, placeholders, row)
    family = _NOISE_1[row.choice("noiseDistribution", _NOISE_1, "normal")]
    base = BASES[row.choice("observableTransformation", BASES, "lin")]
    placeholders = {
        f"{kind}Parameters": _numbered_placeholders(kind, id, row, value, noise)
        for kind in _FORMULAS
    }
    return Observable(value, noise, f"Log{family}" if base else family, base, placeholders, row)


def _measurement(row: Row, experiment: str, observables: Mapping[str, Observable]) -> Measurement:
    id = _known(row, "observableId", observables)
    observable = observables[id]
    overrides = {}
    for column, placeholders in observable.placeholders.items():
        parts = row.parts(column)
        if len(parts) != len(placeholders):
            counts = f"'{id}' has {len(placeholders)} placeholder(s), but this gives {len(parts)}"
            raise row.error(column, f"{counts}. Give a value for each, with ; between.")
        for placeholder, part in zip(placeholders, parts, strict=True):
            overrides[placeholder] = (formula(row, column, part), column)
    value = row.number("measurement")
    if math.isinf(value) or (observable.base and value <= 0):
        needs = "above zero, since its logarithm is taken" if value <= 0 else "finite"
        raise row.error("measurement", f"it is {value:g}, but must be {needs}.")
    return Measurement(id, experiment, row.number("time"), value, overrides, row)


def _experiments_1(files: Files) -> tuple[dict[str, Experiment], list[str]]:
    """The experiments, and each measurement's label."""
    rows = _by_id(files.rows["condition"], "conditionId")
    targets = dict.fromkeys(column for row in rows.values() for column in row.cells)
    conditions = {
        id: [
            Change(target, formula(row, target) if row.text(target) else None, row, target)
            for target in targets
            if target not in ("conditionId", "conditionName")
        ]
        for id, row in rows.items()
    }
    experiments: dict[str, Experiment] = {}
    labels = []
    column = "preequilibrationConditionId"
    for row in files.rows["measurement"]:
        main = _known(row, "simulationConditionId", conditions)
        first = _known(row, column, conditions) if row.text(column) else None
        labels.append(main if first is None else f"{main} after {first}")
        rest = None if first is None else conditions[first]
        experiments.setdefault(labels[-1], Experiment(rest, {0.0: conditions[main]}, row, column))
    return experiments, labels


def _experiment_2(rows: list[Row], conditions: Mapping[str, list[Change]]) -> Experiment:
    periods: dict[float, list[Change]] = {}
    rows = sorted(rows, key=lambda row: row.number("time"))
    for row in rows:
        if (time := row.number("time")) == math.inf:
            raise row.error("time", "a period cannot begin at inf.", UnsupportedError)
        changes = periods.setdefault(time, [])
        is_named = row.may_be_empty("conditionId")
        own = conditions[_known(row, "conditionId", conditions)] if is_named else []
        for change in own:
            if any(change.target == other.target for other in changes):
                raise row.error("conditionId", f"'{change.target}' is set twice at this time.")
            changes.append(change)
    rest = periods.pop(-math.inf, None)
    return Experiment(rest, periods or {0.0: []}, rows[0], "time")


def _experiments_2(files: Files) -> tuple[dict[str, Experiment], list[str]]:
    conditions: dict[str, list[Change]] = {}
    for row in files.rows["condition"]:
        change = Change(_id(row, "targetId"), formula(row, "targetValue"), row, "targetId")
        conditions.setdefault(_id(row, "conditionId"), []).append(change)
    listed: dict[str, list[Row]] = {}
    for row in files.rows["experiment"]:
        listed.setdefault(_id(row, "experimentId"), []).append(row)
    unnamed = f"{AS_IT_IS} as it is" if AS_IT_IS in listed else AS_IT_IS
    experiments: dict[str, Experiment] = {}
    labels = []
    column = "experimentId"
    for row in files.rows["measurement"]:
        is_named = row.may_be_empty(column) if listed else row.text(column)
        labels.append(label := _known(row, column, listed) if is_named else unnamed)
        if label == unnamed:
            experiments.setdefault(label, Experiment(None, {0.0: []}, row, column))
        elif label not in experiments:
            experiments[label] = _experiment_2(listed[label], conditions)
    return experiments, labels


def _check_time(measurement: Measurement, experiment: Experiment) -> None:
    if measurement.time < experiment.start:
        fault = f"it is before its experiment begins, at {experiment.start:g}."
        raise measurement.row.error("time", fault)


def problem_of(files: Files) -> Problem:
    observables = {
        id: _observable(id, row, files.version)
        for id, row in _by_id(files.rows["observable"], "observableId").items()
    }
    experiments, labels = (_experiments_1 if files.version == 1 else _experiments_2)(files)
    rows = zip(files.rows["measurement"], labels, strict=True)
    measurements = [_measurement(row, label, observables) for row, label in rows]
    for measurement in measurements:
        _check_time(measurement, experiments[measurement.experiment])
    mapped = _by_id(files.rows["mapping"], "petabEntityId")
    aliases = {id: row for id, row in mapped.items() if row.text("modelEntityId") not in ("", id)}
    parameters = _by_id(files.rows["parameter"], "parameterId")
    return Problem(files, parameters, aliases, observables, experiments, measurements)
