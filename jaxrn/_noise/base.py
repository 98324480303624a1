"""What a noise family gives the parser, the likelihoods and the predictions."""

import abc
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import Numeric

Scalar = Float[Array, ""]
Values = Float[np.ndarray, "*cell"]
MAX_COUNT = 2.0**53  # float64 holds every whole number up to here
# The sum over counts that gives a Fisher information: its terms, and how far it goes.
_NODES = 512
_REACH_IN_SD = 12
_REACH_IN_TAIL_LENGTHS = 30


class Noise(abc.ABC):
    """The law of one measurement given the state. Methods take the family's arguments last."""

    arguments: ClassVar[dict[str, float | None]]  # each one's default, or None if it is required
    positive: ClassVar[tuple[str, ...]] = ()
    needs: ClassVar[str] = ""  # what to tell the owner of a value that `cannot_give` flags
    suits_kalman_filter: ClassVar[bool] = True

    @abc.abstractmethod
    def log_density(self, y: Scalar, /, *arguments: Scalar) -> Scalar:
        """NaN where the arguments are out of range."""

    @abc.abstractmethod
    def draw(self, rng: np.random.Generator, /, *arguments: Values) -> Values: ...

    @abc.abstractmethod
    def moments(self, /, *arguments: Scalar) -> tuple[Scalar, Scalar]:
        """The mean and variance of the `transformed` measurement."""

    @abc.abstractmethod
    def information(self, /, *arguments: Scalar) -> Float[Array, "argument argument"]:
        """The Fisher information of the arguments in one measurement."""

    def transformed(self, y: Scalar) -> tuple[Scalar, Numeric]:
        """The measurement on the scale where a filter takes it as Gaussian, and the log slope."""
        return y, 0.0

    def centre(self, /, *arguments: Values) -> Values:
        """The value before noise."""
        return arguments[0]

    def cannot_give(self, ys: Values) -> Bool[np.ndarray, "*cell"]:
        """Which values are impossible, whatever the arguments."""
        return np.zeros(ys.shape, bool)

    def can_draw(self, /, *arguments: Values) -> Bool[np.ndarray, "*cell"]:
        return ~np.any(np.isnan(arguments), axis=0)


class Belief(NamedTuple):
    """What a filter knows of a column's mean before it reads the cell."""

    mean: Scalar
    variance: Scalar
    moving: tuple[bool, ...]  # which of the family's arguments depend on the state


class Lesson(NamedTuple):
    """What one count teaches a filter. Let c be the state's covariance with the column's mean.

    The state's mean gains c · gain · (y − belief.mean), and its covariance loses c cᵀ · narrowing.
    """

    log_probability: Scalar
    gain: Scalar
    narrowing: Scalar


class CountNoise(Noise):
    """A law on whole numbers. It gives a filter a probability, which no small variance inflates."""

    needs = "whole counts from zero up. Correct it, or use Normal or LogNormal noise"

    @abc.abstractmethod
    def lesson(self, y: Scalar, belief: Belief, /, *arguments: Scalar) -> Lesson: ...

    def cannot_give(self, ys: Values) -> Bool[np.ndarray, "*cell"]:
        return (ys < 0) | (np.abs(ys - np.round(ys)) > 1e-6)

    def can_draw(self, /, *arguments: Values) -> Bool[np.ndarray, "*cell"]:
        with np.errstate(all="ignore"):
            return super().can_draw(*arguments) & (self.centre(*arguments) <= MAX_COUNT)

    def information(self, /, *arguments: Scalar) -> Float[Array, "argument argument"]:
        """The score's covariance, summed over every low count and ever sparser high ones."""
        mean, variance = jax.lax.stop_gradient(self.moments(*arguments))
        reach = _REACH_IN_SD * jnp.sqrt(variance)
        low = jnp.maximum(jnp.floor(mean - reach), 0.0)
        high = mean + reach + _REACH_IN_TAIL_LENGTHS * variance * inverse_or_zero(mean)
        nodes = np.arange(_NODES)
        stretch = np.maximum(2 * nodes / _NODES - 1, 0) ** 3
        ys = low + nodes + jnp.maximum(high - low - _NODES, 0.0) * stretch

        def log_density(stacked: Float[Array, " argument"], y: Scalar) -> Scalar:
            return self.log_density(y, *stacked)

        stacked = jnp.stack(arguments)
        logs = jax.vmap(log_density, (None, 0))(stacked, ys)
        scores = jax.vmap(jax.jacfwd(log_density), (None, 0))(stacked, ys)
        possible = jnp.isfinite(logs + scores.sum(axis=1))
        masses = jnp.exp(jnp.where(possible, logs, 0.0)) * jnp.asarray(jnp.gradient(ys))
        weights = jnp.where(possible, masses, 0.0)
        weights *= inverse_or_zero(weights.sum())
        scores = jnp.where(possible[:, None], scores, 0.0)
        scores -= weights @ scores
        return scores.T * weights @ scores


def inverse_or_zero(value: Array) -> Array:
    return jnp.where(value > 0, 1 / jnp.where(value > 0, value, 1.0), 0.0)


def not_below_zero(value: Array) -> Array:
    """Unlike `maximum`, its slope at zero is one."""
    return jnp.where(value < 0, 0.0, value)


def zeroed(condition: Array, value: Array) -> Array:
    """Zero where the condition holds, with its slope kept: a variance of zero can still grow."""
    return value - jnp.where(condition, jax.lax.stop_gradient(value), 0.0)


def slope_only(condition: Array, value: Array) -> Array:
    """Zero, with the value's slope where the condition holds."""
    return jnp.where(condition, zeroed(condition, value), 0.0)
