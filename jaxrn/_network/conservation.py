"""Conservation laws: the weighted sums of species that no reaction changes."""

import functools
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .expression import Number
from .structure import Structure


class Reduction(NamedTuple):
    """Any change of state is `link @ change[free]`, and `laws @ state` is constant."""

    free: Int[np.ndarray, " free"]
    link: Float[np.ndarray, "species free"]
    laws: Float[np.ndarray, "law species"]


def _subtract(row: dict[int, Fraction], pivot: int, other: dict[int, Fraction]) -> None:
    factor = row.get(pivot)
    for index, entry in other.items() if factor else ():
        row[index] = row.get(index, 0) - factor * entry  # type: ignore[operator]
        if not row[index]:
            del row[index]


def reduce_changes(changes: Iterable[Mapping[int, float]], species: int) -> Reduction:
    """Row-reduce the reactions' changes in exact arithmetic, so that no tolerance decides rank."""
    basis: dict[int, dict[int, Fraction]] = {}
    for change in changes:
        row = {i: Fraction(f"{amount:.13g}") for i, amount in change.items() if amount}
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
    changes: list[dict[int, float]] = []
    for change in structure.changes:
        changes.append({i: net.value for i, net in change.items() if isinstance(net, Number)})
        changes.extend({i: 1.0} for i, net in change.items() if not isinstance(net, Number))
    changes += [{structure.index[a.target]: 1.0} for e in structure.events for a in e.assignments]
    return reduce_changes(changes, len(structure.species))
