"""Negative binomial noise, by its mean or by NumPyro's other form: Poisson, with a gamma rate."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from . import masses, tails
from .base import (
    MAX_COUNT,
    Belief,
    CountNoise,
    Lesson,
    Scalar,
    Tail,
    Values,
    last_count_below,
    not_below_zero,
)
from .binomial import is_probability, probability
from .forecasts import gamma_poisson, gamma_poisson_tail


def _draw(rng: np.random.Generator, shape: Values, scale: Values) -> Values:
    rate = rng.gamma(np.maximum(shape, 0), np.maximum(scale, 0))
    return rng.poisson(np.minimum(rate, MAX_COUNT))


class NegativeBinomial2(CountNoise):
    arguments = {"mean": None, "concentration": None}
    positive = ("concentration",)

    def log_density(self, y: Scalar, mean: Scalar, shape: Scalar) -> Scalar:
        return masses.negative_binomial(y, not_below_zero(mean), shape)

    def log_tail(self, limit: Scalar, side: Scalar, mean: Scalar, shape: Scalar) -> Scalar:
        k = last_count_below(limit, side)
        return tails.negative_binomial(k, side, not_below_zero(mean), shape)

    def draw(self, rng: np.random.Generator, mean: Values, shape: Values) -> Values:
        return _draw(rng, shape, mean / shape)

    def can_draw(self, mean: Values, shape: Values) -> Bool[np.ndarray, "*cell"]:
        return super().can_draw(mean, shape) & (shape > 0)

    def moments(self, mean: Scalar, shape: Scalar) -> tuple[Scalar, Scalar]:
        amount = not_below_zero(mean)
        return mean, amount + amount**2 / jnp.where(shape > 0, shape, jnp.nan)

    def _rate_variance(self, belief: Belief, mean: Scalar, shape: Scalar) -> Scalar:
        mean_square = not_below_zero(mean) ** 2 + belief.variance
        return belief.variance + mean_square / jnp.where(shape > 0, shape, jnp.nan)

    def lesson(self, y: Scalar, belief: Belief, mean: Scalar, shape: Scalar) -> Lesson:
        return gamma_poisson(y, mean, self._rate_variance(belief, mean, shape))

    def forecast_tail(
        self, k: Scalar, side: Scalar, belief: Belief, mean: Scalar, shape: Scalar
    ) -> Tail:
        return gamma_poisson_tail(k, side, mean, self._rate_variance(belief, mean, shape))


def _odds(p: Scalar) -> Scalar:
    return probability(p) / (1 - probability(p))


class NegativeBinomial(CountNoise):
    arguments = {"total_count": None, "probs": None}
    positive = ("total_count",)

    def log_density(self, y: Scalar, total: Scalar, p: Scalar) -> Scalar:
        # A total of zero, as of a species that has died out, gives zero whatever the shape.
        shape = jnp.where(total > 0, total, 1.0)
        return masses.negative_binomial(y, not_below_zero(total) * _odds(p), shape)

    def log_tail(self, limit: Scalar, side: Scalar, total: Scalar, p: Scalar) -> Scalar:
        k = last_count_below(limit, side)
        shape = jnp.where(total > 0, total, 1.0)
        return tails.negative_binomial(k, side, not_below_zero(total) * _odds(p), shape)

    def draw(self, rng: np.random.Generator, total: Values, p: Values) -> Values:
        return _draw(rng, total, p / (1 - p))

    def can_draw(self, total: Values, p: Values) -> Bool[np.ndarray, "*cell"]:
        return super().can_draw(total, p) & is_probability(p) & (p < 1)

    def centre(self, total: Values, p: Values) -> Values:
        return total * p / (1 - p)

    def moments(self, total: Scalar, p: Scalar) -> tuple[Scalar, Scalar]:
        mean = total * _odds(p)
        return mean, not_below_zero(mean) * (1 + _odds(p))

    def _rate_variance(self, belief: Belief, p: Scalar) -> Scalar:
        return belief.variance + not_below_zero(belief.mean) * _odds(p)

    def lesson(self, y: Scalar, belief: Belief, total: Scalar, p: Scalar) -> Lesson:
        return gamma_poisson(y, belief.mean, self._rate_variance(belief, p))

    def forecast_tail(
        self, k: Scalar, side: Scalar, belief: Belief, total: Scalar, p: Scalar
    ) -> Tail:
        return gamma_poisson_tail(k, side, belief.mean, self._rate_variance(belief, p))
