"""The law after a time under fixed rates, by uniformisation (Jensen, 1953).

exp(Qt) p = Σₖ Poisson(k; λ) Pᵏ p, where P = I + Qt / λ. No term is negative, so the smallest
probabilities keep their digits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._status import Status
from .generator import Generator, shifted

NEGLIGIBLE_FAULT = 1e-7  # the flow through bad propensities that rounding may explain
DEPTH_TO_SPARE = 25.0  # beyond the greatest surprise, for a relative error of about 1e-11
_LEAST_PACE = 1e-30  # so that a time or a rate of zero still has its derivative


class Moved(NamedTuple):
    p: Float[Array, " state"]
    lost: Float[Array, " axis"]
    status: Int[Array, ""]
    steps: Int[Array, ""]


class _Sum(NamedTuple):
    k: Float[Array, ""]
    log_weight: Float[Array, ""]
    term: Float[Array, " state"]
    total: Float[Array, " state"]  # of the terms before this one
    visits: Float[Array, " state"]  # a bound on how many steps have set out from each state


def uniformised(
    rates: Generator,
    p: Float[Array, " state"],
    duration: Float[Array, ""],
    depth: Float[Array, ""],
    most_steps: Int[Array, ""],
) -> Moved:
    """The sum ends where Poisson's weights fall below exp(−depth)."""
    needed = jax.lax.stop_gradient(jnp.max(rates.total) * duration)
    is_affordable = needed <= most_steps
    pace = jnp.where(is_affordable, jnp.maximum(needed, _LEAST_PACE), _LEAST_PACE)
    step = jnp.where(is_affordable, duration, 0.0) / pace
    staying = 1 - rates.total * step
    staying -= jax.lax.stop_gradient(jnp.minimum(staying, 0.0))  # rounding, in the fastest state
    arriving = {offset: shifted(rate * step, offset) for offset, rate in rates.within.items()}

    def goes_on(partial: _Sum) -> Array:
        return (partial.k <= pace + 1) | (partial.log_weight > -depth)

    def add(partial: _Sum) -> _Sum:
        k, log_weight, term, total, visits = partial
        following = log_weight + jnp.log(pace / (k + 1))
        # Past the peak, the weights that remain are below a geometric series.
        remaining = jnp.where(k + 2 > pace, jnp.exp(following) / (1 - pace / (k + 2)), 1.0)
        stepped = staying * term
        for offset, chance in arriving.items():
            stepped += chance * shifted(term, offset)
        visits += jnp.minimum(remaining, 1.0) * jax.lax.stop_gradient(term)
        return _Sum(k + 1, following, stepped, total + jnp.exp(log_weight) * term, visits)

    nothing = jnp.zeros_like(p)
    done = jax.lax.while_loop(goes_on, add, _Sum(jnp.zeros(()), -pace, p, nothing, nothing))
    time_spent = jax.lax.stop_gradient(done.visits * step)
    lost = jnp.sum(jax.lax.stop_gradient(rates.walls) * time_spent, axis=(0, 2))
    is_faulty = jnp.sum(rates.faults * time_spent) > NEGLIGIBLE_FAULT
    status = jnp.where(is_faulty, Status.BAD_PROPENSITY, Status.OK)
    status = jnp.where(is_affordable, status, Status.TOO_MANY_STEPS)
    total = done.total + jnp.exp(done.log_weight) * done.term
    return Moved(total, lost, status.astype(jnp.int32), done.k.astype(int))
