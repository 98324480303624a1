"""The law that a start leads to in the long run, by one banded elimination.

The process is stopped at a rate ε that is next to nothing, and the law at that moment is
ε (ε − Q)⁻¹ p. This holds with absorbing states and separate classes too. The elimination never
subtracts (Grassmann, Taksar and Heyman, 1985), so ε may be tiny, and tails keep their digits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._status import Status
from .box import Box
from .generator import Generator, shifted
from .uniformisation import NEGLIGIBLE_FAULT, Moved

_STOPPING_RATE = 1e-280
_PASSING = 1e-250  # a state with less probability is one that the process only passed through
# Firings before a reaction dies out. Past this, paths linger in a state that is not their last.
_MOST_PASSING_FIRINGS = 1e6


@jax.custom_jvp
def _quotient(top: Array, bottom: Array) -> Array:
    """JAX's own rule squares the divisor, which would underflow."""
    return top / bottom


@_quotient.defjvp
def _quotient_rule(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    value = _quotient(*primals)
    return value, _quotient(tangents[0] - value * tangents[1], primals[1])


class _Front(NamedTuple):
    """The next `band` states, with the routes through all earlier ones added in."""

    rates: Float[Array, "band band"]  # from, to. The diagonal means nothing
    stopping: Float[Array, " band"]
    entering: Float[Array, " band"]


def _time_spent(rates: Generator, p: Float[Array, " state"], band: int) -> Float[Array, " state"]:
    """(ε − Q)⁻¹ p, where a reaction that would leave the box does not fire."""
    zero = jnp.zeros_like(p)
    # Each state's rates to and from the `band` states before it, the farthest first.
    backs = range(band, 0, -1)
    down = jnp.stack([rates.within.get(-back, zero) for back in backs], axis=1)
    up = jnp.stack([shifted(rates.within.get(back, zero), back) for back in backs], axis=1)

    def eliminate(
        front: _Front, new: tuple[Array, Array, Array]
    ) -> tuple[_Front, tuple[Array, Array]]:
        """Take in one more state, and take out the first."""
        from_new, to_new, start = new
        wider = jnp.concatenate([front.rates, to_new[:, None]], axis=1)
        block = jnp.concatenate([wider, jnp.append(from_new, 0.0)[None]])
        pivot = front.stopping[0] + jnp.sum(block[0, 1:])
        onward = _quotient(block[0, 1:], pivot)
        inward = _quotient(block[1:, 0], pivot)
        following = _Front(
            block[1:, 1:] + block[1:, :1] * onward,
            jnp.append(front.stopping[1:], _STOPPING_RATE) + inward * front.stopping[0],
            jnp.append(front.entering[1:], start) + front.entering[0] * onward,
        )
        return following, (inward, _quotient(front.entering[0], pivot))

    def substitute(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        inward, direct = row
        time = direct + jnp.sum(inward * later)
        return jnp.append(time, later[:-1]), time

    def padded(values: Array) -> Array:
        return jnp.concatenate([values, jnp.zeros((band, *values.shape[1:]))])

    empty = _Front(jnp.zeros((band, band)), jnp.ones(band), jnp.zeros(band))
    _, factors = jax.lax.scan(eliminate, empty, (padded(down), padded(up), padded(p)))
    return jax.lax.scan(substitute, jnp.zeros(band), factors, reverse=True)[1][band:]


def long_run(box: Box, rates: Generator, p: Float[Array, " state"]) -> Moved:
    """The walls turn paths back, so what is `lost` is an estimate of the mass beyond them."""
    time = _time_spent(rates, p, box.band)
    final = _STOPPING_RATE * time
    final = jnp.where(final > _PASSING, final, 0.0)

    rates, time, at_end = jax.lax.stop_gradient((rates, time, final))
    dies_out = jnp.sum(rates.reactions * at_end, axis=1) == 0
    # The tail beyond a wall is taken to be no heavier than a box's width of its last states.
    pressing = jnp.sum(rates.walls * at_end / (rates.total + _STOPPING_RATE), axis=2)
    passing = jnp.sum(rates.walls * time, axis=2)
    lost = jnp.where(dies_out[:, None], passing, pressing * np.array(box.shape))
    firings = jnp.where(dies_out, jnp.sum(rates.reactions * time, axis=1), 0.0)
    status = jnp.where(jnp.max(firings) > _MOST_PASSING_FIRINGS, Status.NO_STEADY_STATE, Status.OK)
    is_faulty = jnp.sum(rates.faults * at_end) > NEGLIGIBLE_FAULT
    status = jnp.where(is_faulty, Status.BAD_PROPENSITY, status)
    lost = jnp.minimum(jnp.sum(lost, axis=0), 1.0)
    return Moved(final, lost, status.astype(jnp.int32), jnp.zeros((), int))
