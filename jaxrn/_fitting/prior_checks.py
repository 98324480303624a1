"""Priors that do not fit the model or the table."""

from .._errors import JaxrnError, closest, listing
from .._language.expression import names_in
from .._language.statements import Prior, expressions_of
from .._network.structure import SIZE, Structure
from .._observation.experiment import Experiments

_RESERVED_BY_ARVIZ = ("chain", "draw")


def _used_by_model(structure: Structure) -> set[str]:
    observed = structure.inputs(*expressions_of(structure.observations))
    if structure.steady is not None:
        observed |= structure.inputs(*structure.steady.expressions)
    return structure.with_sources({*structure.kinetic_inputs, *observed, *structure.species, SIZE})


def _arguments(structure: Structure, prior: Prior) -> set[str]:
    return structure.with_sources(names_in(*prior.expressions))


def check_priors(structure: Structure, experiments: Experiments) -> None:
    used = _used_by_model(structure).union(*(_arguments(structure, p) for p in structure.priors))
    columns = dict.fromkeys(experiments.stacked.conditions, "as a condition")
    columns |= dict.fromkeys(experiments.rows.parameters, "row by row")
    for prior in structure.priors:
        if prior.name in columns:
            raise JaxrnError(
                f"'{prior.name}' has a prior, but the data also set it, {columns[prior.name]}. "
                f"Remove the prior or the column."
            )
        if prior.name in _RESERVED_BY_ARVIZ:
            raise JaxrnError(f"ArviZ reserves the name '{prior.name}'. Rename that parameter.")
        if prior.name not in used:
            match = closest(prior.name, used)
            fix = f"Did you mean '{match}'?" if match else "Use it, or remove the prior."
            raise prior.error(
                f"'{prior.name}' has a prior, but no reaction, start or observation uses it. {fix}"
            )
        if shared := sorted(_arguments(structure, prior).intersection(columns)):
            raise prior.error(
                f"The prior of {prior.name} cannot depend on '{shared[0]}', which the data set "
                f"{columns[shared[0]]}."
            )


def shared_effect_warnings(structure: Structure, experiments: int) -> list[str]:
    """A prior with fitted arguments of its own reads like a population, but has one member."""
    if experiments == 1:
        return []
    hyperparameters = {prior.name for prior in structure.priors} - _used_by_model(structure)
    parents = {p.name: hyperparameters & _arguments(structure, p) for p in structure.priors}
    messages = []
    for name, own in parents.items():
        of_others = (theirs for other, theirs in parents.items() if other != name)
        if alone := sorted(own.difference(*of_others)):
            messages.append(
                f"The prior of {name} uses the fitted {listing(alone)}, as a random effect's "
                f"would, but one {name} is fitted for all {experiments} experiments. For one in "
                f"each, call log_likelihood from a NumPyro model of your own."
            )
    return messages
