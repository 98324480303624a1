"""The law after a time under rates that vary smoothly with it.

A step is two uniformisations under blends of the rates at its Gauss points: the commutator-free
Magnus method of order four (Blanes and Moan, 2006). Two half steps give its error.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._solve.stepping import select
from ..._status import Status
from .generator import Generator
from .uniformisation import Moved, uniformised

_GAUSS_POINTS = 1 / 2 + np.array([-1, 1]) * np.sqrt(3) / 6
_LEANING = 1 / 2 + np.sqrt(3) / 3  # the weight of the nearer point's rates
_HALVES_GAIN = 15  # the two results differ by this many times the error of the halves
_SAFETY = 0.8
_LEAST_FACTOR = 0.2
_GREATEST_FACTOR = 4.0
# For each exponential, the whole step's two and then the halves' four: where its step begins and
# how long that is, as shares of the whole, and the weight of its first Gauss point.
_OFFSETS = np.array([0, 0, 0, 0, 0.5, 0.5])
_LENGTHS = np.array([1, 1, 0.5, 0.5, 0.5, 0.5])
_WEIGHTS = np.array([_LEANING, 1 - _LEANING] * 3)
_FIRST_OF_HALVES = 2


class Varying(NamedTuple):
    rates: Callable[[Array], Generator]  # at a time
    hides_a_pulse: Callable[[Array, Array], Bool[Array, ""]]  # between two times
    rtol: float
    floor: Float[Array, ""]  # a probability below which `rtol` is not kept


class _Stepping(NamedTuple):
    moved: Moved
    done: Float[Array, ""]  # both are shares of the duration, which carries the derivative
    share: Float[Array, ""]


def stepped(
    varying: Varying,
    begun: Moved,
    t: Float[Array, ""],
    duration: Float[Array, ""],
    depth: Float[Array, ""],
    most_steps: Int[Array, ""],
) -> Moved:
    def attempt(carry: _Stepping) -> _Stepping:
        before, done, share = carry
        is_last = share >= 1 - done
        share = jnp.where(is_last, 1 - done, share)
        now = t + done * duration
        span = share * duration

        def exponential(pair: tuple[Moved, Array], k: Array) -> tuple[tuple[Moved, Array], None]:
            moved, whole = pair
            whole = jnp.where(k == _FIRST_OF_HALVES, moved.p, whole)
            moved = select(k == _FIRST_OF_HALVES, before._replace(steps=moved.steps), moved)
            offset, length, weight = (jnp.asarray(a)[k] for a in (_OFFSETS, _LENGTHS, _WEIGHTS))
            early, late = (varying.rates(now + span * (offset + length * c)) for c in _GAUSS_POINTS)
            rates = jax.tree.map(lambda a, b: weight * a + (1 - weight) * b, early, late)
            rates = rates._replace(faults=jnp.maximum(early.faults, late.faults))
            more = uniformised(rates, moved.p, span * length / 2, depth, most_steps - moved.steps)
            status = jnp.maximum(moved.status, more.status)
            lost = moved.lost + jnp.abs(more.lost)
            return (Moved(more.p, lost, status, moved.steps + more.steps), whole), None

        (after, whole), _ = jax.lax.scan(exponential, (before, before.p), jnp.arange(len(_WEIGHTS)))
        halves, whole = jax.lax.stop_gradient((after.p, whole))
        differences = jnp.abs(halves - whole) / (jnp.abs(halves) + varying.floor)
        error = jnp.max(differences) / (_HALVES_GAIN * varying.rtol)
        is_hidden = varying.hides_a_pulse(*jax.lax.stop_gradient((now, now + span)))
        error = jnp.where(is_hidden | jnp.isnan(error), np.inf, error)
        is_kept = (error <= 1) | (after.status == Status.TOO_MANY_STEPS)
        factor = jnp.clip(_SAFETY * error ** (-1 / 5), _LEAST_FACTOR, _GREATEST_FACTOR)
        after = after._replace(p=jnp.where(after.p < 0, 0.0, after.p))  # a blend may be negative
        moved = select(is_kept, after, before._replace(steps=after.steps))
        done = jnp.where(is_kept, jnp.where(is_last, 1.0, done + share), done)
        return _Stepping(moved, done, share * factor)

    def goes_on(carry: _Stepping) -> Array:
        return (carry.done < 1) & (carry.moved.status == Status.OK)

    return jax.lax.while_loop(goes_on, attempt, _Stepping(begun, jnp.zeros(()), jnp.ones(()))).moved
