"""A large network's propensities from its laws, by tables in place of a term for each reaction."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import Numeric
from .._language.expression import Expression, Number
from .._network.structure import Structure
from .._sparse import Sparse
from .entries import Entries
from .sparsity import sparse_changes


class _Factor(NamedTuple):
    """One factor of each reaction's mass action: a count less `fewer`, or else one."""

    counts: Sparse
    fewer: Float[np.ndarray, " reaction"]
    is_used: Bool[np.ndarray, " reaction"]


class PropensityTable(NamedTuple):
    factors: list[_Factor]
    orders: Int[np.ndarray, " reaction"]  # zero unless it is mass action
    is_constant: Bool[np.ndarray, " reaction"]  # of the law
    limited: Sparse  # picks the entries of S that could overdraw a species under another law
    limited_species: Sparse
    limited_reactions: Sparse  # adds those by reaction

    def per_combination(
        self, laws: Float[Array, " reaction"], size: Numeric
    ) -> Float[Array, " reaction"]:
        units = jnp.stack([size ** (1 - order) for order in range(len(self.factors) + 1)])
        return laws * units[self.orders]

    def scaled(
        self,
        laws: Float[Array, " reaction"],
        counts: Float[Array, " species"],
        size: Numeric,
        changes: Entries,
    ) -> Float[Array, " reaction"]:
        """As `JumpProcess._scaled`."""
        propensities = self.per_combination(laws, size)
        is_open = True
        for picks, fewer, is_used in self.factors:
            factor = picks @ counts - fewer if fewer.any() else picks @ counts
            propensities = propensities * jnp.where(is_used, factor, 1.0)
            if (may_be_undefined := is_used & ~self.is_constant).any():
                is_open &= (factor > 0) | ~may_be_undefined
        if self.limited.shape[0]:
            after = self.limited_species @ counts + jnp.round(self.limited @ changes.amounts)
            is_open &= self.limited_reactions @ jnp.where(after >= 0, 0.0, 1.0) == 0
        return jnp.where(is_open, propensities, 0.0)


@functools.lru_cache(maxsize=64)
def laws_of(structure: Structure) -> tuple[Expression, ...]:
    return tuple(channel.law for channel in structure.channels)


@functools.lru_cache(maxsize=64)
def propensity_table(structure: Structure) -> PropensityTable:
    species, channels = len(structure.species), structure.channels
    rows = [
        [(structure.index[name], k) for name, n in c.reactants for k in range(int(n))]
        if c.mass_action
        else []
        for c in channels
    ]
    orders = np.array([len(row) for row in rows])
    factors = []
    for k in range(orders.max()):
        index, fewer = np.array([row[k] if k < len(row) else (0, 0) for row in rows]).T
        factors.append(_Factor(Sparse.picking(index, species), fewer.astype(float), k < orders))
    s, written = sparse_changes(structure)
    may_fall = s.weights < 0
    if written is not None:
        may_fall = may_fall | np.array([not isinstance(e, Number) for e in written])
    limited = np.flatnonzero(may_fall & ~np.array([c.mass_action for c in channels])[s.columns])
    return PropensityTable(
        factors,
        orders,
        np.array([structure.is_constant(c.law) for c in channels]),
        Sparse.picking(limited, len(s.rows)),
        Sparse.picking(s.rows[limited], species),
        Sparse.picking(s.columns[limited], len(channels)).transposed,
    )
