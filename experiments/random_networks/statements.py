"""The statements of a random model. Each gives its text, its `roles` and its meaning in NumPy.

Every number is named, so that networks of one structure share compiled code. `roles` maps each name
to what it stands for, which decides how it is drawn.
"""

import math
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

EXPERIMENTS = ("first", "second")


class Role(Enum):
    RATE = auto()
    INFLOW = auto()  # the rate of a reaction with no reactants
    GROWTH = auto()  # the rate of any other reaction that raises the total count
    DECAY = auto()  # a rate that is fast enough for the network to come to rest
    FACTOR = auto()
    AMOUNT = auto()
    LEVEL = auto()
    TIME = auto()
    PERIOD = auto()
    PHASE = auto()  # a time within the shortest period
    POSITIVE = auto()
    BACKGROUND = auto()


@dataclass(frozen=True)
class Step:
    """A rate that is off until a time."""

    on: str

    def roles(self):
        return {self.on: Role.TIME}

    def text(self):
        return f"(t >= {self.on})"

    def factor(self, t, values):
        return float(t >= values[self.on])


@dataclass(frozen=True)
class Change:
    """A rate that is scaled from a time on."""

    at: str
    scale: str

    def roles(self):
        return {self.at: Role.TIME, self.scale: Role.FACTOR}

    def text(self):
        return f"where(t < {self.at}, 1, {self.scale})"

    def factor(self, t, values):
        return 1.0 if t < values[self.at] else values[self.scale]


@dataclass(frozen=True)
class Window:
    """A rate that is on between two times, which may be equal or out of order."""

    on: str
    off: str

    def roles(self):
        return {self.on: Role.TIME, self.off: Role.TIME}

    def text(self):
        return f"({self.on} < t <= {self.off})"

    def factor(self, t, values):
        return float(values[self.on] < t <= values[self.off])


@dataclass(frozen=True)
class Course:
    """A column that the model reads, as (experiment, time, value) in order. None is an empty cell.

    It is compiled in, so it belongs to the structure.
    """

    name: str
    cells: tuple[tuple[str, float, float | None], ...]

    def filled(self, values):
        """The (time, value) pairs of the experiment that `values` names, or else of the first."""
        wanted = values.get("experiment", EXPERIMENTS[0])
        return [(t, y) for label, t, y in self.cells if label == wanted and y is not None]


@dataclass(frozen=True)
class Input:
    """A rate that is scaled by a column."""

    course: Course
    linear: bool

    def roles(self):
        return {}

    def text(self):
        return self.course.name

    def declaration(self):
        return f"input {self.course.name} linear" if self.linear else f"input {self.course.name}"

    def factor(self, t, values):
        cells = self.course.filled(values)
        passed = sum(time <= t for time, _ in cells)
        if passed == 0:
            return cells[0][1]
        if passed == len(cells) or not self.linear:
            return cells[passed - 1][1]
        (start, first), (end, last) = cells[passed - 1 : passed + 1]
        return first + (last - first) * (t - start) / (end - start)


@dataclass(frozen=True)
class Reaction:
    """Mass action. A species appears on a side once for each molecule."""

    name: str
    reactants: tuple[str, ...]
    products: tuple[str, ...]
    rate: str
    switch: Step | Change | Window | Input | None = None
    settles: bool = False

    def rate_role(self):
        if self.settles:
            return Role.DECAY
        if not self.reactants:
            return Role.INFLOW
        return Role.GROWTH if len(self.products) > len(self.reactants) else Role.RATE

    def roles(self):
        return {self.rate: self.rate_role()} | (self.switch.roles() if self.switch else {})

    def text(self):
        rate = f"{self.rate} * {self.switch.text()}" if self.switch else self.rate
        text = f"{self.name}: {_side(self.reactants)} -> {_side(self.products)} @ {rate}"
        return f"{text}\n{self.switch.declaration()}" if isinstance(self.switch, Input) else text

    @property
    def firings(self):
        return f"fired({self.name})"

    def constant(self, t, values):
        return values[self.rate] * (self.switch.factor(t, values) if self.switch else 1.0)

    def change(self, states):
        gains = (*self.products, self.firings)
        return np.array([gains.count(s) - self.reactants.count(s) for s in states])


def _side(molecules):
    terms = [
        name if molecules.count(name) == 1 else f"{molecules.count(name)} {name}"
        for name in dict.fromkeys(molecules)
    ]
    return " + ".join(terms) or "0"


def _series(first, period, end):
    return [first + n * period for n in range(math.floor((end - first) / period) + 1)]


@dataclass(frozen=True)
class Once:
    """A `strict` trigger fires just after its time, so an output at that time does not see it."""

    at: str
    strict: bool

    def roles(self):
        return {self.at: Role.TIME}

    def text(self):
        return f"t {'>' if self.strict else '>='} {self.at}"

    def times(self, values, end):
        return [values[self.at]]


@dataclass(frozen=True)
class Counter:
    """A trigger whose event moves it on by a period."""

    due: str
    period: str
    strict: bool

    def roles(self):
        return {self.due: Role.TIME, self.period: Role.PERIOD}

    def text(self):
        return f"t {'>' if self.strict else '>='} {self.due}"

    def times(self, values, end):
        if values[self.due] < values["t0"]:  # true from the start, so it never turns true
            return []
        return _series(values[self.due], values[self.period], end)


@dataclass(frozen=True)
class Cycle:
    """A trigger that holds in the `early` part of each period, or else in the rest."""

    period: str
    phase: str
    early: bool
    strict = False

    def roles(self):
        return {self.period: Role.PERIOD, self.phase: Role.PHASE}

    def text(self):
        return f"mod(t, {self.period}) {'<' if self.early else '>='} {self.phase}"

    def times(self, values, end):
        return _series(0.0 if self.early else values[self.phase], values[self.period], end)


@dataclass(frozen=True)
class Every:
    """A schedule. Either end may be left out."""

    period: str
    first: str | None
    last: str | None
    strict = False

    def roles(self):
        ends = [end for end in (self.first, self.last) if end is not None]
        return {self.period: Role.PERIOD} | dict.fromkeys(ends, Role.TIME)

    def text(self):
        ends = {"from": self.first, "until": self.last}
        return " ".join([self.period, *(f"{word} {end}" for word, end in ends.items() if end)])

    def times(self, values, end):
        last = min(end, values[self.last]) if self.last else end
        return _series(values[self.first or "t0"], values[self.period], last)


@dataclass(frozen=True)
class Given:
    """A trigger at each row with a dose."""

    course: Course
    strict = False

    def roles(self):
        return {}

    def text(self):
        return f"given({self.course.name})"

    def doses(self, values):
        return [(t, amount) for t, amount in self.course.filled(values) if amount != 0]


@dataclass(frozen=True)
class Threshold:
    species: str
    comparison: str
    level: str

    def roles(self):
        return {self.level: Role.LEVEL}

    def text(self):
        return f"{self.species} {self.comparison} {self.level}"

    def excess(self, state):
        """How far the species is on the side where the trigger holds."""
        gap = state[self.species] - state[self.level]
        return gap if self.comparison.startswith(">") else -gap

    def holds(self, state):
        excess = self.excess(state)
        return excess >= 0 if self.comparison.endswith("=") else excess > 0


@dataclass(frozen=True)
class Dose:
    species: str
    amount: str

    def roles(self):
        return {self.amount: Role.AMOUNT}

    def text(self):
        return f"{self.species} = {self.species} + {self.amount}"

    def changes(self, state):
        return {self.species: state[self.species] + state[self.amount]}


@dataclass(frozen=True)
class TabledDose:
    """Adds a column's number of molecules to a species, or else `replaces` it by them."""

    species: str
    column: str
    replaces: bool
    amount: float | None = None  # that of one row

    def roles(self):
        return {}

    def text(self):
        kept = "" if self.replaces else f"{self.species} + "
        return f"{self.species} = {kept}{self.column} / size"

    def changes(self, state):
        kept = 0.0 if self.replaces else state[self.species]
        return {self.species: kept + self.amount / state["size"]}


@dataclass(frozen=True)
class Reset:
    """Gives a species or a rate a new value."""

    target: str
    value: str
    role: Role

    def roles(self):
        return {self.value: self.role}

    def text(self):
        return f"{self.target} = {self.value}"

    def changes(self, state):
        return {self.target: state[self.value]}


@dataclass(frozen=True)
class Transfer:
    """Moves all of one species into another, which keeps their total."""

    source: str
    sink: str

    def roles(self):
        return {}

    def text(self):
        return f"{self.source} = 0, {self.sink} = {self.sink} + {self.source}"

    def changes(self, state):
        return {self.source: 0.0, self.sink: state[self.sink] + state[self.source]}


@dataclass(frozen=True)
class Event:
    trigger: Once | Counter | Cycle | Every | Given | Threshold
    action: Dose | TabledDose | Reset | Transfer

    def roles(self):
        return self.trigger.roles() | self.action.roles()

    def text(self):
        word = "every" if isinstance(self.trigger, Every) else "when"
        text = f"{word} {self.trigger.text()}: {self.action.text()}"
        if isinstance(self.trigger, Counter):
            text += f", {self.trigger.due} = {self.trigger.due} + {self.trigger.period}"
        return text

    def firings(self, values, end):
        """The time of each firing of a timed event, and the event as it then acts."""
        if not isinstance(self.trigger, Given):
            return [(t, self) for t in self.trigger.times(values, end)]
        return [
            (t, replace(self, action=replace(self.action, amount=amount)))
            for t, amount in self.trigger.doses(values)
        ]


@dataclass(frozen=True)
class Count:
    """Has a run count the `firings` of a reaction."""

    firings: str

    def roles(self):
        return {}

    def text(self):
        return f"let counted = {self.firings}"


@dataclass(frozen=True)
class Steady:
    """A start from rest, where a `setting` may give a rate another value."""

    setting: Reset | None

    def roles(self):
        return self.setting.roles() if self.setting else {}

    def text(self):
        return f"start steady with {self.setting.text()}" if self.setting else "start steady"

    def at_rest(self, values):
        return values | self.setting.changes(values) if self.setting else values


@dataclass(frozen=True)
class Each:
    """A rate with a value for each experiment, or for each label of the column `by`."""

    rate: str
    by: str | None

    def roles(self):
        return {}

    def text(self):
        grouping = f" by {self.by}" if self.by else ""
        return f"each {self.rate}{grouping} ~ HalfNormal(2)"
