"""Log probabilities of counts, which keep their digits at the limits that filters reach.

NumPyro's do not: docs/benchmarks.md has the cases.
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, log_ndtr

from .base import Scalar

_STIRLING_FROM = 1e5  # past this, a difference of log-gammas has lost over five digits
_NARROW_CELL = 1e-3  # in sd; the density times the width is then right to 1e-7


def times_log(count: Scalar, value: Scalar) -> Scalar:
    """count · log(value), which is zero, with finite slopes, where both are zero."""
    return count * jnp.log(jnp.where((count == 0) & (value <= 0), 1.0, value))


def log_rising(y: Scalar, shape: Scalar) -> Scalar:
    """log[Γ(shape + y) / (Γ(shape) · shapeʸ)], which tends to zero as the shape grows."""
    direct = gammaln(y + shape) - gammaln(shape) - y * jnp.log(shape)
    stirling = (y + shape - 0.5) * jnp.log1p(y / shape) - y - y / (12 * shape * (y + shape))
    return jnp.where(shape < _STIRLING_FROM, direct, stirling)


def poisson(y: Scalar, mean: Scalar) -> Scalar:
    return times_log(y, mean) - mean - gammaln(y + 1)


def negative_binomial(y: Scalar, mean: Scalar, shape: Scalar) -> Scalar:
    """The variance is mean + mean² / shape."""
    powers = times_log(y, mean) - (y + shape) * jnp.log1p(mean / shape)
    return log_rising(y, shape) - gammaln(y + 1) + powers


def binomial(y: Scalar, rest: Scalar, p: Scalar) -> Scalar:
    """Of y successes and `rest` failures, neither of which need be whole."""
    ways = log_rising(y, rest + 1) + y * jnp.log1p(rest) - gammaln(y + 1)
    failures = rest * jnp.log1p(-jnp.where((rest == 0) & (p >= 1), 0.0, p))
    return ways + times_log(y, p) + failures


def normal_density(residual: Scalar, variance: Scalar) -> Scalar:
    return -0.5 * (residual**2 / variance + jnp.log(2 * np.pi * variance))


def normal_cell(residual: Scalar, variance: Scalar) -> Scalar:
    """A Gaussian's mass within a half of the residual."""
    sd = jnp.sqrt(variance)
    # Mirrored into the lower tail, where probabilities do not round to one.
    near = log_ndtr((0.5 - jnp.abs(residual)) / sd)
    far = log_ndtr((-0.5 - jnp.abs(residual)) / sd)
    mass = near + jnp.log(-jnp.expm1(far - near))
    return jnp.where(sd * _NARROW_CELL > 1, normal_density(residual, variance), mass)
