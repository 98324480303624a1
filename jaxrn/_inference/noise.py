"""Measurement noise: each family's density, its moments for a Kalman filter, and its draws."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from .._arrays import Numeric
from .._dynamics.lna import feasible
from .._network.kinetics import Kinetics
from .._network.statements import EXACT, Observation


class Noise(NamedTuple):
    log_density: Callable[..., Array]  # of (y, *arguments)
    moments: Any  # mean and variance, of log y if `on_log_scale`; None if the tails are heavy
    draw: Callable[..., Numeric]  # of (NumPy generator, *arguments)
    centre: Callable[..., Numeric] = lambda first, *_: first  # the value before noise
    on_log_scale: bool = False
    counts: bool = False


def normal_log_density(residual: Array, variance: Array) -> Array:
    return -0.5 * (residual**2 / variance + jnp.log(2 * np.pi * variance))


def _times_log(count: Array, value: Array) -> Array:
    """count · log(value), which is zero, with finite slopes, where both are zero."""
    return count * jnp.log(jnp.where((count == 0) & (value <= 0), 1.0, value))


def _variance(scale: Array) -> Array:
    return jnp.where(scale > 0, scale**2, jnp.nan)


def _student_t(y: Array, df: Array, loc: Array, scale: Array) -> Array:
    spread = df * _variance(scale)
    normaliser = gammaln((df + 1) / 2) - gammaln(df / 2) - 0.5 * jnp.log(np.pi * spread)
    return normaliser - (df + 1) / 2 * jnp.log1p((y - loc) ** 2 / spread)


def _probability(p: Array) -> Array:
    return jnp.where((p >= 0) & (p <= 1), p, jnp.nan)


def _binomial(y: Array, total: Array, p: Array) -> Array:
    """The total is real under the rate equations. It must reach the count, up to rounding."""
    rest, p = feasible(total - y), _probability(p)
    ways = gammaln(y + rest + 1) - gammaln(y + 1) - gammaln(rest + 1)
    return jnp.where(
        total >= y * (1 - 1e-9) - 1e-9, ways + _times_log(y, p) + _times_log(rest, 1 - p), -jnp.inf
    )


def _negative_binomial(y: Array, mean: Array, shape: Array) -> Array:
    mean = feasible(mean)
    # The difference of two log-gammas loses its digits for a large shape; Stirling's series does
    # not.
    rising = jnp.where(
        shape < 1e5,
        gammaln(y + shape) - gammaln(shape) - y * jnp.log(shape),
        (y + shape - 0.5) * jnp.log1p(y / shape) - y - y / (12 * shape * (y + shape)),
    )
    return rising - gammaln(y + 1) + _times_log(y, mean) - (y + shape) * jnp.log1p(mean / shape)


def _negative_binomial_moments(mean: Array, shape: Array) -> tuple[Array, Array]:
    return mean, feasible(mean) + feasible(mean) ** 2 / jnp.where(shape > 0, shape, jnp.nan)


def _draw_negative_binomial(rng: np.random.Generator, mean: Numeric, shape: Numeric) -> Numeric:
    return rng.poisson(rng.gamma(shape, np.maximum(mean, 0) / shape))


def _matches(y: Array, value: Array) -> Array:
    return jnp.where(jnp.abs(y - value) <= 1e-7 * (jnp.abs(y) + jnp.abs(value)), 0.0, -jnp.inf)


def _odds(p: Array) -> Array:
    return _probability(p) / (1 - p)


NOISE: dict[str, Noise] = {
    EXACT: Noise(_matches, lambda value: (value, jnp.zeros(())), lambda rng, value: value),
    "Normal": Noise(
        lambda y, loc, scale: normal_log_density(y - loc, _variance(scale)),
        lambda loc, scale: (loc, _variance(scale)),
        lambda rng, loc, scale: rng.normal(loc, np.abs(scale)),
    ),
    "LogNormal": Noise(
        lambda y, loc, scale: normal_log_density(jnp.log(y) - loc, _variance(scale)) - jnp.log(y),
        lambda loc, scale: (loc, _variance(scale)),
        lambda rng, loc, scale: rng.lognormal(loc, np.abs(scale)),
        lambda loc, scale: np.exp(loc),
        on_log_scale=True,
    ),
    "StudentT": Noise(
        _student_t,
        None,
        lambda rng, df, loc, scale: loc + scale * rng.standard_t(df),
        lambda df, loc, scale: loc,
    ),
    "Poisson": Noise(
        lambda y, rate: _times_log(y, feasible(rate)) - feasible(rate) - gammaln(y + 1),
        lambda rate: (rate, feasible(rate)),
        lambda rng, rate: rng.poisson(np.maximum(rate, 0)),
        counts=True,
    ),
    "Binomial": Noise(
        _binomial,
        lambda total, p: (total * p, feasible(total) * _probability(p) * (1 - p)),
        lambda rng, total, p: rng.binomial(np.maximum(np.rint(total), 0).astype(int), p),
        lambda total, p: total * p,
        counts=True,
    ),
    "NegativeBinomial2": Noise(
        _negative_binomial, _negative_binomial_moments, _draw_negative_binomial, counts=True
    ),
    "NegativeBinomial": Noise(
        lambda y, total, p: _negative_binomial(y, total * _odds(p), total),
        lambda total, p: _negative_binomial_moments(total * _odds(p), total),
        lambda rng, total, p: _draw_negative_binomial(rng, total * p / (1 - p), total),
        lambda total, p: total * p / (1 - p),
        counts=True,
    ),
}


def log_densities(
    observations: tuple[Observation, ...],
    kinetics: Kinetics,
    t: Array,
    x: Float[Array, " species"],
    row: Float[Array, " column"],
) -> Float[Array, " column"]:
    """Each cell's log density given the state; zero where the cell is missing."""
    terms = [
        NOISE[o.family].log_density(y, *kinetics.evaluate(o.expressions, t, x))
        for o, y in zip(observations, row, strict=True)
    ]
    return jnp.where(jnp.isnan(row), 0.0, jnp.stack(terms))
