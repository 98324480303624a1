"""The inverse of a dense matrix, in a form that XLA can keep in one kernel with its loop."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# Up to this size, plain arithmetic on one core is about as fast as LAPACK on two.
_SMALL = 128


def inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """By Gauss–Jordan elimination with partial pivoting, if the matrix is small.

    Each column gives way to one of the inverse once it is eliminated. Rows are not swapped, but
    put in order at the end.
    """
    n = len(matrix)
    if not 0 < n <= _SMALL:
        return jnp.linalg.inv(matrix)
    index = jnp.arange(n)

    def eliminate(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        table, pivot_rows, pivot_columns = carry
        column = table[:, k]
        best = jnp.argmax(jnp.where(pivot_columns < 0, jnp.abs(column), -1.0))
        is_k, is_best = index == k, index == best
        row = jnp.where(is_k, 1.0, table[best]) / column[best]
        # Otherwise XLA divides again for each entry of the table.
        row, column = jax.lax.optimization_barrier((row, column))
        others = jnp.where(is_k, 0.0, table) - column[:, None] * row
        table = jnp.where(is_best[:, None], row, others)
        return table, jnp.where(is_k, best, pivot_rows), jnp.where(is_best, k, pivot_columns)

    unused = jnp.full(n, -1)
    start = (jnp.asarray(matrix, float), unused, unused)
    table, pivot_rows, pivot_columns = jax.lax.fori_loop(0, n, eliminate, start)
    return table[pivot_rows][:, pivot_columns]
