"""The operators and functions of model text, on NumPy or JAX values. True is 1 and false is 0."""

import functools
import operator
from collections.abc import Callable, Collection, Mapping
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from .._arrays import Numeric, namespace
from .expression import Call, Expression, Name, Number

CONSTANTS = {"pi": np.pi, "inf": np.inf}
_MANY = 10**9


class Operation(NamedTuple):
    apply: Callable[..., Numeric]  # takes the array namespace first
    fewest: int = 1
    most: int = 1


def _truth(xp: ModuleType, condition: Numeric) -> Numeric:
    return xp.asarray(condition).astype(float)


@jax.custom_jvp
def _raised(base: Numeric, exponent: Numeric) -> Numeric:
    """A positive base's power.

    Hill exponents are mostly whole, and products are ten times faster.
    """

    def by_squaring() -> Numeric:
        factors = (jnp.where(exponent // bit % 2 == 1, base**bit, 1.0) for bit in (1, 2, 4, 8))
        return functools.reduce(operator.mul, factors)

    return jax.lax.cond(
        (exponent % 1 == 0) & (exponent >= 0) & (exponent < 16), by_squaring, lambda: base**exponent
    )


def _raised_jvp(
    primals: tuple[Numeric, Numeric], tangents: tuple[Numeric, Numeric]
) -> tuple[Numeric, Numeric]:
    (base, exponent), value = primals, _raised(*primals)
    slopes = (lambda: exponent * (value / base), lambda: value * jnp.log(base))
    return value, sum(
        slope() * t
        for slope, t in zip(slopes, tangents, strict=True)
        if not isinstance(t, SymbolicZero)
    )


_raised.defjvp(_raised_jvp, symbolic_zeros=True)


def _power(xp: ModuleType, base: Numeric, exponent: Numeric, below_zero: float = np.nan) -> Numeric:
    """A power whose derivatives are finite at a zero base, where species often start."""
    is_literal = not isinstance(exponent, jax.Array) and np.ndim(exponent) == 0
    if is_literal and abs(exponent) <= 64 and exponent == int(exponent):
        return base ** int(exponent)
    positive = xp.where(base == 0, 1.0, xp.abs(base))
    is_parameter = isinstance(exponent, jax.core.Tracer) and exponent.ndim == 0
    is_root = isinstance(exponent, float) and exponent == 0.5
    magnitude = (
        xp.sqrt(positive)
        if is_root
        else _raised(positive, exponent)
        if is_parameter
        else positive**exponent
    )
    parity = exponent % 2
    sign = xp.where(parity == 0, 1.0, xp.where(parity == 1, -1.0, below_zero))
    at_zero = xp.where(exponent > 0, 0.0, xp.where(exponent == 0, 1.0, np.inf))
    at_zero = xp.where(exponent == 1, base, at_zero)
    return xp.where(base == 0, at_zero, magnitude * xp.where(base < 0, sign, 1.0))


def _piecewise(xp: ModuleType, *arguments: Numeric) -> Numeric:
    """value, condition, value, condition, ..., otherwise: the first true condition wins."""
    result = arguments[-1] if len(arguments) % 2 else np.float64(np.nan)
    for value, condition in reversed(list(zip(arguments[::2], arguments[1::2], strict=False))):
        result = xp.where(condition != 0, value, result)
    return result


def _log(xp: ModuleType, value: Numeric, base: Numeric = None) -> Numeric:
    return xp.log(value) if base is None else xp.log(value) / xp.log(base)


def _special(name: str) -> Callable[..., Numeric]:
    def apply(xp: ModuleType, value: Numeric) -> Numeric:
        import jax.scipy.special
        import scipy.special

        return getattr(scipy.special if xp is np else jax.scipy.special, name)(value)

    return apply


def _factorial(xp: ModuleType, value: Numeric) -> Numeric:
    smooth = xp.exp(_special("gammaln")(xp, value + 1))
    return smooth + xp.where(value == xp.round(value), xp.round(smooth) - smooth, 0.0)


def _from_namespace(name: str, fewest: int = 1) -> Operation:
    return Operation(lambda xp, *values: getattr(xp, name)(*values), fewest, fewest)


def _folded(combine: Callable[..., Numeric], fewest: int = 2) -> Operation:
    return Operation(
        lambda xp, *v: functools.reduce(lambda a, b: combine(xp, a, b), v), fewest, _MANY
    )


def _comparison(compare: Callable[..., Numeric]) -> Operation:
    return Operation(lambda xp, a, b: _truth(xp, compare(a, b)), 2, 2)


OPERATORS: dict[str, Operation] = {
    "+": _folded(lambda xp, a, b: a + b),
    "*": _folded(lambda xp, a, b: a * b),
    "-": Operation(lambda xp, a, b: a - b, 2, 2),
    "/": Operation(lambda xp, a, b: a / b, 2, 2),
    "^": Operation(_power, 2, 2),
    "neg": Operation(lambda xp, a: -a),
    "before": Operation(lambda xp, a: a),  # the queue of events sees to when it is read
    "<": _comparison(operator.lt),
    "<=": _comparison(operator.le),
    ">": _comparison(operator.gt),
    ">=": _comparison(operator.ge),
    "==": _comparison(operator.eq),
    "!=": _comparison(operator.ne),
    "and": _folded(lambda xp, a, b: _truth(xp, (a != 0) & (b != 0))),
    "or": _folded(lambda xp, a, b: _truth(xp, (a != 0) | (b != 0))),
}
_TRIGONOMETRY = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
FUNCTIONS: dict[str, Operation] = {
    **{name: _from_namespace(name) for name in _TRIGONOMETRY},
    **{f"a{name}": _from_namespace(f"arc{name}") for name in _TRIGONOMETRY},
    **{n: _from_namespace(n) for n in ("exp", "expm1", "log1p", "log2", "log10", "abs")},
    **{n: _from_namespace(n) for n in ("floor", "ceil", "round", "sign")},
    "log": Operation(_log, 1, 2),
    "sqrt": Operation(lambda xp, value: _power(xp, value, 0.5)),
    "min": _folded(lambda xp, a, b: xp.minimum(a, b)),
    "max": _folded(lambda xp, a, b: xp.maximum(a, b)),
    "mod": _from_namespace("mod", 2),
    "atan2": _from_namespace("arctan2", 2),
    "erf": Operation(_special("erf")),
    "factorial": Operation(_factorial),
    "not": Operation(lambda xp, value: _truth(xp, value == 0)),
    "piecewise": Operation(_piecewise, 2, _MANY),
}
_OPERATIONS = OPERATORS | FUNCTIONS


def is_amount(expression: Expression, amounts: Collection[str]) -> bool:
    """Whether this adds, multiplies or scales species, so that only rounding makes it negative."""
    if isinstance(expression, Call):
        operands = expression.arguments
        signed = any(isinstance(a, Number) and a.value < 0 for a in operands)
        is_sum_or_product = expression.operation in ("+", "*", "/") and not signed
        return is_sum_or_product and any(is_amount(a, amounts) for a in operands)
    return isinstance(expression, Name) and expression.name in amounts


def apply(operation: str | Callable[..., Numeric], *values: Numeric) -> Numeric:
    if callable(operation):
        return operation(*values)
    return _OPERATIONS[operation].apply(namespace(*values), *values)


def evaluate(
    expression: Expression, scope: Mapping[str, Numeric], amounts: Collection[str] = ()
) -> Numeric:
    """The expression's value. A fractional power of `amounts` that dip below zero is zero."""

    def visit(node: Expression) -> Numeric:
        if isinstance(node, Number):
            return np.float64(node.value)
        if isinstance(node, Name):
            return scope[node.name]
        values = [visit(argument) for argument in node.arguments]
        if node.operation in ("^", "sqrt") and is_amount(node.arguments[0], amounts):
            exponent = values[1] if node.operation == "^" else 0.5
            return _power(namespace(*values), values[0], exponent, below_zero=0.0)
        return apply(node.operation, *values)

    with np.errstate(all="ignore"):
        return visit(expression)
