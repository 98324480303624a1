"""`changes=`: more model text on top of a posterior's draws."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._equations.supply import Supply
from .._errors import JaxrnError, listing, suggestion, warn
from .._language.expression import TIME, Name, Number, call, names_in
from .._language.operations import evaluate
from .._language.statements import (
    Assignment,
    Event,
    Let,
    Observation,
    Prior,
    Statement,
    Value,
    expressions_of,
)
from .._language.syntax import parse_statements
from .._network.network import Network, build, per_path_names
from .._simulation.simulate import simulate

_FIRST_CHANGE = "time of the first change"  # with spaces, so that no user's name can clash


class Scenario(NamedTuple):
    net: Network
    supply: Supply
    statements: list[Statement]


def _require_effect(drawn: Network, statements: list[Statement]) -> None:
    """A value that nothing reads would leave the scenario equal to the baseline, unnoticed."""
    known = drawn._structure.readable
    used = names_in(*expressions_of(statements))
    for statement in statements:
        if isinstance(statement, Prior):
            raise statement.error("A scenario has no priors. Give a value, or fit again.")
        if isinstance(statement, Value) and statement.name not in (*known, *used):
            raise statement.error(
                f"The model has no '{statement.name}', so this would change nothing. "
                f"{suggestion(statement.name, known)}"
            )


def _following_events(drawn: Network, statements: list[Statement]) -> None:
    """Warn of values that were derived, at the start, from one that a new event sets."""
    structure = drawn._structure
    events = (statement for statement in statements if isinstance(statement, Event))
    targets = {a.target for event in events for a in event.assignments} - set(structure.species)
    for value in structure.derived:
        sources = targets & (structure.with_sources([value.name]) - {value.name})
        if sources and value.name in structure.kinetic_inputs - {*structure.species, *targets}:
            warn(
                f"'{value.name}' was computed from {listing(sorted(sources))} at the start, so it "
                f"does not follow this event. Set it in the event too, or make it a 'let'."
            )


def changed(drawn: Network, supply: Supply, changes: str | None) -> Scenario:
    """The draws under these statements. In `k = k / 2`, the second k is the draw."""
    if changes is None:
        return Scenario(drawn, supply, [])
    statements = parse_statements(changes, "changes")
    _require_effect(drawn, statements)
    _following_events(drawn, statements)
    net = drawn
    added: list[Statement] = []
    for statement in statements:
        if isinstance(statement, Value) and statement.name in names_in(statement.expression):
            net = build(added, net, typed=False)
            added = []
            if unknown := set(names_in(statement.expression)).difference(net._values):
                raise statement.error(f"'{unknown.pop()}' is not a parameter or a start.")
            net = net.replace({statement.name: evaluate(statement.expression, net._values)})
        else:
            added.append(statement)
    net = build(added, net, typed=False)
    # An input that is given a value or a formula stops following its column.
    fixed = {statement.name for statement in statements if isinstance(statement, (Value, Let))}
    inputs = tuple(each for each in net._structure.table_inputs if each.name not in fixed)
    signals = tuple(each for each in supply.tables.signals if each.name not in fixed)
    net = Network._of(dataclasses.replace(net._structure, table_inputs=inputs), net._numbers)
    return Scenario(
        net, supply._replace(tables=supply.tables._replace(signals=signals)), statements
    )


def unaffected_rows(
    original: Network, scenario: Scenario, times: Float[np.ndarray, " row"], paths: int
) -> Bool[np.ndarray, " row"]:
    """Which rows still describe the scenario: those before a new event fires in any draw."""
    structure = original._structure
    for statement in scenario.statements:
        is_new = isinstance(statement, (Value, Let)) and statement.name not in structure.readable
        if not is_new and not isinstance(statement, (Event, Observation)):
            raise JaxrnError(
                "This change holds from the start, so the data no longer describe the path. To "
                "change the future, write an event: 'when t >= 20: k = k / 2'. Or use predict."
            )
    note = Assignment(_FIRST_CHANGE, call("min", Name(_FIRST_CHANGE), Name(TIME)))
    added = scenario.net._structure.events[len(structure.events) :]
    if not added:
        return np.ones(len(times), bool)
    last_row = np.max(times, initial=np.max(original.t0), where=times < np.inf)
    noting = [dataclasses.replace(e, assignments=(*e.assignments, note)) for e in added]
    without_added = dataclasses.replace(scenario.net._structure, events=structure.events)
    never = Value(_FIRST_CHANGE, Number(last_row + 1.0))
    net = build([never, *noting], Network._of(without_added, scenario.net._numbers), typed=False)
    count = paths if per_path_names(net) else None
    finite = np.minimum(times, last_row)
    run = simulate(net, finite, paths=count, inputs=scenario.supply, progress=False)
    first = np.min(np.atleast_2d(run[_FIRST_CHANGE]), axis=0)
    # A row at the very time of a change is still true, unless it reads what was changed.
    read = {*structure.species, *structure.inputs(*expressions_of(structure.observations))}
    shows_at_once = any(a.target in read for event in added for a in event.assignments)
    return (first > times) if shows_at_once else (first >= times)
