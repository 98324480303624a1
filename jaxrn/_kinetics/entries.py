"""The stoichiometry for methods that work on each of its entries: dense if small, else sparse."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import Numeric, matmul
from .._network.structure import Structure
from .._sparse import Sparse
from .kinetics import Kinetics
from .sparsity import sparse_changes

BySpecies = Float[Numeric, " species"]
ByReaction = Float[Numeric, " reaction"]
ByEntry = Float[Numeric, "*entry"]


class Dense(NamedTuple):
    amounts: Float[Numeric, "species reaction"]

    def of_species(self, values: BySpecies) -> ByEntry:
        return values[:, None]

    def of_reactions(self, values: ByReaction) -> ByEntry:
        return values

    def species_sums(self, entries: ByEntry) -> BySpecies:
        return jnp.sum(entries, axis=1)

    def times(self, entries: ByEntry, values: ByReaction) -> BySpecies:
        return matmul(entries, values)

    def reaction_minima(self, entries: ByEntry, most: float) -> ByReaction:
        return jnp.min(entries, axis=0, initial=most)


class Layout(NamedTuple):
    species: Sparse  # picks each entry's species
    reactions: Sparse
    padded: Int[np.ndarray, "width reaction"]  # each reaction's entries; one past the last pads
    by_reaction: Sparse  # picks those


@functools.lru_cache(maxsize=64)
def layout(structure: Structure) -> Layout:
    s = sparse_changes(structure).matrix
    lengths = np.bincount(s.columns, minlength=s.shape[1])
    steps = np.arange(lengths.max(initial=1))[:, None]
    padded = np.where(steps < lengths, np.cumsum(lengths) - lengths + steps, len(s.rows))
    return Layout(
        Sparse.picking(s.rows, s.shape[0]),
        Sparse.picking(s.columns, s.shape[1]),
        padded,
        Sparse.picking(padded.ravel(), len(s.rows) + 1),
    )


class Entries(NamedTuple):
    amounts: Float[Numeric, " entry"]
    layout: Layout

    @classmethod
    def of(cls, kinetics: Kinetics) -> "Entries":
        weights, factors = (
            sparse_changes(kinetics.written).matrix.weights,
            kinetics.change_factors(),
        )
        return cls(weights if factors is None else weights * factors, layout(kinetics.written))

    def of_species(self, values: BySpecies) -> ByEntry:
        return self.layout.species @ values

    def of_reactions(self, values: ByReaction) -> ByEntry:
        return self.layout.reactions @ values

    def species_sums(self, entries: ByEntry) -> BySpecies:
        return self.layout.species.transposed @ entries

    def times(self, entries: ByEntry, values: ByReaction) -> BySpecies:
        return self.species_sums(entries * self.of_reactions(values))

    def padded(self, entries: ByEntry, filling: float) -> Float[Array, "width reaction"]:
        picked = self.layout.by_reaction @ jnp.append(entries, filling)
        return picked.reshape(self.layout.padded.shape)

    def reaction_minima(self, entries: ByEntry, most: float) -> ByReaction:
        return jnp.min(self.padded(entries, most), axis=0, initial=most)


def entries_of(kinetics: Kinetics) -> Dense | Entries:
    return Entries.of(kinetics) if kinetics.written.is_large else Dense(kinetics.stoichiometry())
