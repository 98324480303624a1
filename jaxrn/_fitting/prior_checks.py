"""Priors that do not fit the model or the table."""

from .._errors import JaxrnError, closest, listing
from .._language.expression import names_in
from .._language.statements import Prior, expressions_of
from .._network.assembly import prior_quantile
from .._network.structure import Structure
from .._observation.grouping import grouping_of
from .._observation.study import Study
from .priors import each_priors, shared_priors

_RESERVED_BY_ARVIZ = ("chain", "draw")


def sources_of(structure: Structure, prior: Prior) -> set[str]:
    return structure.with_sources(names_in(*prior.expressions))


def _used_or_in_priors(structure: Structure) -> frozenset[str]:
    return structure.used.union(*(sources_of(structure, prior) for prior in structure.priors))


def _check_shared(structure: Structure, prior: Prior) -> None:
    for effect in each_priors(structure):
        if effect.name in sources_of(structure, prior):
            raise prior.error(
                f"{prior.name} is one value for all experiments, so its prior cannot depend on "
                f"{effect.name}, which has one for each {effect.by}. Write 'each {prior.name} ~ "
                f"...'."
            )


def _check_effect(study: Study, prior: Prior) -> None:
    """Its arguments must be valid in every group, and the same throughout each."""
    structure = study.net._structure
    conditions = study.experiments.stacked.conditions
    varying = conditions | {p.name: grouping_of(study, p).members for p in each_priors(structure)}
    for name in sorted(sources_of(structure, prior).intersection(varying)):
        if mixed := grouping_of(study, prior).mixed(varying[name]):
            raise prior.error(
                f"{prior.name} has one value for each {prior.by}, so its prior cannot depend on "
                f"'{name}', which differs within {prior.by} '{mixed[0]}'. Leave out 'by "
                f"{prior.by}', or use '{name}' elsewhere in the model."
            )
    if prior.distribution is None:
        prior_quantile(prior, 0.5, study.net.replace(conditions)._values)


def check_priors(study: Study) -> None:
    structure = study.net._structure
    experiments = study.experiments
    in_lets = structure.with_sources(names_in(*expressions_of(structure.lets)))
    used = _used_or_in_priors(structure) | in_lets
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
        barred = columns if prior.by is None else experiments.rows.parameters
        if used_columns := sorted(sources_of(structure, prior).intersection(barred)):
            raise prior.error(
                f"The prior of {prior.name} cannot depend on '{used_columns[0]}', which the data "
                f"set {columns[used_columns[0]]}. Only an 'each' prior can use a column, and that "
                f"needs one value in each experiment."
            )
        if prior.by is None:
            _check_shared(structure, prior)
        else:
            _check_effect(study, prior)


def shared_effect_warnings(structure: Structure, experiments: int) -> list[str]:
    """A prior with fitted arguments of its own reads like a population, but has one member."""
    if experiments == 1:
        return []
    hyperparameters = {prior.name for prior in structure.priors} - structure.used
    parents = {p.name: hyperparameters & sources_of(structure, p) for p in structure.priors}
    messages = []
    for name in (prior.name for prior in shared_priors(structure)):
        own = parents[name]
        of_others = (theirs for other, theirs in parents.items() if other != name)
        if alone := sorted(own.difference(*of_others)):
            messages.append(
                f"The prior of {name} uses the fitted {listing(alone)}, as a random effect's "
                f"would, but one {name} is fitted for all {experiments} experiments. For one in "
                f"each, write 'each {name} ~ ...'."
            )
    return messages


def unmeasured_warnings(structure: Structure) -> list[str]:
    """Priors that only a `let` reads."""
    used = _used_or_in_priors(structure)
    if not (names := [prior.name for prior in structure.priors if prior.name not in used]):
        return []
    return [f"No rate, start or observation depends on {listing(names)}: only priors bear on them."]


def lone_group_warnings(study: Study) -> list[str]:
    return [
        f"{prior.name} has a value for each {prior.by}, but the data have only one {prior.by}, so "
        f"they say nothing of how it varies. Label them in a column, or leave out 'each'."
        for prior in each_priors(study.net._structure)
        if len(grouping_of(study, prior).labels) == 1
    ]
