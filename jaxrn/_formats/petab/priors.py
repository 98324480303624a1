"""The prior of each estimated parameter, truncated to its bounds."""

import math
from collections.abc import Callable

from ..._language.expression import Number
from ..._language.families import PRIORS, argument_fault
from ..._language.statements import Prior
from .files import Row
from .problem import BASES

_Law = tuple[str, tuple[float, ...]]  # a family of model text, and its arguments
_FLAGS = {"0": False, "1": True, "false": False, "true": True, "0.0": False, "1.0": True}
_FLAT = ("Uniform", "LogUniform")
_ON_POSITIVES = ("LogNormal", "LogLaplace", "Gamma", "Weibull")


def _as_given(family: str) -> Callable[[float, float], _Law]:
    return lambda first, second: (family, (first, second))


def _reciprocal(scale: float) -> float:
    return 1 / scale if scale else 0.0  # which is then refused


_SHARED = {name.lower(): _as_given(name) for name in ("Uniform", "Normal", "Laplace")}
_LAWS_1 = _SHARED | {"logNormal": _as_given("LogNormal"), "logLaplace": _as_given("LogLaplace")}
_ON_SCALE = {f"parameterScale{name}": name for name in ("Uniform", "Normal", "Laplace")}
_LAWS_2: dict[str, Callable[..., _Law]] = {
    **_SHARED,
    **{f"log-{name.lower()}": _as_given(f"Log{name}") for name in _ON_SCALE.values()},
    "cauchy": _as_given("Cauchy"),
    "chisquare": lambda df: ("Gamma", (df / 2, 0.5)),
    "exponential": lambda scale: ("Gamma", (1.0, _reciprocal(scale))),
    "gamma": lambda shape, scale: ("Gamma", (shape, _reciprocal(scale))),
    "rayleigh": lambda scale: ("Weibull", (scale * math.sqrt(2), 2.0)),
}


def is_estimated(row: Row) -> bool:
    if (flag := row.required("estimate").lower()) not in _FLAGS:
        raise row.error("estimate", f"{flag!r:.40} is not 0, 1, true or false.")
    return _FLAGS[flag]


def has_nominal(row: Row) -> bool:
    """An infinite one says nothing of a parameter that is estimated."""
    if not row.text("nominalValue"):
        return False
    return math.isfinite(row.number("nominalValue")) or not is_estimated(row)


def _arguments(row: Row, column: str, count: int) -> list[float]:
    numbers = [row.as_number(column, part) for part in row.parts(column)]
    if len(numbers) != count:
        raise row.error(column, f"this prior takes {count} number(s), with ; between.")
    return numbers


def _law_1(row: Row, bounds: tuple[float, float]) -> _Law:
    base = BASES[row.choice("parameterScale", BASES, "lin")]
    kind = row.choice("objectivePriorType", _LAWS_1 | _ON_SCALE, "parameterScaleUniform")
    family = _ON_SCALE.get(kind, "Uniform")
    family = f"Log{family}" if base and kind in _ON_SCALE else family
    if kind.lower().endswith("uniform") and not row.text("objectivePriorParameters"):
        return family, bounds
    first, second = _arguments(row, "objectivePriorParameters", 2)
    if kind not in _ON_SCALE:
        return _LAWS_1[kind](first, second)
    if base is None:
        return family, (first, second)
    logs = (first * math.log(base), second * math.log(base))
    if family != "LogUniform":
        return family, logs
    largest = math.log(bounds[1]) if bounds[1] > 0 else 0.0  # so that nothing overflows
    return family, tuple(math.exp(min(end, largest)) for end in logs)


def _law_2(row: Row, bounds: tuple[float, float]) -> _Law:
    if not row.text("priorDistribution"):
        return "Uniform", bounds
    law = _LAWS_2[row.choice("priorDistribution", _LAWS_2, "")]
    return law(*_arguments(row, "priorParameters", law.__code__.co_argcount))


def _truncated(family: str, arguments: tuple[float, ...], low: float, high: float) -> _Law:
    if family in _FLAT:
        return family, (max(arguments[0], low), min(arguments[1], high))
    least = 0.0 if family in _ON_POSITIVES else -math.inf
    if low <= least and high == math.inf:
        return family, arguments
    return f"Truncated{family}", (*arguments, max(low, least), high)


def prior_of(name: str, row: Row, version: int) -> Prior | None:
    """None if its bounds leave it one value."""
    low, high = row.number("lowerBound"), row.number("upperBound")
    if low > high:
        raise row.error("lowerBound", "it is above the upper bound.")
    if low == high:
        return None
    family, arguments = _truncated(
        *(_law_1 if version == 1 else _law_2)(row, (low, high)), low, high
    )
    if fault := argument_fault(
        PRIORS[family], dict(zip(PRIORS[family].arguments, arguments, strict=True))
    ):
        column = "objectivePriorParameters" if version == 1 else "priorParameters"
        column = column if row.text(column) else "lowerBound"
        raise row.error(column, f"within its bounds, its prior is {family}, but {fault}.")
    return Prior(name, family, tuple(map(Number, arguments)))
