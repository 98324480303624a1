"""Where a rate jumps in time, so that solvers can stop there and never step across."""

import functools
from dataclasses import replace
from typing import NamedTuple

from .._language.expression import (
    COMPARISONS,
    TIME,
    Call,
    Expression,
    Name,
    call,
    names_in,
    rewrite,
    substitute,
    walk,
)
from .._network.structure import Structure

# Switch k has "switch time k" for t in its condition. Solvers hold that on one side of the switch
# through an interval, so that a rate is smooth up to both ends.
SWITCH_TIME = "switch time"
JUMPS = (*COMPARISONS, "floor", "ceil", "round", "sign", "mod")
_LARGEST_CLOCK = 100  # nodes; lets that are inlined in one another can grow exponentially


class Switches(NamedTuple):
    structure: Structure  # with a switch time in place of t in each switch
    gaps: tuple[Expression, ...]  # each is linear in t, and zero at a switch
    operations: tuple[str, ...]  # the comparison that each gap was first met in
    others: tuple[Expression, ...]  # jumps whose times are not known in advance


def switch_time(k: int) -> str:
    return f"{SWITCH_TIME} {k}"


def thawed(expression: Expression) -> Expression:
    """The expression as it was written, with t in each switch."""
    held = (name for name in names_in(expression) if name.startswith(SWITCH_TIME))
    return substitute(expression, dict.fromkeys(held, Name(TIME)))


def is_linear_in_time(node: Expression, structure: Structure) -> bool:
    if not isinstance(node, Call) or structure.is_constant(node):
        return True
    varying = [a for a in node.arguments if not structure.is_constant(a)]
    is_linear = (
        node.operation in ("+", "-", "neg")
        or (node.operation == "*" and len(varying) == 1)
        or (node.operation == "/" and structure.is_constant(node.arguments[1]))
    )
    return is_linear and all(is_linear_in_time(a, structure) for a in varying)


@functools.lru_cache(maxsize=64)
def switches(structure: Structure) -> Switches:
    clocks: dict[str, Expression] = {}  # the lets that are linear in t, written out
    curved: set[str] = set()  # the other lets that vary
    gaps: dict[Expression, str] = {}

    def freeze(node: Expression) -> Expression | None:
        if not isinstance(node, Call) or node.operation not in COMPARISONS:
            return None
        if structure.is_constant(node) or structure.uses_state(node):
            return None
        gap = substitute(call("-", *node.arguments), clocks)
        if not structure.inputs(gap).isdisjoint(curved) or not is_linear_in_time(gap, structure):
            return None
        gaps.setdefault(gap, str(node.operation))
        held = Name(switch_time(list(gaps).index(gap)))
        return substitute(substitute(node, clocks), {TIME: held})

    lets = []
    for let in structure.lets:
        if let.name in structure.rate_inputs and not structure.is_constant(let.expression):
            inlined = substitute(let.expression, clocks)
            is_clock = (
                not structure.uses_state(inlined)
                and structure.inputs(inlined).isdisjoint(curved)
                and is_linear_in_time(inlined, structure)
                and sum(1 for _ in walk(inlined)) < _LARGEST_CLOCK
            )
            if is_clock:
                clocks[let.name] = inlined
            else:
                curved.add(let.name)
            let = replace(let, expression=rewrite(let.expression, freeze))
        lets.append(let)
    channels = tuple(replace(c, law=rewrite(c.law, freeze)) for c in structure.channels)
    frozen = replace(structure, lets=tuple(lets), channels=channels)
    laws = [c.law for c in channels] + [
        let.expression for let in lets if let.name in frozen.rate_inputs
    ]
    jumps = [n for n in walk(*laws) if isinstance(n, Call) and n.operation in JUMPS]
    others = [n for n in jumps if not frozen.is_constant(n)]
    return Switches(frozen, tuple(gaps), tuple(gaps.values()), tuple(dict.fromkeys(others)))
