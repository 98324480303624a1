"""No noise at all: `observe y = A`."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from . import masses
from .base import Noise, Scalar, Values
from .forecasts import kept_positive, matched_law

_AGREEMENT = 1e-7


def agrees(y: Scalar, value: Scalar) -> Bool[Array, ""]:
    return jnp.abs(y - value) <= _AGREEMENT * (jnp.abs(y) + jnp.abs(value))


def log_mass(y: Scalar, mean: Scalar, variance: Scalar, is_tally: Bool[Array, ""]) -> Scalar:
    """The probability of y's cell, all in individuals. A tally is a sum that cannot be negative."""
    counted = matched_law(y, kept_positive(mean, variance), variance, 1.0)
    return jnp.where(is_tally & (y >= 0), counted, masses.normal_cell(y - mean, variance))


class Exact(Noise):
    arguments = {"value": None}

    def log_density(self, y: Scalar, value: Scalar) -> Scalar:
        return jnp.where(agrees(y, value), 0.0, -jnp.inf)

    def draw(self, rng: np.random.Generator, value: Values) -> Values:
        return value

    def moments(self, value: Scalar) -> tuple[Scalar, Scalar]:
        return value, jnp.zeros(())

    def information(self, value: Scalar) -> Float[Array, "1 1"]:
        return jnp.full((1, 1), np.inf)
