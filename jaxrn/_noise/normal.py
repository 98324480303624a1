"""Normal noise, on the measurement's own scale or on that of its logarithm."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from . import tails
from .base import Noise, Scalar, Values


def variance_of(scale: Scalar) -> Scalar:
    return jnp.where(scale > 0, scale**2, jnp.nan)


class Normal(Noise):
    arguments = {"loc": 0.0, "scale": 1.0}
    positive = ("scale",)

    def log_density(self, y: Scalar, loc: Scalar, scale: Scalar) -> Scalar:
        from numpyro import distributions  # slow to import, and parsing does not need it

        value, log_slope = self.transformed(y)
        return distributions.Normal(loc, scale, validate_args=False).log_prob(value) + log_slope

    def to_line(self, ys: Values) -> Values:
        """As `transformed`, in NumPy."""
        return ys

    def from_line(self, values: Values) -> Values:
        return values

    def log_tail(self, limit: Scalar, side: Scalar, loc: Scalar, scale: Scalar) -> Scalar:
        tail = tails.normal(self.transformed(limit)[0], side, loc, scale)
        return jnp.where(scale > 0, tail.log_probability, jnp.nan)

    def draw(self, rng: np.random.Generator, loc: Values, scale: Values) -> Values:
        return rng.normal(loc, np.abs(scale))

    def moments(self, loc: Scalar, scale: Scalar) -> tuple[Scalar, Scalar]:
        return loc, variance_of(scale)

    def information(self, loc: Scalar, scale: Scalar) -> Float[Array, "2 2"]:
        return jnp.diag(jnp.array([1.0, 2.0])) / scale**2


class LogNormal(Normal):
    needs = "values above zero. Leave it empty, or use Normal or Poisson noise"

    def transformed(self, y: Scalar) -> tuple[Scalar, Scalar]:
        return jnp.log(y), -jnp.log(y)

    def to_line(self, ys: Values) -> Values:
        return np.log(ys)

    def from_line(self, values: Values) -> Values:
        return np.exp(values)

    def draw(self, rng: np.random.Generator, loc: Values, scale: Values) -> Values:
        return rng.lognormal(loc, np.abs(scale))

    def centre(self, loc: Values, scale: Values) -> Values:
        return np.exp(loc)

    def cannot_give(self, ys: Values) -> Bool[np.ndarray, "*cell"]:
        return ys <= 0
