"""What a noise family gives the parser, the likelihoods and the predictions."""

import abc
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import Numeric
from .._errors import UnsupportedError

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

    def log_tail(self, limit: Scalar, side: Scalar, /, *arguments: Scalar) -> Scalar:
        """The log probability of a value below the limit if `side` is -1, or above it if 1.

        A family that leaves this out takes no censored cells.
        """
        raise NotImplementedError

    @property
    def takes_censored_cells(self) -> bool:
        return type(self).log_tail is not Noise.log_tail

    def strict_limit(self, limits: Values, sides: Values) -> Values:
        """The limits with which < and > say what <= and >= say with these."""
        return limits

    def cannot_censor(self, limits: Values, sides: Values) -> Bool[np.ndarray, "*cell"]:
        """Which strict limits make no sense, whatever the arguments."""
        return self.cannot_give(limits)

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


class Tail(NamedTuple):
    """How likely a value is to lie beyond a limit, and its moments if it does."""

    log_probability: Scalar
    mean: Scalar
    variance: Scalar


def last_count_below(limit: Scalar, side: Scalar) -> Scalar:
    """The k for which a count beyond the limit is at most k, or else is more than k."""
    return jnp.where(side < 0, jnp.ceil(limit) - 1, jnp.floor(limit))


class CountNoise(Noise):
    """A law on whole numbers. It gives a filter a probability, which no small variance inflates."""

    needs = "whole counts from zero up. Correct it, or use Normal or LogNormal noise"

    @abc.abstractmethod
    def lesson(self, y: Scalar, belief: Belief, /, *arguments: Scalar) -> Lesson: ...

    def forecast_tail(self, k: Scalar, side: Scalar, belief: Belief, /, *arguments: Scalar) -> Tail:
        """The part of `lesson`'s law that is at most k if `side` is -1, or more than k if 1."""
        raise UnsupportedError(
            f"A Kalman filter cannot read censored cells under {type(self).__name__} noise. Use "
            f"likelihood='ode' or 'particle'."
        )

    def censored_lesson(
        self, limit: Scalar, side: Scalar, belief: Belief, /, *arguments: Scalar
    ) -> tuple[Lesson, Scalar]:
        """The lessons of all counts beyond the limit, merged by their moments; and the mean count.

        A gain does not depend on the count, and a narrowing is at most quadratic in it, so three
        counts give its mean.
        """
        tail = self.forecast_tail(last_count_below(limit, side), side, belief, *arguments)
        mean = not_below_zero(tail.mean)
        step = jax.lax.stop_gradient(1 + jnp.sqrt(tail.variance))
        counts = mean + step * np.array([-1.0, 0.0, 1.0])
        lessons = jax.vmap(lambda y: self.lesson(y, belief, *arguments))(counts)
        low, middle, high = lessons.narrowing
        gain = lessons.gain[1]
        bend = (low - 2 * middle + high) / (2 * step**2)
        return Lesson(tail.log_probability, gain, middle + (bend - gain**2) * tail.variance), mean

    def strict_limit(self, limits: Values, sides: Values) -> Values:
        return np.where(sides < 0, np.floor(limits) + 1, np.ceil(limits) - 1)

    def cannot_censor(self, limits: Values, sides: Values) -> Bool[np.ndarray, "*cell"]:
        return (sides < 0) & (limits <= 0)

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
