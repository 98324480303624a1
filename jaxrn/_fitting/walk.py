"""A stretch of draws in compiled code, with the step size tuned on the way."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt64

from .._arrays import Numeric
from .._simulation.randomness import Stream
from .trajectory import Reading, Statistics, Vector, Whitening, transition

# Hoffman and Gelman's (2014) constants for dual averaging.
_SHRINKAGE = 0.05
_DELAY = 10
_FORGETTING = 0.75
_BOLDNESS = 10  # the step towards which it shrinks, in first steps
_STREAM_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
STATISTICS = len(Statistics._fields)


class StepSize(NamedTuple):
    """The state of dual averaging. Sizes are logarithms."""

    current: Float[Numeric, ""]
    average: Float[Numeric, ""]
    centre: Float[Numeric, ""]
    shortfall: Float[Numeric, ""]  # of the acceptance rate, on average
    draws: Float[Numeric, ""]

    @classmethod
    def about(cls, log_size: Float[Numeric, ""]) -> "StepSize":
        return cls(*np.array([log_size, log_size, log_size + np.log(_BOLDNESS), 0.0, 0.0]))

    def after(self, shortfall: Float[Array, ""]) -> "StepSize":
        draws = self.draws + 1
        mean = self.shortfall + (shortfall - self.shortfall) / (draws + _DELAY)
        current = self.centre - jnp.sqrt(draws) / _SHRINKAGE * mean
        average = self.average + draws**-_FORGETTING * (current - self.average)
        return StepSize(current, average, self.centre, mean, draws)


class Walker(NamedTuple):
    """What compiled code needs of a chain."""

    reading: Float[Numeric, " entry"]
    whitening: Whitening
    step: Float[Numeric, " 5"]  # a `StepSize`
    target_accept: Float[Numeric, ""]  # NaN holds the step size
    seeds: UInt64[Numeric, " row"]  # of each draw's choices


def walk(
    measure: Callable[[Int[Array, ""], Vector], Reading],
    walker: Walker,
    momenta: Float[Array, "row fitted"],
    count: Int[Array, ""],
    only_measures: Bool[Array, ""],
) -> tuple[Float[Array, "row entry+statistic"], Float[Array, " 5"]]:
    """A row for each of `count` draws, and the step size after them."""

    def draw(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, reading, step = carry
        size = StepSize(*step)
        reading, statistics = transition(
            lambda z: measure(i, z),
            reading,
            momenta[i],
            walker.whitening,
            jnp.exp(size.current),
            Stream(jnp.asarray(walker.seeds)[i], jnp.asarray(_STREAM_INCREMENT)),
            only_measures,
        )
        tuned = jnp.stack(size.after(walker.target_accept - statistics.acceptance_rate))
        row = jnp.concatenate([reading, jnp.stack(statistics, dtype=float)])
        rows = jax.lax.dynamic_update_index_in_dim(rows, row, i, 0)
        return rows, reading, jnp.where(jnp.isnan(walker.target_accept), step, tuned)

    blank = jnp.zeros((len(momenta), len(walker.reading) + STATISTICS))
    rows, _, step = jax.lax.fori_loop(0, count, draw, (blank, walker.reading, walker.step))
    return rows, step
