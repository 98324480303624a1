"""Many expressions as one graph of distinct nodes, in a normal form that leaves few shapes."""

import enum
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from .._language.expression import ONE, Call, Expression, Name, Number
from .._language.operations import is_amount

_MOST_FACTORS = 4  # a longer product is split, since all products of a stage are padded alike
_MULTIPLIED_POWERS = (1.0, 2.0, 3.0, 4.0)


class Pace(enum.IntEnum):
    """What a value varies with. Kept apart, the slower ones cost no derivative in the faster."""

    CONSTANT = 0
    TIME = 1
    STATE = 2


class Product(NamedTuple):
    """scale · Π above / (divisor · Π below), where the scale and the divisor are constants."""

    above: tuple[int, ...]
    below: tuple[int, ...]
    scale: int
    divisor: int

    @property
    def operands(self) -> tuple[int, ...]:
        return (*self.above, *self.below, self.scale, self.divisor)


class Total(NamedTuple):
    """offset + Σ sign · term, where the offset is a constant."""

    terms: tuple[int, ...]
    signs: tuple[float, ...]
    offset: int | None

    @property
    def operands(self) -> tuple[int, ...]:
        return self.terms if self.offset is None else (*self.terms, self.offset)


class Applied(NamedTuple):
    """Any other operation. Its template has a `slot` for each argument.

    With `tangents`, one for each argument that varies with the state, it is the derivative.
    """

    template: Call
    arguments: tuple[int, ...]
    is_of_amount: bool  # a power whose base only rounding makes negative
    tangents: tuple[int, ...] = ()

    @property
    def operands(self) -> tuple[int, ...]:
        return self.arguments + self.tangents


Node = Name | Number | Product | Total | Applied


def slot(position: int) -> str:
    return f"slot {position}"


def _whole_exponent(node: Call) -> float | None:
    exponent = node.arguments[-1]
    is_whole = node.operation == "^" and isinstance(exponent, Number) and exponent.value % 1 == 0
    return exponent.value if is_whole and isinstance(exponent, Number) else None


def _is_product(node: Expression) -> bool:
    return isinstance(node, Call) and (
        node.operation in ("*", "/", "neg") or _whole_exponent(node) in _MULTIPLIED_POWERS
    )


class Graph:
    """Nodes are numbered so that each follows its operands."""

    def __init__(self, paces: Mapping[str, Pace], amounts: Collection[str]) -> None:
        self.nodes: list[Node] = []
        self.paces: list[Pace] = []
        self._name_paces = paces
        self._amounts = amounts
        self._numbers: dict[Node, int] = {}
        self._defined: dict[str, int] = {}
        self.one = self.numbered(ONE)

    def define(self, name: str, expression: Expression) -> None:
        self._defined[name] = self.node_of(expression)

    def node_of(self, expression: Expression) -> int:
        if isinstance(expression, Name) and expression.name in self._defined:
            return self._defined[expression.name]
        if not isinstance(expression, Call):
            return self.numbered(expression)
        if expression.operation in ("+", "-"):
            return self.total(list(self._terms(expression, 1.0)))
        if _is_product(expression):
            factors = list(self._factors(expression, True))
            above = [node for node, is_above in factors if is_above]
            return self.product(above, [node for node, is_above in factors if not is_above])
        return self._applied(expression)

    def numbered(self, node: Node) -> int:
        if node not in self._numbers:
            self._numbers[node] = len(self.nodes)
            self.nodes.append(node)
            self.paces.append(self._pace(node))
        return self._numbers[node]

    def _pace(self, node: Node) -> Pace:
        if isinstance(node, Name):
            return self._name_paces.get(node.name, Pace.CONSTANT)
        operands = () if isinstance(node, Number) else node.operands
        return max((self.paces[k] for k in operands), default=Pace.CONSTANT)

    def _terms(self, node: Expression, sign: float) -> Iterator[tuple[int, float]]:
        if not isinstance(node, Call) or node.operation not in ("+", "-", "neg"):
            yield self.node_of(node), sign
            return
        for position, argument in enumerate(node.arguments):
            flips = node.operation == "neg" or (node.operation == "-" and position == 1)
            yield from self._terms(argument, -sign if flips else sign)

    def total(self, terms: Sequence[tuple[int, float]]) -> int:
        varying = [term for term in terms if self.paces[term[0]]]
        fixed = [term for term in terms if not self.paces[term[0]]]
        if len(terms) == 1 and terms[0][1] == 1:
            return terms[0][0]
        offset = self.total(fixed) if varying and fixed else None
        nodes, signs = zip(*(varying or fixed), strict=True)
        return self.numbered(Total(nodes, signs, offset))

    def _factors(self, node: Expression, is_above: bool) -> Iterator[tuple[int, bool]]:
        if not (isinstance(node, Call) and _is_product(node)) or (
            node.operation == "/" and not is_above
        ):
            yield self.node_of(node), is_above
        elif node.operation == "^":
            yield from [(self.node_of(node.arguments[0]), is_above)] * int(
                _whole_exponent(node) or 1
            )
        else:
            if node.operation == "neg":
                yield self.numbered(Number(-1.0)), is_above
            for position, argument in enumerate(node.arguments):
                yield from self._factors(
                    argument, is_above and (node.operation, position) != ("/", 1)
                )

    def _shortened(self, factors: list[int]) -> tuple[int, ...]:
        factors = sorted(factors)
        while len(factors) > _MOST_FACTORS:
            firsts = range(0, len(factors), _MOST_FACTORS)
            factors = [self.product(factors[k : k + _MOST_FACTORS], []) for k in firsts]
        return tuple(factors)

    def product(self, above: list[int], below: list[int]) -> int:
        above, below = ([k for k in side if k != self.one] for side in (above, below))
        if len(above) <= 1 and not below:
            return above[0] if above else self.one
        scale = divisor = self.one
        if any(self.paces[k] for k in (*above, *below)):
            scale, divisor = (
                self.product([k for k in side if not self.paces[k]], []) for side in (above, below)
            )
            above, below = ([k for k in side if self.paces[k]] for side in (above, below))
        return self.numbered(
            Product(self._shortened(above), self._shortened(below), scale, divisor)
        )

    def _applied(self, node: Call) -> int:
        first = node.arguments[:1]
        is_power = node.operation in ("^", "sqrt")
        is_literal = is_power and (
            _whole_exponent(node) is not None or node.arguments[1:] == (Number(0.5),)
        )
        operands = tuple(map(self.node_of, first if is_literal else node.arguments))
        slots = tuple(Name(slot(k)) for k in range(len(operands)))
        template = Call(node.operation, slots + node.arguments[len(slots) :])
        is_of_amount = is_power and is_amount(first[0], self._amounts)
        return self.numbered(Applied(template, operands, is_of_amount))
