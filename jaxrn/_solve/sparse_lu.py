"""Factorises shift·I − J by a fixed plan, and solves with it.

Each pass is one loop over a table, so the compiled code does not grow with the matrix. With no
dense tail it is plain arithmetic, which XLA keeps in one kernel with the step around it.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import matmul, rows
from .dense import inverse
from .elimination import Places, Plan, Sweep
from .system import Entries

# How far a term that elimination adds to a diagonal entry may exceed what that entry was. The
# factors are then exact for a matrix within about 1e-10 of the true one.
_MOST_GROWTH = 1e6

Sides: TypeAlias = Float[Array, "component ..."]  # one right-hand side or solution, or many
Slots: TypeAlias = Float[Array, " slot"]


def _picked(array: Array, places: Places) -> Array:
    return rows(array, places.astype(np.int32))  # wider indices would cost a kernel to convert


def _at(array: Array, index: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _put(array: Array, index: Array, value: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def _eliminated(plan: Plan, slots: Slots) -> Slots:
    def update(slots: Slots, places: Array) -> tuple[Slots, None]:
        target, below, beside, pivot = (_at(slots, place) for place in places)
        return _put(slots, places[0], target - below / pivot * beside), None

    table = jnp.asarray(plan.updates)
    return jax.lax.scan(update, slots, table)[0] if len(table) else slots


def _is_stable(plan: Plan, factors: Slots, sizes: Float[Array, " component"]) -> Bool[Array, ""]:
    """Whether no small pivot has swamped a later one. The test does not depend on units."""
    lower, upper, n = plan.lower, plan.upper, len(plan.order)
    _, below, beside = np.intersect1d(
        lower.targets * n + lower.sources, upper.sources * n + upper.targets, return_indices=True
    )
    pivots = _picked(factors, plan.diagonal[lower.sources[below]])
    terms = _picked(factors, lower.slots[below]) / pivots * _picked(factors, upper.slots[beside])
    return jnp.all(jnp.abs(terms) <= _MOST_GROWTH * _picked(sizes, lower.targets[below]))


def _swept(x: Sides, sweep: Sweep, weights: Array, transposed: bool) -> Sides:
    if not len(weights):
        return x
    ends = (sweep.sources, sweep.targets) if transposed else (sweep.targets, sweep.sources)

    def subtract(x: Sides, operation: tuple[Array, Array]) -> tuple[Sides, None]:
        (target, source), weight = operation
        return _put(x, target, _at(x, target) - weight * _at(x, source)), None

    table = jnp.asarray(np.stack(ends, axis=1).astype(np.uint32))
    return jax.lax.scan(subtract, x, (table, weights), reverse=transposed)[0]


class Factors(NamedTuple):
    """The matrix, in the plan's order, as D L T U.

    D holds the pivots, L and U have unit diagonals, and T is the identity but for the tail.
    """

    plan: Plan
    scales: Float[Array, " component"]  # 1 / D
    lower: Float[Array, " lower"]
    upper: Float[Array, " upper"]
    tail_inverse: Float[Array, "tail tail"]

    @classmethod
    def of(cls, plan: Plan, shift: Float[Array, ""], entries: Entries) -> "Factors":
        """Every solution is NaN if a pivot is too small. A large enough shift cures that."""
        is_diagonal = np.isin(np.arange(len(plan.sources)), plan.diagonal)
        jacobian = _picked(jnp.append(entries, 0.0), plan.sources)
        factors = _eliminated(plan, jnp.where(is_diagonal, shift, 0.0) - jacobian)

        is_stable = _is_stable(plan, factors, shift + jnp.abs(_picked(jacobian, plan.diagonal)))
        is_sparse = np.arange(len(plan.order)) < plan.head
        scales = jnp.where(is_sparse, 1 / _picked(factors, plan.diagonal), 1.0)
        lower, upper = (
            _picked(factors, sweep.slots) * _picked(scales, sweep.targets)
            for sweep in (plan.lower, plan.upper)
        )
        tail = factors[len(factors) - plan.tail**2 :].reshape(plan.tail, plan.tail)
        tail_inverse = inverse(tail) if plan.tail else tail
        return cls(plan, jnp.where(is_stable, scales, jnp.nan), lower, upper, tail_inverse)

    def _scaled(self, x: Sides) -> Sides:
        return x * self.scales.reshape(-1, *[1] * (x.ndim - 1))

    def _through_tail(self, x: Sides, matrix: Float[Array, "tail tail"]) -> Sides:
        head = self.plan.head
        return jnp.concatenate([x[:head], matmul(matrix, x[head:])]) if self.plan.tail else x

    def solve(self, right: Sides) -> Sides:
        plan = self.plan
        x = self._scaled(_picked(right, plan.order))
        x = _swept(x, plan.lower, self.lower, transposed=False)
        x = self._through_tail(x, self.tail_inverse)
        x = _swept(x, plan.upper, self.upper, transposed=False)
        return _picked(x, np.argsort(plan.order))

    def solve_transposed(self, right: Sides) -> Sides:
        plan = self.plan
        x = _swept(_picked(right, plan.order), plan.upper, self.upper, transposed=True)
        x = self._through_tail(x, self.tail_inverse.T)
        x = _swept(x, plan.lower, self.lower, transposed=True)
        return _picked(self._scaled(x), np.argsort(plan.order))
