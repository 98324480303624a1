"""Model text to statements. The text is data: nothing here evaluates it as code."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from lark import Token, UnexpectedInput, UnexpectedToken

from .._errors import JaxrnError, listing, suggestion
from .expression import ZERO, Call, Expression, Name, Number, call, depth, names_in, walk
from .families import PRIORS, Family, noise_families
from .grammar import MARKERS, NAME, QUOTED, Distribution, GrammarFault, Options, parser
from .operations import evaluate
from .statements import (
    AT_TRIGGER,
    EXACT,
    EXPERIMENT,
    NET,
    Assignment,
    Channel,
    Event,
    Input,
    Let,
    Observation,
    Place,
    Prior,
    Schedule,
    Statement,
    Steady,
    Value,
    rule,
)

Side = list[tuple[str, Expression]]

MAX_TEXT_LENGTH = 5_000_000
MAX_STATEMENT_LENGTH = 100_000
MAX_DEPTH = 150

# What word processors, PDFs and web pages put in place of plain characters.
_PASTED = str.maketrans(
    dict.fromkeys("→⟶➔➝➞", "->")
    | dict.fromkeys("↔⇌⇄⇆⇋⟷", "<->")
    | dict.fromkeys("−–—‐‑", "-")
    | dict.fromkeys("×·⋅∗", "*")
    | dict.fromkeys("\ufeff\u200b\u2060\u00ad\x1a", "")
    | dict.fromkeys("′’", "'")
    | {"÷": "/", "≤": "<=", "≥": ">=", "≠": "!=", "∼": "~", "⌀": "∅", "²": "^2", "³": "^3"}
)
_PIECE = re.compile(rf"(?:{QUOTED}|[^;#])+|#.*")
_KINDS = {
    "let": rf"let\s+{NAME}\s*=",
    "observation": rf"observe\s+(?:{NAME}|{QUOTED})\s*[~=]",
    "event": r"when\b(?!\s*(?:[:=~+]|<?->)).*:",
    "schedule": r"every\b(?!\s*(?:[:=~+']|<?->))[^@]*:",
    "input": rf"input\s+(?P<name>{NAME})(?P<linear>\s+linear)?$",
    "steady": r"start\s+steady(?:$|\s+(?:with|from)\b[^@]*$)",
    "each": rf"each\s+{NAME}[^=@]*~",
    "rule": rf"{NAME}\s*'",
    "reaction": r".*(?:->|@)",
    "prior": r"[^=]*~",
    "value": r".*=",
}
_FORMS = {
    "reaction": "A reaction reads 'A + B -> C @ k', or 'A <-> B @ kf, kr'.",
    "value": "A value reads 'k = 0.5', with a decimal point; split several by ';'.",
    "let": "A derived quantity reads 'let h = A / (1 + A)'.",
    "prior": "A prior reads 'k ~ LogNormal(0, 1)'.",
    "observation": "An observation reads 'observe y ~ Normal(A, sigma)' or 'observe y = A'.",
    "event": (
        "An event reads 'when t >= 25: A = 50, B = 0', or in full "
        "'when A > 1 after 2 if sustained priority 1: B = before(A)'."
    ),
    "rule": "A rate rule reads x' = -k * x.",
    "schedule": "A schedule reads 'every 12 from 24 until 72: Gut = Gut + 320'.",
    "steady": "A steady start reads 'start steady', or 'start steady with dose = 0, k = 1'.",
    "each": "A random effect reads 'each ka ~ LogNormal(mu, omega)', or 'each ka by site ~ ...'.",
    "lone": "An expression reads like 'k * A / (K + A)'.",
}


def parse_statements(text: str, source: str = "<text>") -> list[Statement]:
    if not isinstance(text, str):
        raise JaxrnError(
            f"Model text must be a string, not {type(text).__name__}. For a file, use load."
        )
    if len(text) > MAX_TEXT_LENGTH:
        raise JaxrnError(
            f"{source} is over the limit of {MAX_TEXT_LENGTH:,} characters of model text."
        )
    return [statement for piece in _pieces(text, source) for statement in _statements(*piece)]


def parse_expression(text: str) -> Expression:
    text = _plain(text)
    return _checked(_parts(text, "lone", Place("<expression>", 1, 1, text))[0], None)


def _plain(line: str) -> str:
    parts = re.split(f"({QUOTED})", line.replace("“", '"').replace("”", '"'))
    return "".join(part if i % 2 else part.translate(_PASTED) for i, part in enumerate(parts))


def _pieces(text: str, source: str) -> Iterator[tuple[str, Place]]:
    for number, line in enumerate(re.split(r"\r\n|[\r\n\x85\u2028\u2029]", text), start=1):
        if len(line) > MAX_STATEMENT_LENGTH:
            limit = f"This line is over the limit of {MAX_STATEMENT_LENGTH:,} characters."
            raise Place(source, number, 1, line).error(limit)
        line = _plain(line)
        for match in _PIECE.finditer(line):
            if (piece := match[0].strip()) and not piece.startswith("#"):
                yield piece, Place(source, number, match.start() + match[0].index(piece) + 1, line)


def _parts(text: str, kind: str, place: Place) -> list[Any]:
    try:
        return list(parser().parse(text, start=kind).children)
    except GrammarFault as fault:
        raise place.error(str(fault), fault.offset) from None
    except UnexpectedInput as fault:
        offset = fault.pos_in_stream or 0
        if isinstance(fault, UnexpectedToken) and fault.token.type == "$END":
            offset, cause = len(text), "The statement ends too soon."
        else:
            found = fault.token if isinstance(fault, UnexpectedToken) else text[offset]
            cause = f"Unexpected {str(found)!r:.40}."
        if text.count("(") != text.count(")"):
            cause += " The brackets do not pair up."
        elif re.search(r"[\w)]\s*$", text[:offset]) and re.match(r"[\w(]", text[offset:]):
            cause += " Is an operator such as * or + missing?"
        raise place.error(f"{cause} {_FORMS[kind]}", offset) from None


def _checked(expression: Expression, place: Place | None, allowed: str = "") -> Expression:
    error = place.error if place else JaxrnError
    if depth(expression) > MAX_DEPTH:
        raise error(f"This expression nests over {MAX_DEPTH} deep. Name parts of it with 'let'.")
    for node in walk(expression):
        if isinstance(node, Call) and node.operation in MARKERS and node.operation != allowed:
            raise error(f"{node.operation}(...) must enclose {MARKERS[str(node.operation)]}.")
    return expression


def _unmarked(marker: str, expression: Expression) -> tuple[Expression, bool]:
    if isinstance(expression, Call) and expression.operation == marker:
        return expression.arguments[0], True
    return expression, False


def _unquoted(token: Token) -> str:
    return token[1:-1].replace('""', '"') if token.type == "QUOTED" else str(token)


def _with_actions(event: Event, place: Place, options: Options, *parts: Any) -> Event:
    """`parts` are names and values in turn."""
    if options.is_sustained and (event.schedule is not None or event.column is not None):
        raise place.error("'if sustained' needs a condition, as in 'when A > 1 after 2'.")
    assignments = tuple(
        Assignment.of(str(target), _checked(value, place, allowed=AT_TRIGGER))
        for target, value in zip(parts[::2], parts[1::2], strict=True)
    )
    return replace(
        event,
        assignments=assignments,
        delay=None if options.delay is None else _checked(options.delay, place),
        priority=None if options.priority is None else _checked(options.priority, place),
        persistent=not options.is_sustained,
        place=place,
    )


def _event(place: Place, condition: Expression, *rest: Any) -> Event:
    column, is_given = _unmarked("given", condition)
    if is_given and isinstance(column, Name):
        return _with_actions(Event(ZERO, (), column=column.name), place, *rest)
    return _with_actions(Event(_checked(condition, place), ()), place, *rest)


def _scheduled(
    place: Place, period: Expression, first: Expression | None, last: Expression | None, *rest: Any
) -> Event:
    unbounded = Schedule(period)
    times = (period, first or unbounded.first, last or unbounded.last)
    schedule = Schedule(*(_checked(time, place) for time in times))
    return _with_actions(Event(schedule.condition, (), schedule), place, *rest)


def _steady(place: Place, since: Expression | None, *parts: Any) -> Steady:
    pairs = zip(parts[::2], parts[1::2], strict=True)
    settings = tuple((str(name), _checked(value, place)) for name, value in pairs)
    return Steady(settings, None if since is None else _checked(since, place), place=place)


def _statements(text: str, place: Place) -> list[Statement]:
    kind = next((kind for kind, pattern in _KINDS.items() if re.match(pattern, text)), None)
    if kind is None:
        raise place.error(
            "This is not a statement. Write a reaction 'A -> B @ k', a value 'k = 1', a prior "
            "'k ~ LogNormal(0, 1)', or a line that begins with let, when, every, observe, input, "
            "each or 'start steady'. A comment begins with #."
        )
    if found := re.match(_KINDS["input"], text):
        return [Input(found["name"], bool(found["linear"]), place=place)]
    parts = _parts(text, kind, place)
    if kind == "event":
        return [_event(place, *parts)]
    if kind == "schedule":
        return [_scheduled(place, *parts)]
    if kind == "steady":
        return [_steady(place, *parts)]
    if kind == "each":
        token, column, right = parts
        by = EXPERIMENT if column is None else _unquoted(column)
        return [Prior(str(token), *_bound(right, PRIORS, place), by=by, place=place)]
    if kind == "reaction":
        return _reaction(place, *parts)
    token, right = parts
    name = _unquoted(token)
    if kind == "prior":
        return [Prior(name, *_bound(right, PRIORS, place), place=place)]
    if isinstance(right, Distribution):
        return [Observation(name, *_bound(right, noise_families(), place), place=place)]
    expression = _checked(right, place)
    if kind == "rule":
        return [rule(name, expression, place)]
    if kind == "observation":
        return [Observation(name, EXACT, (expression,), place=place)]
    return [(Let if kind == "let" else Value)(name, expression, place=place)]


def _reaction(
    place: Place, label: Token | None, left: Side, arrow: Token, right: Side, *laws: Any
) -> list[Statement]:
    name = str(label) if label else None
    forward, backward = laws
    law, is_net = _unmarked("net", forward)
    if is_net and arrow == "<->" and backward is None:
        return [replace(channel(name, left, right, call("rate", law), place), kind=NET)]
    if (arrow == "<->") != (backward is not None):
        raise place.error(
            "'->' takes one rate and '<->' takes two, as in 'A <-> B @ kf, kr'. "
            "Numbers use a decimal point.",
            arrow.start_pos or 0,
        )
    channels: list[Statement] = [channel(name, left, right, forward, place)]
    if backward is not None:
        channels.append(channel(name and f"{name}_reverse", right, left, backward, place))
    return channels


def _collected(
    terms: Iterable[tuple[str, Expression]], place: Place | None
) -> dict[str, Expression]:
    """One coefficient per species, as a number where it can be."""
    totals: dict[str, Expression] = {}
    for species, coefficient in terms:
        total = call("+", totals[species], coefficient) if species in totals else coefficient
        _checked(total, place)
        totals[species] = total if names_in(total) else Number(float(evaluate(total, {})))
    return totals


def channel(
    name: str | None,
    left: Iterable[tuple[str, Expression]],
    right: Iterable[tuple[str, Expression]],
    law: Expression,
    place: Place | None = None,
) -> Channel:
    """A checked reaction. A law of the form `rate(f)` is the whole rate."""
    law, is_whole = _unmarked("rate", law)
    mass_action = not is_whole
    products = _collected(right, place)
    result = Channel(
        name, (), tuple(products.items()), _checked(law, place), mass_action, place=place
    )
    reactants = {}
    for species, count in _collected(left, place).items():
        if not isinstance(count, Number):
            fix = "Only a product's may be an expression. Is a + missing?"
            raise result.error(
                f"The coefficient of the reactant {species} must be a number. {fix}", species
            )
        if not 0 <= count.value < np.inf or (
            mass_action and (count.value % 1 or count.value > 1000)
        ):
            fix = "For another order, write the whole law as rate(...)."
            raise result.error(
                f"Mass action needs a whole number of {species}, from 0 to 1000. {fix}", species
            )
        reactants[species] = count.value
    for species, count in products.items():
        if isinstance(count, Number) and not 0 <= count.value < np.inf:
            raise result.error(
                f"The coefficient of {species} must be finite and not negative.", species
            )
    if not reactants and not products:
        raise result.error("This reaction has no species on either side.")
    return replace(result, reactants=tuple(reactants.items()))


def _bound(
    distribution: Distribution, families: dict[str, Family], place: Place
) -> tuple[str, tuple[Expression, ...]]:
    """The family's name and all its arguments in order, with defaults filled in."""
    family, offset = str(distribution.family), distribution.family.start_pos or 0
    if family not in families:
        raise place.error(
            f"'{family}' is not a distribution allowed here. {suggestion(family, families)}", offset
        )
    defaults = families[family].arguments
    signature = f"It takes ({listing(defaults)})."
    given: dict[str, Expression] = {}
    for position, argument in enumerate(distribution.arguments):
        if isinstance(argument, tuple):
            keyword, argument = str(argument[0]), argument[1]
        elif position < len(defaults):
            keyword = list(defaults)[position]
        else:
            raise place.error(f"{family} has too many arguments. {signature}", offset)
        if keyword not in defaults or keyword in given:
            raise place.error(
                f"{family} got an unknown or repeated argument '{keyword}'. {signature}", offset
            )
        given[keyword] = _checked(argument, place)
    for keyword, default in defaults.items():
        if keyword not in given:
            if default is None:
                raise place.error(f"{family} lacks its argument '{keyword}'. {signature}", offset)
            given[keyword] = Number(default)
    return family, tuple(given[keyword] for keyword in defaults)
