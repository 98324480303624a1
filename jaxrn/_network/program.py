"""Many expressions evaluated on vectors, so that traced code does not grow with their number.

Each stage takes all the nodes of one shape whose operands are ready, gathers those operands, and
computes a block of values. The stages number about the depth of the deepest expression.
"""

import functools
import operator
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Numeric, namespace, stack
from .._language.expression import TIME, Expression, Name, Number, names_in
from .._language.operations import evaluate
from .._language.statements import Let, Value
from .._sparse import Sparse
from .graph import Applied, Graph, Pace, Product, Total, slot
from .slopes import slopes_of

Block: TypeAlias = Float[Numeric, " member"]
_Stage: TypeAlias = Callable[[Sequence[Block]], Block]

_STAGE_COST = 2000  # of one more stage, in factors of padding


class _Gather(NamedTuple):
    """A sparse matrix on some blocks, laid end to end."""

    sources: tuple[int, ...]
    matrix: Sparse

    def __call__(self, blocks: Sequence[Block]) -> Block:
        parts = [blocks[k] for k in self.sources]
        if not parts:
            return np.zeros(0)
        return self.matrix @ (parts[0] if len(parts) == 1 else namespace(*parts).concatenate(parts))


def _split(vector: Block, count: int) -> Sequence[Block]:
    return [vector] if count == 1 else namespace(vector).split(vector, count)


def _multiplied(factors: Sequence[Block]) -> Block:
    return functools.reduce(operator.mul, factors)


def _by_member(function: Callable[..., Numeric], operands: Sequence[Block], count: int) -> Block:
    """A Python function is written for single numbers."""
    if count > 1 and namespace(*operands) is jnp:
        return jnp.asarray(jax.vmap(function)(*operands), float)
    values = stack([function(*(operand[k] for operand in operands)) for k in range(count)])
    return values.astype(float)


def _shape(graph: Graph, number: int) -> tuple[object, ...]:
    node = graph.nodes[number]
    if not isinstance(node, Applied):
        return type(node), graph.paces[number]
    paces = tuple(graph.paces[k] for k in node.arguments)
    return node.template, node.is_of_amount, paces, len(node.tangents)


def _by_width(graph: Graph, members: list[int]) -> list[list[int]]:
    """The members of a stage, in more than one if they are products that padding would slow."""
    groups: dict[tuple[int, int], list[int]] = defaultdict(list)
    for number in members:
        node = graph.nodes[number]
        widths = (len(node.above), len(node.below)) if isinstance(node, Product) else (0, 0)
        groups[widths].append(number)
    widest = sum(map(max, zip(*groups, strict=True)))
    apart = [w for w, own in groups.items() if (widest - sum(w)) * len(own) > _STAGE_COST]
    stages = [groups.pop(widths) for widths in apart]
    return stages + ([sorted(k for own in groups.values() for k in own)] if groups else [])


def _scheduled(graph: Graph, outputs: Sequence[int]) -> Iterator[list[int]]:
    """The members of each stage. Next is the shape of the node that the longest chain waits for."""
    heights = dict.fromkeys(outputs, 0)
    users: dict[int, list[int]] = defaultdict(list)
    waits: dict[int, int] = {}
    for number in reversed(range(len(graph.nodes))):
        node = graph.nodes[number]
        if number in heights and not isinstance(node, (Name, Number)):
            inner = {k for k in node.operands if not isinstance(graph.nodes[k], (Name, Number))}
            waits[number] = len(inner)
            for k in inner:
                users[k].append(number)
                heights[k] = max(heights.get(k, 0), heights[number] + 1)
    ready: dict[Hashable, list[int]] = defaultdict(list)
    freed = [number for number, count in waits.items() if not count]
    while freed or ready:
        for number in freed:
            ready[_shape(graph, number)].append(number)
        urgent = min(
            ready.values(), key=lambda ks: (graph.paces[ks[0]], -max(heights[k] for k in ks))
        )
        members = sorted(ready.pop(_shape(graph, urgent[0])))
        yield from _by_width(graph, members)
        freed = []
        for user in (user for number in members for user in users[number]):
            waits[user] -= 1
            if not waits[user]:
                freed.append(user)


class Program:
    """The values of `outputs`, as one vector. It runs in NumPy if all its inputs are NumPy's.

    `definitions` each use only those before it. `clocks` are the names that vary as time does.
    `with_slopes` appends the derivatives that may not be zero, each of the (output, species) in
    `slopes`.
    """

    def __init__(
        self,
        outputs: Sequence[Expression],
        definitions: Sequence[Let | Value] = (),
        species: Sequence[str] = (),
        amounts: Collection[str] = (),
        clocks: Sequence[str] = (TIME,),
        with_slopes: bool = False,
    ) -> None:
        paces = dict.fromkeys(species, Pace.STATE) | dict.fromkeys(clocks, Pace.TIME)
        self._graph = graph = Graph(paces, amounts)
        used = set(names_in(*outputs))
        for definition in reversed(definitions):
            if definition.name in used:
                used.update(names_in(definition.expression))
        for definition in definitions:
            if definition.name in used:
                graph.define(definition.name, definition.expression)
        results = [graph.node_of(output) for output in outputs]
        self.slopes: list[tuple[int, int]] = []
        if with_slopes:
            known = slopes_of(graph, species)
            self.slopes = [(k, i) for k, result in enumerate(results) for i in known[result]]
            results += [known[results[k]][i] for k, i in self.slopes]

        names = [node.name for node in graph.nodes if isinstance(node, Name)]
        self.constants = tuple(name for name in names if name not in paces)
        self.clocks = tuple(name for name in clocks if name in names)
        literals = [node for node in graph.nodes[graph.one + 1 :] if isinstance(node, Number)]
        self._literals = np.array([node.value for node in literals], float)
        self._places: dict[int, tuple[int, int]] = {}  # a node's block, and its position there
        self._sizes: list[int] = []
        for inputs in (self.constants, self.clocks, species):
            self._place([graph.numbered(Name(name)) for name in inputs])
        self._place([graph.one])
        self._place([graph.numbered(node) for node in literals])

        self._stages: list[_Stage] = []
        for members in _scheduled(graph, results):
            self._stages.append(self._stage([graph.nodes[k] for k in members]))
            self._place(members)
        self._results = self._gather(results)

    def __call__(
        self, constants: Block, clocks: Block | None = None, x: Block | None = None
    ) -> Block:
        blocks = [constants, clocks, x, np.ones(1), self._literals]
        with np.errstate(all="ignore"):
            for stage in self._stages:
                blocks.append(stage(blocks))
        return self._results(blocks)

    def _place(self, members: Sequence[int]) -> None:
        self._places |= {number: (len(self._sizes), k) for k, number in enumerate(members)}
        self._sizes.append(len(members))

    def _sums(
        self, rows: Sequence[int], nodes: Sequence[int], weights: list[float] | None, count: int
    ) -> _Gather:
        places = [self._places[node] for node in nodes]
        sources = sorted({block for block, _ in places})
        sizes = [self._sizes[block] for block in sources]
        firsts = dict(zip(sources, np.cumsum([0, *sizes]).tolist(), strict=False))
        columns = [firsts[block] + position for block, position in places]
        return _Gather(tuple(sources), Sparse(list(rows), columns, weights, (count, sum(sizes))))

    def _gather(self, nodes: Sequence[int]) -> _Gather:
        return self._sums(range(len(nodes)), nodes, None, len(nodes))

    def _factors(
        self, rows: Sequence[Sequence[int]]
    ) -> Callable[[Sequence[Block]], Sequence[Block]]:
        """The columns of these rows of nodes, padded with ones."""
        one = self._graph.one
        rows = [[k for k in row if k != one] for row in rows]
        width = max(map(len, rows))
        gather = self._gather(
            [row[k] if k < len(row) else one for k in range(width) for row in rows]
        )
        return lambda blocks: _split(gather(blocks), width) if width else []

    def _stage(self, members: list) -> _Stage:
        if isinstance(members[0], Product):
            return self._products(members)
        return self._totals(members) if isinstance(members[0], Total) else self._applied(members)

    def _products(self, members: Sequence[Product]) -> _Stage:
        scale, above, divisor, below = (
            self._factors(rows)
            for rows in (
                [[node.scale] for node in members],
                [node.above for node in members],
                [[node.divisor] for node in members],
                [node.below for node in members],
            )
        )

        def stage(blocks: Sequence[Block]) -> Block:
            top = _multiplied([*scale(blocks), *above(blocks)] or [1.0])
            bottom = [*divisor(blocks), *below(blocks)]
            return top / _multiplied(bottom) if bottom else top

        return stage

    def _totals(self, members: Sequence[Total]) -> _Stage:
        rows = [k for k, node in enumerate(members) for _ in node.terms]
        terms = [term for node in members for term in node.terms]
        signs = [sign for node in members for sign in node.signs]
        sums = self._sums(rows, terms, signs, len(members))
        shifted = {k: node.offset for k, node in enumerate(members) if node.offset is not None}
        if not shifted:
            return sums.__call__
        offsets = self._sums(list(shifted), list(shifted.values()), None, len(members))
        return lambda blocks: sums(blocks) + offsets(blocks)

    def _applied(self, members: Sequence[Applied]) -> _Stage:
        template, arguments, is_of_amount, tangents = members[0]
        columns = zip(*(member.operands for member in members), strict=True)
        gathers = [self._gather(nodes) for nodes in columns]
        names = [slot(k) for k in range(len(arguments))]
        paces = (self._graph.paces[k] for k in arguments)
        moving = [name for name, pace in zip(names, paces, strict=True) if pace == Pace.STATE]
        amounts = names[:1] if is_of_amount else []

        def function(*operands: Numeric) -> Numeric:
            scope = dict(zip(names, operands, strict=False))
            if not tangents:
                return evaluate(template, scope, amounts)

            def moved(*values: Numeric) -> Numeric:
                changed = scope | dict(zip(moving, values, strict=True))
                return jnp.asarray(evaluate(template, changed, amounts), float)

            return jax.jvp(moved, tuple(scope[name] for name in moving), operands[len(names) :])[1]

        def stage(blocks: Sequence[Block]) -> Block:
            operands = [gather(blocks) for gather in gathers]
            if callable(template.operation):
                return _by_member(function, operands, len(members))
            return function(*operands)

        return stage
