"""No noise at all: `observe y = A`."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from . import masses, tails
from .base import Noise, Scalar, Values
from .forecasts import kept_positive, matched_law

_AGREEMENT = 1e-7
# A value is beyond a limit only by more than rounding error. So <= moves its limit by more still.
_ROUNDING = 1e-12
_INCLUSION = 1e-10
_BESIDE_ZERO = 1e-100


def agrees(y: Scalar, value: Scalar) -> Bool[Array, ""]:
    return jnp.abs(y - value) <= _AGREEMENT * (jnp.abs(y) + jnp.abs(value))


def cleared(limit: Scalar, side: Scalar) -> Scalar:
    """The limit, moved so that a value which equals it but for rounding is not beyond it."""
    return limit + side * _ROUNDING * jnp.abs(limit)


def log_mass(y: Scalar, mean: Scalar, variance: Scalar, is_tally: Bool[Array, ""]) -> Scalar:
    """The probability of y's cell, all in individuals. A tally is a sum that cannot be negative."""
    counted = matched_law(y, kept_positive(mean, variance), variance, 1.0)
    return jnp.where(is_tally & (y >= 0), counted, masses.normal_cell(y - mean, variance))


class Exact(Noise):
    arguments = {"value": None}

    def log_density(self, y: Scalar, value: Scalar) -> Scalar:
        return jnp.where(agrees(y, value), 0.0, -jnp.inf)

    def log_tail(self, limit: Scalar, side: Scalar, value: Scalar) -> Scalar:
        return tails.certain(side * (value - cleared(limit, side)) > 0)

    def strict_limit(self, limits: Values, sides: Values) -> Values:
        return limits - sides * (_INCLUSION * np.abs(limits) + _BESIDE_ZERO)

    def draw(self, rng: np.random.Generator, value: Values) -> Values:
        return value

    def moments(self, value: Scalar) -> tuple[Scalar, Scalar]:
        return value, jnp.zeros(())

    def information(self, value: Scalar) -> Float[Array, "1 1"]:
        return jnp.full((1, 1), np.inf)
