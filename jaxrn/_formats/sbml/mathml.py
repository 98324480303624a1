"""libSBML's syntax trees to expressions."""

import functools
import itertools
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..._errors import JaxrnError, UnsupportedError
from ..._language.expression import ONE, ZERO, Expression, Name, Number, call, is_larger, substitute
from .definitions import DEFINITIONS, PREFIX
from .documents import library

MAX_TERMS = 50_000
RATE_OF = "rateOf"  # stands in an expression until the model's rates are known
_DERIVATIVE = "wikipedia.org/wiki/derivative"  # in an annotation: rateOf before SBML had it
_LONG_CHAIN = 50  # a longer run of subtractions is read as one sum, which does not nest
_AVOGADRO = 6.02214179e23  # as SBML Level 3 fixes it
_TRIGONOMETRY = {
    "sin": "csc",
    "cos": "sec",
    "tan": "cot",
    "sinh": "csch",
    "cosh": "sech",
    "tanh": "coth",
}
# libSBML's node types, less "AST_", that are one of our operations as they stand.
SAME = {
    "DIVIDE": "/",
    "POWER": "^",
    "FUNCTION_POWER": "^",
    "LOGICAL_NOT": "not",
    "FUNCTION_LN": "log",
    "FUNCTION_CEILING": "ceil",
    **{f"FUNCTION_{n.upper()}": n for n in ("abs", "exp", "floor", "factorial", *_TRIGONOMETRY)},
    **{f"FUNCTION_ARC{name.upper()}": f"a{name}" for name in _TRIGONOMETRY},
}
RELATIONS = {"LT": "<", "LEQ": "<=", "GT": ">", "GEQ": ">=", "EQ": "==", "NEQ": "!="}


def _chained(symbol: str, *terms: Expression) -> Expression:
    return call("and", *[call(symbol, *pair) for pair in itertools.pairwise(terms)] or [ONE])


def _either_not_both(a: Expression, b: Expression) -> Expression:
    return call("and", call("or", a, b), call("not", call("and", a, b)))


def _quotient(a: Expression, b: Expression) -> Expression:
    return call("*", call("sign", call("/", a, b)), call("floor", call("abs", call("/", a, b))))


def _logical(symbol: str, empty: Expression, *terms: Expression) -> Expression:
    return call(symbol, *terms, *[empty] * (2 - len(terms)))


_BUILDERS: dict[str, Callable[..., Expression]] = {
    **{kind: functools.partial(call, operation) for kind, operation in SAME.items()},
    **{f"RELATIONAL_{kind}": functools.partial(_chained, s) for kind, s in RELATIONS.items()},
    **{
        f"FUNCTION_{r.upper()}": (lambda x, f=f: call("/", ONE, call(f, x)))
        for f, r in _TRIGONOMETRY.items()
    },
    **{
        f"FUNCTION_ARC{r.upper()}": (lambda x, f=f: call(f"a{f}", call("/", ONE, x)))
        for f, r in _TRIGONOMETRY.items()
    },
    "PLUS": lambda *terms: call("+", *terms or [ZERO]),
    "TIMES": lambda *terms: call("*", *terms or [ONE]),
    "MINUS": lambda *terms: call("neg" if len(terms) == 1 else "-", *terms),
    "LOGICAL_AND": functools.partial(_logical, "and", ONE),
    "LOGICAL_OR": functools.partial(_logical, "or", ZERO),
    "LOGICAL_XOR": lambda *terms: functools.reduce(_either_not_both, [*terms, ZERO]),
    "LOGICAL_IMPLIES": lambda a, b: call("or", call("not", a), b),
    "FUNCTION_MIN": lambda *terms: call("min", *terms) if len(terms) > 1 else terms[0],
    "FUNCTION_MAX": lambda *terms: call("max", *terms) if len(terms) > 1 else terms[0],
    "FUNCTION_PIECEWISE": lambda *terms: call("piecewise", *terms) if len(terms) > 1 else terms[0],
    "FUNCTION_LOG": lambda base, x: (
        call("log10", x) if base == Number(10.0) else call("log", x, base)
    ),
    "FUNCTION_ROOT": lambda n, x: (
        call("sqrt", x) if n == Number(2.0) else call("^", x, call("/", ONE, n))
    ),
    "FUNCTION_QUOTIENT": _quotient,
    "FUNCTION_REM": lambda a, b: call("-", a, call("*", b, _quotient(a, b))),
    "FUNCTION_RATE_OF": functools.partial(call, RATE_OF),
    "CONSTANT_E": lambda: Number(np.e),
    "CONSTANT_PI": lambda: Number(np.pi),
    "CONSTANT_TRUE": lambda: ONE,
    "CONSTANT_FALSE": lambda: ZERO,
    "NAME_AVOGADRO": lambda: Number(_AVOGADRO),
}


@functools.cache
def _kinds() -> dict[int, str]:
    kinds = (*_BUILDERS, "NAME", "NAME_TIME", "FUNCTION", "FUNCTION_DELAY")
    return {getattr(library(), f"AST_{kind}"): kind for kind in kinds}


def bounded(expression: Expression) -> Expression:
    if is_larger(expression, MAX_TERMS):
        raise JaxrnError(f"An expression expands past the limit of {MAX_TERMS:,} terms.")
    return expression


def _own_function(id: str, slots: list[str], body: Expression) -> str | None:
    """The function of model text that a definition spells out, if it is as we write it."""
    function = id.removeprefix(PREFIX).rstrip("_")
    if not id.startswith(PREFIX) or function not in DEFINITIONS:
        return None
    arguments, written = DEFINITIONS[function]
    if len(slots) != len(arguments):
        return None
    renamed = substitute(written, dict(zip(arguments, map(Name, slots), strict=True)))
    return function if body == renamed else None


def _is_link(node: Any) -> bool:
    return _kinds().get(node.getType()) in ("PLUS", "MINUS") and node.getNumChildren() == 2


class Translator:
    """Translates with the model's function definitions expanded in place."""

    def __init__(self, model: Any, time: Expression) -> None:
        self._definitions = {f.getId(): f for f in model.getListOfFunctionDefinitions()}
        self._time = time
        self._bodies: dict[str, Expression | None] = {}

    def _applied(self, name: str, arguments: list[Expression]) -> Expression:
        definition = self._definitions.get(name)
        if definition is None or definition.getBody() is None:
            raise JaxrnError(f"The function '{name}' is not defined.")
        annotation = definition.getAnnotationString().lower()
        if _DERIVATIVE in annotation and len(arguments) == 1:
            return call(RATE_OF, *arguments)
        if re.search(r"<(\w+:)?distribution\b", annotation):
            raise UnsupportedError(f"The function '{name}' is a random draw, which jaxrn lacks.")
        slots = {
            definition.getArgument(i).getName(): f"argument {i}"
            for i in range(definition.getNumArguments())
        }
        if name not in self._bodies:
            self._bodies[name] = None
            self._bodies[name] = self(definition.getBody(), {n: Name(s) for n, s in slots.items()})
        if (body := self._bodies[name]) is None or len(arguments) != len(slots):
            raise JaxrnError(
                f"The function '{name}' calls itself, or is given the wrong arguments."
            )
        if function := _own_function(name, list(slots.values()), body):
            return call(function, *arguments)
        return bounded(substitute(body, dict(zip(slots.values(), arguments, strict=True))))

    def _sum(self, node: Any, names: Mapping[str, Expression]) -> Expression:
        """libSBML nests a sum to the left, once for each term, so this does not recurse there."""
        chain = []
        while _is_link(node):
            chain.append((_kinds()[node.getType()], self._node(node.getChild(1), names)))
            node = node.getChild(0)
        total = self._node(node, names)
        is_long = sum(kind == "MINUS" for kind, _ in chain) > _LONG_CHAIN
        for kind, term in reversed(chain):
            if is_long and kind == "MINUS":
                total = call("+", total, call("neg", term))
            else:
                total = _BUILDERS[kind](total, term)
        return total

    def _node(self, node: Any, names: Mapping[str, Expression]) -> Expression:
        kind = _kinds().get(node.getType())
        if node.isNumber():
            # libSBML multiplies a mantissa by a power of ten, which can be off in the last digit.
            exact = node.getType() == library().AST_REAL_E and np.isfinite(node.getMantissa())
            return Number(
                float(
                    f"{node.getMantissa():.17f}e{node.getExponent()}" if exact else node.getValue()
                )
            )
        if kind == "NAME_TIME":
            return self._time
        if kind == "NAME":
            if node.getName() not in names:
                raise JaxrnError(f"The name '{node.getName()}' is used but not defined.")
            return names[node.getName()]
        if kind == "FUNCTION_DELAY":
            raise UnsupportedError(
                "It uses the MathML function 'delay', and jaxrn does not solve delay equations."
            )
        if kind is None:
            raise UnsupportedError(f"The MathML function '{node.getName()}' is not supported.")
        if _is_link(node):
            return self._sum(node, names)
        arguments = [self._node(node.getChild(i), names) for i in range(node.getNumChildren())]
        if kind == "FUNCTION":
            return self._applied(node.getName(), arguments)
        if not node.hasCorrectNumberArguments() and kind not in ("LOGICAL_AND", "LOGICAL_OR"):
            raise JaxrnError(
                f"The MathML '{node.getName() or kind.lower()}' has the wrong number of arguments."
            )
        return _BUILDERS[kind](*arguments)

    def __call__(self, math: Any, names: Mapping[str, Expression]) -> Expression:
        return bounded(self._node(math, names))
