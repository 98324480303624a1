"""Interval arithmetic: bounds on an expression over a stretch of time, with the state held."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Protocol, runtime_checkable

import jax.numpy as jnp
import numpy as np

from .._arrays import Numeric
from .._language.expression import TIME, Call, Expression, Name, Number
from .._language.operations import apply, evaluate
from .._network.structure import Structure

Interval = tuple[Numeric, Numeric]

_SAMPLES = 7  # of an opaque function, along the diagonal of its arguments' bounds

_RISING = frozenset(
    [
        "exp",
        "expm1",
        "sinh",
        "tanh",
        "asinh",
        "atan",
        "erf",
        "floor",
        "ceil",
        "round",
        "sign",
        "min",
        "max",
        "+",
    ]
)
_DOMAINS = dict.fromkeys(("sqrt", "log", "log2", "log10"), (0, np.inf)) | {
    "log1p": (-1, np.inf), "acosh": (1, np.inf), "asin": (-1, 1), "acos": (-1, 1), "atanh": (-1, 1),
}  # fmt: skip


def _hull(values: Iterable[Numeric]) -> Interval:
    values = list(values)
    return functools.reduce(jnp.fmin, values), functools.reduce(jnp.fmax, values)


def _corners(operation: str, a: Interval, b: Interval) -> Interval:
    """The bounds of an operation that is monotone in each argument."""
    return _hull(apply(operation, jnp.asarray(x), y) for x in a for y in b)


def _holds_zero(a: Interval) -> Numeric:
    return (a[0] <= 0) & (a[1] >= 0)


def _either(condition: Numeric, yes: Interval, no: Interval) -> Interval:
    return jnp.where(condition, yes[0], no[0]), jnp.where(condition, yes[1], no[1])


def _truth(a: Interval) -> Interval:
    """Whether it is surely, and whether possibly, other than zero."""
    return 1.0 - _holds_zero(a), 1.0 - ((a[0] == 0) & (a[1] == 0))


def _magnitude(a: Interval) -> Interval:
    low, high = _hull(map(jnp.abs, a))
    return jnp.where(_holds_zero(a), 0.0, low), high


def _passes(a: Interval, point: float, period: float) -> Numeric:
    """Whether it holds `point` plus a whole number of periods."""
    return jnp.floor((a[1] - point) / period) >= jnp.ceil((a[0] - point) / period)


def _wave(name: str, crest: float) -> Callable[[Interval], Interval]:
    def bound(a: Interval) -> Interval:
        low, high = _hull(apply(name, end) for end in a)
        has_trough = _passes(a, crest + np.pi, 2 * np.pi)
        has_crest = _passes(a, crest, 2 * np.pi)
        return jnp.where(has_trough, -1.0, low), jnp.where(has_crest, 1.0, high)

    return bound


def _power(base: Interval, exponent: Interval) -> Interval:
    at_zero = jnp.clip(0.0, *base)
    return _hull((*_corners("^", base, exponent), *_corners("^", (at_zero, at_zero), exponent)))


def _divide(a: Interval, b: Interval) -> Interval:
    return _either(_holds_zero(b), (-np.inf, np.inf), _corners("/", a, b))


def _mod(a: Interval, period: Interval) -> Interval:
    first, last = map(jnp.floor, _divide(a, period))
    within = _corners("-", a, _corners("*", (first, first), period))
    return _either(first == last, within, _hull((0.0, *period)))


def _equal(a: Interval, b: Interval) -> Interval:
    low, high = _truth(_corners("-", a, b))
    return 1 - high, 1 - low


def _piecewise(*arguments: Interval) -> Interval:
    result = arguments[-1] if len(arguments) % 2 else (np.nan, np.nan)
    for value, condition in reversed(list(zip(arguments[::2], arguments[1::2], strict=False))):
        surely, possibly = _truth(condition)
        result = _either(surely > 0, value, _either(possibly > 0, _hull((*value, *result)), result))
    return result


def _chained(
    operation: str, prepare: Callable[[Interval], Interval] = lambda a: a
) -> Callable[..., Interval]:
    return lambda *terms: functools.reduce(
        functools.partial(_corners, operation), map(prepare, terms)
    )


_RULES: dict[str, Callable[..., Interval]] = {
    **{symbol: _chained(symbol) for symbol in ("-", "*", "<", "<=", ">", ">=")},
    "and": _chained("min", _truth),
    "or": _chained("max", _truth),
    "not": lambda a: _equal(a, (0.0, 0.0)),
    "==": _equal,
    "!=": lambda a, b: _truth(_corners("-", a, b)),
    "/": _divide,
    "^": _power,
    "neg": lambda a: (-a[1], -a[0]),
    "abs": _magnitude,
    "cosh": lambda a: _hull(map(jnp.cosh, _magnitude(a))),
    "sin": _wave("sin", np.pi / 2),
    "cos": _wave("cos", 0.0),
    "tan": lambda a: _either(
        _passes(a, np.pi / 2, np.pi), (-np.inf, np.inf), _hull(map(jnp.tan, a))
    ),
    "mod": _mod,
    "piecewise": _piecewise,
}


def _sampled(operation: str | Callable[..., Numeric], arguments: Sequence[Interval]) -> Interval:
    """No true bound exists for an opaque function, so callers check this one as they use it."""
    values = (
        apply(operation, *(low + share * (high - low) for low, high in arguments))
        for share in np.linspace(0, 1, _SAMPLES)
    )
    low, high = _hull(values)
    margin = (high - low) / 2
    return low - margin, high + margin


@runtime_checkable
class _SelfBounding(Protocol):
    """A function that knows its own range, as a table does."""

    def bounds(self, *arguments: Interval) -> Interval: ...


def _bound(node: Call, arguments: list[Interval]) -> Interval:
    if isinstance(node.operation, _SelfBounding):
        return node.operation.bounds(*arguments)
    name = node.operation if isinstance(node.operation, str) else ""
    if name in _RULES:
        return _RULES[name](*arguments)
    if name in _RISING:
        return apply(name, *(a[0] for a in arguments)), apply(name, *(a[1] for a in arguments))
    if name in _DOMAINS:
        ranges = [
            _hull(apply(name, jnp.clip(end, *_DOMAINS[name])) for end in a) for a in arguments
        ]
        return functools.reduce(_divide, ranges)  # a logarithm may have a base
    return _sampled(node.operation, arguments)


def bounds(
    structure: Structure,
    expressions: Iterable[Expression],
    scope: Mapping[str, Numeric],
    times: Interval,
) -> list[Interval]:
    """The least and greatest value that each expression can take for `t` within `times`."""
    known: dict[str, Interval] = {TIME: times}
    lets = {let.name: let.expression for let in structure.lets}

    def visit(node: Expression) -> Interval:
        if isinstance(node, Number) or TIME not in structure.inputs(node):
            value = evaluate(node, scope, structure.amounts)
            return value, value
        if isinstance(node, Name):
            if node.name not in known:
                known[node.name] = visit(lets[node.name])
            return known[node.name]
        return _bound(node, [visit(argument) for argument in node.arguments])

    return [visit(expression) for expression in expressions]
