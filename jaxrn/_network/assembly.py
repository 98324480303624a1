"""Statements to a structure and its numbers, with every name checked."""

import graphlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from .._arrays import Numeric, as_float, is_traced
from .._errors import JaxrnError, closest, suggestion
from .._language.expression import TIME, Expression, Number, names_in, substitute
from .._language.families import PRIORS, argument_fault, infinite_fault, quantile
from .._language.operations import CONSTANTS, evaluate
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
    fired_name,
    fired_reaction,
)
from .misspellings import warn_of_misspelt_values
from .roles import check_roles
from .structure import SIZE, START_TIME, Structure

MAX_STATEMENTS = 50_000
_DEFAULTS = {SIZE: 1.0, START_TIME: 0.0}
_Named = TypeVar("_Named", Value, Let)
Numbers = dict[str, Numeric]


def _label(channel: Channel) -> str | None:
    return f"{channel.products[0][0]}'" if channel.kind == RULE else channel.name


class _Draft:
    """A model being put together. A later statement overrides an earlier one of its name."""

    def __init__(self, base: Structure, numbers: Mapping[str, Numeric]) -> None:
        self.numbers = dict(numbers)
        self.mentioned = dict.fromkeys((*base.parameters, *base.species))
        self.events = list(base.events)
        self.table_inputs = {each.name: each for each in base.table_inputs}
        self.steady = base.steady
        self.channels = list(base.channels)
        self.derived = {value.name: value for value in base.derived}
        self.lets = {let.name: let for let in base.lets}
        self.priors = {prior.name: prior for prior in base.priors}
        self.observations = {observation.name: observation for observation in base.observations}
        self.positions = {_label(c): i for i, c in enumerate(self.channels) if _label(c)}
        self.new_reactions: set[str] = set()
        self.new_values: set[str] = set()

    def add(self, statement: Statement) -> None:
        if isinstance(statement, Channel):
            return self._add_channel(statement)
        if isinstance(statement, Event):
            return self.events.append(statement)
        if isinstance(statement, Steady):
            self.steady = statement
            return None
        name = statement.name
        if isinstance(statement, Observation):
            self.observations[name] = statement
            return None
        if name == TIME or (name in _DEFAULTS and isinstance(statement, (Let, Input))):
            raise statement.error(
                f"'{name}' is reserved. Use another name; the start time is t0.", name
            )
        if isinstance(statement, Input):
            self.lets.pop(name, None)
            self.table_inputs[name] = statement
            return None
        if isinstance(statement, Let):
            for table in (self.numbers, self.derived, self.mentioned, self.table_inputs):
                table.pop(name, None)
            self.lets[name] = statement
            return None
        self.mentioned[name] = None
        if isinstance(statement, Prior):
            self.priors[name] = statement
            return None
        for earlier in (self.numbers, self.derived, self.lets):
            earlier.pop(name, None)
        self.new_values.add(name)
        if names_in(statement.expression):
            self.derived[name] = statement
        else:
            self.numbers[name] = as_float(evaluate(statement.expression, {}), name)
        return None

    def _add_channel(self, channel: Channel) -> None:
        for species, _ in (*channel.reactants, *channel.products):
            if species == TIME or species in _DEFAULTS:
                raise channel.error(f"'{species}' is reserved, so it cannot be a species.", species)
        label = _label(channel)
        if label in self.new_reactions:
            raise channel.error(f"Two reactions or rules are named '{label}'. Rename one.")
        if label in self.positions:
            self.channels[self.positions[label]] = channel
        else:
            self.channels.append(channel)
        if label:
            self.new_reactions.add(label)

    def _state(self) -> dict[str, None]:
        """Species in order of first appearance, then the parameters that events set."""
        state = dict.fromkeys(
            name for c in self.channels for name, _ in (*c.reactants, *c.products)
        )
        for event in self.events:
            targets = [assignment.target for assignment in event.assignments]
            for name in targets:
                if name in _DEFAULTS or not (name in state or name in self.mentioned):
                    known = [n for n in (*state, *self.mentioned) if n not in _DEFAULTS]
                    raise event.error(
                        f"An event can set a species or a parameter, but not '{name}'. "
                        f"{suggestion(name, known)}",
                        name,
                    )
                state[name] = None
            if len(set(targets)) < len(targets):
                raise event.error("This event sets one name twice.")
        return state

    def structure(self) -> Structure:
        if not (state := self._state()):
            raise JaxrnError("The model has no reactions. Write one such as 'A -> B @ k'.")
        for name, let in self.lets.items():
            if name in state or name in self.priors:
                role = "a species" if name in state else "given a prior"
                raise let.error(
                    f"'{name}' is {role}, so it cannot also be a 'let'. Rename one.", name
                )
        parameters = [n for n in self.mentioned if n not in state and n not in _DEFAULTS]
        known = dict.fromkeys([*parameters, *state, *self.lets, *_DEFAULTS, TIME])
        known |= dict.fromkeys(self.table_inputs)
        known |= {fired_name(c.name): None for c in self.channels if c.name is not None}
        return Structure(
            species=tuple(state),
            parameters=tuple(parameters),
            channels=tuple(_resolved(channel, known) for channel in self.channels),
            derived=_ordered([_resolved(value, known) for value in self.derived.values()]),
            lets=_ordered([_resolved(let, known) for let in self.lets.values()]),
            priors=tuple(_resolved(prior, known) for prior in self.priors.values()),
            observations=tuple(_resolved(o, known) for o in self.observations.values()),
            events=tuple(
                _resolved(event, known if event.column is None else known | {event.column: None})
                for event in self.events
            ),
            table_inputs=tuple(self.table_inputs.values()),
            steady=None if self.steady is None else _resolved(self.steady, known),
        )


_Kind = TypeVar("_Kind", Channel, Value, Let, Prior, Observation, Event, Steady)


def _resolved(statement: _Kind, known: Mapping[str, None]) -> _Kind:
    """The statement with its names checked, and `pi` and `inf` filled in unless they are taken."""
    constants: dict[str, Expression] = {}
    for name in names_in(*statement.expressions):
        if name in known:
            continue
        if reaction := fired_reaction(name):
            named = [found for found in map(fired_reaction, known) if found]
            hint = suggestion(reaction, named) if named else ""
            raise statement.error(
                f"No reaction is named '{reaction}'. {hint} Name one as in "
                f"'{reaction}: A -> B @ k'.",
                reaction,
            )
        if name not in CONSTANTS:
            match = closest(name, known)
            fix = f"Did you mean '{match}'? If not, give" if match else "Give"
            raise statement.error(
                f"Unknown name '{name}'. {fix} it a value, '{name} = 1', or a prior.", name
            )
        constants[name] = Number(CONSTANTS[name])
    return statement.mapped(lambda e: substitute(e, constants)) if constants else statement


def _in_order(
    inputs: Mapping[str, Iterable[str]], statements: Mapping[str, Statement]
) -> list[str]:
    """The names, each after its inputs, and otherwise as written."""
    graph = {name: [n for n in used if n in inputs] for name, used in inputs.items()}
    position = {name: i for i, name in enumerate(graph)}
    if all(position[n] < position[name] for name, used in graph.items() for n in used):
        return list(graph)
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as cycle:
        loop = cycle.args[1]
        path = " -> ".join(loop[:12])
        raise statements[loop[0]].error(
            f"'{loop[0]}' is defined in terms of itself ({path})."
        ) from None


def _ordered(statements: Sequence[_Named]) -> tuple[_Named, ...]:
    by_name = {statement.name: statement for statement in statements}
    inputs = {name: names_in(*statement.expressions) for name, statement in by_name.items()}
    return tuple(by_name[name] for name in _in_order(inputs, by_name))


def _with_ordered_priors(structure: Structure) -> Structure:
    """A prior may use a value derived from another prior's parameter, so order them together."""
    priors = {prior.name: prior for prior in structure.priors}
    both: dict[str, Value | Prior] = {value.name: value for value in structure.derived} | priors
    order = _in_order({name: names_in(*s.expressions) for name, s in both.items()}, both)
    return replace(structure, priors=tuple(priors[name] for name in order if name in priors))


def prior_quantile(prior: Prior, probability: Numeric, values: Mapping[str, Numeric]) -> Numeric:
    arguments = [evaluate(expression, values) for expression in prior.expressions]
    if is_traced(arguments):
        raise prior.error(
            f"Give {prior.name} a value: its prior's median cannot be found under a JAX "
            f"transformation."
        )
    family = PRIORS[prior.family]
    if fault := argument_fault(family, dict(zip(family.arguments, arguments, strict=True))):
        raise prior.error(f"The {prior.family} prior of {prior.name} is not valid: {fault}.")
    return quantile(prior.family, probability, *arguments)


def _median(prior: Prior, values: Mapping[str, Numeric]) -> Numeric:
    median = prior_quantile(prior, 0.5, values)
    if not np.all(np.isfinite(median)):
        family = PRIORS[prior.family]
        arguments = (evaluate(expression, values) for expression in prior.expressions)
        if fault := infinite_fault(family, dict(zip(family.arguments, arguments, strict=True))):
            raise prior.error(f"The {prior.family} prior of {prior.name} is not valid: {fault}.")
    return as_float(median, prior.name)


def _fill_medians(structure: Structure, numbers: Numbers) -> None:
    derived = {value.name: value for value in structure.derived}
    pending: dict[str, Value | Prior] = {
        p.name: p for p in structure.priors if p.name not in numbers
    }
    pending |= derived
    values = dict(numbers)
    for name in _in_order({n: names_in(*s.expressions) for n, s in pending.items()}, pending):
        statement = pending[name]
        if isinstance(statement, Prior):
            numbers[name] = values[name] = _median(statement, values)
        else:
            values[name] = evaluate(statement.expression, values)
    for prior in structure.priors:
        if prior.distribution is None and not is_traced(values):
            prior_quantile(prior, 0.5, values)


def _left_to_defaults(base: Structure, numbers: Numbers) -> set[str]:
    """The names whose values were never written, so that a new prior's median should set them."""
    if is_traced(numbers) or not base.channels:
        return set()
    values = base.resolve(numbers)
    defaults = dict.fromkeys(base.species, 0.0) | _DEFAULTS
    defaults |= {
        p.name: prior_quantile(p, 0.5, values) for p in base.priors if p.distribution is None
    }
    return {name for name, default in defaults.items() if np.all(numbers.get(name) == default)}


def _started(structure: Structure, numbers: Numbers) -> set[str]:
    """The species that may start above zero."""
    return {
        name
        for name in structure.species
        if name not in numbers or is_traced(numbers[name]) or np.any(numbers[name])
    }


EMPTY = Structure((), (), (), (), (), (), ())


def assemble(
    statements: Sequence[Statement],
    base: Structure = EMPTY,
    numbers: Numbers | None = None,
    typed: bool = True,
) -> tuple[Structure, Numbers]:
    """Add the statements to `base`, whose leaves are `numbers`."""
    if len(statements) > MAX_STATEMENTS:
        raise JaxrnError(f"The model is over the limit of {MAX_STATEMENTS:,} statements.")
    numbers = numbers or {}
    draft = _Draft(base, numbers)
    new_priors = {s.name for s in statements if isinstance(s, Prior) and s.distribution is None}
    for name in new_priors & _left_to_defaults(base, numbers) if new_priors else ():
        del draft.numbers[name]
    for statement in statements:
        draft.add(statement)
    structure = draft.structure()
    check_roles(structure)
    structure = _with_ordered_priors(structure)
    for name in structure.leaves:
        if name not in draft.numbers and name not in draft.priors:
            draft.numbers[name] = as_float(_DEFAULTS.get(name, 0.0), name)
    _fill_medians(structure, draft.numbers)
    candidates = [n for n in (*structure.species, *base.parameters, SIZE) if n not in new_priors]
    if typed:
        started = _started(structure, draft.numbers)
        warn_of_misspelt_values(structure, draft.new_values, candidates, started)
    return structure, {name: draft.numbers[name] for name in structure.leaves}


def require_settable(structure: Structure, name: str) -> None:
    if name not in structure.settable:
        raise JaxrnError(
            f"The model has no parameter or species '{name}'. "
            f"{suggestion(name, structure.settable)}"
        )
