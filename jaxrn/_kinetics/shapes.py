"""Statements of one shape, gathered so that their code is traced once however many they are."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from .._language.expression import Call, Expression, Name, Number, rewrite, substitute

Leaf = Name | Number


class Shape(NamedTuple):
    """Members whose expressions differ only in some names and numbers, each now a slot."""

    expressions: tuple[Expression, ...]
    members: Int[np.ndarray, " member"]
    slots: dict[str, tuple[Leaf, ...]]  # what each member has there


def shapes(
    members: Sequence[Sequence[Expression]], fixed: Collection[str], kinds: Sequence[object] = ()
) -> list[Shape]:
    """Group the members. A `fixed` name is part of a shape, and so is each member's kind."""
    groups: dict[tuple[tuple[Expression, ...], object], dict[int, list[Leaf]]] = {}
    for k, expressions in enumerate(members):
        template, leaves = _hollowed(expressions, fixed)
        groups.setdefault((template, kinds[k] if kinds else None), {})[k] = leaves
    return [_shape(template, rows) for (template, _), rows in groups.items()]


def _slot(position: int) -> str:
    return f"slot {position}"


def _hollowed(
    expressions: Sequence[Expression], fixed: Collection[str]
) -> tuple[tuple[Expression, ...], list[Leaf]]:
    leaves: list[Leaf] = []

    def hollow(node: Expression) -> Expression | None:
        if isinstance(node, Call) or (isinstance(node, Name) and node.name in fixed):
            return None
        leaves.append(node)
        return Name(_slot(len(leaves) - 1))

    return tuple(rewrite(expression, hollow) for expression in expressions), leaves


def _shape(template: tuple[Expression, ...], rows: dict[int, list[Leaf]]) -> Shape:
    columns = {_slot(j): column for j, column in enumerate(zip(*rows.values(), strict=True))}
    shared = {slot: column[0] for slot, column in columns.items() if len(set(column)) == 1}
    return Shape(
        tuple(substitute(expression, shared) for expression in template),
        np.array(list(rows)),
        {slot: column for slot, column in columns.items() if slot not in shared},
    )
