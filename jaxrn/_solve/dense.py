"""The inverse of a dense matrix, in a form that XLA can keep in one kernel with its loop.

It is Gauss–Jordan elimination with partial pivoting. Each column gives way to one of the inverse
once it is eliminated. Rows are not swapped, but put in order at the end.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._arrays import Numeric, rows

_MOST_UNBLOCKED = 32
_BLOCK = 8  # columns eliminated for each pass over a larger matrix
# Up to this size, plain arithmetic on one core is about as fast as LAPACK on two.
_MOST_PLAIN = 224


class _Pivots(NamedTuple):
    """Both are -1 where there is none yet."""

    rows: Int[Array, " column"]
    columns: Int[Array, " row"]


def _within_panel(
    panel: Float[Array, "column n"], first: Numeric, pivots: _Pivots
) -> tuple[Float[Array, "column n"], _Pivots]:
    """Eliminate the columns from `first` on that the panel holds, as its rows."""
    own, index = map(jnp.arange, panel.shape)

    def eliminate(k: Array, carry: tuple[Array, _Pivots]) -> tuple[Array, _Pivots]:
        panel, pivots = carry
        column = panel[k]
        best = jnp.argmax(jnp.where(pivots.columns < 0, jnp.abs(column), -1.0))
        row = jnp.where(own == k, 1.0, panel[:, best]) / column[best]
        # Otherwise XLA divides again for each entry.
        row, column = jax.lax.optimization_barrier((row[:, None], column))
        others = jnp.where((own == k)[:, None], 0.0, panel) - row * column
        return jnp.where(index == best, row, others), _Pivots(
            jnp.where(index == first + k, best, pivots.rows),
            jnp.where(index == best, first + k, pivots.columns),
        )

    return jax.lax.fori_loop(0, len(panel), eliminate, (panel, pivots))


def _past_block(block: Array, carry: tuple[Array, _Pivots]) -> tuple[Array, _Pivots]:
    table, pivots = carry
    first, index = block * _BLOCK, jnp.arange(len(table))
    panel = jax.lax.dynamic_slice_in_dim(table, first, _BLOCK, axis=1).T
    panel, pivots = _within_panel(panel, first, pivots)

    is_own_column = index // _BLOCK == block
    chosen = rows(table, jax.lax.dynamic_slice_in_dim(pivots.rows, first, _BLOCK))
    chosen = jnp.where(is_own_column, index % _BLOCK == jnp.arange(_BLOCK)[:, None], chosen)
    chosen, is_own_row = jax.lax.optimization_barrier((chosen, pivots.columns // _BLOCK == block))
    table = jnp.where(is_own_column | is_own_row[:, None], 0.0, table)
    for column, row in zip(panel, chosen, strict=True):
        table += column[:, None] * row
    return table, pivots


def inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    n = len(matrix)
    if not 0 < n <= _MOST_PLAIN:
        return jnp.linalg.inv(matrix)
    padding = 0 if n <= _MOST_UNBLOCKED else -n % _BLOCK
    table = jnp.pad(matrix, (0, padding)) + jnp.diag(jnp.arange(n + padding) >= n).astype(float)
    pivots = _Pivots(*[jnp.full(len(table), -1)] * 2)
    if n <= _MOST_UNBLOCKED:
        panel, pivots = _within_panel(table.T, 0, pivots)
        table = panel.T
    else:
        table, pivots = jax.lax.fori_loop(0, len(table) // _BLOCK, _past_block, (table, pivots))
    return table[pivots.rows[:n]][:, pivots.columns[:n]]
