"""A time of `inf`: which models have one, and when all that is timed in them is over."""

import functools
from dataclasses import fields
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import Numeric, concrete, is_traced, namespace
from .._errors import UnsupportedError
from .._language.expression import COMPARISONS, TIME, Call, Expression, Name, Number, call, walk
from .._language.operations import evaluate
from .._language.statements import Event
from .._network.network import Network
from .._network.numbers import with_values
from .._network.printing import event_text
from .._network.structure import START_TIME, Structure
from .._network.tables import Lookup, TimesPassed
from .frozen import frozen
from .intervals import bounds
from .kinetics import Kinetics
from .ranges import ranges
from .switches import is_linear_in_time, switches
from .triggers import inlined_conditions, triggers

# What `t` reads at a time of inf: later than anything, but zero when multiplied by zero.
LATE = 1e30
_JUST_AFTER = 1e-6  # as a share of a time, so that an event at `t > T` has fired too
_USE_FINITE = "Use a late finite time instead."


class _ToLongRun(Structure):
    """The structure of a network that is asked for a time of inf.

    Times are traced, so this is how compiled code knows, and no other run compiles a long run.
    """


def _recast(net: Network, kind: type[Structure]) -> Network:
    parts = {field.name: getattr(net._structure, field.name) for field in fields(Structure)}
    return Network._of(kind(**parts), net._numbers)


def reaches_long_run(structure: Structure) -> bool:
    return isinstance(structure, _ToLongRun)


def has_inf(ts: Numeric) -> bool:
    """Whether a time is inf. Under `jit`, traced times are taken to be finite."""
    known = concrete(ts)
    return not is_traced(known) and bool(np.any(np.asarray(known) == np.inf))


def to_long_run(net: Network) -> Network:
    """The expanded network, made ready for times of inf; or a refusal."""
    structure = net._structure
    if structure.counters:
        raise UnsupportedError(
            f"'{structure.counters[0]}' counts firings since the time before, so it has no value "
            f"at a time of inf. {_USE_FINITE}"
        )
    endings = _endings(structure)
    for last in endings.lasts:
        value = evaluate(last, structure.scope(net._values, net.t0, net.initial.values()))
        if not is_traced(value) and np.any(value == np.inf):
            raise UnsupportedError(
                f"A schedule with no end leaves no steady state to read at a time of inf. Give it "
                f"an 'until'. {_USE_FINITE}"
            )
    return _recast(net, _ToLongRun)


def without_long_run(net: Network) -> Network:
    return _recast(net, Structure)


def ready_for(net: Network, ts: Numeric) -> Network:
    return to_long_run(net) if has_inf(ts) else net


def inf_as_late(ts: Float[Numeric, "*time"]) -> Float[Numeric, "*time"]:
    """The times as expressions read them."""
    return namespace(ts).where(ts == np.inf, LATE, ts)


def as_read(structure: Structure, ts: Float[Numeric, "*time"]) -> Float[Numeric, "*time"]:
    """`inf_as_late`, compiled only where it is needed."""
    return inf_as_late(ts) if reaches_long_run(structure) else ts


class _Endings(NamedTuple):
    lasts: list[Expression]  # each is the last time of a schedule or a table
    gaps: list[Expression]  # each is linear in t, and zero at an event or a switch
    thresholds: dict[Expression, Event]  # comparisons of the state alone, which may turn any time


def _last_entry(table: Lookup) -> Number:
    """Of any experiment, since it does no harm to wait longer."""
    return Number(float(np.max(table.entries, initial=-np.inf, where=table.entries < np.inf)))


@functools.lru_cache(maxsize=64)
def _endings(structure: Structure) -> _Endings:
    found = _Endings([], list(switches(structure).gaps), {})
    for node in walk(*(let.expression for let in structure.lets)):
        if isinstance(node, Call) and isinstance(node.operation, TimesPassed):
            found.lasts.append(_last_entry(node.operation.times))
    watched = triggers(structure).watched
    for event, condition in zip(structure.events, inlined_conditions(structure), strict=True):
        if event.delay is not None:
            raise UnsupportedError(
                f"A time of inf comes after the last event, but '{event_text(event)}' has a delay. "
                f"{_USE_FINITE}"
            )
        if event.schedule is not None:
            found.lasts.append(event.schedule.last)
            continue
        on_state = (node for node in watched if Name(TIME) not in walk(node))
        parts = set(walk(condition))
        found.thresholds.update({node: event for node in on_state if node.arguments[0] in parts})
        for node in walk(condition):
            if not isinstance(node, Call) or node.operation not in COMPARISONS:
                continue
            if Name(TIME) not in walk(node):
                continue
            gap = call("-", *node.arguments)
            due = node.arguments[1]
            if isinstance(due, Call) and isinstance(due.operation, Lookup):
                found.lasts.append(_last_entry(due.operation))
            elif not structure.uses_state(gap) and is_linear_in_time(gap, structure):
                found.gaps.append(gap)
            else:
                raise _endless(event)
    return found


def _endless(event: Event) -> UnsupportedError:
    return UnsupportedError(
        f"A time of inf comes after the last event, but there is no telling when "
        f"'{event_text(event)}' fires for the last time. {_USE_FINITE}"
    )


def thresholds(structure: Structure) -> list[Expression]:
    """The comparisons by which the state can set an event off."""
    return list(_endings(structure).thresholds)


def last_change(kinetics: Kinetics, watching: bool = False) -> Float[Array, ""]:
    """A time after the last timed event, switch and input, and no earlier than t0.

    Events on the state are refused, unless the caller goes on `watching` for them.
    """
    endings = _endings(kinetics.written)
    if endings.thresholds and not watching:
        raise _endless(next(iter(endings.thresholds.values())))
    times = [kinetics.crossing(gap)[0] for gap in endings.gaps]
    times = [jnp.where(time < np.inf, time, -np.inf) for time in times]  # such a one never comes
    times += kinetics.evaluate(endings.lasts, kinetics.t0, kinetics.starts)
    last = jnp.max(jnp.array([kinetics.t0, *times], float))
    return jax.lax.stop_gradient(last + _JUST_AFTER * jnp.maximum(abs(last), 1.0) * bool(times))


def finite_times(
    ts: Float[Numeric, " time"], last: Float[Array, ""], t0: Numeric
) -> Float[Array, " time"]:
    """The times, with that at which the long run begins in place of inf.

    If the `last` change never comes, no time is lost on it: `is_over` then fails the run.
    """
    is_finite = ts < np.inf
    latest = jnp.max(jnp.where(is_finite, ts, -np.inf))
    begins = jnp.maximum(latest, jnp.where(last < np.inf, last, t0))
    return jnp.where(ts == np.inf, jax.lax.stop_gradient(begins), ts)


def is_over(
    kinetics: Kinetics, t: Numeric, x: Float[Array, " species"], watching: bool = False
) -> Bool[Array, ""]:
    """Whether from `t` on nothing depends on time."""
    structure = kinetics.written
    laws = tuple(channel.law for channel in structure.channels)
    times = t, jnp.asarray(LATE)
    if structure.is_large and laws:
        are_fixed = jnp.equal(*ranges(kinetics, structure, laws, times, x))
    else:
        found = bounds(structure, laws, kinetics.scope(t, x), times)
        are_fixed = jnp.array([low == high for low, high in found], bool)
    return jnp.all(are_fixed) & (last_change(kinetics, watching) <= t)


def left_alone(kinetics: Kinetics, x: Float[Array, "species *lane"]) -> Network:
    """The network that goes on from the state `x`, once nothing depends on time."""
    structure = kinetics.written
    values = with_values(kinetics.constants, structure.species, x)
    late = np.asarray(LATE)
    return frozen(structure, values | {START_TIME: kinetics.t0}, late, late)
