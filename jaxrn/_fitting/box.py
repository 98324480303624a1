"""Coordinates on each prior's own scale, in which its bounds are the faces of a box."""

import re
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Numeric
from .._language.families import PRIORS
from .._language.statements import Prior
from .._network.network import Network
from .priors import arguments_of, distribution_of, draw_priors, shared_priors
from .trust_region import Bounds

Points = Float[np.ndarray, "*point fitted"]
_LOGARITHMIC = re.compile("Log[A-Z]")  # a family such as LogUniform, and not Logistic
_FLAT = ("Uniform", "LogUniform")
_DECADE = np.log(10)
_STEPS_ACROSS = 4  # the fewest first steps from one bound to the other
_SPREAD_DRAWS = 64
_INSET = 1e-10  # of a bound at which the density may be zero or infinite, as a share of the width


def _follows_others(prior: Prior, net: Network, arguments: Sequence[str] | None = None) -> bool:
    """Whether any of these arguments of the prior, or of all, moves with a fitted value."""
    if prior.distribution is not None:
        return False
    structure = net._structure
    named = zip(PRIORS[prior.family].arguments, prior.expressions, strict=True)
    chosen = [expression for name, expression in named if arguments is None or name in arguments]
    sources = structure.with_sources(structure.inputs(*chosen))
    return any(other.name in sources for other in structure.priors)


def _is_flat(prior: Prior, net: Network) -> bool:
    is_named = prior.distribution is None and prior.family in _FLAT
    return is_named and not _follows_others(prior, net)


def _may_have_two_bounds(prior: Prior) -> bool:
    if prior.distribution is not None:
        return True
    return prior.family == "Beta" or "high" in PRIORS[prior.family].arguments


def _ends(prior: Prior, net: Network) -> tuple[float, float]:
    """Of the support. One that moves with a fitted value is infinite."""
    if _is_flat(prior, net):  # NumPyro would compile as it built the distribution
        arguments = arguments_of(prior, net)
        return float(arguments["low"]), float(arguments["high"])
    support = distribution_of(prior, net).support
    low = float(getattr(support, "lower_bound", -np.inf))
    high = float(getattr(support, "upper_bound", np.inf))
    if _follows_others(prior, net, ["scale" if prior.family == "Pareto" else "low"]):
        low = 0.0 if prior.family == "Pareto" or _LOGARITHMIC.search(prior.family) else -np.inf
    if _follows_others(prior, net, ["high"]):
        high = np.inf
    if np.isfinite(high - low) and "Truncated" not in prior.family:
        inset = 0.0 if _LOGARITHMIC.search(prior.family) else _INSET * (high - low)
        return low + inset, high - inset
    return low, high


class Box(eqx.Module):
    """A coordinate is a shared value, or its logarithm. Bounds may be infinite."""

    least: Float[Numeric, " fitted"]  # the bounds of the values
    most: Float[Numeric, " fitted"]
    lower: Float[Numeric, " fitted"]  # the bounds of the coordinates
    upper: Float[Numeric, " fitted"]
    scale: Float[Numeric, " fitted"]  # a step that is safe to take
    is_log: tuple[bool, ...] = eqx.field(static=True)
    is_flat: tuple[bool, ...] = eqx.field(static=True)  # whether the prior is uniform in it

    @classmethod
    def of(cls, net: Network) -> "Box":
        priors = shared_priors(net._structure)
        least, most = np.transpose([_ends(prior, net) for prior in priors])
        is_log = np.array([bool(_LOGARITHMIC.search(prior.family)) for prior in priors])
        is_log |= (least >= 0) & (most == np.inf)
        lower, upper = _logs_where(is_log, np.stack([least, most]))
        scale = np.minimum((upper - lower) / _STEPS_ACROSS, np.where(is_log, _DECADE, np.inf))
        if not np.isfinite(upper - lower).all():
            draws = draw_priors(net, _SPREAD_DRAWS, np.random.default_rng(0))
            draws = draws[:, [prior.by is None for prior in net._structure.priors]]
            low, high = np.nanquantile(_logs_where(is_log, draws), [0.25, 0.75], axis=0)
            scale = np.minimum(scale, np.where(high > low, high - low, 1.0))
        is_flat = tuple(_is_flat(prior, net) for prior in priors)
        return cls(least, most, lower, upper, scale, tuple(is_log.tolist()), is_flat)

    @classmethod
    def closed(cls, net: Network) -> "Box | None":
        """The box, if all of its bounds are finite."""
        priors = shared_priors(net._structure)
        if not all(_may_have_two_bounds(prior) for prior in priors):
            return None
        box = cls.of(net)
        return box if np.isfinite(box.upper - box.lower).all() else None

    @property
    def bounds(self) -> Bounds:
        return Bounds(*map(np.asarray, (self.lower, self.upper, self.scale)))

    def coordinates(self, values: Points) -> Points:
        return _logs_where(self.is_log, np.asarray(values, float))

    def values(self, x: Points) -> Points:
        """A coordinate on its bound gives that bound exactly."""
        values = np.where(self.is_log, np.exp(np.where(self.is_log, x, 0.0)), x)
        return np.where(x <= self.lower, self.least, np.where(x >= self.upper, self.most, values))

    def applied(
        self, net: Network, x: Float[Array, " fitted"]
    ) -> tuple[Network, Float[Array, " fitted"]]:
        """The network at these coordinates, and its shared values."""
        is_log = np.array(self.is_log)
        values = jnp.where(is_log, jnp.exp(jnp.where(is_log, x, 0.0)), x)
        names = [prior.name for prior in shared_priors(net._structure)]
        return net.replace(dict(zip(names, jnp.unstack(values), strict=True))), values

    def log_prior(self, net: Network, x: Float[Array, " fitted"]) -> Float[Array, ""]:
        """The density of coordinates within the box. A flat prior counts as one."""
        total = jnp.zeros(())
        if all(self.is_flat):
            return total
        net, values = self.applied(net, x)
        for i, prior in enumerate(shared_priors(net._structure)):
            if self.is_flat[i]:
                continue
            distribution = distribution_of(prior, net)
            total += distribution.log_prob(values[i]) + (x[i] if self.is_log[i] else 0.0)
            if _follows_others(prior, net):
                total = jnp.where(distribution.support(values[i]), total, -jnp.inf)
        return total


def _logs_where(is_log: Sequence[bool] | np.ndarray, values: Points) -> Points:
    with np.errstate(all="ignore"):
        return np.where(is_log, np.log(values), values)
