"""Warnings for a value that nothing uses, where another name was probably meant."""

from collections.abc import Collection

from .._errors import closest, warn
from .._language.expression import names_in
from .._language.statements import Value, expressions_of
from .structure import Structure

_MOST_WARNINGS, _MOST_CANDIDATES = 20, 2000
# How alike two names must be, from 0 to 1. R0 and R are 0.67, and preys and prey 0.89.
_ALIKE, _VERY_ALIKE = 0.65, 0.75


def _never_present(structure: Structure, started: Collection[str]) -> set[str]:
    """The reactants that have no start and that nothing can make."""
    present = {*started, *(a.target for event in structure.events for a in event.assignments)}
    count = -1
    while count < len(present):
        count = len(present)
        for channel in structure.channels:
            if all(name in present for name, _ in channel.reactants):
                present.update(name for name, _ in channel.products)
    return {name for c in structure.channels for name, _ in c.reactants} - present


def _is_derived_quantity(
    structure: Structure, value: Value, match: str, started: Collection[str]
) -> bool:
    """Whether an expression such as R0 = beta / mu stands for itself, and not for `match`."""
    inputs = set(names_in(value.expression))
    if match in inputs:
        return True
    is_very_alike = closest(value.name, [match], cutoff=_VERY_ALIKE) is not None
    combines_rates = len(inputs) > 1 and inputs <= structure.rate_inputs - set(structure.species)
    if is_very_alike and (len(match) > 1 or not combines_rates):
        return False
    if combines_rates and not is_very_alike:
        return True
    return match not in _never_present(structure, started)


def warn_of_misspelt_values(
    structure: Structure, new: set[str], candidates: list[str], started: Collection[str]
) -> None:
    """`new` are the names just given values, and `started` those that do not start at zero."""
    used = set(names_in(*expressions_of(structure.statements)))
    used.update(each.name for each in structure.table_inputs)
    unused = [n for n in structure.parameters if n in new and n not in used and n not in candidates]
    unset = [name for name in candidates if name not in new][:_MOST_CANDIDATES]
    derived = {value.name: value for value in structure.derived}
    for name in unused[:_MOST_WARNINGS]:
        match = closest(name, unset, cutoff=_ALIKE)
        if match is None:
            continue
        if name in derived and _is_derived_quantity(structure, derived[name], match, started):
            continue
        warn(f"Nothing in the model uses '{name}'. Did you mean to set '{match}'?")
