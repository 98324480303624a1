"""What each column of a table is to a network: a measurement, a condition or a row's own value."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._arrays import Numeric, is_traced
from .._errors import JaxrnError, listing, suggestion
from .._formats.data import Data, headings, matching_name, require_uncensored, without
from .._formats.input_tables import label_names, numeric_names
from .._formats.labels import label_heading, of_each_experiment, settled, unused_advice
from .._language.expression import Name, Number
from .._language.statements import Observation, Prior, Statement, expressions_of
from .._network.network import Network, build
from .._network.structure import SIZE, START_TIME, Structure
from .._noise.table import NOISE

Columns = dict[str, Float[Numeric, " row"]]
# NONMEM's codes in EVID for a measurement, a dose and any other row; and nlmixr2's for a dose.
_EVENT_CODES = (0, 1, 2, 101)


class Roles(NamedTuple):
    """Columns under the model's names for them, in the table's order."""

    measured: Columns
    parameters: Columns
    censoring: dict[str, Int[np.ndarray, " row"]]  # as in `Data`, for measured columns
    headings: dict[str, str]  # the table's own name for each column


def labelled(structure: Structure, data: Data) -> tuple[Data, dict[str, list[str]]]:
    """The table in experiments, and each one's label in the columns that `each ... by` names."""
    by = {}
    for name in label_names(structure):
        if (heading := label_heading(data, name)) is None:
            raise JaxrnError(
                f"{data.source} has no column '{name}', which 'each ... by {name}' needs. "
                f"{suggestion(name, [*data.labelled_by, *headings(data)])}"
            )
        by[name] = heading
    data = settled(data, set(numeric_names(structure)), by.values())
    fix = "Correct it, or name the columns that tell series apart with experiment= (--experiment)."
    return data, {name: of_each_experiment(data, heading, fix) for name, heading in by.items()}


def _only_measured_rows(structure: Structure, data: Data) -> Data:
    """The table without NONMEM's columns EVID and MDV, or the measurements that they rule out."""
    used = set(numeric_names(structure))
    free = [heading for heading in data.columns if matching_name(heading, used) is None]
    flags = [heading for heading in free if heading.casefold() in ("evid", "mdv")]
    if not flags or is_traced(data.columns):
        return data
    unmeasured = np.zeros(len(data.groups), bool)
    for heading in flags:
        require_uncensored(data, heading)
        codes = np.nan_to_num(data.columns[heading])
        if len(unknown := np.flatnonzero(~np.isin(codes, _EVENT_CODES))):
            fault = (
                f"the code {codes[unknown[0]]:g} is not read: only 0 for a measurement, and 1 or 2 "
                f"for a row without one. After a reset, begin a new experiment."
            )
            raise data.error(unknown[0], heading, fault)
        unmeasured |= codes != 0
    data = without(data, flags)
    measurable = _measurable(structure)
    emptied = {
        heading: np.where(unmeasured, np.nan, values)
        for heading, values in data.columns.items()
        if matching_name(heading, used) in measurable
    }
    return dataclasses.replace(data, columns=data.columns | emptied)


def _unmatched(column: str, structure: Structure, measurable: list[str]) -> JaxrnError:
    kind = "observe line" if structure.observations else "species"
    problem = f"The data column '{column}' matches no {kind} and no parameter."
    hint = suggestion(column, [*measurable, *structure.parameters])
    return JaxrnError(
        f"{problem} {hint} Rename it, or add a line 'observe {column} ~ ...'. "
        f"{unused_advice(column)}"
    )


def _tabled(structure: Structure) -> list[str]:
    return [*(each.name for each in structure.table_inputs), *structure.dose_columns]


def _measurable(structure: Structure) -> list[str]:
    if structure.observations:
        return [observation.name for observation in structure.observations]
    names = [*structure.species, *(let.name for let in structure.lets)]
    return [name for name in names if name not in _tabled(structure)]


def roles(net: Network, data: Data) -> Roles:
    structure = net._structure
    data = _only_measured_rows(structure, data)
    measurable = _measurable(structure)
    tabled = _tabled(structure)
    known = dict.fromkeys([*measurable, *structure.parameters, *tabled, SIZE, START_TIME])
    matched: Columns = {}
    written = {}
    for column, values in data.columns.items():
        name = matching_name(column, known)
        if name is None:
            raise _unmatched(column, structure, measurable)
        if name in matched:
            raise JaxrnError(f"Two data columns match '{name}'. Rename or remove one.")
        if name not in measurable:
            require_uncensored(data, column)
        matched[name] = values
        written[name] = column
    measured = {name: values for name, values in matched.items() if name in measurable}
    if not is_traced(measured) and all(np.isnan(values).all() for values in measured.values()):
        raise JaxrnError(f"The data hold no measurement of any of: {listing(measurable)}.")
    set_here = {n: values for n, values in matched.items() if n not in (*measured, *tabled)}
    censoring = {
        name: np.where(np.isnan(values), 0, data.censoring[written[name]])
        for name, values in measured.items()
        if written[name] in data.censoring
    }
    return Roles(measured, set_here, censoring, written)


def only_observed(structure: Structure) -> set[str]:
    """The parameters that `observe` lines use, and that have no effect on the dynamics."""
    dynamic = {*structure.kinetic_inputs, *structure.species, SIZE, START_TIME}
    if structure.steady is not None:
        dynamic |= structure.inputs(*structure.steady.expressions)
    observed = structure.inputs(*expressions_of(structure.observations))
    return structure.with_sources(observed) - structure.with_sources(dynamic)


def with_default_noise(net: Network, measured: Columns) -> Network:
    """Normal noise on each column, whose sd has a half-normal prior as wide as the data."""
    structure = net._structure
    statements: list[Statement] = []
    for name in (*structure.species, *(let.name for let in structure.lets)):
        if name not in measured:
            continue
        sd = f"sigma_{name}"
        statements.append(Observation(name, "Normal", (Name(name), Name(sd))))
        if sd in structure.settable:
            continue
        if is_traced(measured[name]):
            raise JaxrnError(
                f"Traced data need a noise model. Add 'observe {name} ~ Normal({name}, sd)'."
            )
        seen = measured[name][~np.isnan(measured[name])]
        spread = (seen.std() or np.abs(seen).max() or 1.0) if len(seen) else 1.0
        rounded = float(2 ** np.ceil(np.log2(spread)))  # so similar data share compiled code
        statements.append(Prior(sd, "HalfNormal", (Number(rounded),)))
    return build(statements, net)


def check_measurements(observation: Observation, values: Numeric, times: Numeric) -> None:
    if is_traced(values, times):
        return
    noise = NOISE[observation.family]
    wrong = np.flatnonzero(noise.cannot_give(values))
    if len(wrong):
        raise JaxrnError(
            f"The column '{observation.name}' holds {values[wrong[0]]:g} at time "
            f"{times[wrong[0]]:g}, but {observation.family} noise needs {noise.needs}."
        )


def strict_limits(observation: Observation, found: Roles, data: Data) -> Float[np.ndarray, " row"]:
    """A column that has censored cells, checked, with each <= or >= put as < or >."""
    noise = NOISE[observation.family]
    heading = found.headings[observation.name]
    values = found.measured[observation.name]
    codes = found.censoring[observation.name]
    sides = np.sign(codes)
    if codes.any() and not noise.takes_censored_cells:
        fault = f"{observation.family} noise takes no censored cells. Use another, such as Normal."
        raise data.error(int(np.flatnonzero(codes)[0]), heading, fault)
    limits = np.where(codes == sides, values, noise.strict_limit(values, sides))
    if len(wrong := np.flatnonzero((codes != 0) & noise.cannot_censor(limits, sides))):
        needs = f"{observation.family} noise needs {noise.needs}"
        raise data.error(wrong[0], heading, f"the limit is {values[wrong[0]]:g}, but {needs}.")
    check_measurements(observation, np.where(codes == 0, values, np.nan), data.times)
    return limits
