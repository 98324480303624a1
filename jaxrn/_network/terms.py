"""Expressions multiplied out into sums of terms, so that the terms which cancel can be seen."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from fractions import Fraction
from typing import TypeAlias

import numpy as np

from .._language.expression import Call, Expression, Name, Number
from .structure import Structure

Product: TypeAlias = frozenset[tuple[int, int]]  # each factor's number, and its power
Sum: TypeAlias = dict[Product, Fraction]  # each product's coefficient

_UNIT: Product = frozenset()
# A longer sum is kept whole, as one factor. That can hide a cancellation, but never invents one.
_MOST_TERMS = 200
_HIGHEST_POWER = 8


def exact(number: float) -> Fraction:
    """The decimal that was written, so that 0.1 + 0.2 is 0.3."""
    return Fraction(f"{number:.13g}")


def total(sums: Iterable[Sum]) -> Sum:
    result: Sum = defaultdict(Fraction)
    for terms in sums:
        for product, coefficient in terms.items():
            result[product] += coefficient
    return {product: coefficient for product, coefficient in result.items() if coefficient}


def _joined(left: Product, right: Product) -> Product:
    powers = dict(left)
    for factor, power in right:
        powers[factor] = powers.get(factor, 0) + power
    return frozenset((factor, power) for factor, power in powers.items() if power)


def times(left: Sum, right: Sum) -> Sum:
    return total({_joined(p, q): a * b} for p, a in left.items() for q, b in right.items())


def _negated(terms: Sum) -> Sum:
    return {product: -coefficient for product, coefficient in terms.items()}


class Expander:
    """Multiplies out a model's expressions. `factors` are the parts that it cannot take apart."""

    def __init__(self, structure: Structure) -> None:
        self.factors: list[Expression] = []
        self._numbers: dict[Hashable, int] = {}
        self._lets: dict[str, Sum] = {}
        for let in structure.lets:
            self._lets[let.name] = self.expand(let.expression)

    def _factor(self, identity: Hashable, node: Expression, power: int = 1) -> Sum:
        if identity not in self._numbers:
            self._numbers[identity] = len(self.factors)
            self.factors.append(node)
        return {frozenset([(self._numbers[identity], power)]): Fraction(1)}

    def _reciprocal(self, terms: Sum, node: Expression) -> Sum:
        if len(terms) != 1:
            return self._factor(frozenset(terms.items()), node, -1)
        ((product, coefficient),) = terms.items()
        return {frozenset((factor, -power) for factor, power in product): 1 / coefficient}

    def _product(self, parts: list[Sum]) -> Sum | None:
        result: Sum = {_UNIT: Fraction(1)}
        for part in parts:
            if len(result) * len(part) > _MOST_TERMS:
                return None
            result = times(result, part)
        return result

    def _arithmetic(self, node: Call, parts: list[Sum]) -> Sum | None:
        match node.operation, node.arguments:
            case "+", _:
                return total(parts)
            case "-", _:
                return total([parts[0], _negated(parts[1])])
            case "neg", _:
                return _negated(parts[0])
            case "*", _:
                return self._product(parts)
            case "/", (_, divisor):
                return self._product([parts[0], self._reciprocal(parts[1], divisor)])
            case "^", (Name(), Number(power)) if power in range(_HIGHEST_POWER + 1):
                return self._product([parts[0]] * int(power))
        return None

    def expand(self, node: Expression) -> Sum:
        if isinstance(node, Number) and np.isfinite(node.value):
            return total([{_UNIT: exact(node.value)}])
        if isinstance(node, Name) and node.name in self._lets:
            return self._lets[node.name]
        if not isinstance(node, Call):
            return self._factor(node, node)
        parts = [self.expand(argument) for argument in node.arguments]
        expanded = self._arithmetic(node, parts)
        if expanded is not None:
            return expanded
        return self._factor((node.operation, *(frozenset(part.items()) for part in parts)), node)
