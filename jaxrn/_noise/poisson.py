"""Poisson noise."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from . import masses, tails
from .base import (
    Belief,
    CountNoise,
    Lesson,
    Scalar,
    Tail,
    Values,
    inverse_or_zero,
    last_count_below,
    not_below_zero,
)
from .forecasts import gamma_poisson, gamma_poisson_tail

_POISSON_SHAPE = 1e30  # a negative binomial of this shape is Poisson to the last digit


class Poisson(CountNoise):
    arguments = {"rate": None}

    def log_density(self, y: Scalar, rate: Scalar) -> Scalar:
        return masses.poisson(y, not_below_zero(rate))

    def log_tail(self, limit: Scalar, side: Scalar, rate: Scalar) -> Scalar:
        k = last_count_below(limit, side)
        return tails.negative_binomial(k, side, not_below_zero(rate), jnp.asarray(_POISSON_SHAPE))

    def draw(self, rng: np.random.Generator, rate: Values) -> Values:
        return rng.poisson(np.maximum(rate, 0))

    def moments(self, rate: Scalar) -> tuple[Scalar, Scalar]:
        return rate, not_below_zero(rate)

    def information(self, rate: Scalar) -> Float[Array, "1 1"]:
        return jnp.reshape(inverse_or_zero(rate), (1, 1))

    def lesson(self, y: Scalar, belief: Belief, rate: Scalar) -> Lesson:
        return gamma_poisson(y, belief.mean, belief.variance)

    def forecast_tail(self, k: Scalar, side: Scalar, belief: Belief, rate: Scalar) -> Tail:
        return gamma_poisson_tail(k, side, belief.mean, belief.variance)
