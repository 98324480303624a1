"""When events fire, and what they do, as array code that every method shares."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import Numeric, stack
from .._language.expression import TIME, Name, Number, call, names_in
from .._language.operations import evaluate
from .._network.validation import require_no_queue
from .intervals import Interval, bounds
from .kinetics import Kinetics
from .shapes import Shape
from .timing import AT, BEFORE, SAME_INSTANT, Break, Moment, Reader, break_at, first_after, joined
from .triggers import part_name, triggers, watched_name

_LONGEST_CASCADE = 100
State = Float[Array, " species"]
Vector = Float[Array, " component"]  # the state, and then whatever else a method carries
Watched = Bool[Array, " watched"]
StateMap = Callable[[State], State]


class Carrier(NamedTuple):
    """How a method carries its vector through an event."""

    jump: Callable[[Vector, StateMap], Vector] | None = None  # None if only the state changes
    tidy: StateMap = jnp.asarray  # applied after each event
    drift: Callable[[Numeric, Vector], Vector] | None = None  # the vector's rate of change

    def acted(self, y: Vector, act: StateMap, species: int) -> Vector:
        if self.jump is None:
            return jnp.append(act(y[:species]), y[species:])
        return self.jump(y, act)

    def moved(self, y: Vector, start: Numeric, end: Numeric) -> Vector:
        """y at `end`, the same instant as `start`. Its first two derivatives are what changes."""
        drift, span = self.drift, end - start
        assert drift is not None

        def midpoint_stage(stage: Array, slope: Vector) -> Vector:
            slope = drift(start + stage * span / 2, y + slope * span / 2)
            return jnp.where(jnp.isfinite(slope), slope, 0.0)

        return y + span * jax.lax.fori_loop(0, 2, midpoint_stage, jnp.zeros_like(y))


class Reading(NamedTuple):
    truths: Bool[Array, " event"]
    times: Float[Array, " event"]  # of each condition's break at this moment; NaN with none
    threshold_time: Float[Array, ""]  # the same for a break within any watched comparison
    upcoming: Break


class _Cascade(NamedTuple):
    """The events of one instant, part of the way through."""

    t: Float[Array, ""]
    y: Vector
    truths: Bool[Array, " event"]
    causes: Float[Array, " event"]  # the time of whatever last made each condition true


class Settled(NamedTuple):
    y: Vector
    t: Float[Array, ""]  # the same instant, but moving as the last event's time does
    watched: Watched
    upcoming: Break


# The rounds so far, whether the last fired anything, the truths before it, and the causes.
_Rounds = tuple[Array, Array, Array, Array, Settled]


def _threshold_scope(
    kinetics: Kinetics, at: Moment, t: Numeric, x: State
) -> tuple[dict[str, Numeric], list[Break]]:
    scope = kinetics.scope(t, x)
    reader = Reader(at, scope, kinetics.written.amounts)
    parts = triggers(kinetics.written).parts
    return scope | {part_name(k): reader.value(p, t) for k, p in enumerate(parts)}, reader.breaks


def _time_of(breaks: list[Break], at: Moment) -> Float[Array, ""]:
    """The time of the first of these breaks that is at the moment, or NaN."""
    time = jnp.asarray(np.nan)
    for each in reversed(breaks):
        time = jnp.where(each.is_at(at), each.time, time)
    return time


def watched_truths(kinetics: Kinetics, at: Moment, t: Numeric, x: State) -> Watched:
    """Each watched comparison at `t`, which no break separates from the moment."""
    structure, (scope, _) = kinetics.written, _threshold_scope(kinetics, at, t, x)
    truths = [evaluate(e, scope, structure.amounts) != 0 for e in triggers(structure).thresholds]
    return jnp.array(truths, bool)


def first_watched(kinetics: Kinetics, x: State) -> Watched:
    """Each watched comparison just before the start, with the state as it starts."""
    t0 = kinetics.t0
    earlier = t0 - SAME_INSTANT * jnp.maximum(abs(t0), 1.0)
    return watched_truths(kinetics, Moment(t0, BEFORE), earlier, x)


def margins(kinetics: Kinetics, at: Moment, t: Numeric, x: State) -> Float[Array, " watched"]:
    """The difference between the two sides of each watched comparison."""
    structure, (scope, _) = kinetics.written, _threshold_scope(kinetics, at, t, x)
    gaps = (call("-", *node.arguments) for node in triggers(structure).thresholds)
    return jnp.stack([evaluate(gap, scope, structure.amounts) for gap in gaps])


def may_change(kinetics: Kinetics, times: Interval, x: list[Numeric]) -> Bool[Array, ""]:
    """Whether time alone might flip a watched comparison within this stretch."""
    structure = kinetics.written
    moving = [node for node in triggers(structure).watched if TIME in names_in(node)]
    ranges = bounds(structure, moving, kinetics.scope(times[0], x), times)
    return jnp.any(jnp.array([low != high for low, high in ranges], bool))


def for_shape_of(
    event: Int[Array, ""], shapes: list[Shape], function: Callable[[Shape], Array]
) -> Array:
    shape_of = np.zeros(sum(len(shape.members) for shape in shapes), int)
    for k, shape in enumerate(shapes):
        shape_of[shape.members] = k
    branches = [functools.partial(function, shape) for shape in shapes]
    return jax.lax.switch(jnp.asarray(shape_of)[event], branches)


class Events(NamedTuple):
    """Events of one shape are traced once, and read their own numbers from `table`."""

    kinetics: Kinetics
    table: Float[Array, " entry"]

    @classmethod
    def of(cls, kinetics: Kinetics) -> "Events":
        leaves = triggers(kinetics.written).table
        named = [kinetics.constants[leaf.name] for leaf in leaves if isinstance(leaf, Name)]
        numbers = np.array([leaf.value for leaf in leaves if isinstance(leaf, Number)], float)
        return cls(kinetics, jnp.append(stack(named), numbers))

    def _slots(self, shape: Shape, x: State, watched: Watched, member: Array) -> dict[str, Array]:
        places = triggers(self.kinetics.written).places
        slots = {}
        for slot, leaves in shape.slots.items():
            column = np.array([places[leaf] for leaf in leaves])
            first_constant = len(x) + len(watched)
            if column.min() >= first_constant:
                slots[slot] = self.table[jnp.asarray(column - first_constant)[member]]
            else:
                slots[slot] = jnp.concatenate([x, watched, self.table])[jnp.asarray(column)[member]]
        return slots

    def _amounts(self, shape: Shape) -> frozenset[str]:
        amounts = self.kinetics.written.amounts
        return amounts.union(
            slot
            for slot, leaves in shape.slots.items()
            if all(isinstance(leaf, Name) and leaf.name in amounts for leaf in leaves)
        )

    @jax.jit  # so that it is traced once, though a solve reads in several places
    def read(self, at: Moment, x: State, watched: Watched) -> Reading:
        scope, breaks = _threshold_scope(self.kinetics, at, at.clock, x)
        scope |= {watched_name(k): truth.astype(float) for k, truth in enumerate(watched)}

        def one(shape: Shape, member: Array) -> tuple[Array, Array, list[Break]]:
            slots = self._slots(shape, x, watched, member)
            reader = Reader(at, scope | slots, self._amounts(shape))
            truth = jnp.asarray(reader.value(shape.expressions[0], at.clock) != 0)
            return truth, _time_of(reader.breaks, at), reader.breaks

        shapes = triggers(self.kinetics.written).conditions
        truths, times, own = zip(
            *(jax.vmap(functools.partial(one, s))(jnp.arange(len(s.members))) for s in shapes),
            strict=True,
        )
        order = np.argsort(np.concatenate([shape.members for shape in shapes]))
        threshold_time = _time_of(breaks, at)
        # The start is a break too, since a watched comparison may turn true there.
        breaks += [*(each for group in own for each in group), break_at(self.kinetics.t0, AT)]
        return Reading(
            jnp.concatenate(truths)[order],
            jnp.concatenate(times)[order],
            threshold_time,
            first_after(at, joined(breaks)),
        )

    def first_truths(self, x: State) -> Bool[Array, " event"]:
        """Each condition just before the start."""
        at = Moment(self.kinetics.t0, BEFORE)
        return self.read(at, x, first_watched(self.kinetics, x)).truths

    def values(self, shape: Shape, member: Array, t: Numeric, x: State) -> list[Numeric]:
        """One member's expressions, which read no watched truth."""
        unread = jnp.zeros(len(triggers(self.kinetics.written).watched), bool)
        scope = self.kinetics.scope(t, x) | self._slots(shape, x, unread, member)
        return [evaluate(value, scope, self._amounts(shape)) for value in shape.expressions]

    def acted(
        self,
        event: Int[Array, ""],
        t: Numeric,
        first: State,
        x: State,
        captured: dict[str, Array] | None = None,
    ) -> State:
        """The state after one event. `first` is the state before any event of this round."""
        structure, found = self.kinetics.written, triggers(self.kinetics.written)
        unread = jnp.zeros(len(found.watched), bool)

        def act(shape: Shape) -> State:
            member = jnp.argmax(shape.members == event)
            rows = [structure.events[k].assignments for k in shape.members]
            after = x
            for value, column in zip(shape.expressions, zip(*rows, strict=True), strict=True):
                source = first if column[0].early else x
                slots = self._slots(shape, source, unread, member) | (captured or {})
                scope = self.kinetics.scope(t, source) | slots
                target = jnp.asarray(np.array([structure.index[a.target] for a in column]))[member]
                new = evaluate(value, scope, self._amounts(shape))
                after = jnp.where(np.arange(len(x)) == target, new, after)
            return after

        return for_shape_of(event, found.actions, act)

    def _round(
        self, carrier: Carrier, at: Moment, firing: Array, times: Array, start: _Cascade
    ) -> _Cascade:
        """Fire these events in the order written, each at its own time or that of its cause."""
        structure, species = self.kinetics.written, len(self.kinetics.starts)
        early = (a.value for event in structure.events for a in event.assignments if a.early)
        if carrier.jump is not None and structure.uses_state(*early):
            # The noise in what `before` reads is carried only if the round is one map.
            plain = Carrier(tidy=carrier.tidy)

            def whole(x: State) -> State:
                return self._round(plain, at, firing, times, start._replace(y=x)).y

            return start._replace(y=carrier.jump(start.y, whole))
        first = start.y[:species]
        is_moving = carrier.drift is not None and triggers(structure).may_tie
        may_cascade = structure.uses_state(*(event.condition for event in structure.events))
        times = jnp.where(jnp.isnan(times), start.causes, times)

        def fire(carry: tuple[Array, _Cascade]) -> tuple[Array, _Cascade]:
            waiting, (t, y, truths, causes) = carry
            event = jnp.argmax(waiting)
            if is_moving:
                y, t = carrier.moved(y, t, times[event]), times[event]
            y = carrier.acted(y, lambda x: carrier.tidy(self.acted(event, t, first, x)), species)
            if is_moving and may_cascade:
                x = jax.lax.stop_gradient(y[:species])
                now = self.read(at, x, watched_truths(self.kinetics, at, t, x)).truths
                truths, causes = now, jnp.where(now & ~truths, t, causes)
            return waiting & (np.arange(len(waiting)) != event), _Cascade(t, y, truths, causes)

        return jax.lax.while_loop(lambda carry: jnp.any(carry[0]), fire, (firing, start))[1]

    def settle(
        self,
        last: Moment,
        watched: Watched,
        at: Moment,
        t: Numeric,
        y: Vector,
        carrier: Carrier,
    ) -> Settled:
        """Fire what has turned true since the `last` moment, and then whatever that sets off.

        `watched` holds the truths as they were then. An endless cascade gives NaN.
        """
        require_no_queue(self.kinetics.written)
        species = len(self.kinetics.starts)
        is_new = (at.clock != last.clock) | (at.phase != last.phase)

        def fire(carry: _Rounds) -> _Rounds:
            rounds, _, before, causes, (y, t, _, _) = carry
            watched = watched_truths(self.kinetics, at, t, y[:species])
            now = self.read(at, y[:species], watched)
            firing = now.truths & ~before
            is_moved = is_new & (rounds == 0) & ~jnp.isnan(now.threshold_time)
            start = _Cascade(t, y, now.truths, jnp.where(is_moved, now.threshold_time, causes))
            done = self._round(carrier, at, firing, jnp.where(is_new, now.times, np.nan), start)
            settled = Settled(done.y, done.t, watched, now.upcoming)
            return rounds + 1, jnp.any(firing), now.truths, done.causes, settled

        before = self.read(last, y[:species], watched).truths
        unsettled = Settled(y, jnp.asarray(t, float), watched, break_at(np.inf, AT))
        causes = jnp.full(len(before), unsettled.t)
        _, is_endless, _, _, settled = jax.lax.while_loop(
            lambda carry: carry[1] & (carry[0] < _LONGEST_CASCADE),
            fire,
            (jnp.zeros((), int), jnp.asarray(True), before, causes, unsettled),
        )
        return settled._replace(y=jnp.where(is_endless, np.nan, settled.y))
