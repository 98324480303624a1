"""Log probabilities of tails, which do not underflow and have slopes in every argument.

A `side` is -1 for the lower tail and 1 for the upper. A count's tails part between k and k + 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, log_ndtr
from jaxtyping import Array, Float

from . import masses
from .base import Scalar, Tail, not_below_zero

_SERIES_FROM = 20.0  # in sd; Mills' ratio is then right to 1e-13
_MILLS_SERIES = np.array([10395.0, -945.0, 105.0, -15.0, 3.0, -1.0])  # in 1 / z², less its 1
# The trapezoid rule of the beta integral: its nodes, its first, and the decay lengths it covers.
_NODES = 64
_FIRST_NODE = -3.5
_REACH = 50.0
_LEAST_SHAPE = 1e-6  # below this, the upper tail is in proportion to the first shape
_LARGE_SHAPE = 1e3
_LARGEST_EXPONENT = 300.0
_TINY = 1e-150  # its inverse square does not overflow
# A sum over a finite range: the terms taken one by one at each end, and the nodes between them.
_END_TERMS = 32
_MIDDLE_NODES, _MIDDLE_WEIGHTS = np.polynomial.legendre.leggauss(128)


def _log_complement(log_probability: Scalar) -> Scalar:
    log_probability = jnp.minimum(log_probability, -_TINY)
    is_small = log_probability < -1
    small = jnp.log1p(-jnp.exp(jnp.where(is_small, log_probability, -1.0)))
    return jnp.where(is_small, small, jnp.log(-jnp.expm1(log_probability)))


def certain(holds: Array) -> Scalar:
    return jnp.where(holds, 0.0, -np.inf)


def normal(limit: Scalar, side: Scalar, mean: Scalar, sd: Scalar) -> Tail:
    """The truncated Gaussian. A far tail takes a series, since the plain ratios cancel."""
    z = side * (mean - limit) / sd
    is_far = z < -_SERIES_FROM
    near = jnp.where(is_far, 0.0, z)
    log_near = log_ndtr(near)
    hazard = jnp.exp(masses.normal_density(near, jnp.ones(())) - log_near)

    far = jnp.where(is_far, z, -_SERIES_FROM)
    excess = jnp.polyval(_MILLS_SERIES, far**-2)
    series = 1 + excess / far**2
    log_far = masses.normal_density(far, jnp.ones(())) + jnp.log(series / -far)

    pull = jnp.where(is_far, -far / series, hazard)
    narrowing = jnp.where(is_far, -excess / series**2, hazard * (hazard + near))
    return Tail(
        jnp.where(is_far, log_far, log_near), mean + side * sd * pull, sd**2 * (1 - narrowing)
    )


def _log_integral(a: Scalar, b: Scalar, logit: Scalar) -> Scalar:
    """The beta density of the logit, integrated up to here, over its value here.

    The integrand falls at least exponentially. Takahasi and Mori's (1974) change of variable,
    u = exp(t − exp(−t)), makes the trapezoid rule converge fast whatever its scale.
    """
    x = jax.nn.sigmoid(logit)
    rest = jax.nn.sigmoid(-logit)
    scale = 1 / (1 + jnp.abs(a * rest - b * x) + jnp.sqrt((a + b) * x * rest))
    last = jnp.log(_REACH * (2 + 1 / (a * scale)))
    scale, last = jax.lax.stop_gradient((scale, last))
    step = (last - _FIRST_NODE) / (_NODES - 1)
    t = _FIRST_NODE + step * np.arange(_NODES)
    u = scale * jnp.exp(t - jnp.exp(-t))
    # Two forms of one exponent. The second keeps its digits where x is near 1.
    is_near_one = (a > _LARGE_SHAPE) & (logit > 0)
    v = jnp.where(is_near_one, jnp.minimum(u, _LARGEST_EXPONENT), -u)
    change = jnp.log1p(jnp.where(is_near_one, rest, x) * jnp.expm1(v))
    exponent = jnp.where(is_near_one, b, a) * v - (a + b) * change
    return jnp.log(step * jnp.sum(jnp.exp(exponent) * u * (1 + jnp.exp(-t))))


class BetaTail(NamedTuple):
    log_probability: Scalar
    log_edge: Scalar  # of the density of the logit at the limit, xᵃ (1 − x)ᵇ / B(a, b)


def beta(a: Scalar, b: Scalar, logit: Scalar, side: Scalar) -> BetaTail:
    """A tail of the beta law beyond x, given as its logit. With a ≤ 0 all is below, and with b ≤ 0
    all above.

    JAX's `betainc` has no slopes in a or b, and underflows.
    """
    is_degenerate = (a <= 0) | (b <= 0)
    degenerate = certain((b <= 0) == (side > 0))
    a = jnp.where(is_degenerate, 1.0, a)
    b = jnp.where(is_degenerate, 1.0, b)
    log_shrinkage = jnp.log(jnp.minimum(a / _LEAST_SHAPE, 1.0))
    a = jnp.maximum(a, _LEAST_SHAPE)

    small = jnp.where(a < b, a, b)
    large = jnp.where(a < b, b, a)
    log_norm = masses.log_rising(small, large) + small * jnp.log(large) - gammaln(small)
    log_edge = log_norm + a * jax.nn.log_sigmoid(logit) + b * jax.nn.log_sigmoid(-logit)
    # The tail that leaves out the peak is integrated, and the other is what remains.
    takes_lower = logit < jnp.log((a + 1) / (b + 1))
    mirrored = jnp.where(takes_lower, jnp.stack([a, b, logit]), jnp.stack([b, a, -logit]))
    direct = log_edge + _log_integral(*mirrored)
    upper = jnp.where(takes_lower, _log_complement(direct), direct) + log_shrinkage
    lower = jnp.where(takes_lower & (log_shrinkage == 0), direct, _log_complement(upper))
    return BetaTail(
        jnp.where(is_degenerate, degenerate, jnp.where(side > 0, upper, lower)),
        jnp.where(is_degenerate, -np.inf, log_edge + log_shrinkage),
    )


def log_or_least(value: Scalar) -> Scalar:
    return jnp.log(value + _TINY)


def unless_known_absent(log_probability: Scalar, k: Scalar, side: Scalar, is_zero: Array) -> Scalar:
    """A count that is surely zero is not above k."""
    return jnp.where(is_zero & (side > 0) & (k >= 0), -np.inf, log_probability)


def negative_binomial(k: Scalar, side: Scalar, mean: Scalar, shape: Scalar) -> Scalar:
    tail = beta(shape, k + 1, jnp.log(shape) - log_or_least(mean), side).log_probability
    return jnp.where(shape > 0, unless_known_absent(tail, k, side, mean == 0), jnp.nan)


def _nodes_of_sum(terms: Scalar) -> tuple[Float[Array, " node"], Float[Array, " node"]]:
    """Places and weights for a sum over 0, …, terms − 1 of what varies fast only near the ends.

    A short sum is taken term by term. The middle of a long one is an integral, by Gauss-Legendre
    in the logit of the place, with the first Euler-Maclaurin correction at each joint.
    """
    ends = np.arange(_END_TERMS, dtype=float)
    end_weights = np.ones(_END_TERMS)
    end_weights[-3:] += np.array([1.0, -3.0, 2.0]) / 24  # the slope at the joint, from three terms
    half_range = jnp.log(jnp.maximum(terms / _END_TERMS - 1, 1.0))
    share = jax.nn.sigmoid(half_range * _MIDDLE_NODES)
    middle_weights = _MIDDLE_WEIGHTS * half_range * terms * share * (1 - share)
    places = jnp.concatenate([ends, terms * share - 0.5, terms - 1 - ends])
    weights = jnp.concatenate([end_weights, middle_weights, end_weights])
    each = np.arange(len(places), dtype=float)
    is_short = terms <= len(places)
    return (
        jnp.where(is_short, jnp.clip(each, 0, jnp.maximum(terms - 1, 0)), places),
        jnp.where(is_short, each < terms, weights),
    )


def summed(
    log_mass: Callable[[Scalar], Scalar], k: Scalar, side: Scalar, most: Scalar, whole: Tail
) -> Tail:
    """A tail of any law on the counts up to `most`, which has the moments of `whole`."""
    sums_lower = k + 0.5 < whole.mean
    first = jnp.where(sums_lower, 0.0, k + 1)
    places, weights = _nodes_of_sum(jnp.where(sums_lower, k, jnp.floor(most)) + 1 - first)
    logs = jnp.where(weights > 0, jax.vmap(log_mass)(first + places), -np.inf)
    is_empty = jnp.all(logs == -np.inf)
    peak = jax.lax.stop_gradient(jnp.where(is_empty, 0.0, jnp.max(logs)))
    shares = weights * jnp.exp(logs - peak)
    total = jnp.where(is_empty, 1.0, shares.sum())
    direct = jnp.where(is_empty, -np.inf, peak + jnp.log(total))
    residuals = first + places - whole.mean
    shift = jnp.sum(shares * residuals) / total
    square = jnp.sum(shares * residuals**2) / total

    other = _log_complement(direct)
    odds = jnp.exp(direct - other)
    is_direct = sums_lower == (side < 0)
    shift = jnp.where(is_direct, shift, -odds * shift)
    square = jnp.where(is_direct, square, whole.variance + odds * (whole.variance - square))
    log_probability = jnp.where(is_direct, direct, other)
    return Tail(log_probability, whole.mean + shift, not_below_zero(square - shift**2))
