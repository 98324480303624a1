"""Expression trees: hashable, so they can be a network's static structure."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TypeAlias

from jaxtyping import Array

TIME = "t"
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Name:
    name: str


@dataclass(frozen=True)
class Call:
    """An operator or function by name, or a user's JAX function. `+` and `*` take many terms."""

    operation: str | Callable[..., Array]
    arguments: tuple[Expression, ...]


Expression: TypeAlias = Number | Name | Call
ZERO, ONE = Number(0.0), Number(1.0)


def call(operation: str, *arguments: Expression) -> Expression:
    """Build a call in normal form: long sums stay shallow, and a negated number is a number."""
    first = arguments[0]
    if operation == "neg" and isinstance(first, Number):
        return Number(-first.value)
    if operation in ("+", "*", "and", "or"):
        if len(arguments) == 1:
            return first
        if isinstance(first, Call) and first.operation == operation:
            return Call(operation, first.arguments + arguments[1:])
    return Call(operation, arguments)


def walk(*expressions: Expression) -> Iterator[Expression]:
    pending = list(reversed(expressions))
    while pending:
        node = pending.pop()
        yield node
        if isinstance(node, Call):
            pending.extend(reversed(node.arguments))


def names_in(*expressions: Expression) -> tuple[str, ...]:
    return tuple(dict.fromkeys(n.name for n in walk(*expressions) if isinstance(n, Name)))


def depth(expression: Expression) -> int:
    level, count = [expression], 0
    while level:
        level = [child for n in level if isinstance(n, Call) for child in n.arguments]
        count += 1
    return count


def rewrite(expression: Expression, rule: Callable[[Expression], Expression | None]) -> Expression:
    """Replace each outermost node for which `rule` returns an expression."""
    if (replacement := rule(expression)) is not None:
        return replacement
    if isinstance(expression, Call):
        return Call(expression.operation, tuple([rewrite(a, rule) for a in expression.arguments]))
    return expression


def substitute(expression: Expression, replacements: Mapping[str, Expression]) -> Expression:
    return rewrite(expression, lambda n: replacements.get(n.name) if isinstance(n, Name) else None)


def is_larger(expression: Expression, nodes: int) -> bool:
    """Stops counting at the limit, since shared parts can make a small tree vast."""
    return next(itertools.islice(walk(expression), nodes, None), None) is not None
