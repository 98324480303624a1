"""Poisson noise."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from . import masses
from .base import Belief, CountNoise, Lesson, Scalar, Values, inverse_or_zero, not_below_zero
from .forecasts import gamma_poisson


class Poisson(CountNoise):
    arguments = {"rate": None}

    def log_density(self, y: Scalar, rate: Scalar) -> Scalar:
        return masses.poisson(y, not_below_zero(rate))

    def draw(self, rng: np.random.Generator, rate: Values) -> Values:
        return rng.poisson(np.maximum(rate, 0))

    def moments(self, rate: Scalar) -> tuple[Scalar, Scalar]:
        return rate, not_below_zero(rate)

    def information(self, rate: Scalar) -> Float[Array, "1 1"]:
        return jnp.reshape(inverse_or_zero(rate), (1, 1))

    def lesson(self, y: Scalar, belief: Belief, rate: Scalar) -> Lesson:
        return gamma_poisson(y, belief.mean, belief.variance)
