"""What a fit needs of a NumPyro distribution: its true support, draws, and a finite density."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import log_ndtr, ndtri
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from .._arrays import Numeric
from .._errors import JaxrnError

# These put mass on single values, which no continuous coordinate can reach.
_WITH_POINT_MASS = ("Delta", "Hurdle", "ZeroInflated", "Censored")
_WRAPPED = ("base_dist", "component_distribution", "component_distributions")
_TRIAL_DRAWS = 101
_NODES = 2000
_REFINEMENTS = 6
# A density with less than this share of its mass inside these coordinates counts as improper.
_LEAST_MASS = 0.999
_LAST_QUANTILE = 35.0  # in sd
_FAR = 1e30
_FAR_IN_LOGS = 600.0


def between(low: Numeric | None, high: Numeric | None) -> constraints.Constraint:
    if low is None:
        return constraints.real if high is None else constraints.less_than(high)
    return constraints.greater_than(low) if high is None else constraints.interval(low, high)


class TruncatedNormal(dist.Distribution):
    """NumPyro's density, but finite however far into a tail the bounds lie."""

    pytree_data_fields = ("loc", "scale", "low", "high")

    def __init__(
        self, loc: Numeric, scale: Numeric, low: Numeric | None = None, high: Numeric | None = None
    ) -> None:
        self.loc = loc
        self.scale = scale
        self.low = low
        self.high = high
        given = (argument for argument in (loc, scale, low, high) if argument is not None)
        super().__init__(jnp.broadcast_shapes(*map(jnp.shape, given)), validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return between(self.low, self.high)

    def _log_mass(self) -> Float[Array, ""]:
        if self.low is None and self.high is None:
            return jnp.zeros(())
        if self.low is None:
            return log_ndtr((self.high - self.loc) / self.scale)
        low = (self.low - self.loc) / self.scale
        if self.high is None:
            return log_ndtr(-low)
        high = (self.high - self.loc) / self.scale
        # Mirror the upper tail, whose probabilities round to one.
        inner = log_ndtr(jnp.where(low > 0, -low, high))
        outer = log_ndtr(jnp.where(low > 0, -high, low))
        return inner + jnp.log(-jnp.expm1(outer - inner))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        low = -np.inf if self.low is None else (self.low - self.loc) / self.scale
        high = np.inf if self.high is None else (self.high - self.loc) / self.scale
        sign = jnp.where(low > 0, -1.0, 1.0)  # mirrored, as in `_log_mass`
        inner = jnp.where(low > 0, -low, high)
        outer = jnp.where(low > 0, -high, low)
        u = jax.random.uniform(key, self.shape(sample_shape), minval=np.finfo(float).tiny)
        log_level = jnp.logaddexp(log_ndtr(inner) + jnp.log(u), log_ndtr(outer) + jnp.log1p(-u))
        # Past where probabilities underflow, the tail is exponential.
        in_tail = inner - (log_level - log_ndtr(inner)) / inner
        standard = jnp.where(inner < -_LAST_QUANTILE, in_tail, ndtri(jnp.exp(log_level)))
        return self.loc + sign * self.scale * standard

    def log_prob(self, value: Numeric) -> Float[Array, ""]:
        normal = dist.Normal(self.loc, self.scale, validate_args=False)
        return normal.log_prob(value) - self._log_mass()


class OnItsSupport(dist.Distribution):
    """A user's distribution, with the support that it has and not the one that it declares."""

    pytree_data_fields = ("given", "_support")

    def __init__(self, given: dist.Distribution, support: constraints.Constraint) -> None:
        self.given = given
        self._support = support
        super().__init__(validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return self._support

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Numeric:
        return self.given.sample(key, sample_shape)

    def log_prob(self, value: Numeric) -> Numeric:
        return self.given.log_prob(value)


def with_float_arguments(distribution: dist.Distribution) -> dist.Distribution:
    """Some of NumPyro's densities have no gradient when an argument is written as an integer."""

    def is_integer(leaf: object) -> bool:
        return eqx.is_array_like(leaf) and jnp.issubdtype(jnp.result_type(leaf), jnp.integer)

    if not any(map(is_integer, jax.tree.leaves(distribution))):
        return distribution  # the same object, whose compiled code can be reused
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf, float) if is_integer(leaf) else leaf, distribution
    )


def _ends(distribution: dist.Distribution) -> Float[np.ndarray, " 2"]:
    support = distribution.support
    declared = np.array(
        [getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)], float
    )
    if type(distribution) is not dist.TransformedDistribution:
        return declared
    # NumPyro declares the last transform's range: the whole line, for a shifted Beta.
    ends = _ends(distribution.base_dist)
    for transform in distribution.transforms:
        ends = np.asarray(transform(jnp.asarray(ends)))
    return np.sort(ends) if ends[0] < ends[1] or ends[1] < ends[0] else declared


def true_support(distribution: dist.Distribution) -> constraints.Constraint:
    """The interval that holds the mass of a distribution whose arguments are concrete."""
    return between(*(float(end) if np.isfinite(end) else None for end in _ends(distribution)))


def _tabulated_quantiles(
    distribution: dist.Distribution, levels: Float[np.ndarray, " draw"]
) -> Float[np.ndarray, " draw"] | None:
    """Quantiles from the density alone, or None if its integral is not finite."""
    support = true_support(distribution)
    transform = dist.biject_to(support)

    @jax.jit
    def log_density(z: Float[Array, " node"]) -> Float[Array, " node"]:
        value = transform(z)
        height = distribution.log_prob(value) + transform.log_abs_det_jacobian(z, value)
        return jnp.where(jnp.isfinite(height) & jnp.isfinite(value), height, -jnp.inf)

    outward = np.geomspace(1e-20, 1e10 * _FAR, _NODES // 2)
    new = np.concatenate([-outward[::-1], outward])
    nodes = np.zeros(0)
    heights = np.zeros(0)
    for _ in range(_REFINEMENTS):  # each puts more nodes where the last found the mass
        nodes, order = np.unique(np.append(nodes, new), return_index=True)
        heights = np.append(heights, log_density(new))[order]
        if not np.isfinite(heights).any():
            return None
        density = np.exp(heights - heights.max())
        mass = np.append(0, np.cumsum((density[1:] + density[:-1]) * np.diff(nodes)))
        mass /= mass[-1]
        new = np.interp((np.arange(_NODES) + 0.5) / _NODES, mass, nodes)
    edge = _FAR if support is constraints.real else _FAR_IN_LOGS
    below, above = np.interp([-edge, edge], nodes, mass)
    if above - below < _LEAST_MASS:
        return None
    return np.asarray(transform(np.interp(levels, mass, nodes)))


def draws_of(distribution: dist.Distribution, seed: int, count: int) -> Float[np.ndarray, " draw"]:
    """NumPyro's draws, or else draws from its density. They are NaN if it is improper."""
    key = jax.random.key(seed, impl="threefry2x32")
    try:
        draws = np.asarray(distribution.sample(key, (count,)), float)
        if np.isfinite(draws).mean() > 0.5:
            return draws
    except (NotImplementedError, ImportError):  # some of its samplers need TensorFlow Probability
        pass
    quantiles = _tabulated_quantiles(distribution, np.random.default_rng(seed).uniform(size=count))
    return np.full(count, np.nan) if quantiles is None else quantiles


def _has_point_mass(distribution: object) -> bool:
    if any(word in type(distribution).__name__ for word in _WITH_POINT_MASS):
        return True
    wrapped = [getattr(distribution, name, None) for name in _WRAPPED]
    parts = jax.tree.leaves(wrapped, is_leaf=lambda part: isinstance(part, dist.Distribution))
    return any(map(_has_point_mass, parts))


def checked_median(name: str, distribution: dist.Distribution) -> float:
    """A central value, once the distribution has shown that it can serve as the prior of `name`."""
    subject = f"The {type(distribution).__name__} prior of {name}"
    if _has_point_mass(distribution):
        raise JaxrnError(
            f"{subject} puts mass on single values, which the samplers cannot reach. Use a "
            f"continuous prior, or fix the value with net.replace."
        )
    try:
        median = float(np.median(draws_of(distribution, 0, _TRIAL_DRAWS)))
        transform = dist.biject_to(true_support(distribution))
        height, slope = jax.jit(
            lambda z: jax.jvp(lambda z: distribution.log_prob(transform(z)), (z,), (1.0,))
        )(transform.inv(median))
    except Exception as fault:  # a distribution is the user's own code, and may raise anything
        raise JaxrnError(
            f"{subject} cannot be used, since NumPyro gives no density or gradient for it: "
            f"{fault!r:.200}. Choose another family."
        ) from fault
    if not np.isfinite(median):
        raise JaxrnError(
            f"{subject} is improper, or its density is nowhere finite, so no start can be drawn "
            f"from it. Use a wide proper prior, such as LogNormal(0, 5) or Normal(0, 1000)."
        )
    if not np.isfinite(height) or np.isnan(slope):
        raise JaxrnError(
            f"{subject} cannot be used, since NumPyro gives it no finite density or gradient at "
            f"its own median, {median:g}. Check its arguments, and any bounds far in a tail."
        )
    return median
