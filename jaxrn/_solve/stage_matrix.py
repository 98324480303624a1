"""Solves with shift·I − J, the matrix that every stage of a stiff step shares.

A solution is differentiated implicitly, by one more solve, and never through the factors.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import matmul
from .._kinetics.sparsity import Pattern
from .dense import inverse
from .elimination import plan_for
from .sparse_lu import Factors, Sides
from .system import Entries

Linear: TypeAlias = Callable[[Sides], Sides]


def _implicit(times: Linear, solve: Linear, solve_transposed: Linear) -> Linear:
    return lambda right: jax.lax.custom_linear_solve(
        times, right, lambda _, b: solve(b), lambda _, b: solve_transposed(b)
    )


def dense_solver(shift: Float[Array, ""], jacobian: Float[Array, "n n"]) -> Linear:
    matrix = shift * jnp.eye(len(jacobian)) - jacobian
    inverted = inverse(jax.lax.stop_gradient(matrix))
    return _implicit(
        lambda x: matmul(matrix, x), lambda b: matmul(inverted, b), lambda b: matmul(inverted.T, b)
    )


def sparse_solver(shift: Float[Array, ""], pattern: Pattern, entries: Entries, size: int) -> Linear:
    factors = Factors.of(plan_for(pattern, size), *jax.lax.stop_gradient((shift, entries)))

    def times(x: Sides) -> Sides:
        terms = entries.reshape(-1, *[1] * (x.ndim - 1)) * x[pattern.columns]
        return (shift * x).at[pattern.rows].subtract(terms)

    return _implicit(times, factors.solve, factors.solve_transposed)
