"""Adds events that wait in a queue to a system.

The queue is part of the leg, so steps do not carry it. A threshold may put an event there that is
due before the leg's end. So the vector halts at a threshold, and the leg is then ended there.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._kinetics.events import Carrier, Events, watched_truths
from .._kinetics.queue import Queue, serve
from .._kinetics.timing import AT, BEFORE, Moment, break_at
from .._kinetics.triggers import triggers
from .._network.structure import Structure
from .event_system import (
    Drift,
    Leg,
    Timeline,
    carrier_in,
    crossing_shift,
    first_leg,
    next_leg,
    time_in,
    visiting,
)
from .system import Legs, System, select


def _moment_of_threshold(leg: Leg, t: Array) -> Moment:
    """Never before the last moment, which may be just after the same instant."""
    clock = jax.lax.stop_gradient(t)
    is_later = break_at(leg.settled.clock, AT).side(Moment(clock, AT)) > AT
    return select(is_later, Moment(clock, jnp.asarray(AT, float)), leg.settled)


def _status(leg: Leg) -> Array:
    assert leg.queue is not None
    return leg.queue.status.astype(jnp.int32)


def with_queue(system: System, structure: Structure, drift: Drift, most_delayed: int) -> System:
    """With thresholds, the vector gains whether it has halted, and the s at which it did."""
    species = len(structure.species)
    added = 2 if triggers(structure).watched else 0

    def own(both: Array) -> Array:
        return both[: len(both) - added]

    def has_halted(both: Array) -> Array:
        return both[-2] > 0.5

    def first_queue(args: Timeline) -> Queue:
        return Queue.first(Events.of(args.kinetics), args.kinetics.start, most_delayed)

    def at_start(args: Timeline, t: Array, y: Array) -> Array:
        clock = jax.lax.stop_gradient(t)
        last, at = Moment(clock, BEFORE), Moment(clock, AT)
        return serve(Events.of(args.kinetics), first_queue(args), last, at, t, y, Carrier()).y

    def arrive(i: Array, both: Array, leg: Leg, args: Timeline) -> tuple[Array, Leg]:
        queue = leg.queue
        assert queue is not None
        end = Moment(jax.lax.stop_gradient(leg.right), AT)
        at = select(leg.is_last > 0, end, leg.upcoming.moment)
        if added:
            t = time_in(leg, both[-1])
            at = select(has_halted(both), _moment_of_threshold(leg, t), at)
            cut = leg._replace(right=t, is_last=jnp.zeros(()))
            leg = select(has_halted(both), cut, leg)
        events, carrier = Events(args.kinetics, leg.table), carrier_in(drift, None, i, args)
        done = serve(events, queue, leg.settled, at, leg.right, own(both), carrier)
        leg = leg._replace(right=done.t, settled=at, upcoming=done.upcoming, queue=done.queue)
        return jnp.pad(done.y, (0, added)), leg

    def slope(i: Array, s: Array, both: Array, leg: Leg, args: Timeline) -> Array:
        return jnp.asarray(system.field(i, s, own(both), leg, args))

    def field(i: Array, s: Array, both: Array, leg: Leg, args: Timeline) -> Array:
        return jnp.pad(jnp.where(has_halted(both), 0.0, slope(i, s, both, leg, args)), (0, added))

    def flipped(s: Array, both: Array, leg: Leg, args: Timeline) -> Array:
        assert leg.queue is not None
        truths = watched_truths(args.kinetics, leg.settled, time_in(leg, s), both[:species])
        return truths != (leg.queue.watched > 0.5)

    def crossed(i: Array, s: Array, both: Array, leg: Leg, args: Timeline) -> Array:
        return jnp.any(flipped(s, both, leg, args)) & ~has_halted(both)

    def halt(i: Array, s: Array, both: Array, leg: Leg, args: Timeline) -> Array:
        which = jnp.argmax(flipped(s, both, leg, args))
        before = slope(i, s, both, leg, args)
        shift = crossing_shift(args.kinetics, leg, which, s, own(both), before)
        return jnp.append(own(both) + shift * before, jnp.array([1.0, s + shift]))

    legs = Legs(
        lambda args: first_leg(args)._replace(queue=first_queue(args)),
        next_leg,
        arrive,
        lambda leg: leg.is_last > 0,
        _status,
    )
    visit = visiting(system, structure, drift, None, at_start, added)
    if not added:
        return system._replace(visit=visit, legs=legs)
    return system._replace(
        visit=visit,
        legs=legs,
        start=lambda args: jnp.pad(system.start(args), (0, added)),
        field=field,
        magnitude=lambda both: jnp.pad(system.magnitude(own(both)), (0, added)),
        crossed=crossed,
        fire=halt,
    )
