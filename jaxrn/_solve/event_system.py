"""Adds a network's events to a system, whose intervals they cut into legs as the solve goes."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._errors import UnsupportedError
from .._kinetics.events import (
    Carrier,
    Events,
    Settled,
    StateMap,
    first_watched,
    margins,
    watched_truths,
)
from .._kinetics.kinetics import Kinetics
from .._kinetics.queue import Queue
from .._kinetics.timing import AT, BEFORE, Break, Moment
from .._kinetics.triggers import require_landing, triggers
from .._language.expression import TIME, names_in
from .._network.printing import expression_text
from .._network.structure import START_TIME, Structure
from .._network.validation import require_no_queue
from .system import Legs, System, select


class Leg(NamedTuple):
    """A stretch with no break in it. Every field is a float, so that it can have a tangent."""

    left: Float[Array, ""]
    right: Float[Array, ""]
    settled: Moment  # the last at which events were acted on
    upcoming: Break
    is_last: Float[Array, ""]  # 1 if it ends with its interval, and 0 if at the upcoming break
    table: Float[Array, " entry"]  # of `Events`, built once for the whole solve
    queue: Queue | None = None  # only where events wait


Jump = Callable[[Array, StateMap], Array]
Drift = Callable[[Array, Array, Array, PyTree], Array]  # (interval, t, y, args) -> dy/dt
# (args, t, y) -> y after the events of t0 itself, as if they all came at t
AtStart = Callable[["Timeline", Array, Array], Array]


class Timeline(Protocol):
    """What events need of a system's arguments."""

    @property
    def kinetics(self) -> Kinetics: ...

    def end(self, i: Array) -> Array: ...


def require_solvable(structure: Structure, takes_thresholds: bool) -> None:
    if not takes_thresholds:
        require_no_queue(structure)
    found = triggers(structure)
    noisy = set(structure.species) - found.foreseen
    for node in found.watched:
        if not takes_thresholds and not noisy.isdisjoint(names_in(node)):
            raise UnsupportedError(
                f"The LNA takes only timed events, but '{expression_text(node)}' depends on the "
                f"state. Use 'ode', 'ssa' or 'tau', or the 'particle' likelihood."
            )
    require_landing(structure, {TIME, *structure.species}.difference(structure.held))


def first_leg(args: Timeline) -> Leg:
    kinetics, events = args.kinetics, Events.of(args.kinetics)
    t0, x = jnp.asarray(kinetics.t0, float), kinetics.start
    at = Moment(jax.lax.stop_gradient(t0), jnp.asarray(BEFORE, float))
    upcoming = events.read(at, x, first_watched(kinetics, x)).upcoming
    return Leg(t0, t0, at, upcoming, jnp.zeros(()), events.table)


def next_leg(i: Array, leg: Leg, args: Timeline) -> Leg:
    end = args.end(i)
    is_cut = leg.upcoming.has_come(Moment(end, AT))
    right = jnp.where(is_cut, leg.upcoming.time, end)
    return leg._replace(left=leg.right, right=right, is_last=1.0 - is_cut)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _only_derivative(zero: Callable[..., Array], i: Array, y: Array, args: Timeline) -> Array:
    """`zero(i, y, args)`, which is compiled only if it is differentiated."""
    return jnp.zeros_like(y)


_only_derivative.defjvp(lambda zero, primals, tangents: jax.jvp(zero, primals, tangents))


def _unmoved_at_start(
    system: System, carrier: Carrier, at_start: AtStart, i: Array, args: Timeline
) -> Array:
    """The vector at output `i`, which is at t0, as if the events' times depended on t0 alone."""
    kinetics, y = args.kinetics, system.start(args)
    t = jnp.asarray(kinetics.t0, float)
    clock = jax.lax.stop_gradient(t)
    if START_TIME not in triggers(kinetics.written).placing:
        y, t = carrier.moved(y, t, clock), clock
    y = at_start(args, t, y)

    def past_output(k: Array, y: Array) -> Array:
        return carrier.moved(system.visit(k, y, args)[0], args.end(k), args.end(k + 1))

    return jax.lax.fori_loop(0, i, past_output, carrier.moved(y, t, args.end(jnp.int32(0))))


def carrier_in(drift: Drift, jump: Jump | None, i: Array, args: Timeline) -> Carrier:
    return Carrier(jump, drift=lambda t, y: drift(i, t, y, args))


def visiting(
    system: System,
    structure: Structure,
    drift: Drift,
    jump: Jump | None,
    at_start: AtStart,
    added: int,
) -> Callable[[Array, Array, Timeline], tuple[Array, PyTree]]:
    """The system's `visit`, for a vector with so many `added` components."""
    may_move = bool(triggers(structure).placing - {START_TIME})

    def unseen(i: Array, y: Array, args: Timeline) -> Array:
        """Zero, with the derivative in the events' times if the output is at t0.

        An event at t0 cannot come earlier, and comes after that output if it is any later.
        """

        is_start = args.end(i) == args.kinetics.t0

        def movement() -> Array:
            output = jnp.where(is_start, i, 0)  # under vmap, both branches run
            carrier = carrier_in(drift, jump, i, args)
            gap = y - _unmoved_at_start(system, carrier, at_start, output, args)
            return jnp.where(jnp.isfinite(gap), gap - jax.lax.stop_gradient(gap), 0.0)

        return jax.lax.cond(is_start, movement, lambda: jnp.zeros_like(y))

    def visit(i: Array, both: Array, args: Timeline) -> tuple[Array, PyTree]:
        y, rest = both[: len(both) - added], both[len(both) - added :]
        hidden = _only_derivative(unseen, i, y, args) if may_move else 0.0
        y, output = system.visit(i, y - hidden, args)
        return jnp.append(y + hidden, rest), output

    return visit


def time_in(leg: Leg, s: Array) -> Array:
    return leg.left + s * (leg.right - leg.left)


def crossing_shift(
    kinetics: Kinetics, leg: Leg, which: Array, s: Array, y: Array, slope: Array
) -> Array:
    """Zero, with the derivative of the s at which the watched comparison `which` flips."""

    def margin(s: Array, y: Array) -> Array:
        return margins(kinetics, leg.settled, time_in(leg, s), y[: len(kinetics.starts)])[which]

    gap, speed = jax.jvp(margin, (s, y), (jnp.ones_like(s), slope))
    speed = jax.lax.stop_gradient(jnp.where(jnp.abs(speed) > 0, speed, jnp.inf))
    return (jax.lax.stop_gradient(gap) - gap) / speed


def with_events(
    system: System,
    structure: Structure,
    drift: Drift,
    jump: Jump | None,
) -> System:
    """The state gains the truth of each watched comparison."""
    species = len(structure.species)
    count = len(triggers(structure).watched)

    def split(both: Array) -> tuple[Array, Array]:
        return both[: len(both) - count], both[len(both) - count :] > 0.5

    def start(args: Timeline) -> Array:
        y = system.start(args)
        return jnp.append(y, first_watched(args.kinetics, y[:species]))

    def slope(i: Array, s: Array, y: Array, leg: Leg, args: Timeline) -> Array:
        return jnp.asarray(system.field(i, s, y, leg, args))

    def field(i: Array, s: Array, both: Array, leg: Leg, args: Timeline) -> Array:
        return jnp.pad(slope(i, s, split(both)[0], leg, args), (0, count))

    def at_start(args: Timeline, t: Array, y: Array) -> Array:
        kinetics, clock = args.kinetics, jax.lax.stop_gradient(t)
        watched = first_watched(kinetics, kinetics.start)
        last, at = Moment(clock, BEFORE), Moment(clock, AT)
        return Events.of(kinetics).settle(last, watched, at, t, y, Carrier(jump)).y

    def arrive(i: Array, both: Array, leg: Leg, args: Timeline) -> tuple[Array, Leg]:
        y, watched = split(both)
        end = Moment(jax.lax.stop_gradient(leg.right), AT)
        at = select(leg.is_last > 0, end, leg.upcoming.moment)
        events = Events(args.kinetics, leg.table)
        carrier = carrier_in(drift, jump, i, args)
        done = events.settle(leg.settled, watched, at, leg.right, y, carrier)
        leg = leg._replace(right=done.t, settled=at, upcoming=done.upcoming)
        return jnp.append(done.y, done.watched), leg

    def flipped(s: Array, both: Array, leg: Leg, args: Timeline) -> Array:
        truths = watched_truths(args.kinetics, leg.settled, time_in(leg, s), both[:species])
        return truths != split(both)[1]

    def crossed(i: Array, s: Array, both: Array, leg: Leg, args: Timeline) -> Array:
        return jnp.any(flipped(s, both, leg, args))

    def fire(i: Array, s: Array, both: Array, leg: Leg, args: Timeline) -> Array:
        """`delay` is zero, but it passes on the derivative of the crossing's time."""
        y, watched = split(both)
        which = jnp.argmax(flipped(s, both, leg, args))
        before = slope(i, s, y, leg, args)
        delay = crossing_shift(args.kinetics, leg, which, s, y, before)
        events, t = Events(args.kinetics, leg.table), time_in(leg, s + delay)
        done: Settled = events.settle(
            leg.settled, watched, leg.settled, t, y + delay * before, Carrier(jump)
        )
        return jnp.append(done.y - delay * slope(i, s, done.y, leg, args), done.watched)

    system_with_legs = system._replace(
        visit=visiting(system, structure, drift, jump, at_start, count),
        legs=Legs(first_leg, next_leg, arrive, lambda leg: leg.is_last > 0),
    )
    if not count:
        return system_with_legs
    return system_with_legs._replace(
        start=start,
        field=field,
        magnitude=lambda both: jnp.pad(system.magnitude(split(both)[0]), (0, count)),
        crossed=crossed,
        fire=fire,
    )
