"""Conservation laws: the weighted sums of species that no reaction or rate rule changes."""

import functools
import math
import random
from collections import defaultdict
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._arrays import Numeric, is_traced, namespace, stack
from .._errors import JaxrnError
from .._language.expression import Expression, Number
from .._language.operations import evaluate
from .._language.statements import RULE
from .printing import rate_expression
from .structure import Structure
from .terms import Expander, Product, Sum, exact, times, total

# Parameters are given arbitrary values below this, to find the rank that they have in general.
_ARBITRARY = 2**24


class Reduction(NamedTuple):
    """Any change of state is `link @ change[free]`, and `laws @ state` is constant."""

    free: Int[np.ndarray, " free"]
    link: Float[Any, "species free"]
    laws: Float[Any, "law species"]


def _subtract(row: dict[int, Fraction], pivot: int, other: dict[int, Fraction]) -> None:
    factor = row.get(pivot)
    for index, entry in other.items() if factor else ():
        row[index] = row.get(index, 0) - factor * entry  # type: ignore[operator]
        if not row[index]:
            del row[index]


def reduce_changes(changes: Iterable[Mapping[int, float | Fraction]], species: int) -> Reduction:
    """Row-reduce the reactions' changes in exact arithmetic, so that no tolerance decides rank."""
    basis: dict[int, dict[int, Fraction]] = {}
    for change in changes:
        row = {i: a if isinstance(a, Fraction) else exact(a) for i, a in change.items() if a}
        for pivot in [index for index in row if index in basis]:
            _subtract(row, pivot, basis[pivot])
        if row:
            pivot = min(row)
            row = {index: entry / row[pivot] for index, entry in row.items()}
            for other in basis.values():
                _subtract(other, pivot, row)
            basis[pivot] = row
    free = np.array(sorted(basis), dtype=int)
    link = np.zeros((species, len(free)))
    for column, pivot in enumerate(free):
        link[list(basis[pivot]), column] = [float(entry) for entry in basis[pivot].values()]
    dependent = np.setdiff1d(np.arange(species), free)
    laws = np.eye(species)[dependent]
    laws[:, free] -= link[dependent]
    return Reduction(free, link, laws)


@functools.lru_cache(maxsize=64)
def reduction(structure: Structure) -> Reduction:
    """The laws that hold whatever the parameters, and whatever events do."""
    if _has_rules(structure):
        return _rule_reductions(structure).fixed
    changes: list[dict[int, float]] = []
    for change in structure.changes:
        changes.append({i: net.value for i, net in change.items() if isinstance(net, Number)})
        changes.extend({i: 1.0} for i, net in change.items() if not isinstance(net, Number))
    return reduce_changes([*changes, *_event_changes(structure)], len(structure.species))


def _has_rules(structure: Structure) -> bool:
    return any(channel.kind == RULE for channel in structure.channels)


def _event_changes(structure: Structure) -> list[dict[int, float]]:
    """What is set from outside the reactions: by an event, or by the reset of a counter."""
    targets = (a.target for event in structure.events for a in event.assignments)
    return [{structure.index[name]: 1.0} for name in (*targets, *structure.counters)]


class _RuleReductions(NamedTuple):
    """The drift as Σ column × term, where only the terms vary with the state."""

    columns: list[dict[int, Sum]]
    constants: dict[int, Expression]  # the factors that the columns are made of
    fixed: Reduction  # by the laws whose weights are numbers
    general: Reduction  # by all laws, at arbitrary values of the parameters


def _value(terms: Sum, factors: Mapping[int, Numeric], number: type) -> Numeric:
    return sum(
        number(coefficient) * math.prod(factors[factor] ** power for factor, power in product)
        for product, coefficient in terms.items()
    )


@functools.lru_cache(maxsize=64)
def _rule_reductions(structure: Structure) -> _RuleReductions:
    """A rate rule hides its reactions, so each distinct term of the drift is taken for one."""
    expander = Expander(structure)
    slopes: dict[int, Sum] = defaultdict(dict)
    for channel, change in zip(structure.channels, structure.changes, strict=True):
        rate = expander.expand(rate_expression(channel))
        for i, amount in change.items():
            slopes[i] = total([slopes[i], times(expander.expand(amount), rate)])
    constants = {n: e for n, e in enumerate(expander.factors) if structure.is_constant(e)}

    by_term: dict[Product, dict[int, Fraction]] = defaultdict(dict)
    by_varying: dict[Product, dict[int, Sum]] = defaultdict(lambda: defaultdict(dict))
    for i, slope in slopes.items():
        for product, coefficient in slope.items():
            by_term[product][i] = coefficient
            constant = frozenset(pair for pair in product if pair[0] in constants)
            by_varying[product - constant][i][constant] = coefficient
    columns = list(by_varying.values())
    columns += [{i: {frozenset(): Fraction(1)} for i in e} for e in _event_changes(structure)]

    rng = random.Random(0)
    arbitrary = {factor: Fraction(rng.randrange(2, _ARBITRARY)) for factor in constants}
    general = [{i: _value(s, arbitrary, Fraction) for i, s in c.items()} for c in columns]
    species = len(structure.species)
    fixed = reduce_changes([*by_term.values(), *_event_changes(structure)], species)
    return _RuleReductions(columns, constants, fixed, reduce_changes(general, species))


def reduction_at(structure: Structure, values: Mapping[str, Numeric]) -> Reduction:
    """`reduction`, with the laws of rate rules whose weights are parameters, such as volumes."""
    if not _has_rules(structure):
        return reduction(structure)
    columns, constants, fixed, general = _rule_reductions(structure)
    free = general.free
    if len(free) == len(fixed.free):
        return fixed
    species = len(structure.species)
    scope = structure.scope(values, 0.0, np.ones(species))
    factors = {factor: evaluate(e, scope) for factor, e in constants.items()}
    entries = [[_value(c.get(i, {}), factors, np.float64) for c in columns] for i in range(species)]
    changes = stack([stack(row) for row in entries])
    xp = namespace(changes)
    # Only the columns' directions matter, and slow terms must not be lost beside fast ones.
    sizes = xp.max(abs(changes[free]), axis=0)
    changes = changes / xp.where(sizes > 0, sizes, 1.0)
    dependent = np.setdiff1d(np.arange(species), free)
    follows = changes[dependent] @ xp.linalg.pinv(changes[free])
    # Rounding would otherwise put every species in every law.
    follows = xp.where(general.link[dependent] != 0, follows, 0.0)
    # At special values a free species stands still, and so says nothing of those that follow it.
    error = abs(follows @ changes[free] - changes[dependent])
    holds = xp.all(error <= 1e-8 * xp.max(abs(changes), axis=0))
    if not is_traced(holds) and not holds:
        raise JaxrnError(
            "A total that the rate rules conserve has no weights at these values, as when a yield "
            "or a volume is zero. Give that parameter a small value, or remove its terms."
        )
    follows = xp.where(holds, follows, np.nan)
    unit = np.eye(species)
    link = unit[:, free] + unit[:, dependent] @ follows
    return Reduction(free, link, unit[dependent] - follows @ unit[free])
