"""The direct method for a lane that runs alone, where each event must wait for the one before.

What counts is then the longest chain of dependent operations. The next reaction is chosen before
its time is known, and the loop's own test decides whether it fires. So the random numbers, the
logarithm and the division all stay off the chain that leads from counts to counts.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree, UInt32

from .._kinetics.counts import Counts
from .jumps import Lane


def next_time(t: Float[Array, ""], total: Float[Array, ""], draw: Float[Array, ""]) -> Array:
    """From a standard exponential draw; NaN if the total is not finite."""
    # `abs` turns a total of −0 into a wait of +∞.
    return jnp.where(total < np.inf, t + draw / abs(total), np.nan)


def entry(table: ArrayLike, index: UInt32[Array, ""]) -> Array:
    return jax.lax.dynamic_index_in_dim(jnp.asarray(table), index, keepdims=False)


class Ahead(NamedTuple):
    """A state, and the event that will end it."""

    counts: Counts
    pending: PyTree  # whatever the kernel needs to fire that event


class _Carry(NamedTuple):
    t: Float[Array, ""]
    when: Float[Array, ""]
    steps: Int[Array, ""]
    ahead: Ahead


def events_until(
    fire: Callable[[Ahead, Array, Array], tuple[Ahead, Array]],
    idle: PyTree,
    lane: Lane,
    target: Float[Array, ""],
    most: Int[Array, ""],
) -> Lane:
    """The lane after `most` events, or after all those up to `target`.

    `fire(ahead, t, steps)` fires the pending event, and returns the next and its time. `idle` is an
    event that changes nothing, with which the loop begins.
    """
    last = lane.steps + most

    def goes_on(at: _Carry) -> Array:
        return (at.when <= target) & (at.steps < last)

    def advance(at: _Carry) -> _Carry:
        ahead, when = fire(at.ahead, at.when, at.steps + 1)
        return _Carry(at.when, when, at.steps + 1, ahead)

    first = _Carry(lane.t, lane.t, lane.steps - 1, Ahead(lane.counts, idle))
    t, when, steps, ahead = jax.lax.while_loop(goes_on, advance, first)
    holds_until = jnp.where(steps < lane.steps, lane.holds_until, when)
    return Lane(t, holds_until, ahead.counts, jnp.maximum(steps, lane.steps))
