"""PEtab's mathematics as our expression trees. Names are still PEtab's ids.

Its grammar is not that of model text: && and || bind alike, and comparisons do not chain.
"""

import functools
import math
from collections.abc import Callable

from lark import Lark, Token, Transformer, UnexpectedInput, v_args

from ..._errors import JaxrnError, suggestion
from ..._language.expression import (
    ONE,
    ZERO,
    Call,
    Expression,
    Name,
    Number,
    call,
    depth,
    names_in,
    walk,
)
from ..._language.operations import evaluate
from ..._language.syntax import MAX_DEPTH, MAX_STATEMENT_LENGTH
from .files import Row

_GRAMMAR = r"""
?logic: comparison | logic LOGIC comparison -> binary
?comparison: sum | comparison COMPARISON sum -> binary
?sum: product | sum SIGN product -> binary
?product: unary | product FACTOR unary -> binary
?unary: power | SIGN unary -> signed | "!" unary -> denied
?power: atom | atom POWER unary -> binary
?atom: NUMBER -> number
     | NAME -> name
     | NAME "(" logic ("," logic)* ")" -> function
     | "(" logic ")"

LOGIC: "&&" | "||"
COMPARISON: "<=" | ">=" | "==" | "!=" | "<" | ">"
SIGN: "+" | "-"
POWER.2: "^" | "**"
FACTOR: "*" | "/"
NAME: /[A-Za-z_][A-Za-z0-9_]*/
NUMBER: /([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?/
%ignore /\s+/
"""
_SPELLINGS = {"&&": "and", "||": "or", "**": "^"}
_LITERALS = {"true": ONE, "false": ZERO, "inf": Number(math.inf)}
_RECIPROCALS = {
    **{"sec": "cos", "csc": "sin", "cot": "tan"},
    **{"sech": "cosh", "csch": "sinh", "coth": "tanh"},
}
_Build = Callable[..., Expression]


def _named(name: str) -> _Build:
    return functools.partial(call, name)


def _reciprocal(name: str) -> _Build:
    return lambda x: call("/", ONE, call(name, x))


def _of_reciprocal(name: str) -> _Build:
    return lambda x: call(name, call("/", ONE, x))


_UNARY: dict[str, _Build] = {
    **{name: _named(name) for name in ("exp", "sqrt", "log2", "log10", "abs", "sign", "log")},
    **{name: _named(name) for name in _RECIPROCALS.values()},
    **{f"arc{name}": _named(f"a{name}") for name in _RECIPROCALS.values()},
    **{name: _reciprocal(base) for name, base in _RECIPROCALS.items()},
    **{f"arc{name}": _of_reciprocal(f"a{base}") for name, base in _RECIPROCALS.items()},
    "ln": _named("log"),
}
_BINARY = {"pow": _named("^"), "log": _named("log"), "min": _named("min"), "max": _named("max")}


@v_args(inline=True)
class _Trees(Transformer[Token, Expression]):
    def number(self, token: Token) -> Expression:
        if math.isinf(float(token)):
            raise JaxrnError(f"{token:.40} is too large for float64.")
        return Number(float(token))

    def name(self, token: Token) -> Expression:
        return _LITERALS.get(str(token), Name(str(token)))

    def binary(self, left: Expression, symbol: Token, right: Expression) -> Expression:
        return call(_SPELLINGS.get(symbol, str(symbol)), left, right)

    def signed(self, sign: Token, operand: Expression) -> Expression:
        return call("neg", operand) if sign == "-" else operand

    def denied(self, operand: Expression) -> Expression:
        return call("not", operand)

    def function(self, token: Token, *arguments: Expression) -> Expression:
        known = [*_UNARY, *_BINARY, "piecewise"]
        if token not in known:
            raise JaxrnError(f"PEtab has no function '{token:.60}'. {suggestion(token, known)}")
        if token == "piecewise" and len(arguments) % 2:
            return call("piecewise", *arguments) if len(arguments) > 1 else arguments[0]
        functions = {1: _UNARY, 2: _BINARY}.get(len(arguments), {})
        if token not in functions:
            raise JaxrnError(f"{token} does not take {len(arguments)} argument(s).")
        return functions[token](*arguments)


@functools.cache
def _parser() -> Lark:
    return Lark(_GRAMMAR, parser="lalr", start="logic", transformer=_Trees())


def _overflows(node: Expression) -> bool:
    """The library's checks would work out a tower such as 9^9^9^9 in full, and never end."""
    if not isinstance(node, Call) or node.operation not in ("^", "exp", "sinh", "cosh"):
        return False
    return not names_in(node) and bool(abs(evaluate(node, {})) == math.inf)


@functools.lru_cache(maxsize=4096)
def parse_formula(text: str) -> Expression:
    if len(text) > MAX_STATEMENT_LENGTH:
        raise JaxrnError(f"it is over the limit of {MAX_STATEMENT_LENGTH:,} characters.")
    try:
        tree: Expression = _parser().parse(text)  # type: ignore[assignment]
    except UnexpectedInput as fault:
        raise JaxrnError(
            f"{text!r:.80} is not a PEtab formula: see its character {fault.column}."
        ) from None
    if depth(tree) > MAX_DEPTH // 2:
        raise JaxrnError(
            f"it nests over {MAX_DEPTH // 2} deep. Make parts of it rules of the model."
        )
    if any(map(_overflows, walk(tree))):
        raise JaxrnError("a power in it is too large for float64.")
    return tree


def formula(row: Row, column: str, text: str | None = None) -> Expression:
    """The cell's formula, or that of one part of the cell."""
    text = row.required(column) if text is None else text
    try:
        return parse_formula(text)
    except JaxrnError as fault:
        raise row.error(column, str(fault)) from None
