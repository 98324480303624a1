"""The grammar of one statement of model text, and the expression trees it yields."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from lark import Lark, Token, Transformer, v_args

from .._errors import suggestion
from .expression import COMPARISONS, ONE, ZERO, Expression, Name, Number, call
from .operations import FUNCTIONS
from .statements import fired_name

# Combining marks belong to identifiers but not to \w.
_WORD = r"[^\W\d][\w\u0300-\u036f\u0900-\u0dff\u0e31-\u0e4e\u20d0-\u20dc]*"
NAME = rf"(?:{_WORD}|\[{_WORD}\])"
# Each encloses a whole law or a whole assigned value, and says how it is meant.
MARKERS = {
    "rate": "a reaction's whole law, as in '@ rate(2 * k * A)'",
    "net": "the one law of a reversible reaction, as in 'A <-> B @ net(k * (A - B))'",
    "before": "a value that an event assigns, or a part of one, as in 'when t >= 1: A = before(B)'",
    "given": "a column's name, as a whole condition: 'when given(amt): Gut = Gut + amt'",
}
QUOTED = r'"(?:[^"]|"")+"'

_GRAMMAR = rf"""
reaction: [NAME ":"] side ARROW side "@" law ["," law]
value: NAME "=" expression
let: "let" NAME "=" expression
prior: NAME "~" distribution
observation: "observe" (NAME | QUOTED) ("~" distribution | "=" expression)
each: "each" NAME ["by" (NAME | QUOTED)] "~" distribution
event: "when" expression options ":" _settings
schedule: "every" expression ["from" expression] ["until" expression] options ":" _settings
steady: "start" "steady" ["from" expression] ("with" _settings)?
rule: NAME "'" "=" expression
lone: expression

_settings: NAME "=" expression ("," NAME "=" expression)*
options: ["after" expression] [sustained] ["priority" expression]
sustained: "if" "sustained"
?law: expression
side: [term ("+" term)*]
term: NAME                            -> single
    | COUNT "*"? NAME                 -> counted
    | NAME "*"? NAME                  -> scaled_by_name
    | "(" expression ")" "*"? NAME    -> scaled
    | (COUNT | EMPTY)                 -> nothing
distribution: NAME "(" [argument ("," argument)*] ")"
?argument: expression | NAME "=" expression -> keyword

?expression: conjunction | expression ("or" | "||") conjunction -> either
?conjunction: comparison | conjunction ("and" | "&&") comparison -> both
?comparison: sum | sum (COMPARISON sum)+ -> compare
?sum: product | sum "+" product -> add | sum "-" product -> subtract
?product: unary | product "*" unary -> multiply | product "/" unary -> divide
?unary: power | "-" unary -> negate | "+" unary | "!" unary -> deny
?power: atom | atom ("^" | "**") unary -> raise_to
?atom: NUMBER -> number
     | NAME -> name
     | NAME "(" expression ("," expression)* ")" -> function
     | "(" expression ")"

NAME: /{NAME}/
QUOTED: /{QUOTED}/
NUMBER: /([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?/
COUNT: /[0-9]+\.?[0-9]*|\.[0-9]+/
EMPTY: "∅"
ARROW: "<->" | "->"
COMPARISON: {" | ".join(f'"{symbol}"' for symbol in COMPARISONS)}
%ignore /\s+/
"""


class GrammarFault(Exception):
    """A fault found while building a tree, at an offset in the statement."""

    def __init__(self, message: str, token: Token) -> None:
        super().__init__(message)
        self.offset = token.start_pos or 0


class Distribution(NamedTuple):
    family: Token
    arguments: list[Expression | tuple[Token, Expression]]


class Options(NamedTuple):
    """What may stand between an event's condition and its colon."""

    delay: Expression | None
    is_sustained: bool
    priority: Expression | None


# Other spellings, each rewritten in terms of the operations proper.
_ALIASES: dict[str, tuple[int, Callable[..., Expression]]] = {
    "ln": (1, lambda x: call("log", x)),
    "pow": (2, lambda x, y: call("^", x, y)),
    "step": (1, lambda x: call(">=", x, ZERO)),
    "heaviside": (1, lambda x: call(">=", x, ZERO)),
    "where": (3, lambda condition, yes, no: call("piecewise", yes, condition, no)),
    **{marker: (1, functools.partial(call, marker)) for marker in MARKERS},
}


def _operator(symbol: str) -> Callable[..., Expression]:
    return lambda _, *operands: call(symbol, *operands)


@v_args(inline=True)
class _Trees(Transformer[Token, Any]):
    add, subtract, multiply, divide = map(_operator, "+-*/")
    either, both, negate, deny, raise_to = map(_operator, ("or", "and", "neg", "not", "^"))

    def number(self, token: Token) -> Expression:
        if float(token) == float("inf"):
            raise GrammarFault("This number is too large for float64.", token)
        return Number(float(token))

    def name(self, token: Token) -> Expression:
        return Name(str(token))

    def compare(self, *parts: Any) -> Expression:
        links = zip(parts[1::2], parts[::2], parts[2::2], strict=False)
        return call("and", *(call(str(symbol), left, right) for symbol, left, right in links))

    def function(self, token: Token, *arguments: Expression) -> Expression:
        if token == "fired":
            if len(arguments) != 1 or not isinstance(arguments[0], Name):
                raise GrammarFault("fired takes a reaction's name: fired(infection).", token)
            return Name(fired_name(arguments[0].name))
        if token in _ALIASES:
            fewest, build = _ALIASES[token]
            most = fewest
        elif token in FUNCTIONS:
            _, fewest, most = FUNCTIONS[token]
            build = functools.partial(call, str(token))
        else:
            hint = suggestion(token, [*FUNCTIONS, *_ALIASES, "fired"])
            raise GrammarFault(f"Unknown function '{token}'. {hint} To multiply, write *.", token)
        if not fewest <= len(arguments) <= most:
            wanted = fewest if fewest == most else f"{fewest} or {'more' if most > 9 else most}"
            raise GrammarFault(f"{token} takes {wanted} argument(s), not {len(arguments)}.", token)
        return build(*arguments)

    def single(self, species: Token) -> tuple[str, Expression] | None:
        return str(species), ONE

    def counted(self, count: Token, species: Token) -> tuple[str, Expression]:
        return str(species), self.number(count)

    def scaled_by_name(self, factor: Token, species: Token) -> tuple[str, Expression]:
        return str(species), Name(str(factor))

    def scaled(self, factor: Expression, species: Token) -> tuple[str, Expression]:
        return str(species), factor

    def nothing(self, token: Token) -> None:
        if token != "∅" and float(token) != 0:
            raise GrammarFault(f"A species must follow {token}. For nothing, write 0.", token)

    def side(self, *terms: tuple[str, Expression] | None) -> list[tuple[str, Expression]]:
        return [term for term in terms if term is not None]

    def options(
        self, delay: Expression | None, sustained: object, priority: Expression | None
    ) -> Options:
        return Options(delay, sustained is not None, priority)

    def keyword(self, token: Token, value: Expression) -> tuple[Token, Expression]:
        return token, value

    def distribution(
        self, family: Token, *arguments: Expression | tuple[Token, Expression] | None
    ) -> Distribution:
        return Distribution(family, [argument for argument in arguments if argument is not None])


@functools.cache
def parser() -> Lark:
    starts = ["reaction", "value", "let", "prior", "observation", "event", "rule", "lone"]
    starts += ["each", "schedule", "steady"]
    return Lark(_GRAMMAR, parser="lalr", start=starts, transformer=_Trees())
