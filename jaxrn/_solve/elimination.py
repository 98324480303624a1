"""The plan of a sparse LU factorisation: its pivots, its fill and each operation, found once.

Pivots lie on the diagonal, in Markowitz's order: next is the one whose row and column hold the
smallest product of entries. Once what is left is large and mostly filled in, it becomes a dense
tail. A pattern that is dense from the start is all tail.
"""

import functools
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Int, UInt32

from .._kinetics.sparsity import Pattern

# By measurement, a tail pays once it has this many rows and a pivot would touch this share of it.
_SMALLEST_TAIL = 32
_DENSE_SHARE = 0.15

Places: TypeAlias = Int[np.ndarray, " place"]
Filled: TypeAlias = Bool[np.ndarray, "n n"]


class Sweep(NamedTuple):
    """x[target] -= x[source] times the factors' slot over the target's pivot, in this order."""

    targets: Places
    sources: Places
    slots: Places


class Plan(NamedTuple):
    """Components are numbered in the order of elimination.

    The factors are one vector of slots: the sparse entries, and then the tail row by row.
    """

    order: Places  # the component at each position
    head: int  # how many come before the tail
    sources: Places  # for each slot, its entry of the pattern; fill is one past the last
    diagonal: Places  # the slots of the pivots
    # slot[0] -= slot[1] * slot[2] / slot[3], in this order
    updates: UInt32[np.ndarray, "update 4"]
    lower: Sweep
    upper: Sweep

    @property
    def tail(self) -> int:
        return len(self.order) - self.head


def _ordered(filled: Filled) -> tuple[Places, int]:
    """The order of elimination, and how many pivots are sparse. Adds their fill to `filled`."""
    is_left = np.ones(len(filled), bool)
    in_row, in_column = filled.sum(axis=1) - 1, filled.sum(axis=0) - 1
    pivots = []
    for left in range(len(filled), 0, -1):
        work = np.where(is_left, in_row * in_column, filled.size)
        k = np.argmin(work)
        if left >= _SMALLEST_TAIL and work[k] > _DENSE_SHARE * left**2:
            break
        pivots.append(k)
        is_left[k] = False
        below, beside = np.flatnonzero(filled[:, k] & is_left), np.flatnonzero(filled[k] & is_left)
        block = np.ix_(below, beside)
        is_new = ~filled[block]
        filled[block] = True
        in_row[below] += is_new.sum(axis=1) - 1
        in_column[beside] += is_new.sum(axis=0) - 1
    return np.array([*pivots, *np.flatnonzero(is_left)]), len(pivots)


def _updates(
    filled: Filled, slots: Int[np.ndarray, "n n"], head: int
) -> UInt32[np.ndarray, "update 4"]:
    found = [np.zeros((0, 4), int)]
    for k in range(head):
        below = k + 1 + np.flatnonzero(filled[k + 1 :, k])[:, None]
        beside = k + 1 + np.flatnonzero(filled[k, k + 1 :])
        columns = slots[below, beside], slots[below, k], slots[k, beside], slots[k, k]
        found.append(np.stack(np.broadcast_arrays(*columns), axis=-1).reshape(-1, 4))
    return np.concatenate(found).astype(np.uint32)


@functools.lru_cache(maxsize=32)
def plan_for(pattern: Pattern, size: int) -> Plan:
    """For a matrix of this size with the pattern and a full diagonal."""
    filled = np.eye(size, dtype=bool)
    filled[pattern.rows, pattern.columns] = True
    order, head = _ordered(filled)
    filled = filled[np.ix_(order, order)]
    filled[head:, head:] = False

    sparse, tail = filled.sum(), size - head
    slots = np.zeros((size, size), np.int32)
    slots[filled] = np.arange(sparse)
    slots[head:, head:] = sparse + np.arange(tail**2).reshape(tail, tail)
    position = np.argsort(order)
    sources = np.full(sparse + tail**2, len(pattern.rows))
    sources[slots[position[pattern.rows], position[pattern.columns]]] = range(len(pattern.rows))

    # Column by column, so that one operation seldom waits for the one before.
    columns, rows = np.nonzero(filled.T)
    lower, upper = (
        Sweep(rows[chosen], columns[chosen], slots[rows[chosen], columns[chosen]])
        for chosen in (np.flatnonzero(rows > columns), np.flatnonzero(rows < columns)[::-1])
    )
    updates = _updates(filled, slots, head)
    return Plan(order, head, sources, slots.diagonal().copy(), updates, lower, upper)
