"""Room to spare in compiled code, so that another length of input does not compile again.

Padding follows the real rows, and changes no result. Only eager calls pad.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from ._arrays import Numeric, Tensor

_Carry = TypeVar("_Carry")
Count = Int[Numeric, ""] | None  # of the rows that are not padding; None if there is none

# A spare row costs about as much as writing its values, which take a few nanoseconds each.
_FREE_VALUES = 2**13  # in one series, so that a short call stays short
_FREE_IN_ALL = 2**17  # and in all of them
_SPARE_VALUES = 2**19  # the most in all the series of one call
_BORROWED_VALUES = 2**21  # and in a call that they save from compiling
_TIGHT_SHARE = 4  # of which spare rows may always be one part, in such a call
_HEADROOM = 4  # a longer series has room for up to this many times its rows
_STEPS_PER_DOUBLING = 8  # of the sizes, where padding has to be tight


@functools.lru_cache(maxsize=1024)
def shapes_used(program: Hashable) -> set[Any]:
    """The shapes for which this process has compiled a program. Callers add to it."""
    return set()


def _power_of_two_within(limit: int) -> int:
    return 1 << (max(limit, 1).bit_length() - 1)


def _tight_room(rows: int) -> int:
    step = _power_of_two_within(rows // _STEPS_PER_DOUBLING)
    return -(-rows // step) * step


def fixed_room(rows: int, usual: int, most_spare: int) -> int:
    """The `usual` room or else a power of two, if so many rows can be spared. Otherwise few."""
    roomy = min(max(usual, 2 * rows - 1), rows + most_spare)
    return max(_power_of_two_within(roomy), _tight_room(rows))


def room_for(rows: int, width: int, series: int = 1) -> int:
    """How many rows to compile for.

    Args:
        rows: Those that are wanted.
        width: What a spare row costs, in values written.
        series: How many series the call computes, such as its paths.
    """
    free = min(_FREE_VALUES, _FREE_IN_ALL // series)
    usual = max(free // width, _HEADROOM * rows)
    return fixed_room(rows, usual, _SPARE_VALUES // (width * series))


def is_room_for(room: int, rows: int, width: int, series: int = 1) -> bool:
    """Whether code that is compiled already for this room should serve for these rows."""
    return 0 <= room - rows <= max(_BORROWED_VALUES // (width * series), rows // _TIGHT_SHARE)


def repeating_last(array: Tensor, room: int) -> np.ndarray:
    """The array, lengthened to `room` rows."""
    return np.asarray(array)[np.minimum(np.arange(room), len(array) - 1)]


def scan_first(
    count: Count, step: Callable[[_Carry, Array], tuple[_Carry, PyTree]], start: _Carry, rows: int
) -> tuple[_Carry, PyTree]:
    """`lax.scan` over the indices of the rows, as far as the `count`. Later outputs are zero."""
    if count is None:
        return jax.lax.scan(step, start, jnp.arange(rows))
    step = jax.jit(step)  # so that it is traced once, though its shapes are needed first

    def one(i: Array, both: tuple[_Carry, PyTree]) -> tuple[_Carry, PyTree]:
        carry, output = step(both[0], i)
        write = functools.partial(jax.lax.dynamic_update_index_in_dim, index=i, axis=0)
        return carry, jax.tree.map(write, both[1], output)

    first = jnp.zeros((), int)
    _, shapes = step.eval_shape(start, first)
    blank = jax.tree.map(lambda leaf: jnp.zeros((rows, *leaf.shape), leaf.dtype), shapes)
    return jax.lax.fori_loop(first, jnp.asarray(count, int), one, (start, blank))
