"""The law of a count of which a filter knows only the mean and variance, and what it teaches.

A gamma law for a Poisson count's mean makes the count negative binomial, and has a gamma posterior.
The state then follows that mean by linear regression (West, Harrison and Migon, 1985).
"""

import jax
import jax.numpy as jnp
import numpy as np

from . import masses, tails
from .base import Lesson, Scalar, Tail, not_below_zero, slope_only

_LEAST_MEAN = 1e-40  # far below any solver's error, and its powers do not overflow
_SOFTNESS = 1e-5
_LEAST_DISPERSION = 1e-10  # nearer to Poisson than this, the shape's slope is only rounding
_ALWAYS_GAUSSIAN = 1e9  # a count past which the other laws lose their digits


def kept_positive(mean: Scalar, variance: Scalar) -> Scalar:
    """The mean, bent smoothly to stay above zero, since a linear update may push it below."""
    bend = _SOFTNESS * variance / (1 + jnp.sqrt(variance + _LEAST_MEAN)) + _LEAST_MEAN
    root = jnp.sqrt(mean**2 + 4 * bend**2)
    bent = jnp.where(mean > 0, (root + mean) / 2, 2 * bend**2 / (root - mean))
    return jnp.maximum(bent, _LEAST_MEAN)


def impossible_if_known_absent(y: Scalar, mean: Scalar, variance: Scalar) -> Scalar:
    """What to add to a log probability whose mean was `kept_positive`."""
    return jnp.where((y > 0) & (mean == 0) & (variance == 0), -np.inf, 0.0)


def _overdispersed(y: Scalar, mean: Scalar, excess: Scalar) -> Scalar:
    dispersion = jnp.maximum(excess / mean, _LEAST_DISPERSION)
    # The floor hides the slope in the excess, which is then that of the Poisson limit.
    hidden = slope_only(excess / mean < _LEAST_DISPERSION, excess)
    slope = ((y - mean) ** 2 - y) / (2 * mean**2)
    return masses.negative_binomial(y, mean, mean / dispersion) + hidden * slope


def gamma_poisson(y: Scalar, mean: Scalar, variance: Scalar) -> Lesson:
    """For a count that is Poisson about a rate with this mean and variance."""
    centre = kept_positive(mean, variance)
    total = centre + variance
    return Lesson(
        _overdispersed(y, centre, variance) + impossible_if_known_absent(y, mean, variance),
        gain=1 / total,
        narrowing=(1 - (y - centre) / total) / total,
    )


def _chance(mean: Scalar, variance: Scalar) -> Scalar:
    """Of the binomial law with these moments."""
    return jnp.clip(1 - variance / mean, _LEAST_DISPERSION, 1 - _LEAST_DISPERSION**1.5)


def _gaussian_weight(p: Scalar, variance: Scalar, state_share: Scalar | float) -> Scalar:
    # Where the count seldom moves, half stays binomial, which gives a single jump its chance.
    return (p * state_share) ** 2 * (variance + 0.5) / (variance + 1)


def matched_law(y: Scalar, mean: Scalar, variance: Scalar, state_share: Scalar | float) -> Scalar:
    """A count's log probability, from its positive mean and its whole variance.

    The law is the negative binomial, Poisson or binomial with those moments. But a binomial stops
    at its total, and a count that varies little because it was lately seen has no such bound. So
    the more of a small variance is the state's (`state_share`), the more the law is a Gaussian's
    mass over the count's cell.
    """
    p = _chance(mean, variance)
    rest = mean / p - y
    # A total between y - 1 and y reaches y in that proportion, so the law has no jump.
    reached = jnp.log(jnp.clip(1 + rest, 0.0, 1.0))
    binomial = masses.binomial(y, jnp.maximum(rest, 0.0), p) + reached
    gaussian = masses.normal_cell(y - mean, variance)
    weight = _gaussian_weight(p, variance, state_share)
    from_binomial = jnp.log1p(-weight) + binomial
    from_gaussian = jnp.log(weight) + gaussian
    mixture = jnp.where(
        rest > -1,
        jnp.where(weight > 0, jnp.logaddexp(from_binomial, from_gaussian), binomial),
        from_gaussian,
    )
    law = jnp.where(variance >= mean, _overdispersed(y, mean, variance - mean), mixture)
    return jnp.where((y > _ALWAYS_GAUSSIAN) & (variance > 0), gaussian, law)


def _count_tail(k: Scalar, side: Scalar, mean: Scalar, variance: Scalar) -> Tail:
    """A tail of the negative binomial, Poisson or binomial law with these moments.

    Each has (y + 1) f(y + 1) = (α + β y) f(y), as Katz (1965) noted. Summing by parts then gives a
    tail's moments from the mass at its edge.
    """
    is_wide = variance >= mean
    dispersion = jnp.maximum(variance / mean - 1, _LEAST_DISPERSION)
    p = _chance(mean, variance)
    shape = jnp.where(is_wide, mean / dispersion, mean / p - k)
    logit = -jnp.log(jnp.where(is_wide, dispersion, p / (1 - p)))
    log_probability, log_edge = tails.beta(shape, k + 1, logit, side)
    ratio = jnp.where(log_probability > -np.inf, jnp.exp(log_edge - log_probability), 0.0)
    shift = side * ratio * jnp.where(is_wide, variance / mean, 1.0)
    square = variance + shift * (variance / mean + k - mean)
    # The floor hides the slope in the excess, which is then that of the Poisson limit.
    hidden = slope_only(jnp.abs(variance / mean - 1) < _LEAST_DISPERSION, variance - mean)
    log_probability += hidden * side * ratio * (k - mean) / (2 * mean**2)
    return Tail(log_probability, mean + shift, not_below_zero(square - shift**2))


def gamma_poisson_tail(k: Scalar, side: Scalar, mean: Scalar, variance: Scalar) -> Tail:
    """A tail of `gamma_poisson`'s law."""
    centre = kept_positive(mean, variance)
    tail = _count_tail(k, side, centre, centre + variance)
    is_zero = (mean == 0) & (variance == 0)
    return tail._replace(
        log_probability=tails.unless_known_absent(tail.log_probability, k, side, is_zero)
    )


def _mixed(one: Tail, other: Tail, weight: Scalar) -> Tail:
    """The tail of a mixture, in which `other`'s law has this weight."""
    from_other = jnp.log(weight) + other.log_probability
    from_one = jnp.log1p(-weight) + one.log_probability
    total = jnp.where(from_one > -np.inf, jnp.logaddexp(from_one, from_other), from_other)
    share = jnp.exp(from_other - total)
    gap = other.mean - one.mean
    within = (1 - share) * one.variance + share * other.variance
    return Tail(total, one.mean + share * gap, within + share * (1 - share) * gap**2)


def either(condition: jax.Array, one: Tail, other: Tail) -> Tail:
    return Tail(*(jnp.where(condition, *pair) for pair in zip(one, other, strict=True)))


def matched_tail(
    k: Scalar, side: Scalar, mean: Scalar, variance: Scalar, state_share: Scalar | float
) -> Tail:
    """A tail of `matched_law`."""
    counted = _count_tail(k, side, mean, variance)
    gaussian = tails.normal(k + 0.5, side, mean, jnp.sqrt(variance))
    weight = _gaussian_weight(_chance(mean, variance), variance, state_share)
    is_mixed = (variance < mean) & (weight > 0) & (k >= 0)
    law = either(is_mixed, _mixed(counted, gaussian, weight), counted)
    return either((k > _ALWAYS_GAUSSIAN) & (variance > 0), gaussian, law)
