"""Events that wait, for a delay or for their turn, as section 4.12 of SBML Level 3 defines them.

An event joins the queue as its condition turns true. Of those that are due, the one of highest
priority acts. Then every condition is read again, and so on until none is due.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import Numeric
from .._status import Status
from .events import Carrier, Events, State, Vector, first_watched, for_shape_of, watched_truths
from .shapes import Shape
from .timing import AT, Break, Moment, break_at, first_after, joined
from .triggers import captured_name, triggers

_FREE = -1.0
_LONGEST_CASCADE = 10_000  # actions of one instant
# Ties are broken by Park and Miller's generator, whose products are exact in float64.
_MULTIPLIER = 48271.0
_MODULUS = 2.0**31 - 1
_SEED = 1234567891.0


class Places(NamedTuple):
    """The waiting events, in no order; or one of them."""

    event: Float[Array, "*place"]  # its number, or _FREE
    time: Float[Array, "*place"]  # at which it is due
    phase: Float[Array, "*place"]
    turn: Float[Array, "*place"]  # how many had joined before it
    captured: Float[Array, "*place value"]


class Queue(NamedTuple):
    """Every field is a float, so that it can have a tangent."""

    places: Places
    truths: Float[Array, " event"]  # of the conditions, when they were last read
    watched: Float[Array, " watched"]
    joined: Float[Array, ""]
    draw: Float[Array, ""]  # the generator's state
    status: Float[Array, ""]

    @classmethod
    def first(cls, events: Events, x: State, most_delayed: int) -> "Queue":
        """Empty, just before the start. It has a place for each event, besides the delayed."""
        structure = events.kinetics.written
        has_delays = any(event.delay is not None for event in structure.events)
        size = len(structure.events) + (most_delayed if has_delays else len(structure.events))
        width = max(len(shape.expressions) for shape in triggers(structure).captures) - 1
        zeros = jnp.zeros(size)
        return cls(
            Places(zeros + _FREE, zeros, zeros + AT, zeros, jnp.zeros((size, width))),
            events.first_truths(x).astype(float),
            first_watched(events.kinetics, x).astype(float),
            jnp.zeros(()),
            jnp.full((), _SEED, float),
            jnp.full((), Status.OK, float),
        )

    def failed_if(self, fault: Bool[Array, ""], status: Status) -> "Queue":
        is_first = fault & (self.status == Status.OK)
        return self._replace(status=jnp.where(is_first, float(status), self.status))


class Served(NamedTuple):
    y: Vector
    t: Float[Array, ""]  # the same instant, but moving as the last event's time does
    queue: Queue
    upcoming: Break


class _Instant(NamedTuple):
    """The work of one moment."""

    events: Events
    at: Moment
    carrier: Carrier

    def _state(self, y: Vector) -> State:
        return y[: len(self.events.kinetics.starts)]

    def _moved(self, y: Vector, start: Numeric, end: Numeric) -> Vector:
        return y if self.carrier.drift is None else self.carrier.moved(y, start, end)

    def breaks(self, places: Places) -> Break:
        times = jnp.where(places.event == _FREE, np.inf, places.time)
        t0 = jax.lax.stop_gradient(self.events.kinetics.t0)
        return break_at(times, places.phase, scale=jnp.abs(t0))

    def _join(self, queue: Queue, event: Int[Array, ""], t: Array, x: State) -> Queue:
        width = queue.places.captured.shape[1]

        def read(shape: Shape) -> Array:
            values = self.events.values(shape, jnp.argmax(shape.members == event), t, x)
            return jnp.pad(jnp.array(values, float), (0, 1 + width - len(values)))

        found = for_shape_of(event, triggers(self.events.kinetics.written).captures, read)
        delay = found[0]
        entry = Places(event.astype(float), t + delay, self.at.phase, queue.joined, found[1:])
        is_free = queue.places.event == _FREE
        is_chosen = is_free & (np.arange(len(is_free)) == jnp.argmax(is_free)) & (delay < np.inf)
        places = jax.tree.map(
            lambda new, old: jnp.where(is_chosen.reshape(-1, *[1] * jnp.ndim(new)), new, old),
            entry,
            queue.places,
        )
        queue = queue.failed_if(~(delay >= 0), Status.BAD_WAIT)
        queue = queue.failed_if(~jnp.any(is_free), Status.QUEUE_FULL)
        return queue._replace(places=places, joined=queue.joined + 1)

    def look(self, now: Served, is_arrival: Bool[Array, ""]) -> Served:
        """Read the conditions: drop the events that have lapsed, and queue those set off."""
        y, t, queue, _ = now
        kinetics, x = self.events.kinetics, self._state(y)
        watched = watched_truths(kinetics, self.at, t, x)
        reading = self.events.read(self.at, x, watched)
        persistent = np.array([event.persistent for event in kinetics.written.events])
        may_wait = (reading.truths | persistent)[queue.places.event.astype(int)]
        places = queue.places._replace(event=jnp.where(may_wait, queue.places.event, _FREE))
        # An event's time moves as its own break does, or else as whatever has just happened.
        times = jnp.where(jnp.isnan(reading.times), reading.threshold_time, reading.times)
        times = jnp.where(is_arrival & ~jnp.isnan(times), times, t)

        def join(carry: tuple[Array, Queue]) -> tuple[Array, Queue]:
            risen, queue = carry
            event = jnp.argmax(risen)
            own = self._state(self._moved(y, t, times[event]))
            others = risen & (np.arange(len(risen)) != event)
            return others, self._join(queue, event, times[event], own)

        risen = reading.truths & (queue.truths == 0)
        queue = queue._replace(
            places=places, truths=reading.truths.astype(float), watched=watched.astype(float)
        )
        _, queue = jax.lax.while_loop(lambda carry: jnp.any(carry[0]), join, (risen, queue))
        return Served(y, t, queue, reading.upcoming)

    def _priorities(self, t: Array, x: State) -> Float[Array, " event"]:
        def one(shape: Shape, member: Array) -> Array:
            return jnp.asarray(self.events.values(shape, member, t, x)[0], float)

        shapes = triggers(self.events.kinetics.written).priorities
        found = [jax.vmap(functools.partial(one, s))(jnp.arange(len(s.members))) for s in shapes]
        return jnp.concatenate(found)[np.argsort(np.concatenate([s.members for s in shapes]))]

    def _next(self, now: Served, is_due: Bool[Array, " place"]) -> tuple[Int[Array, ""], Queue]:
        """The place whose turn it is. Events with no priority go last, in the order they came."""
        queue, written = now.queue, self.events.kinetics.written.events
        earliest = jnp.argmin(jnp.where(is_due, queue.places.turn, np.inf))
        has_priority = np.array([event.priority is not None for event in written])
        if not has_priority.any():
            return earliest, queue
        events = queue.places.event.astype(int)
        is_ranked = is_due & jnp.asarray(has_priority)[events]
        ranks = jax.lax.stop_gradient(self._priorities(now.t, self._state(now.y)))[events]
        queue = queue.failed_if(jnp.any(is_ranked & jnp.isnan(ranks)), Status.BAD_WAIT)
        is_tied = is_ranked & (ranks == jnp.max(jnp.where(is_ranked, ranks, -np.inf)))
        tied_so_far = jnp.cumsum(is_tied)
        ties = tied_so_far[-1]
        draw = jnp.where(ties > 1, queue.draw * _MULTIPLIER % _MODULUS, queue.draw)
        drawn = jnp.argmax(tied_so_far > jnp.floor(draw / _MODULUS * ties))
        return jnp.where(ties > 0, drawn, earliest), queue._replace(draw=draw)

    def act(self, now: Served, is_due: Bool[Array, " place"]) -> Served:
        place, queue = self._next(now, is_due)
        entry = jax.tree.map(lambda column: column[place], queue.places)
        y = self._moved(now.y, now.t, entry.time)
        x = self._state(y)
        captured = {captured_name(k): value for k, value in enumerate(entry.captured)}
        after = self.events.acted(entry.event.astype(int), entry.time, x, x, captured)
        left = jnp.where(np.arange(len(is_due)) == place, _FREE, queue.places.event)
        queue = queue._replace(places=queue.places._replace(event=left))
        return Served(jnp.append(after, y[len(x) :]), entry.time, queue, now.upcoming)


def serve(
    events: Events, queue: Queue, last: Moment, at: Moment, t: Numeric, y: Vector, carrier: Carrier
) -> Served:
    """Queue what has turned true since the `last` moment, and act on all that is due.

    If that fails, the queue's status says why, and the vector is NaN.
    """
    instant = _Instant(events, at, carrier)
    is_new = (at.clock != last.clock) | (at.phase != last.phase)

    def one_action(carry: tuple[Array, Array, Served]) -> tuple[Array, Array, Served]:
        actions, _, now = carry
        now = instant.look(now, is_new & (actions == 0))
        is_due = instant.breaks(now.queue.places).has_come(at)
        goes_on = jnp.any(is_due) & (now.queue.status == Status.OK)
        now = jax.lax.cond(goes_on, instant.act, lambda now, _: now, now, is_due)
        return actions + 1, goes_on, now

    start = Served(y, jnp.asarray(t, float), queue, break_at(np.inf, AT))
    _, is_endless, done = jax.lax.while_loop(
        lambda carry: carry[1] & (carry[0] < _LONGEST_CASCADE),
        one_action,
        (jnp.zeros((), int), jnp.asarray(True), start),
    )
    queue = done.queue.failed_if(is_endless, Status.BAD_WAIT)
    upcoming = first_after(at, joined([done.upcoming, instant.breaks(queue.places)]))
    return Served(jnp.where(queue.status == Status.OK, done.y, np.nan), done.t, queue, upcoming)
