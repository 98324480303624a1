"""The static half of a network: everything but the numbers that can be replaced."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from jaxtyping import Bool

from .._arrays import Numeric
from .._language.expression import TIME, ZERO, Expression, Number, call, names_in, walk
from .._language.operations import evaluate, is_amount
from .._language.statements import (
    RULE,
    Channel,
    Event,
    Input,
    Let,
    Observation,
    Prior,
    Statement,
    Steady,
    Value,
    expressions_of,
    fired_name,
    fired_reaction,
)
from .scope import Scope

SIZE, START_TIME = "size", "t0"
IMPORTED = "sbml_"  # put before an imported name that is reserved
# Past any of these, code on vectors compiles far sooner than a term for each reaction.
_MOST_UNROLLED_SPECIES = 24
_MOST_UNROLLED_REACTIONS = 64
_MOST_UNROLLED_NODES = 800


@dataclass(frozen=True)
class Structure:
    """`derived`, `lets` and `priors` are ordered so that each uses only those before it.

    `species` is the whole state, so it includes whatever a rule or an event changes.
    `tables.expanded` adds hidden states after them, of which `counters` count firings.
    """

    species: tuple[str, ...]
    parameters: tuple[str, ...]
    channels: tuple[Channel, ...]
    derived: tuple[Value, ...]
    lets: tuple[Let, ...]
    priors: tuple[Prior, ...]
    observations: tuple[Observation, ...]
    events: tuple[Event, ...] = ()
    table_inputs: tuple[Input, ...] = ()
    steady: Steady | None = None
    counters: tuple[str, ...] = ()

    # JAX hashes the structure on every call of a jitted function.
    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash(tuple(getattr(self, field.name) for field in fields(self)))

    def __getstate__(self) -> dict[str, object]:
        """Leave out cached values: a string's hash differs between processes."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def statements(self) -> tuple[Statement, ...]:
        return (
            *self.channels,
            *self.derived,
            *self.lets,
            *self.priors,
            *self.observations,
            *self.events,
            *self.table_inputs,
            *([] if self.steady is None else [self.steady]),
        )

    @cached_property
    def is_large(self) -> bool:
        """Whether its numbers are held, and its rates computed, in vectors."""
        used = (let for let in self.lets if let.name in self.rate_inputs)
        nodes = sum(1 for _ in walk(*expressions_of(self.channels, used)))
        return (
            len(self.species) > _MOST_UNROLLED_SPECIES
            or len(self.channels) > _MOST_UNROLLED_REACTIONS
            or nodes > _MOST_UNROLLED_NODES
        )

    @cached_property
    def counted_reactions(self) -> tuple[str, ...]:
        """The reactions that the model names in `fired`, unless they have counters already."""
        names = names_in(*expressions_of(self.statements))
        reactions = (fired_reaction(name) for name in names if name not in self.index)
        return tuple(reaction for reaction in reactions if reaction is not None)

    @cached_property
    def readable(self) -> tuple[str, ...]:
        """Every name that has a value in a run."""
        inputs = (each.name for each in self.table_inputs)
        return (*self.settable, *(let.name for let in self.lets), *inputs)

    @cached_property
    def dose_columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(e.column for e in self.events if e.column is not None))

    @cached_property
    def varying(self) -> frozenset[str]:
        """The names besides the state that change with time."""
        inputs = (each.name for each in self.table_inputs if each.name not in self.parameters)
        return frozenset([TIME, *inputs, *map(fired_name, self.counted_reactions)])

    @cached_property
    def settable(self) -> tuple[str, ...]:
        return (*self.parameters, *self.species, SIZE, START_TIME)

    @cached_property
    def settable_set(self) -> frozenset[str]:
        return frozenset(self.settable)

    @cached_property
    def let_expressions(self) -> dict[str, Expression]:
        return {let.name: let.expression for let in self.lets}

    @cached_property
    def let_order(self) -> dict[str, int]:
        return {let.name: position for position, let in enumerate(self.lets)}

    @cached_property
    def leaves(self) -> tuple[str, ...]:
        derived = {value.name for value in self.derived}
        return tuple(name for name in self.settable if name not in derived)

    @cached_property
    def index(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.species)}

    @cached_property
    def signed(self) -> Bool[np.ndarray, " species"]:
        """Which parts of the state are in no reaction, and so are not amounts."""
        reactions = (channel for channel in self.channels if channel.kind != RULE)
        counted = {name for c in reactions for name, _ in (*c.reactants, *c.products)}
        return np.array([name not in counted for name in self.species])

    @cached_property
    def held(self) -> tuple[str, ...]:
        """The parameters that events set, which are part of the state for that reason alone."""
        moved = {name for c in self.channels for name, _ in (*c.reactants, *c.products)}
        return tuple(name for name in self.species if name not in moved)

    @cached_property
    def amounts(self) -> frozenset[str]:
        """The names that only rounding can make negative."""
        found = set(itertools.compress(self.species, ~self.signed))
        for let in self.lets:
            found |= {let.name} if is_amount(let.expression, found) else set()
        return frozenset(found)

    @cached_property
    def changes(self) -> tuple[dict[int, Expression], ...]:
        """For each reaction, the net change of each species that it changes."""
        return tuple(self._net_change(channel) for channel in self.channels)

    def _net_change(self, channel: Channel) -> dict[int, Expression]:
        change = dict(channel.products)
        for species, used in channel.reactants:
            made = change.get(species, ZERO)
            change[species] = (
                Number(made.value - used)
                if isinstance(made, Number)
                else call("-", made, Number(used))
            )
        return {self.index[species]: net for species, net in change.items() if net != ZERO}

    @cached_property
    def _let_inputs(self) -> dict[str, frozenset[str]]:
        inputs: dict[str, frozenset[str]] = {}
        for let in self.lets:
            direct = names_in(let.expression)
            inputs[let.name] = frozenset(direct).union(*(inputs.get(n, ()) for n in direct))
        return inputs

    def inputs(self, *expressions: Expression) -> frozenset[str]:
        """Every name that the expressions use, directly or through a `let`."""
        direct = names_in(*expressions)
        return frozenset(direct).union(*(self._let_inputs.get(name, ()) for name in direct))

    def uses_state(self, *expressions: Expression) -> bool:
        return not self.index.keys().isdisjoint(self.inputs(*expressions))

    def is_constant(self, *expressions: Expression) -> bool:
        inputs = self.inputs(*expressions)
        return self.index.keys().isdisjoint(inputs) and self.varying.isdisjoint(inputs)

    def with_sources(self, names: Iterable[str]) -> set[str]:
        """These names, and all that their values are derived from."""
        found = set(names)
        for value in reversed(self.derived):
            if value.name in found:
                found |= self.inputs(value.expression)
        return found

    @cached_property
    def rate_inputs(self) -> frozenset[str]:
        return self.inputs(*expressions_of(self.channels))

    @cached_property
    def kinetic_inputs(self) -> frozenset[str]:
        return self.rate_inputs | self.inputs(*expressions_of(self.events))

    @cached_property
    def used(self) -> frozenset[str]:
        """All that the dynamics, the starts or the observations depend on."""
        read = self.inputs(*expressions_of(self.observations))
        if self.steady is not None:
            read |= self.inputs(*self.steady.expressions)
        return frozenset(self.with_sources({*self.kinetic_inputs, *read, *self.species, SIZE}))

    @cached_property
    def depends_on_time(self) -> bool:
        return TIME in self.kinetic_inputs

    def resolve(self, leaves: Mapping[str, Numeric]) -> dict[str, Numeric]:
        """The value of every parameter, every start, `size` and `t0`."""
        values = dict(leaves)
        for value in self.derived:
            values[value.name] = evaluate(value.expression, values)
        return values

    def scope(
        self, constants: Mapping[str, Numeric], t: Numeric, state: Iterable[Numeric]
    ) -> dict[str, Numeric] | Scope:
        """What names mean at one time and state. A `let` whose inputs are absent is left out."""
        if self.is_large:
            is_indexed = hasattr(state, "__getitem__")
            return Scope(self, constants, {TIME: t}, state if is_indexed else list(state))
        scope = {**constants, **dict(zip(self.species, state, strict=True)), TIME: t}
        for let in self.lets:
            if all(name in scope for name in names_in(let.expression)):
                scope[let.name] = evaluate(let.expression, scope, self.amounts)
        return scope
