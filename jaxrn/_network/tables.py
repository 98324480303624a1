"""What `input`, `given` and `fired` add to a network, in terms that every method has already.

A dose or a new stretch of an input is a timed event. It reads its numbers from a table, at a
pointer that it then moves on, so the compiled code is the same however long the table is. A count
of firings is one more product of its reaction. These hidden states follow the species.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._arrays import Numeric, namespace
from .._language.expression import ONE, TIME, ZERO, Call, Expression, Name, Number, call, substitute
from .._language.statements import AT_TRIGGER, Assignment, Event, Input, Let, Value, fired_name
from .network import Network
from .numbers import selected
from .structure import START_TIME, Structure

_EXPERIMENT = "experiment number"  # with a space, so that no user's name can clash
_NOW = Name(TIME)
_TIED = 1e-12  # relative to a time, and more than the events' own slack
_Range = tuple[Numeric, Numeric]


class Course(NamedTuple):
    """The filled cells of one column in one experiment, in order of time."""

    times: Float[np.ndarray, " cell"]
    values: Float[np.ndarray, " cell"]


@dataclasses.dataclass(frozen=True)
class Lookup:
    """Numbers by experiment and position. It is part of a structure, so it is hashed by content."""

    content: bytes
    experiments: int
    __name__ = "table"

    @classmethod
    def of(cls, rows: Sequence[Float[np.ndarray, " entry"]], padding: float) -> "Lookup":
        """Every row ends in at least one padding."""
        entries = np.full((len(rows), max(map(len, rows)) + 1), padding)
        for entry, row in zip(entries, rows, strict=True):
            entry[: len(row)] = row
        return cls(entries.tobytes(), len(rows))

    @property
    def entries(self) -> Float[np.ndarray, "experiment entry"]:
        return np.frombuffer(self.content).reshape(self.experiments, -1)

    def __call__(self, experiment: Numeric, position: Numeric) -> Numeric:
        xp = namespace(experiment, position)
        last = self.entries.shape[1] - 1
        column = xp.clip(xp.round(xp.nan_to_num(position)), 0, last).astype(int)
        return xp.asarray(self.entries)[xp.asarray(experiment).astype(int), column]

    def bounds(self, experiments: _Range, positions: _Range) -> _Range:
        xp = namespace(*experiments, *positions)
        row = xp.asarray(self.entries)[xp.asarray(experiments[0]).astype(int)]
        places = np.arange(self.entries.shape[1])
        first, last = (xp.asarray(end)[..., None] for end in positions)
        within = (places >= first) & (places <= last)
        return xp.where(within, row, np.inf).min(-1), xp.where(within, row, -np.inf).max(-1)

    def at(self, position: Expression) -> Expression:
        return Call(self, (Name(_EXPERIMENT), position))


@dataclasses.dataclass(frozen=True)
class TimesPassed:
    """How many of an experiment's times come before a time, or up to it if `inclusive`."""

    times: Lookup
    inclusive: bool
    __name__ = "row"

    def __call__(self, experiment: Numeric, t: Numeric) -> Numeric:
        xp = namespace(experiment, t)
        times = xp.asarray(self.times.entries)[xp.asarray(experiment).astype(int)]
        now = xp.asarray(t)[..., None]
        return xp.sum(times <= now if self.inclusive else times < now, axis=-1).astype(float)

    def bounds(self, experiments: _Range, times: _Range) -> _Range:
        return self(experiments[0], times[0]), self(experiments[0], times[1])

    def at(self, t: Expression) -> Expression:
        return Call(self, (Name(_EXPERIMENT), t))


@dataclasses.dataclass(frozen=True)
class Doses:
    column: str
    times: Lookup
    amounts: Lookup

    @classmethod
    def of(cls, column: str, courses: Sequence[Course]) -> "Doses":
        times = Lookup.of([c.times[c.values != 0] for c in courses], np.inf)
        return cls(column, times, Lookup.of([c.values[c.values != 0] for c in courses], 0.0))

    def course(self, experiment: int) -> Course:
        times = self.times.entries[experiment]
        return Course(times[times < np.inf], self.amounts.entries[experiment][times < np.inf])

    @property
    def most_at_once(self) -> int:
        """The most doses of one instant, which takes in times that differ only by rounding."""
        most = 1
        for row in self.times.entries:
            times = row[row < np.inf]
            ends = np.searchsorted(times, times + _TIED * np.abs(times), side="right")
            most = np.max(ends - np.arange(len(times)), initial=most)
        return int(most)


class _Stretches(NamedTuple):
    """Stretch k ends at `ends[k]`. Within it, the value is level + slope · (t − origin)."""

    ends: Float[np.ndarray, " knot"]
    levels: Float[np.ndarray, " stretch"]
    slopes: Float[np.ndarray, " stretch"]
    origins: Float[np.ndarray, " stretch"]

    @classmethod
    def of(cls, course: Course, linear: bool) -> "_Stretches":
        """Of two values at one time, the first ends a stretch and the last begins the next."""
        knots, firsts = np.unique(course.times, return_index=True)
        arriving = course.values[firsts]
        leaving = course.values[np.append(firsts[1:], len(course.values)) - 1]
        rises = (arriving[1:] - leaving[:-1]) / np.diff(knots) * linear
        levels = np.append(arriving[0], leaving)
        slopes = np.concatenate([[0.0], rises, [0.0]])
        # A knot where nothing changes would only stop the solver.
        is_flat = slopes == 0
        matters = ~(is_flat[1:] & is_flat[:-1] & (levels[1:] == levels[:-1]))
        kept = np.append(True, matters)
        return cls(knots[matters], levels[kept], slopes[kept], np.append(knots[0], knots)[kept])


@dataclasses.dataclass(frozen=True)
class Signal:
    """An input's values."""

    name: str
    ends: Lookup
    levels: Lookup
    slopes: Lookup | None  # None if it is held
    origins: Lookup

    @classmethod
    def of(cls, statement: Input, courses: Sequence[Course]) -> "Signal":
        each = [_Stretches.of(course, statement.linear) for course in courses]
        return cls(
            statement.name,
            Lookup.of([own.ends for own in each], np.inf),
            Lookup.of([own.levels for own in each], 0.0),
            Lookup.of([own.slopes for own in each], 0.0) if statement.linear else None,
            Lookup.of([own.origins for own in each], 0.0),
        )

    def within(self, stretch: Expression) -> Expression:
        if self.slopes is None:
            return self.levels.at(stretch)
        elapsed = call("-", _NOW, self.origins.at(stretch))
        return call("+", self.levels.at(stretch), call("*", self.slopes.at(stretch), elapsed))


class Tables(NamedTuple):
    """The columns that a model's `input` and `given` read, for every experiment."""

    signals: tuple[Signal, ...] = ()
    doses: tuple[Doses, ...] = ()

    @property
    def are_empty(self) -> bool:
        return not self.signals and not self.doses

    @property
    def are_alike(self) -> bool:
        """Whether every experiment has the same doses and inputs."""
        fields = (field for each in (*self.signals, *self.doses) for field in vars(each).values())
        tables = (field.entries for field in fields if isinstance(field, Lookup))
        return all(np.all(entries == entries[0]) for entries in tables)


class _Additions:
    """The hidden states of a network, and what sets them."""

    def __init__(self) -> None:
        self.starts: list[Value] = []
        self.lets: list[Let] = []
        self.events: list[Event] = []

    def _state(self, name: str, start: Expression) -> Name:
        self.starts.append(Value(name, start))
        return Name(name)

    def _pointer(self, name: str, times: Lookup) -> tuple[Name, Expression, Assignment]:
        """A pointer to the first time not yet passed, whether that has come, and the move on."""
        pointer = self._state(name, TimesPassed(times, inclusive=False).at(Name(START_TIME)))
        has_come = call(">=", _NOW, times.at(pointer))
        return pointer, has_come, Assignment(name, call("+", pointer, ONE))

    def add_signal(self, signal: Signal, by_events: bool) -> None:
        stretch: Expression = TimesPassed(signal.ends, inclusive=True).at(_NOW)
        if by_events:
            stretch, has_come, move = self._pointer(f"row of {signal.name}", signal.ends)
            self.events.append(Event(has_come, (move,)))
        self.lets.append(Let(signal.name, signal.within(stretch)))

    def add_doses(self, event: Event, doses: Doses) -> None:
        name = f"dose {len(self.starts)} of {doses.column}"
        pointer, _, move = self._pointer(name, doses.times)
        # An event fires once an instant, so each dose of a tie needs one that looks that far ahead.
        for ahead in range(doses.most_at_once):
            row = call("+", pointer, Number(float(ahead)))
            has_come = call(">=", _NOW, doses.times.at(row))
            if event.queued_for is None:
                dose = _dosing(event, doses.amounts.at(pointer))
                self.events.append(Event(has_come, (*dose.assignments, move)))
            else:  # the pointer moves on while the dose waits
                dose = _dosing(event, call(AT_TRIGGER, doses.amounts.at(row)))
                self.events.append(dataclasses.replace(dose, condition=has_come, column=None))
                self.events.append(Event(has_come, (move,)))


def _dosing(event: Event, amount: Expression) -> Event:
    assert event.column is not None
    amounts = {event.column: amount}
    return event.mapped(lambda expression: substitute(expression, amounts))


def _with_counters(structure: Structure, reactions: Sequence[str]) -> Structure:
    channels = tuple(
        dataclasses.replace(c, products=(*c.products, (fired_name(c.name), ONE)))
        if c.name is not None and c.name in reactions
        else c
        for c in structure.channels
    )
    counters = tuple(map(fired_name, reactions))
    return dataclasses.replace(
        structure,
        species=(*structure.species, *counters),
        channels=channels,
        derived=(*structure.derived, *(Value(name, ZERO) for name in counters)),
        counters=counters,
    )


@functools.lru_cache(maxsize=64)
def _expanded(
    structure: Structure, tables: Tables, reactions: tuple[str, ...], by_events: bool
) -> Structure:
    added = _Additions()
    for signal in tables.signals:  # first, so that an event of the same instant reads the new value
        added.add_signal(signal, by_events)
    doses = {each.column: each for each in tables.doses}
    for event in structure.events:
        if event.column is None or event.column not in doses:
            added.events.append(event)
        else:
            added.add_doses(event, doses[event.column])
    supplied = {signal.name for signal in tables.signals}
    parameters = tuple(name for name in structure.parameters if name not in supplied)
    expanded = dataclasses.replace(
        structure,
        species=(*structure.species, *(start.name for start in added.starts)),
        parameters=parameters if tables.are_empty else (*parameters, _EXPERIMENT),
        derived=(*(v for v in structure.derived if v.name not in supplied), *added.starts),
        lets=(*added.lets, *structure.lets),
        events=tuple(added.events),
        table_inputs=tuple(each for each in structure.table_inputs if each.name not in supplied),
    )
    return _with_counters(expanded, reactions)


def expanded(
    net: Network,
    tables: Tables,
    experiment: Numeric = 0.0,
    *,
    reactions: Sequence[str] | None = None,
    by_events: bool = True,
) -> Network:
    """The network that methods run: one experiment's tables are in it, and it counts firings.

    `reactions` are those to count, by default the ones that the model names in `fired`. For a
    method with no events, inputs can be plain functions of time instead.
    """
    counted = net._structure.counted_reactions if reactions is None else tuple(reactions)
    if tables.are_empty and not counted:
        return net
    structure = _expanded(net._structure, tables, counted, by_events)
    numbers = net._numbers | {_EXPERIMENT: namespace(experiment).asarray(experiment, float)}
    return Network._of(structure, selected(numbers, structure.leaves))


def per_interval(
    ts: Float[Numeric, " time"], totals: Float[Numeric, "*path time"]
) -> Float[Numeric, "*path time"]:
    """What running totals have gained since the time before. Equal times share their interval."""
    xp = namespace(ts, totals)
    earlier = xp.searchsorted(ts, ts, side="left") - 1
    return totals - xp.where(earlier >= 0, xp.take(totals, xp.maximum(earlier, 0), axis=-1), 0.0)
