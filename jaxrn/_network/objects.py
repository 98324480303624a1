"""Statements from Python objects."""

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import TypeAlias

from jaxtyping import Array

from .._errors import JaxrnError
from .._language.expression import ONE, Call, Expression, Name, Number
from .._language.grammar import NAME
from .._language.syntax import channel, parse_expression

Formula: TypeAlias = float | str | Callable[..., Array]
Side: TypeAlias = str | Sequence[str] | Mapping[str, float | str] | None


def checked_name(name: object) -> str:
    if not isinstance(name, str) or not re.fullmatch(NAME, name):
        raise JaxrnError(
            f"{name!r} is not a name. Use letters, digits and _, starting with a letter."
        )
    return name


def as_expression(formula: Formula) -> Expression:
    if isinstance(formula, str):
        return parse_expression(formula)
    if isinstance(formula, Real):
        return Number(float(formula))
    if not callable(formula):
        raise JaxrnError(
            f"Expected a number, an expression in a string or a function; got {formula!r:.80}."
        )
    parameters = inspect.signature(formula).parameters.values()
    required = [p for p in parameters if p.default is p.empty]
    if any(p.kind not in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in required):
        raise JaxrnError(
            "A rate function must name each species and parameter as a plain argument."
        )
    return Call(formula, tuple(Name(p.name) for p in required))


def _terms(side: Side) -> list[tuple[str, Expression]]:
    if isinstance(side, Mapping):
        return [(checked_name(name), as_expression(count)) for name, count in side.items()]
    return [(checked_name(name), ONE) for name in ([side] if isinstance(side, str) else side or ())]


class Reaction:
    """One reaction, for building a `Network` in Python.

    Each side is a name, a sequence of names, a mapping from name to coefficient, or None.
    Give `constant` for mass action or `rate` for the whole law. Either is a number, an
    expression in a string, or a JAX function of scalars whose argument names are species,
    parameters, `let` quantities or `t`.
    """

    def __init__(
        self,
        reactants: Side,
        products: Side,
        constant: Formula | None = None,
        *,
        rate: Formula | None = None,
        name: str | None = None,
    ) -> None:
        if constant is not None and rate is None:
            law = as_expression(constant)
        elif rate is not None and constant is None:
            law = Call("rate", (as_expression(rate),))
        else:
            raise JaxrnError(
                "Give a Reaction either a mass-action constant or rate=, the whole law."
            )
        self._channel = channel(
            name and checked_name(name), _terms(reactants), _terms(products), law
        )
