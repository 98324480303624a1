"""JV + VJᵀ + D for a larger network, from the entries of J and S that are not zero."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import Numeric
from .._kinetics.kinetics import Kinetics
from .._kinetics.sparsity import jacobian_pattern, sparse_changes
from .._network.conservation import reduction
from .._network.structure import Structure
from .._sparse import Sparse


def triangle_places(rank: int) -> Int[np.ndarray, "free free"]:
    """For each entry of a symmetric matrix, its place in the packed upper triangle."""
    rows, columns = np.triu_indices(rank)
    places = np.zeros((rank, rank), dtype=int)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return places


class SparseMoments(NamedTuple):
    jacobian: Sparse  # the pattern of J
    reducing: Sparse  # from its entries to those of J among the free species
    reduced: Sparse  # the pattern of that
    unpacking: Sparse  # from the triangle to the whole of V, flattened
    symmetrising: Sparse  # from A, flattened, to the triangle of A + Aᵀ
    noise: Sparse  # from the rates to the triangle of D
    noise_changes: tuple[Sparse, Sparse]  # pick the two entries of S in each entry of `noise`

    def slopes(
        self,
        kinetics: Kinetics,
        t: Numeric,
        x: Float[Array, " species"],
        beyond: Float[Array, " species"],
        triangle: Float[Array, " pair"],
    ) -> tuple[Float[Array, " species"], Float[Array, " pair"]]:
        """The slope of the mean, which lies `beyond` x, and that of V."""
        rates, entries = kinetics.rates_and_jacobian(t, x)
        drift = kinetics.changed_by(rates) + self.jacobian.scaled(entries, beyond)
        v = (self.unpacking @ triangle).reshape(self.reduced.shape)
        spread = self.reduced.scaled(self.reducing @ entries, v)
        factors = kinetics.change_factors()
        if factors is None:
            noise = self.noise @ rates
        else:
            first, second = self.noise_changes
            noise = self.noise.scaled((first @ factors) * (second @ factors), rates)
        return drift, self.symmetrising @ spread.ravel() + noise


@functools.lru_cache(maxsize=16)
def sparse_moments(structure: Structure) -> SparseMoments:
    free, link, _ = reduction(structure)
    species, rank = link.shape
    as_free = np.full(species, -1)
    as_free[free] = np.arange(rank)
    places = triangle_places(rank)
    pairs = rank * (rank + 1) // 2

    pattern = jacobian_pattern(structure)
    rows = as_free[pattern.rows]
    entries, columns = np.nonzero((link != 0)[pattern.columns] & (rows >= 0)[:, None])
    cells, cell_of = np.unique(rows[entries] * rank + columns, return_inverse=True)
    weights = link[pattern.columns[entries], columns]

    s = sparse_changes(structure).matrix
    kept = np.flatnonzero(as_free[s.rows] >= 0)
    by_reaction = itertools.groupby(kept, key=s.columns.__getitem__)
    both = [p for _, own in by_reaction for p in itertools.combinations_with_replacement(own, 2)]
    first, second = np.array(both, int).reshape(-1, 2).T
    noise_rows = places[as_free[s.rows[first]], as_free[s.rows[second]]]
    noise_weights = s.weights[first] * s.weights[second]

    upper_rows, upper_columns = np.triu_indices(rank)
    mirrored = np.append(upper_rows * rank + upper_columns, upper_columns * rank + upper_rows)
    return SparseMoments(
        jacobian=Sparse(pattern.rows, pattern.columns, None, (species, species)),
        reducing=Sparse(cell_of, entries, weights, (len(cells), len(rows))),
        reduced=Sparse(cells // rank, cells % rank, None, (rank, rank)),
        unpacking=Sparse.picking(places.ravel(), pairs),
        symmetrising=Sparse(np.tile(np.arange(pairs), 2), mirrored, None, (pairs, rank**2)),
        noise=Sparse(noise_rows, s.columns[first], noise_weights, (pairs, s.shape[1])),
        noise_changes=(Sparse.picking(first, len(s.rows)), Sparse.picking(second, len(s.rows))),
    )
