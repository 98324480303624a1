"""Which events are timed and which must be watched for, from a network's structure alone."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from .._errors import JaxrnError, UnsupportedError
from .._language.expression import (
    COMPARISONS,
    TIME,
    ZERO,
    Call,
    Expression,
    Name,
    Number,
    is_larger,
    names_in,
    rewrite,
    substitute,
    walk,
)
from .._language.statements import Event, are_queued, is_at_trigger
from .._network.printing import expression_text
from .._network.structure import Structure
from .shapes import Leaf, Shape, shapes
from .timing import STAIRS, degree

_LARGEST_CONDITION = 10_000
_STEPPED = ("floor", "ceil", "round", "sign", "piecewise")


class Triggers(NamedTuple):
    """A comparison is timed if it has a `degree` and reads no state but counters.

    A counter is a parameter that only timed events set, from the time and from counters.
    """

    conditions: list[Shape]  # with "watched k" in place of each comparison that is not timed
    actions: list[Shape]  # the values assigned, for events whose `early` flags agree
    watched: tuple[Call, ...]  # as written
    thresholds: tuple[Call, ...]  # the same, with "part k" in place of each of `parts`
    parts: tuple[Expression, ...]  # what is timed and has breaks within a watched comparison
    foreseen: frozenset[str]  # the parts of the state that no noise can reach
    table: tuple[Leaf, ...]  # the parameters, and then the numbers, that fill slots
    places: dict[Leaf, int]  # in the state, the watched truths and the table, end to end
    may_tie: bool  # whether two breaks of one instant might move apart
    placing: frozenset[str]  # the names, besides t, that the times of breaks depend on
    # Only where events wait in a queue. Their `actions` then have "captured k" for each `before`.
    captures: list[Shape]  # the delay, and then what is read as an event is set off
    priorities: list[Shape]  # minus infinity for an event with none


def watched_name(k: int) -> str:
    return f"watched {k}"


def part_name(k: int) -> str:
    return f"part {k}"


def captured_name(k: int) -> str:
    return f"captured {k}"


def _split_at_trigger(event: Event) -> tuple[list[Expression], list[Expression]]:
    """What an event reads as it is set off, and the values that it assigns in terms of that."""
    captured: list[Expression] = []

    def capture(node: Expression) -> Expression | None:
        if not is_at_trigger(node):
            return None
        captured.append(node)
        return Name(captured_name(len(captured) - 1))

    values = [rewrite(assignment.marked, capture) for assignment in event.assignments]
    return [event.delay or ZERO, *captured], values


def _queued_shapes(events: Sequence[Event], fixed: set[str]) -> tuple[list[Shape], ...]:
    """The actions, captures and priorities."""
    captures, values = zip(*map(_split_at_trigger, events), strict=True)
    captured = set(map(captured_name, range(max(map(len, captures)))))
    priorities = [[event.priority or Number(-math.inf)] for event in events]
    return shapes(values, fixed | captured), shapes(captures, fixed), shapes(priorities, fixed)


def inlined_conditions(structure: Structure) -> list[Expression]:
    inlined: dict[str, Expression] = {}
    used = structure.inputs(*(event.condition for event in structure.events))
    for let in (let for let in structure.lets if let.name in used):
        inlined[let.name] = substitute(let.expression, inlined)
        if is_larger(inlined[let.name], _LARGEST_CONDITION):
            raise JaxrnError(
                f"'{let.name}' is over the limit of {_LARGEST_CONDITION:,} terms for an event's "
                f"condition."
            )
    return [substitute(event.condition, inlined) for event in structure.events]


def _each_comparison(node: Expression, change: Callable[[Call], Expression]) -> Expression:
    """The condition with each of the comparisons that its logic joins changed."""
    if isinstance(node, Call) and node.operation in ("and", "or", "not"):
        return Call(node.operation, tuple(_each_comparison(a, change) for a in node.arguments))
    if isinstance(node, Call) and node.operation in COMPARISONS:
        return change(node)
    return change(Call("!=", (node, ZERO)))


def _set_by_time(structure: Structure, eligible: Sequence[bool]) -> frozenset[str]:
    """The most parameters that only eligible events set, reading no state but one another."""
    found = set(structure.held)
    while True:
        others = set(structure.species) - found
        spoilt = {
            target
            for event, is_eligible in zip(structure.events, eligible, strict=True)
            for target, value, _ in event.assignments
            if not is_eligible or not others.isdisjoint(structure.inputs(event.condition, value))
        }
        if found.isdisjoint(spoilt):
            return frozenset(found)
        found -= spoilt


def _breaking(*expressions: Expression) -> list[Call]:
    """The parts of timed expressions that have breaks of their own."""
    calls = (n for n in walk(*expressions) if isinstance(n, Call))
    return [n for n in calls if n.operation in (*COMPARISONS, *STAIRS) and TIME in names_in(n)]


def _may_tie(timed: Sequence[Expression]) -> bool:
    breaking = set(_breaking(*timed))
    inner = {n for node in breaking for n in _breaking(*node.arguments)}
    return len(breaking - inner) > 1 and set(names_in(*breaking)) != {TIME}


@functools.lru_cache(maxsize=64)
def triggers(structure: Structure) -> Triggers:
    written = [_each_comparison(c, lambda node: node) for c in inlined_conditions(structure)]
    is_queued = are_queued(structure.events)
    counters = _set_by_time(structure, [degree(c) is not None for c in written])
    if is_queued:  # breaks are then found anew after every event, whatever set it off
        counters = frozenset(structure.held)
    unknown = set(structure.species) - counters
    watched: dict[Call, int] = {}
    parts: dict[Expression, int] = {}

    def is_timed(node: Expression) -> bool:
        return unknown.isdisjoint(names_in(node)) and degree(node) is not None

    def watch(node: Call) -> Expression:
        if is_timed(node):
            return node
        return Name(watched_name(watched.setdefault(node, len(watched))))

    def set_apart(node: Expression) -> Expression | None:
        if is_timed(node) and _breaking(node):
            return Name(part_name(parts.setdefault(node, len(parts))))
        return None

    timed = [_each_comparison(condition, watch) for condition in written]
    thresholds = tuple(
        Call(node.operation, tuple(rewrite(a, set_apart) for a in node.arguments))
        for node in watched
    )
    fixed = {TIME, *(let.name for let in structure.lets)}
    conditions = shapes([[condition] for condition in timed], fixed)
    actions = shapes(
        [[a.value for a in event.assignments] for event in structure.events],
        fixed,
        [tuple(a.early for a in event.assignments) for event in structure.events],
    )
    captures: list[Shape] = []
    priorities: list[Shape] = []
    if is_queued:
        actions, captures, priorities = _queued_shapes(structure.events, fixed)
    varying = [Name(name) for name in (*structure.species, *map(watched_name, watched.values()))]
    every_shape = (*conditions, *actions, *captures, *priorities)
    leaves = (leaf for s in every_shape for slot in s.slots.values() for leaf in slot)
    constants = (leaf for leaf in dict.fromkeys(leaves) if leaf not in varying)
    table = sorted(constants, key=lambda leaf: isinstance(leaf, Number))
    return Triggers(
        conditions,
        actions,
        tuple(watched),
        thresholds,
        tuple(parts),
        _set_by_time(structure, [True] * len(written)),
        tuple(table),
        {leaf: place for place, leaf in enumerate((*varying, *table))},
        _may_tie([*timed, *parts]),
        frozenset(names_in(*_breaking(*timed, *parts))) - {TIME},
        captures,
        priorities,
    )


def require_landing(structure: Structure, continuous: set[str]) -> None:
    """Refuse an equality on a `continuous` name, unless it is timed or holds over a stretch."""
    found = triggers(structure)
    for node in found.watched:
        is_stepped = any(isinstance(n, Call) and n.operation in _STEPPED for n in walk(node))
        if node.operation == "==" and not is_stepped and not continuous.isdisjoint(names_in(node)):
            raise UnsupportedError(
                f"The solver passes '{expression_text(node)}' without landing on it. Use >= or <=."
            )
