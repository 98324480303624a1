"""Which entries of the stoichiometry and the Jacobian can be other than zero."""

import functools
import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._language.expression import ONE, Expression, Number
from .._network.structure import Structure
from .._sparse import Sparse


class Changes(NamedTuple):
    """S. Where an entry is not a number, `matrix` holds one, and `factors` hold it."""

    matrix: Sparse
    factors: tuple[Expression, ...] | None  # for each entry; None if all are numbers


@functools.lru_cache(maxsize=64)
def sparse_changes(structure: Structure) -> Changes:
    species = [i for change in structure.changes for i in change]
    reactions = [j for j, change in enumerate(structure.changes) for _ in change]
    amounts = [net for change in structure.changes for net in change.values()]
    weights = [net.value if isinstance(net, Number) else 1.0 for net in amounts]
    factors = tuple(ONE if isinstance(net, Number) else net for net in amounts)
    matrix = Sparse(species, reactions, weights, (len(structure.species), len(structure.channels)))
    return Changes(matrix, None if all(factor is ONE for factor in factors) else factors)


@functools.lru_cache(maxsize=64)
def species_read(structure: Structure) -> list[list[int]]:
    """For each reaction, the species that its rate depends on."""
    index = structure.index
    rows = []
    for channel in structure.channels:
        names = index.keys() & structure.inputs(channel.law)
        names.update(name for name, _ in channel.reactants if channel.mass_action)
        rows.append(sorted(index[name] for name in names))
    return rows


@dataclass(frozen=True, eq=False)
class Pattern:
    """Sorted by row and then by column, with the whole diagonal."""

    rows: Int[np.ndarray, " entry"]
    columns: Int[np.ndarray, " entry"]


class Compression(NamedTuple):
    """Species that share no rate move together, so a few directions give every ∂ρ/∂x.

    This is the method of Curtis, Powell and Reid (1974).
    """

    pattern: Pattern
    directions: Float[np.ndarray, "species direction"]
    entries: Sparse  # from the rates' slopes as (reaction, direction), flattened
    changes: Sparse  # picks the entry of S in each term of those


def _colours(reads: list[list[int]], species: int) -> Int[np.ndarray, " species"]:
    neighbours: list[set[int]] = [set() for _ in range(species)]
    for row in set(map(tuple, reads)):
        for i in row:
            neighbours[i].update(row)
    colours = [-1] * species
    for i in sorted(range(species), key=lambda i: -len(neighbours[i])):
        taken = {colours[k] for k in neighbours[i]}
        colours[i] = next(colour for colour in itertools.count() if colour not in taken)
    return np.array(colours, int)


@functools.lru_cache(maxsize=64)
def compression(structure: Structure) -> Compression:
    species = len(structure.species)
    reads = species_read(structure)
    colours = _colours(reads, species)
    directions = np.eye(colours.max(initial=0) + 1)[colours]
    width = directions.shape[1]
    s = sparse_changes(structure).matrix
    changes = np.repeat(np.arange(len(s.rows)), [len(reads[j]) for j in s.columns])
    columns = np.array([i for j in s.columns for i in reads[j]], int)
    cells = s.rows[changes] * species + columns
    kept = np.union1d(cells, np.arange(species) * (species + 1))
    entries = Sparse(
        np.searchsorted(kept, cells),
        s.columns[changes] * width + colours[columns],
        s.weights[changes],
        (len(kept), len(reads) * width),
    )
    pattern = Pattern(*np.divmod(kept, species))
    return Compression(pattern, directions, entries, Sparse.picking(changes, len(s.rows)))


def jacobian_pattern(structure: Structure) -> Pattern:
    """The places of `Kinetics.jacobian_entries`."""
    return compression(structure).pattern
