"""Binomial noise: a share of a species, or a sample of fixed size."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from .._arrays import Numeric
from . import masses, tails
from .base import (
    Belief,
    CountNoise,
    Lesson,
    Scalar,
    Tail,
    Values,
    last_count_below,
    not_below_zero,
    slope_only,
)
from .forecasts import either, impossible_if_known_absent, kept_positive, matched_law, matched_tail

_SOLVER_ERROR = 1e-5  # how far a probability or a total may stray, at a fit's tolerance
_LEAST_CORRELATION = 1e-14  # between the trials of a beta-binomial count


def is_probability(p: Numeric) -> Numeric:
    return (p >= -_SOLVER_ERROR) & (p <= 1 + _SOLVER_ERROR)


def _clipped(p: Scalar) -> Scalar:
    return jnp.where(p > 1, 1.0, not_below_zero(p))


def probability(p: Scalar) -> Scalar:
    """Within 0 and 1 if it strays only by a solver's error, and otherwise NaN."""
    return jnp.where(is_probability(p), _clipped(p), jnp.nan)


class _BetaBinomial(NamedTuple):
    chance: Scalar
    bernoulli: Scalar  # chance · (1 − chance), without the cancellation
    wanted: Scalar  # the correlation that would give the belief's variance
    correlation: Scalar
    spread: Scalar  # the count's variance

    @classmethod
    def of(cls, total: Scalar, p: Scalar, variance: Scalar) -> "_BetaBinomial":
        yes = kept_positive(total * p, variance)
        no = kept_positive(total * (1 - p), variance)
        chance = yes / (yes + no)
        bernoulli = chance * no / (yes + no)
        wanted = variance / (total**2 * bernoulli)
        correlation = jnp.clip(wanted, _LEAST_CORRELATION, 1 - _LEAST_CORRELATION)
        spread = total * bernoulli * (1 + (total - 1) * correlation)
        return cls(chance, bernoulli, wanted, correlation, spread)


def _sample(y: Scalar, total: Scalar, p: Scalar, variance: Scalar) -> Lesson:
    """With a known total, the chance has a beta law, and the count is beta-binomial."""
    rest = total - y
    chance, bernoulli, wanted, correlation, spread = _BetaBinomial.of(total, p, variance)
    strength = 1 / correlation - 1
    ways = masses.binomial(y, rest, jnp.asarray(0.5)) + total * np.log(2)
    successes = y * jnp.log(chance) + masses.log_rising(y, strength * chance)
    failure = bernoulli / chance
    failures = rest * jnp.log(failure) + masses.log_rising(rest, strength * failure)
    log_probability = ways + successes + failures - masses.log_rising(total, strength)
    # The floor hides the slope in the correlation, which is then that of the binomial limit.
    pairs = y * (y - 1) / chance + rest * (rest - 1) / failure - total * (total - 1)
    log_probability += slope_only(wanted < _LEAST_CORRELATION, wanted) * pairs / 2
    log_probability += impossible_if_known_absent(y, p, variance)
    log_probability += impossible_if_known_absent(rest, 1 - p, variance)

    residual = y - total * chance
    # How far the beta posterior's variance is from its average over all counts.
    linear = (1 - 2 * chance) * residual / (spread * total)
    quadratic = correlation * bernoulli * (residual**2 - spread) / spread**2
    widening = (linear - quadratic) / (bernoulli * (1 + total * correlation))
    # No beta law has more variance than a coin, so a belief with more counts for less.
    trust = 1 / jnp.maximum(wanted, 1.0)
    return Lesson(
        jnp.where(rest >= 0, jnp.where(total > 0, log_probability, 0.0), -np.inf),
        gain=jnp.where(total > 0, trust / spread, 0.0),
        narrowing=jnp.where(total > 0, trust**2 * (1 / spread - widening), 0.0),
    )


def _share(y: Scalar, belief: Belief, p: Scalar) -> Lesson:
    """Thinning keeps a negative binomial, Poisson or binomial total in its family."""
    mean = kept_positive(belief.mean, belief.variance)
    spread = belief.variance + mean * (1 - p)
    log_probability = matched_law(y, mean, spread, belief.variance / spread)
    log_probability += impossible_if_known_absent(y, belief.mean, belief.variance)
    is_certain = spread == 0
    agrees = jnp.abs(y - mean) <= _SOLVER_ERROR * (y + 1)
    # Under a negative binomial total, more seen means more unseen, and more doubt about them.
    tilt = jnp.where(spread > mean, (1 - p) * (spread - mean) / belief.variance, 0.0)
    return Lesson(
        jnp.where(is_certain, jnp.where(agrees, 0.0, -np.inf), log_probability),
        gain=jnp.where(is_certain, 0.0, 1 / spread),
        narrowing=jnp.where(is_certain, 0.0, (1 - tilt * (y - mean) / spread) / spread),
    )


def _sample_tail(k: Scalar, side: Scalar, total: Scalar, p: Scalar, variance: Scalar) -> Tail:
    law = _BetaBinomial.of(total, p, variance)
    whole = Tail(jnp.zeros(()), total * law.chance, law.spread)
    tail = tails.summed(
        lambda y: _sample(y, total, p, variance).log_probability, k, side, total, whole
    )
    return either(total > 0, tail, _known_tail(k, side, jnp.zeros(())))


def _known_tail(k: Scalar, side: Scalar, count: Scalar) -> Tail:
    return Tail(tails.certain(side * (count - k - 0.5) > 0), count, jnp.zeros(()))


def _share_tail(k: Scalar, side: Scalar, belief: Belief, p: Scalar) -> Tail:
    mean = kept_positive(belief.mean, belief.variance)
    spread = belief.variance + mean * (1 - p)
    tail = matched_tail(k, side, mean, spread, belief.variance / spread)
    is_certain = (spread == 0) | ((belief.mean == 0) & (belief.variance == 0))
    return either(is_certain, _known_tail(k, side, belief.mean), tail)


class Binomial(CountNoise):
    arguments = {"total_count": 1.0, "probs": None}

    def log_density(self, y: Scalar, total: Scalar, p: Scalar) -> Scalar:
        """The total is real under the rate equations. It must reach the count."""
        reaches = total >= y * (1 - _SOLVER_ERROR) - _SOLVER_ERROR
        mass = masses.binomial(y, not_below_zero(total - y), probability(p))
        return jnp.where(reaches & (total > y - 0.5), mass, -jnp.inf)

    def log_tail(self, limit: Scalar, side: Scalar, total: Scalar, p: Scalar) -> Scalar:
        k = last_count_below(limit, side)
        p = probability(p)
        logit = tails.log_or_least(1 - p) - tails.log_or_least(p)
        tail = tails.beta(not_below_zero(total) - k, k + 1, logit, side).log_probability
        is_impossible = (p == 1) & (side < 0) & (total > k + 0.5)
        tail = tails.unless_known_absent(jnp.where(is_impossible, -np.inf, tail), k, side, p == 0)
        return jnp.where(jnp.isnan(p), jnp.nan, tail)

    def draw(self, rng: np.random.Generator, total: Values, p: Values) -> Values:
        return rng.binomial(np.maximum(np.rint(total), 0).astype(int), np.clip(p, 0, 1))

    def can_draw(self, total: Values, p: Values) -> Bool[np.ndarray, "*cell"]:
        return super().can_draw(total, np.ones_like(p)) & is_probability(p)

    def centre(self, total: Values, p: Values) -> Values:
        return total * p

    def moments(self, total: Scalar, p: Scalar) -> tuple[Scalar, Scalar]:
        return total * p, not_below_zero(total) * probability(p) * (1 - probability(p))

    def lesson(self, y: Scalar, belief: Belief, total: Scalar, p: Scalar) -> Lesson:
        total_moves, chance_moves = belief.moving
        if total_moves:
            return _share(y, belief, _clipped(p) if chance_moves else probability(p))
        # An uncertain chance may have a mean out of range. A known one may not.
        return _sample(y, total, jnp.where(belief.variance > 0, p, probability(p)), belief.variance)

    def forecast_tail(
        self, k: Scalar, side: Scalar, belief: Belief, total: Scalar, p: Scalar
    ) -> Tail:
        total_moves, chance_moves = belief.moving
        if total_moves:
            return _share_tail(k, side, belief, _clipped(p) if chance_moves else probability(p))
        chance = jnp.where(belief.variance > 0, p, probability(p))
        return _sample_tail(k, side, total, chance, belief.variance)
