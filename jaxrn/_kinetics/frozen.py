"""A network left to itself: no events, no counting of firings, and a clock that stands still."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .._arrays import Numeric, namespace
from .._language.expression import TIME, Call, Expression, Name, call, names_in, rewrite, substitute
from .._language.operations import evaluate
from .._language.statements import Let
from .._network.network import Network
from .._network.numbers import selected, with_values
from .._network.structure import SIZE, START_TIME, Structure
from .switches import JUMPS
from .timing import SAME_INSTANT

# With spaces, so that no user's name can clash.
_CLOCK = "stopped clock"
_CLOCK_OF_JUMPS = "stopped clock of jumps"
_WRITTEN_START_TIME = "written t0"


def pace_name(reaction: int) -> str:
    """A factor on that reaction's rate, to switch it off or to rescale time."""
    return f"pace {reaction}"


def with_paces(numbers: Any, paces: Float[Numeric, " reaction"]) -> Any:
    return with_values(numbers, tuple(map(pace_name, range(len(paces)))), paces)


def _for_jumps(name: str) -> str:
    return f"{name} for jumps"


@functools.lru_cache(maxsize=64)
def frozen_structure(structure: Structure, given: tuple[str, ...] = ()) -> Structure:
    """The state is the same, and its own time begins at zero. `given` inputs become parameters.

    Jumps read a clock of their own, which can stand just before t0 where `sqrt(t)` has no value.
    """
    lets = [e for e in structure.lets if e.name in structure.rate_inputs and e.name not in given]
    timed = [let for let in lets if TIME in structure.inputs(let.expression)]
    constant = {START_TIME: Name(_WRITTEN_START_TIME)}
    in_jumps = {TIME: Name(_CLOCK_OF_JUMPS), **constant}
    in_jumps |= {let.name: Name(_for_jumps(let.name)) for let in timed}
    elsewhere = {TIME: Name(_CLOCK), **constant}

    def stopped(node: Expression) -> Expression | None:
        if isinstance(node, Call) and (callable(node.operation) or node.operation in JUMPS):
            return substitute(node, in_jumps)
        return elsewhere.get(node.name) if isinstance(node, Name) else None

    stopped_lets = []
    for let in lets:
        stopped_lets.append(Let(let.name, rewrite(let.expression, stopped)))
        if let in timed:
            stopped_lets.append(Let(_for_jumps(let.name), substitute(let.expression, in_jumps)))
    channels = tuple(
        replace(
            channel,
            products=tuple(
                (name, substitute(amount, constant))
                for name, amount in channel.products
                if name not in structure.counters
            ),
            law=call("*", rewrite(channel.law, stopped), Name(pace_name(j))),
        )
        for j, channel in enumerate(structure.channels)
    )
    parameters = (
        *(name for name in (*structure.parameters, *given) if name in structure.rate_inputs),
        *map(pace_name, range(len(channels))),
        _CLOCK,
        _CLOCK_OF_JUMPS,
        _WRITTEN_START_TIME,
    )
    return Structure(structure.species, parameters, channels, (), tuple(stopped_lets), (), ())


def frozen(
    structure: Structure,
    values: dict[str, Numeric],
    clock: Numeric,
    clock_of_jumps: Numeric,
    given: tuple[str, ...] = (),
) -> Network:
    """`values` hold the rates' parameters, the starts, `t0`, and `size` if it is needed."""
    still = frozen_structure(structure, given)
    one = np.ones(())
    clocks = {
        START_TIME: 0 * one,
        _CLOCK: clock,
        _CLOCK_OF_JUMPS: clock_of_jumps,
        _WRITTEN_START_TIME: values[START_TIME],
    }
    numbers = values | clocks | ({} if SIZE in values else {SIZE: one})
    numbers = with_paces(numbers, np.ones(len(still.channels)))
    return Network._of(still, selected(numbers, still.leaves))


def values_at_rest(net: Network) -> dict[str, Numeric]:
    """Every value under `start steady with`. The settings themselves read the model's values."""
    structure = net._structure
    assert structure.steady is not None
    values = net._values
    scope = structure.scope(values, net.t0, net.initial.values())
    settings = {name: evaluate(value, scope) for name, value in structure.steady.settings}
    if structure.steady.since is not None:
        settings[START_TIME] = evaluate(structure.steady.since, scope)
    kept = {SIZE, START_TIME, *settings}
    values = values | settings
    changed = set(settings)
    for value in structure.derived:
        if value.name not in kept and not changed.isdisjoint(names_in(value.expression)):
            changed.add(value.name)
            values = values | {value.name: evaluate(value.expression, values)}
    return values


def at_rest(net: Network) -> Network:
    """The network whose long run `start steady` begins from."""
    structure = net._structure
    assert structure.steady is not None
    if structure.steady.since is not None:
        running = replace(structure, derived=(), priors=(), observations=(), steady=None)
        return Network._of(running, selected(values_at_rest(net), running.leaves))
    lets = {let.name for let in structure.lets}  # an input is one, once its table is read
    given = tuple(name for name, _ in structure.steady.settings if name in lets)
    t0 = net.t0
    just_before = t0 - SAME_INSTANT * namespace(t0).maximum(abs(t0), 1.0)
    return frozen(structure, values_at_rest(net), t0, just_before, given)


def set_at_rest(structure: Structure) -> list[str]:
    """The starts that `start steady with` sets, or that follow a value that it sets."""
    settings = () if structure.steady is None else structure.steady.settings
    names = {name for name, _ in settings}
    return [name for name in structure.species if names & structure.with_sources([name])]


def unmoved(structure: Structure) -> Bool[np.ndarray, " species"]:
    """Which parts of the state a rest cannot change. These take their own starts after it."""
    moved = {i for change in frozen_structure(structure).changes for i in change}
    if structure.steady is not None and structure.steady.since is not None:
        moved |= {structure.index[a.target] for e in structure.events for a in e.assignments}
    return np.array([i not in moved for i in range(len(structure.species))])
