"""One expression for many that differ by experiment or by measurement, and the columns it reads.

Numbers that differ become a column. So the expression grows with the number of different
formulas or parameters, and never with the number of rows.
"""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from ..._language.expression import ZERO, Expression, Name, Number, call, rewrite, walk

Slots = Sequence[Expression | None]  # None where nothing reads it


def _numbers(expression: Expression) -> list[float]:
    return [node.value for node in walk(expression) if isinstance(node, Number)]


def _with_numbers(expression: Expression, numbers: Sequence[Expression]) -> Expression:
    remaining = iter(numbers)
    return rewrite(expression, lambda node: next(remaining) if isinstance(node, Number) else None)


def _shape(expression: Expression) -> Expression:
    return rewrite(expression, lambda node: ZERO if isinstance(node, Number) else None)


class Choices:
    """`values` gains each new parameter, at the value of its first slot."""

    def __init__(self, fresh: Callable[[str], str], values: dict[str, Expression]) -> None:
        self._fresh = fresh
        self._values = values
        self.columns: dict[str, Float[np.ndarray, " slot"]] = {}

    def _column(self, name: str, cells: dict[int, float], slots: Slots) -> Expression:
        first = next(iter(cells.values()))
        others = (np.nan if slot is None else first for slot in slots)
        self.columns[name] = np.array([cells.get(k, other) for k, other in enumerate(others)])
        self._values[name] = Number(first)
        return Name(name)

    def _merged(self, hint: str, alike: dict[int, Expression], slots: Slots) -> Expression:
        """Expressions of one shape."""
        numbers: list[Expression] = []
        for cells in zip(*map(_numbers, alike.values()), strict=True):
            if len(set(cells)) == 1:
                numbers.append(Number(cells[0]))
            else:
                by_slot = dict(zip(alike, cells, strict=True))
                numbers.append(self._column(self._fresh(f"{hint}_value"), by_slot, slots))
        return _with_numbers(next(iter(alike.values())), numbers)

    def choose(self, hint: str, slots: Slots) -> Expression:
        """New names begin with the `hint`."""
        hint = hint.strip("[]")
        by_shape: dict[Expression, dict[int, Expression]] = {}
        for k, slot in enumerate(slots):
            if slot is not None:
                by_shape.setdefault(_shape(slot), {})[k] = slot
        *options, last = (self._merged(hint, alike, slots) for alike in by_shape.values())
        if not options:
            return last
        picks = {k: float(pick) for pick, alike in enumerate(by_shape.values(), 1) for k in alike}
        choice = self._column(self._fresh(f"{hint}_choice"), picks, slots)
        tests = (call("==", choice, Number(pick + 1.0)) for pick in range(len(options)))
        pairs = zip(options, tests, strict=True)
        return call("piecewise", *(part for pair in pairs for part in pair), last)

    def define(self, name: str, slots: Slots, may_be_column: bool = True) -> None:
        """Give `name` its value in each slot. If those are numbers, it is the column itself."""
        cells = {k: slot.value for k, slot in enumerate(slots) if isinstance(slot, Number)}
        are_numbers = len(cells) == sum(slot is not None for slot in slots)
        if may_be_column and are_numbers and len(set(cells.values())) > 1:
            self._column(name, cells, slots)
        else:
            self._values[name] = self.choose(name, slots)

    def named(self, hint: str, slots: Slots) -> Expression:
        """As `choose`, with a name of its own unless all slots agree."""
        distinct = {slot for slot in slots if slot is not None}
        if len(distinct) == 1:
            return distinct.pop()
        self.define(name := self._fresh(hint), slots)
        return Name(name)
