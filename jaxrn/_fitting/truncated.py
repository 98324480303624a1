"""The priors of model text that NumPyro lacks. A bound that is left out is None."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammainc, gammaincc
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from .._arrays import Numeric
from .._noise.laplace import log_below
from .distributions import TruncatedNormal, between

# Draws are found by bisection, on the arcsinh of the support's unconstrained coordinate.
_REACH = 40.0
_HALVINGS = 70
_TINY = np.finfo(float).tiny


class _Truncated(dist.Distribution):
    pytree_data_fields = ("given", "low", "high")
    family: ClassVar[type[dist.Distribution]]

    def __init__(
        self, low: Numeric | None = None, high: Numeric | None = None, **arguments: Numeric
    ) -> None:
        self.given = self.family(**arguments, validate_args=False)
        self.low = low
        self.high = high
        bounds = (jnp.shape(bound) for bound in (low, high) if bound is not None)
        super().__init__(jnp.broadcast_shapes(self.given.batch_shape, *bounds), validate_args=False)

    def _log_tails(self, value: Numeric) -> tuple[Array, Array]:
        """Below the value and above it, before truncation."""
        raise NotImplementedError

    @property
    def support(self) -> constraints.Constraint:
        return between(self.low, self.high)

    def _log_mass(self, high: Numeric | None) -> Array:
        if high is None:
            return jnp.zeros(()) if self.low is None else self._log_tails(self.low)[1]
        below_high, above_high = self._log_tails(high)
        if self.low is None:
            return below_high
        below_low, above_low = self._log_tails(self.low)
        is_upper_tail = above_low < below_low  # where what is below rounds to one
        inner = jnp.where(is_upper_tail, above_low, below_high)
        outer = jnp.where(is_upper_tail, above_high, below_low)
        return inner + jnp.log(-jnp.expm1(outer - inner))

    def log_prob(self, value: Numeric) -> Array:
        return self.given.log_prob(value) - self._log_mass(self.high)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        u = jax.random.uniform(key, self.shape(sample_shape), minval=_TINY)
        level = jnp.log(u) + self._log_mass(self.high)
        transform = dist.biject_to(self.support)

        def halved(k: Array, middle: Array) -> Array:
            mass = self._log_mass(transform(jnp.sinh(middle)))
            is_short = jnp.where(jnp.isnan(mass), middle < 0, mass < level)
            return middle + jnp.where(is_short, _REACH, -_REACH) * 0.5 ** (k + 1.0)

        return transform(jnp.sinh(jax.lax.fori_loop(0, _HALVINGS, halved, jnp.zeros_like(u))))


def _log_of_positive(value: Numeric) -> Array:
    """At zero it is -inf, with a finite slope."""
    return jnp.where(value > 0, jnp.log(jnp.where(value > 0, value, 1.0)), -jnp.inf)


class TruncatedLaplace(_Truncated):
    family = dist.Laplace

    def _log_tails(self, value: Numeric) -> tuple[Array, Array]:
        z = (value - self.given.loc) / self.given.scale
        return log_below(z), log_below(-z)


class TruncatedGamma(_Truncated):
    family = dist.Gamma

    def _log_tails(self, value: Numeric) -> tuple[Array, Array]:
        shape = jnp.asarray(self.given.concentration, float)
        reach = self.given.rate * jnp.where(value > 0, value, 1.0)
        below = jnp.where(value > 0, gammainc(shape, reach), 0.0)
        above = jnp.where(value > 0, gammaincc(shape, reach), 1.0)
        return _log_of_positive(below), _log_of_positive(above)


class TruncatedWeibull(_Truncated):
    family = dist.Weibull

    def _log_tails(self, value: Numeric) -> tuple[Array, Array]:
        ratio = jnp.where(value > 0, value, 1.0) / self.given.scale
        hazard = jnp.where(value > 0, ratio**self.given.concentration, 0.0)
        return _log_of_positive(-jnp.expm1(-hazard)), -hazard


class _OfLogarithm(dist.Distribution):
    """A positive value whose logarithm has the `family`. The bounds are the value's own."""

    pytree_data_fields = ("logarithm", "low", "high")
    family: ClassVar[Callable[..., dist.Distribution]]

    def __init__(
        self, loc: Numeric, scale: Numeric, low: Numeric = 0.0, high: Numeric | None = None
    ) -> None:
        self.low = low
        self.high = high
        self.logarithm = type(self).family(
            loc=loc,
            scale=scale,
            low=jnp.log(jnp.maximum(low, _TINY)),
            high=None if high is None else jnp.log(high),
        )
        super().__init__(self.logarithm.batch_shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return between(self.low, self.high)

    def log_prob(self, value: Numeric) -> Array:
        return self.logarithm.log_prob(jnp.log(value)) - jnp.log(value)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        return jnp.exp(self.logarithm.sample(key, sample_shape))


class TruncatedLogNormal(_OfLogarithm):
    family = TruncatedNormal


class TruncatedLogLaplace(_OfLogarithm):
    family = TruncatedLaplace


OWN_FAMILIES: dict[str, Callable[..., dist.Distribution]] = {
    "TruncatedNormal": TruncatedNormal,
    "TruncatedLaplace": TruncatedLaplace,
    "TruncatedGamma": TruncatedGamma,
    "TruncatedWeibull": TruncatedWeibull,
    "TruncatedLogNormal": TruncatedLogNormal,
    "TruncatedLogLaplace": TruncatedLogLaplace,
    "LogLaplace": TruncatedLogLaplace,
}
