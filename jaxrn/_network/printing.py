"""Statements as model text, which parses back to the same statements."""

import re
from collections.abc import Iterable, Mapping

import numpy as np

from .._arrays import Numeric, is_traced
from .._language.expression import COMPARISONS, ONE, Call, Expression, Name, Number, call
from .._language.families import PRIORS, Family, noise_families
from .._language.grammar import NAME
from .._language.statements import (
    EXACT,
    EXPERIMENT,
    NET,
    RULE,
    Channel,
    Event,
    Input,
    Let,
    Observation,
    Prior,
    Schedule,
    Steady,
)
from .structure import SIZE, START_TIME, Structure

_BINDING = {
    "or": 1,
    "and": 2,
    **dict.fromkeys(COMPARISONS, 3),
    "+": 4,
    "-": 4,
    "*": 5,
    "/": 5,
    "neg": 6,
    "^": 7,
}
ATOM = 8


def binding(node: Expression) -> int:
    if isinstance(node, Call):
        return _BINDING.get(str(node.operation), ATOM)
    return _BINDING["neg"] if isinstance(node, Number) and np.signbit(node.value) else ATOM


def needs_brackets(parent: Call, position: int) -> bool:
    outer, inner = binding(parent), binding(parent.arguments[position])
    leans_left = position == 0 and parent.operation not in ("^", "neg", *COMPARISONS)
    return outer != ATOM and (inner < outer or (inner == outer and not leans_left))


def operation_name(node: Call) -> str:
    operation = node.operation
    return (
        operation
        if isinstance(operation, str)
        else f"<{getattr(operation, '__name__', 'function')}>"
    )


def number_text(value: Numeric) -> str:
    if is_traced(value) or np.ndim(value):
        return f"<{'traced' if is_traced(value) else f'{np.size(value)} values'}>"
    return "(0 / 0)" if np.isnan(value) else repr(float(value)).removesuffix(".0")


def expression_text(node: Expression) -> str:
    if isinstance(node, Number):
        return number_text(node.value)
    if isinstance(node, Name):
        return node.name
    parts = [expression_text(argument) for argument in node.arguments]
    parts = [f"({part})" if needs_brackets(node, i) else part for i, part in enumerate(parts)]
    if binding(node) == ATOM:
        return f"{operation_name(node)}({', '.join(parts)})"
    if node.operation == "neg":
        return f"-{parts[0]}"
    return ("^" if node.operation == "^" else f" {node.operation} ").join(parts)


def _side_text(terms: Iterable[tuple[str, Expression]]) -> str:
    def term(species: str, coefficient: Expression) -> str:
        text = expression_text(coefficient)
        factor = text if re.fullmatch(r"[0-9.]+", text) else f"({text})"
        return species if coefficient == ONE else f"{factor} {species}"

    return " + ".join(term(*pair) for pair in terms) or "0"


def channel_text(channel: Channel) -> str:
    left = _side_text((species, Number(count)) for species, count in channel.reactants)
    law = expression_text(channel.law)
    if channel.kind == RULE:
        return f"{channel.products[0][0]}' = {law}"
    label, right = f"{channel.name}: " if channel.name else "", _side_text(channel.products)
    if channel.kind == NET:
        return f"{label}{left} <-> {right} @ net({law})"
    return f"{label}{left} -> {right} @ {law if channel.mass_action else f'rate({law})'}"


def _occasion_text(event: Event) -> str:
    if event.column is not None:
        return f"when given({event.column})"
    if event.schedule is None:
        return f"when {expression_text(event.condition)}"
    period, first, last = event.schedule
    unbounded = Schedule(period)
    words = [f"every {expression_text(period)}"]
    if first != unbounded.first:
        words.append(f"from {expression_text(first)}")
    if last != unbounded.last:
        words.append(f"until {expression_text(last)}")
    return " ".join(words)


def event_text(event: Event) -> str:
    words = [_occasion_text(event)]
    if event.delay is not None:
        words.append(f"after {expression_text(event.delay)}")
    if not event.persistent:
        words.append("if sustained")
    if event.priority is not None:
        words.append(f"priority {expression_text(event.priority)}")
    actions = ", ".join(f"{a.target} = {expression_text(a.marked)}" for a in event.assignments)
    return f"{' '.join(words)}: {actions}"


def let_text(let: Let) -> str:
    return f"let {let.name} = {expression_text(let.expression)}"


def steady_text(steady: Steady) -> str:
    settings = ", ".join(f"{name} = {expression_text(value)}" for name, value in steady.settings)
    since = "" if steady.since is None else f" from {expression_text(steady.since)}"
    return f"start steady{since} with {settings}" if settings else f"start steady{since}"


def input_text(statement: Input) -> str:
    return f"input {statement.name} linear" if statement.linear else f"input {statement.name}"


def _column_text(name: str) -> str:
    return name if re.fullmatch(NAME, name) else '"' + name.replace('"', '""') + '"'


def _distribution_text(statement: Prior | Observation, families: Mapping[str, Family]) -> str:
    arguments = []
    for keyword, expression in zip(
        families[statement.family].arguments, statement.expressions, strict=True
    ):
        is_bound = statement.family.startswith("Truncated") and keyword in ("low", "high")
        if not (is_bound and isinstance(expression, Number) and np.isinf(expression.value)):
            arguments.append(f"{keyword}=" * is_bound + expression_text(expression))
    return f"{statement.family}({', '.join(arguments)})"


def _prior_text(prior: Prior) -> str:
    if prior.distribution is not None:
        return f"# {prior.name} has a NumPyro prior, {prior.family}, that model text cannot name."
    subject = prior.name if prior.by is None else f"each {prior.name}"
    if prior.by is not None and prior.by != EXPERIMENT:
        subject += f" by {_column_text(prior.by)}"
    return f"{subject} ~ {_distribution_text(prior, PRIORS)}"


def observation_text(observation: Observation) -> str:
    column = _column_text(observation.name)
    if observation.family == EXACT:
        return f"observe {column} = {expression_text(observation.expressions[0])}"
    return f"observe {column} ~ {_distribution_text(observation, noise_families())}"


def inference_lines(structure: Structure) -> list[str]:
    return [*map(_prior_text, structure.priors), *map(observation_text, structure.observations)]


def model_text(structure: Structure, numbers: Mapping[str, Numeric]) -> str:
    values = {name: number_text(number) for name, number in numbers.items()}
    values |= {value.name: expression_text(value.expression) for value in structure.derived}
    with_priors = {prior.name for prior in structure.priors}
    unusual = [
        n
        for n, default in ((SIZE, "1"), (START_TIME, "0"))
        if values[n] != default or n in with_priors
    ]
    lines = [
        *(f"{name} = {values[name]}" for name in unusual),
        *map(let_text, structure.lets),
        *map(channel_text, structure.channels),
        *(f"{name} = {values[name]}" for name in (*structure.parameters, *structure.species)),
        *map(input_text, structure.table_inputs),
        *([] if structure.steady is None else [steady_text(structure.steady)]),
        *map(event_text, structure.events),
        *inference_lines(structure),
    ]
    return "\n".join(lines) + "\n"


def rate_expression(channel: Channel) -> Expression:
    """The whole macroscopic rate of a reaction."""
    if not channel.mass_action:
        return channel.law
    factors = [
        Name(s) if n == 1 else call("^", Name(s), Number(n)) for s, n in channel.reactants if n
    ]
    return call("*", *([] if channel.law == ONE and factors else [channel.law]), *factors)
