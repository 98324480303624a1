"""Laplace noise, on the measurement's own scale or on that of its logarithm."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .base import Noise, Scalar, Values
from .normal import LogNormal, variance_of


def log_below(z: Array) -> Array:
    """The log probability that a standard Laplace variable is below z."""
    is_above = z > 0
    upper = jnp.log1p(-jnp.exp(-jnp.where(is_above, z, 0.0)) / 2)
    return jnp.where(is_above, upper, z - np.log(2))


class Laplace(Noise):
    arguments = {"loc": 0.0, "scale": 1.0}
    positive = ("scale",)
    suits_kalman_filter = False

    def log_density(self, y: Scalar, loc: Scalar, scale: Scalar) -> Scalar:
        value, log_slope = self.transformed(y)
        return log_slope - abs(value - loc) / scale - jnp.log(2 * scale)

    def log_tail(self, limit: Scalar, side: Scalar, loc: Scalar, scale: Scalar) -> Scalar:
        z = (self.transformed(limit)[0] - loc) / scale
        return jnp.where(scale > 0, log_below(-side * z), jnp.nan)

    def draw(self, rng: np.random.Generator, loc: Values, scale: Values) -> Values:
        return rng.laplace(loc, np.abs(scale))

    def moments(self, loc: Scalar, scale: Scalar) -> tuple[Scalar, Scalar]:
        return loc, 2 * variance_of(scale)

    def information(self, loc: Scalar, scale: Scalar) -> Float[Array, "2 2"]:
        return jnp.eye(2) / scale**2


class LogLaplace(Laplace):
    needs = LogNormal.needs

    def transformed(self, y: Scalar) -> tuple[Scalar, Scalar]:
        return jnp.log(y), -jnp.log(y)

    def draw(self, rng: np.random.Generator, loc: Values, scale: Values) -> Values:
        return np.exp(super().draw(rng, loc, scale))

    def centre(self, loc: Values, scale: Values) -> Values:
        return np.exp(loc)

    def cannot_give(self, ys: Values) -> Bool[np.ndarray, "*cell"]:
        return ys <= 0
