"""What names mean in a large network, each worked out only when it is read."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import jax.extend.core
import numpy as np
from jaxtyping import Float

from .._arrays import Numeric, is_traced, stack
from .._language.expression import TIME, Expression, Name, walk
from .._language.operations import evaluate
from .numbers import loose_in, vector_of
from .program import Program

if TYPE_CHECKING:
    from .structure import Structure

_MOST_UNROLLED_NODES = 100


@functools.lru_cache(maxsize=256)
def program_of(
    structure: Structure, outputs: tuple[Expression, ...], clocks: tuple[str, ...] = (TIME,)
) -> Program:
    return Program(outputs, structure.lets, structure.species, structure.amounts, clocks)


class Scope(Mapping[str, Numeric]):
    """`scope | names` shows those names too, but a `let` goes on reading the first meanings."""

    def __init__(
        self,
        structure: Structure,
        constants: Mapping[str, Numeric],
        clocks: Mapping[str, Numeric],
        state: Sequence[Numeric] | Numeric,
        shown: Mapping[str, Numeric] | None = None,
        first: Scope | None = None,
    ) -> None:
        self._structure = structure
        self._constants = constants
        self._clocks = clocks
        self._state = state
        self._shown = dict(shown or {})
        self._first = first
        # A value that was traced within a loop or a branch must not be read outside it.
        self._known: dict[str, tuple[object, Numeric]] = {}

    def __or__(self, names: Mapping[str, Numeric]) -> Scope:
        shown = self._shown | dict(names)
        first = self if self._first is None else self._first
        return Scope(self._structure, self._constants, self._clocks, self._state, shown, first)

    def _is_given(self, name: object) -> bool:
        return name in self._structure.index or name in self._constants or name in self._clocks

    def __contains__(self, name: object) -> bool:
        lets = self._structure.let_expressions
        if name in self._shown or self._is_given(name):
            return True
        return name in lets and all(
            used in lets or self._is_given(used) for used in self._structure.inputs(lets[name])
        )

    def __iter__(self) -> Iterator[str]:
        structure = self._structure
        lets = (name for name in structure.let_expressions if name in self)
        given = (*self._constants, *structure.species, *self._clocks)
        return iter(dict.fromkeys((*given, *lets, *self._shown)))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __getitem__(self, name: str) -> Numeric:
        if name in self._shown:
            return self._shown[name]
        if self._first is not None:
            return self._first[name]
        trace = jax.extend.core.get_opaque_trace_state()
        if not self._has(name, trace):
            self._known[name] = trace, self._value(name, trace)
        return self._known[name][1]

    def _has(self, name: str, trace: object) -> bool:
        return name in self._known and self._known[name][0] == trace

    def _value(self, name: str, trace: object) -> Numeric:
        structure = self._structure
        lets = structure.let_expressions
        if name not in lets:
            if name in structure.index:
                return self._state[structure.index[name]]
            return self._clocks[name] if name in self._clocks else self._constants[name]
        needed = structure.inputs(Name(name)) & lets.keys()
        pending = sorted(
            (let for let in needed if not self._has(let, trace)),
            key=structure.let_order.__getitem__,
        )
        nodes = sum(1 for _ in walk(*(lets[let] for let in pending)))
        if nodes > _MOST_UNROLLED_NODES and self.is_flat and is_traced(self._state):
            return self.vector((Name(name),))[0]
        for let in pending:  # in order, since a chain of them may be longer than Python's stack
            self._known[let] = trace, evaluate(lets[let], self, structure.amounts)
        return self._known[name][1]

    @property
    def is_flat(self) -> bool:
        """Whether the state is one vector, and every other name one number."""
        others = (*self._clocks.values(), *loose_in(self._constants).values())
        return getattr(self._state, "ndim", 0) == 1 and not any(map(np.ndim, others))

    def run(self, program: Program) -> Float[Numeric, " output"]:
        """For a flat scope."""
        clocks = stack([self._clocks[name] for name in program.clocks]).astype(float)
        return program(vector_of(self._constants, program.constants), clocks, self._state)

    def vector(self, expressions: tuple[Expression, ...]) -> Float[Numeric, " expression"]:
        return self.run(program_of(self._structure, expressions, tuple(self._clocks)))
