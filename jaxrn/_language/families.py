"""The distributions that model text can name, with NumPyro's names and argument order."""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np

from .._arrays import Numeric
from .._noise.table import NOISE
from .statements import EXACT


class Family(NamedTuple):
    """`arguments` maps each name to its default, or to None when it is required."""

    arguments: dict[str, float | None]
    positive: tuple[str, ...] = ()
    quantile: Callable[..., Numeric] | None = None  # of (scipy.special, probability, *arguments)


def _truncated_normal(
    special: ModuleType, u: Numeric, loc: float, scale: float, *ends: float
) -> Numeric:
    low, high = ((end - loc) / scale for end in ends)
    sign = np.where(low > 0, -1.0, 1.0)  # mirror, since the upper tail's probabilities round to one
    below, above = special.log_ndtr(sign * low), special.log_ndtr(sign * high)
    mass = np.logaddexp(below + np.log1p(-u), above + np.log(u))
    return loc + sign * scale * special.ndtri_exp(mass)


def _truncated_cauchy(_: ModuleType, u: Numeric, loc: float, scale: float, *ends: float) -> Numeric:
    low, high = (np.arctan((end - loc) / scale) for end in ends)
    return loc + scale * np.tan(low + u * (high - low))


def _laplace(_: ModuleType, u: Numeric) -> Numeric:
    return np.sign(0.5 - u) * np.log1p(-2 * np.abs(u - 0.5))


def _truncated_laplace(
    _: ModuleType, u: Numeric, loc: float, scale: float, *ends: float
) -> Numeric:
    low, high = ((end - loc) / scale for end in ends)
    sign = np.where(low > 0, -1.0, 1.0)  # mirrored, as for the Normal
    below, above = (  # the logs of twice the probabilities
        np.where(z > 0, np.log(2 - np.exp(-abs(z))), z) for z in (sign * low, sign * high)
    )
    mass = np.logaddexp(below + np.log1p(-u), above + np.log(u))
    return loc + sign * scale * np.where(mass > 0, -np.log(2 - np.exp(mass)), mass)


def _truncated_gamma(
    special: ModuleType, u: Numeric, shape: float, rate: float, low: float, high: float
) -> Numeric:
    below, above = (
        (1 - u) * tail(shape, rate * low) + u * tail(shape, rate * high)
        for tail in (special.gammainc, special.gammaincc)
    )
    from_below = special.gammaincinv(shape, below)
    return np.where(below < above, from_below, special.gammainccinv(shape, above)) / rate


def _truncated_weibull(
    _: ModuleType, u: Numeric, scale: float, shape: float, *ends: float
) -> Numeric:
    low, high = ((end / scale) ** shape for end in ends)
    return scale * (low - np.log1p(u * np.expm1(low - high))) ** (1 / shape)


def _of_logarithm(of_line: Callable[..., Numeric]) -> Family:
    def quantile(s: ModuleType, u: Numeric, loc: float, scale: float, *ends: float) -> Numeric:
        return np.exp(of_line(s, u, loc, scale, *map(np.log, ends)))

    return Family(_LOCATION_SCALE | _ABOVE_ZERO, ("scale",), quantile)


_ABOVE_ZERO: dict[str, float | None] = {"low": 0.0, "high": np.inf}
_SCALE_SHAPE: dict[str, float | None] = {"scale": None, "concentration": None}
_LOCATION_SCALE: dict[str, float | None] = {"loc": 0.0, "scale": 1.0}
_TRUNCATED = _LOCATION_SCALE | {"low": -np.inf, "high": np.inf}
_SHAPE_RATE: dict[str, float | None] = {"concentration": None, "rate": 1.0}


def _shifted(standard: Callable[..., Numeric]) -> Family:
    return Family(
        _LOCATION_SCALE, ("scale",), lambda s, u, loc, scale: loc + scale * standard(s, u)
    )


def _all_positive(arguments: dict[str, float | None], quantile: Callable[..., Numeric]) -> Family:
    return Family(arguments, tuple(arguments), quantile)


PRIORS: dict[str, Family] = {
    "Normal": _shifted(lambda s, u: s.ndtri(u)),
    "Cauchy": _shifted(lambda s, u: np.tan(np.pi * (u - 0.5))),
    "Laplace": _shifted(_laplace),
    "Logistic": _shifted(lambda s, u: s.logit(u)),
    "Gumbel": _shifted(lambda s, u: -np.log(-np.log(u))),
    "LogNormal": Family(_LOCATION_SCALE, ("scale",), lambda s, u, m, d: np.exp(m + d * s.ndtri(u))),
    "StudentT": Family(
        {"df": None} | _LOCATION_SCALE,
        ("df", "scale"),
        lambda s, u, n, m, d: m + d * s.stdtrit(n, u),
    ),
    "TruncatedNormal": Family(_TRUNCATED, ("scale",), _truncated_normal),
    "TruncatedCauchy": Family(_TRUNCATED, ("scale",), _truncated_cauchy),
    "TruncatedLaplace": Family(_TRUNCATED, ("scale",), _truncated_laplace),
    "TruncatedLogNormal": _of_logarithm(_truncated_normal),
    "TruncatedLogLaplace": _of_logarithm(_truncated_laplace),
    "TruncatedGamma": Family(_SHAPE_RATE | _ABOVE_ZERO, tuple(_SHAPE_RATE), _truncated_gamma),
    "TruncatedWeibull": Family(_SCALE_SHAPE | _ABOVE_ZERO, tuple(_SCALE_SHAPE), _truncated_weibull),
    "LogLaplace": Family(
        _LOCATION_SCALE, ("scale",), lambda s, u, m, d: np.exp(m + d * _laplace(s, u))
    ),
    "Uniform": Family({"low": 0.0, "high": 1.0}, (), lambda s, u, a, b: a + u * (b - a)),
    "LogUniform": _all_positive(
        {"low": None, "high": None}, lambda s, u, a, b: a ** (1 - u) * b**u
    ),
    "HalfNormal": _all_positive({"scale": 1.0}, lambda s, u, d: d * s.ndtri((1 + u) / 2)),
    "HalfCauchy": _all_positive({"scale": 1.0}, lambda s, u, d: d * np.tan(np.pi * u / 2)),
    "Exponential": _all_positive({"rate": 1.0}, lambda s, u, rate: -np.log1p(-u) / rate),
    "Gamma": _all_positive(_SHAPE_RATE, lambda s, u, a, rate: s.gammaincinv(a, u) / rate),
    "InverseGamma": _all_positive(_SHAPE_RATE, lambda s, u, a, rate: rate / s.gammainccinv(a, u)),
    "Chi2": _all_positive({"df": None}, lambda s, u, df: 2 * s.gammaincinv(df / 2, u)),
    "Beta": _all_positive(
        {"concentration1": None, "concentration0": None}, lambda s, u, a, b: s.betaincinv(a, b, u)
    ),
    "Weibull": _all_positive(_SCALE_SHAPE, lambda s, u, d, k: d * (-np.log1p(-u)) ** (1 / k)),
    "Pareto": _all_positive(
        {"scale": None, "alpha": None}, lambda s, u, d, a: d / (1 - u) ** (1 / a)
    ),
}


def quantile(family: str, probability: Numeric, *arguments: Numeric) -> Numeric:
    import scipy.special

    function = PRIORS[family].quantile
    assert function is not None
    with np.errstate(all="ignore"):
        return function(scipy.special, probability, *arguments)


def noise_families() -> dict[str, Family]:
    """Those that follow a `~` in an `observe` line."""
    named = {name: noise for name, noise in NOISE.items() if name != EXACT}
    return {name: Family(noise.arguments, noise.positive) for name, noise in named.items()}


def infinite_fault(family: Family, values: dict[str, Numeric]) -> str | None:
    """Why a prior with these arguments cannot be fitted, though its model can be simulated."""
    for name, value in values.items():
        if not np.any(np.isinf(value)) or family.arguments[name] in (-np.inf, np.inf):
            continue
        if name == "df":
            return "its df must be finite. A Student t with infinite df is a Normal"
        return (
            f"its {name} is infinite, so it is improper and nothing can be drawn from it. Give a "
            f"finite {name}, however large"
        )
    return None


def argument_fault(family: Family, values: dict[str, Numeric]) -> str | None:
    """Why these argument values, which may be only some of the family's, are not allowed."""
    for name, value in values.items():
        if np.any(np.isnan(value)):
            return f"its {name} is not a number"
        if name in family.positive and np.any(value <= 0):
            return f"its {name} must be positive, but is {np.min(value):g}"
        if name == "probs" and np.any((value < 0) | (value > 1)):
            return "its probs must lie between 0 and 1"
    if _ABOVE_ZERO.items() <= family.arguments.items() and np.any(values.get("low", 0) < 0):
        return "its low cannot be negative"
    if np.any(values.get("low", -np.inf) >= values.get("high", np.inf)):
        return "its low must be below its high"
    return None
