"""Bounds on many expressions over a stretch of time, traced once for each shape of dependence."""

import functools
from collections import defaultdict
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._language.expression import TIME, Call, Expression, Name, is_larger, rewrite, substitute
from .._network.graph import slot
from .._network.structure import Structure
from .._sparse import Sparse
from .intervals import Interval, bounds
from .kinetics import Kinetics

_LARGEST_INLINED = 100  # nodes; a larger `let` is bounded by itself


class _Shape(NamedTuple):
    template: Expression  # with a slot for each largest part that does not vary with time
    members: int
    slots: int


class _Shapes(NamedTuple):
    shapes: list[_Shape]
    parts: tuple[Expression, ...]  # by shape, then by slot, then by member
    order: Sparse


def _hollowed(structure: Structure, expression: Expression) -> tuple[Expression, list[Expression]]:
    parts: list[Expression] = []

    def hollow(node: Expression) -> Expression | None:
        if TIME not in structure.inputs(node):
            parts.append(node)
            return Name(slot(len(parts) - 1))
        if isinstance(node, Call) and node.operation in ("+", "*"):
            timed = [a for a in node.arguments if TIME in structure.inputs(a)]
            still = tuple(a for a in node.arguments if TIME not in structure.inputs(a))
            operands = [Call(node.operation, still), *timed] if still else timed
            return Call(node.operation, tuple(rewrite(a, hollow) for a in operands))
        return None

    return rewrite(expression, hollow), parts


@functools.lru_cache(maxsize=64)
def _shapes(structure: Structure, expressions: tuple[Expression, ...]) -> _Shapes:
    inlined: dict[str, Expression] = {}
    for let in structure.lets:
        if TIME in structure.inputs(let.expression):
            whole = substitute(let.expression, inlined)
            inlined |= {} if is_larger(whole, _LARGEST_INLINED) else {let.name: whole}
    groups: dict[Expression, dict[int, list[Expression]]] = defaultdict(dict)
    for k, expression in enumerate(expressions):
        template, own = _hollowed(structure, substitute(expression, inlined))
        groups[template][k] = own
    columns = {t: list(zip(*rows.values(), strict=True)) for t, rows in groups.items()}
    shapes = [_Shape(t, len(rows), len(columns[t])) for t, rows in groups.items()]
    parts = tuple(part for own in columns.values() for column in own for part in column)
    order = np.argsort([k for rows in groups.values() for k in rows])
    return _Shapes(shapes, parts, Sparse.picking(order, len(order)))


def ranges(
    kinetics: Kinetics,
    structure: Structure,
    expressions: tuple[Expression, ...],
    times: Interval,
    x: Float[Array, " species"],
) -> tuple[Float[Array, " expression"], Float[Array, " expression"]]:
    """`bounds` as two vectors, for a large network. `structure` is one of the kinetics' two."""
    shapes, parts, order = _shapes(structure, expressions)
    values = jnp.asarray(kinetics.vector(parts, times[0], x))
    scope = kinetics.scope(times[0], x)

    def one(template: Expression, slots: list[Array]) -> Interval:
        named = {slot(k): value for k, value in enumerate(slots)}
        ((low, high),) = bounds(structure, [template], scope | named, times)
        return jnp.asarray(low, float), jnp.asarray(high, float)

    found = []
    for template, members, slots in shapes:
        own, values = values[: slots * members], values[slots * members :]
        columns = jnp.split(own, slots) if slots else []
        found.append(jax.vmap(functools.partial(one, template), axis_size=members)(columns))
    lows, highs = (order @ jnp.concatenate(side) for side in zip(*found, strict=True))
    return lows, highs
