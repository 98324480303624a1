"""What each column of a table is to a network: a measurement, a condition or a row's own value."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._arrays import Numeric, is_traced
from .._errors import JaxrnError, listing, suggestion
from .._formats.tables import Data, matching_name
from .._language.expression import Name, Number
from .._language.statements import Observation, Prior, Statement, expressions_of
from .._network.network import Network, build
from .._network.structure import SIZE, START_TIME, Structure
from .._noise.table import NOISE

Columns = dict[str, Float[Numeric, " row"]]
_LABELS = frozenset(
    [
        "subject",
        "id",
        "cell",
        "well",
        "replicate",
        "rep",
        "patient",
        "individual",
        "animal",
        "mouse",
        "sample",
        "run",
        "trial",
        "series",
        "group",
        "batch",
        "plate",
        "site",
        "condition",
    ]
)


class Roles(NamedTuple):
    """Columns under the model's names for them, in the table's order."""

    measured: Columns
    parameters: Columns


def _unmatched(column: str, structure: Structure, measurable: list[str]) -> JaxrnError:
    kind = "observe line" if structure.observations else "species"
    problem = f"The data column '{column}' matches no {kind} and no parameter."
    words = column.casefold().replace("_", " ").replace(".", " ").split()
    if not _LABELS.isdisjoint(words):
        return JaxrnError(
            f"{problem} If it tells one series from another, rename it 'experiment'. If not, "
            f"remove it."
        )
    hint = suggestion(column, [*measurable, *structure.parameters])
    return JaxrnError(
        f"{problem} {hint} Rename or remove it, or add a line 'observe {column} ~ ...'."
    )


def roles(net: Network, data: Data) -> Roles:
    structure = net._structure
    observed = [observation.name for observation in structure.observations]
    measurable = observed or [*structure.species, *(let.name for let in structure.lets)]
    tabled = [*(each.name for each in structure.table_inputs), *structure.dose_columns]
    measurable = [name for name in measurable if name not in tabled or name in observed]
    known = dict.fromkeys([*measurable, *structure.parameters, *tabled, SIZE, START_TIME])
    matched: Columns = {}
    for column, values in data.columns.items():
        name = matching_name(column, known)
        if name is None:
            raise _unmatched(column, structure, measurable)
        if name in matched:
            raise JaxrnError(f"Two data columns match '{name}'. Rename or remove one.")
        matched[name] = values
    measured = {name: values for name, values in matched.items() if name in measurable}
    if not is_traced(measured) and all(np.isnan(values).all() for values in measured.values()):
        raise JaxrnError(f"The data hold no measurement of any of: {listing(measurable)}.")
    set_here = {n: values for n, values in matched.items() if n not in (*measured, *tabled)}
    return Roles(measured, set_here)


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
