"""The statements of a random model. Each gives its text, its `roles` and its meaning in NumPy.

Every number is named, so that networks of one structure share compiled code. `roles` maps each name
to what it stands for, which decides how it is drawn.
"""

import math
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
from scipy import stats

TRIALS = 8  # of a binomial column


class Role(Enum):
    RATE = auto()
    INFLOW = auto()  # the rate of a reaction with no reactants
    GROWTH = auto()  # the rate of any other reaction that raises the total count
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
class Reaction:
    """Mass action. A species appears on a side once for each molecule."""

    name: str
    reactants: tuple[str, ...]
    products: tuple[str, ...]
    rate: str
    switch: Step | Change | Window | None = None

    def rate_role(self):
        if not self.reactants:
            return Role.INFLOW
        return Role.GROWTH if len(self.products) > len(self.reactants) else Role.RATE

    def roles(self):
        return {self.rate: self.rate_role()} | (self.switch.roles() if self.switch else {})

    def text(self):
        rate = f"{self.rate} * {self.switch.text()}" if self.switch else self.rate
        return f"{self.name}: {_side(self.reactants)} -> {_side(self.products)} @ {rate}"

    def constant(self, t, values):
        return values[self.rate] * (self.switch.factor(t, values) if self.switch else 1.0)

    def change(self, species):
        return np.array([self.products.count(s) - self.reactants.count(s) for s in species])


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
    trigger: Once | Counter | Cycle | Threshold
    action: Dose | Reset | Transfer

    def roles(self):
        return self.trigger.roles() | self.action.roles()

    def text(self):
        text = f"when {self.trigger.text()}: {self.action.text()}"
        if isinstance(self.trigger, Counter):
            text += f", {self.trigger.due} = {self.trigger.due} + {self.trigger.period}"
        return text


@dataclass(frozen=True)
class Column:
    """An `observe` line. Each family is a subclass, with at most one `number` of its own."""

    name: str
    species: str
    number: str
    role = Role.POSITIVE
    is_count = True

    def roles(self):
        return {self.number: self.role}

    def text(self):
        return f"observe {self.name} {self.law()}"

    def cell(self, count, values):
        """A drawn whole number, as a value that this column can hold."""
        return float(count)


class Normal(Column):
    is_count = False

    def law(self):
        return f"~ Normal({self.species}, {self.number})"

    def log_density(self, y, state):
        return stats.norm.logpdf(y, state[self.species], state[self.number])


class LogNormal(Column):
    is_count = False

    def law(self):
        return f"~ LogNormal(log({self.species} + 0.5), {self.number})"

    def cell(self, count, values):
        return count + 0.5

    def log_density(self, y, state):
        return stats.lognorm.logpdf(y, state[self.number], scale=state[self.species] + 0.5)


class Poisson(Column):
    role = Role.BACKGROUND

    def law(self):
        return f"~ Poisson(size * {self.species} + {self.number})"

    def log_density(self, y, state):
        return stats.poisson.logpmf(y, state["size"] * state[self.species] + state[self.number])


class NegativeBinomial(Column):
    def law(self):
        return f"~ NegativeBinomial2({self.species} + 0.25, {self.number})"

    def log_density(self, y, state):
        concentration = state[self.number]
        mean = state[self.species] + 0.25
        return stats.nbinom.logpmf(y, concentration, concentration / (concentration + mean))


class Binomial(Column):
    role = Role.BACKGROUND

    def law(self):
        signal = f"{self.species} + {self.number}"
        return f"~ Binomial({TRIALS}, ({signal}) / ({signal} + 2))"

    def log_density(self, y, state):
        signal = state[self.species] + state[self.number]
        return stats.binom.logpmf(y, TRIALS, signal / (signal + 2))


class Exact(Column):
    def roles(self):
        return {}

    def law(self):
        return f"= {self.species}"

    def cell(self, count, values):
        return count / values["size"]
