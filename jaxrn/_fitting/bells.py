"""A Gaussian like each family of priors, in the unconstrained coordinate of its support.

These only shape the coordinates that are sampled, so a rough one costs speed and never accuracy.
Most are the mode of the coordinate's density, and the curvature there.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float

from .._arrays import Numeric, untraced
from .._language.statements import Prior
from .._network.network import Network
from .distributions import draws_of, true_support
from .priors import arguments_of

_LOGISTIC_WIDTH = 1.5  # between that of the curvature, √2, and the sd, π/√3
_TRIAL_DRAWS = 501
_ONE_SD = (0.16, 0.5, 0.84)


class Bell(NamedTuple):
    centre: Float[Numeric, "*group"]
    width: Float[Numeric, "*group"]


def _past_bound(distance: Numeric, scale: Numeric) -> Bell:
    """Of the log of how far a Normal lies past a bound, which its `loc` passes by `distance`."""
    reach = jnp.arcsinh(distance / (2 * scale))
    return Bell(jnp.log(scale) + reach, 1 / jnp.hypot(1.0, jnp.exp(reach)))


def _truncated(
    loc: Numeric, scale: Numeric, low: Numeric | None = None, high: Numeric | None = None
) -> Bell:
    if low is None:
        return Bell(loc, scale) if high is None else _past_bound(high - loc, scale)
    above = _past_bound(loc - low, scale)
    if high is None:
        return above
    below = _past_bound(high - loc, scale)
    return Bell(above.centre - below.centre, above.width + below.width)


def _within(logarithm: Bell, low: Numeric, high: Numeric | None = None) -> Bell:
    """Of a positive value between bounds, from the bell of its logarithm without them."""
    first = jnp.log(jnp.maximum(low, np.finfo(float).tiny))
    last = np.inf if high is None else jnp.log(high)
    inset = jnp.minimum(logarithm.width, (last - first) / 4)
    value = jnp.exp(jnp.clip(logarithm.centre, first + inset, last - inset))
    if high is None:
        return Bell(jnp.log(value - low), inset * value / (value - low))
    slope = value / (value - low) + value / (high - value)
    return Bell(jnp.log((value - low) / (high - value)), inset * slope)


def _weibull(scale: Numeric, concentration: Numeric) -> Bell:
    return Bell(jnp.log(scale), 1 / concentration)


def _bounded(unbounded: Callable[..., Bell]) -> Callable[..., Bell]:
    return lambda low, high=None, **arguments: _within(unbounded(**arguments), low, high)


def _log_uniform(low: Numeric, high: Numeric) -> Bell:
    span = jnp.log(high / low)
    return Bell(-span / 2, jnp.hypot(_LOGISTIC_WIDTH, span / np.sqrt(12)))


def _gamma(concentration: Numeric, rate: Numeric) -> Bell:
    return Bell(jnp.log(concentration / rate), concentration**-0.5)


def _beta(concentration1: Numeric, concentration0: Numeric) -> Bell:
    variance = 1 / concentration1 + 1 / concentration0
    return Bell(jnp.log(concentration1 / concentration0), jnp.sqrt(variance))


def _located(loc: Numeric, scale: Numeric, df: Numeric | None = None) -> Bell:
    return Bell(loc, scale)


def _half(scale: Numeric) -> Bell:
    return Bell(jnp.log(scale), 1.0)


_BELLS: dict[str, Callable[..., Bell]] = {
    **dict.fromkeys(("Normal", "LogNormal", "Cauchy", "Laplace", "Gumbel", "StudentT"), _located),
    "Logistic": lambda loc, scale: Bell(loc, _LOGISTIC_WIDTH * scale),
    "TruncatedNormal": _truncated,
    "TruncatedCauchy": _truncated,
    "TruncatedLaplace": _truncated,
    "TruncatedLogNormal": _bounded(_located),
    "TruncatedLogLaplace": _bounded(_located),
    "TruncatedGamma": _bounded(_gamma),
    "TruncatedWeibull": _bounded(_weibull),
    "LogLaplace": _located,
    "Uniform": lambda low, high: Bell(0.0, _LOGISTIC_WIDTH),
    "LogUniform": _log_uniform,
    "HalfNormal": _half,
    "HalfCauchy": _half,
    "Exponential": lambda rate: _gamma(1.0, rate),
    "Gamma": _gamma,
    "InverseGamma": lambda concentration, rate: Bell(
        jnp.log(rate / concentration), concentration**-0.5
    ),
    "Chi2": lambda df: _gamma(df / 2, 0.5),
    "Beta": _beta,
    "Weibull": _weibull,
    "Pareto": lambda scale, alpha: Bell(jnp.log(scale / alpha), _LOGISTIC_WIDTH),
}


def _from_draws(distribution: dist.Distribution) -> Bell:
    transform = dist.biject_to(true_support(distribution))
    coordinates = transform.inv(draws_of(distribution, 0, _TRIAL_DRAWS))
    low, middle, high = np.nanquantile(coordinates, _ONE_SD)
    return Bell(middle, (high - low) / 2)


def bell_of(prior: Prior, net: Network) -> Bell:
    if prior.distribution is not None:
        return untraced(_from_draws, prior.distribution)
    return _BELLS[prior.family](**arguments_of(prior, net))
