"""The statements that make up a model, whether they came from text, Python or a file."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple, Self, TypeAlias

from .._errors import JaxrnError
from .expression import ONE, TIME, Call, Expression, Name, Number, call, walk

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

EXACT = "Exact"
EXPERIMENT = "experiment"
JUMP, NET, RULE = "jump", "net", "rule"
AT_TRIGGER = "before"  # marks what an event reads as it is set off
Change: TypeAlias = Callable[[Expression], Expression]


@dataclass(frozen=True)
class Place:
    """Where a statement stands in model text. Lines and columns count from one."""

    source: str
    line: int
    column: int
    text: str

    def error(
        self, message: str, offset: int = 0, kind: type[JaxrnError] = JaxrnError
    ) -> JaxrnError:
        column = self.column + offset
        first = max(column - 60, 0)
        shown = "".join(c if c.isprintable() else " " for c in self.text[first : first + 120])
        return kind(
            f"{self.source}, line {self.line}, column {column}: {message}\n"
            f"    {shown}\n    {' ' * (column - 1 - first)}^"
        )


@dataclass(frozen=True)
class _Statement:
    place: Place | None = field(default=None, compare=False, repr=False, kw_only=True)

    def error(self, message: str, at: str | None = None) -> JaxrnError:
        """An error that points at this statement, or at the name `at` within it."""
        if self.place is None:
            return JaxrnError(message)
        rest = self.place.text[self.place.column - 1 :]
        found = re.search(rf"(?<![^\W\d]){re.escape(at)}(?!\w)", rest) if at else None
        return self.place.error(message, found.start() if found else 0)


@dataclass(frozen=True)
class Channel(_Statement):
    """One direction of a reaction. `law` is the mass-action constant, or the whole rate.

    Two kinds have a rate of either sign, and so no noise: the `NET` rate of both directions, and a
    `RULE` for the derivative of its one product.
    """

    name: str | None
    reactants: tuple[tuple[str, float], ...]
    products: tuple[tuple[str, Expression], ...]
    law: Expression
    mass_action: bool
    kind: str = JUMP

    @property
    def expressions(self) -> tuple[Expression, ...]:
        return (self.law, *(coefficient for _, coefficient in self.products))

    def mapped(self, change: Change) -> Self:
        products = tuple((species, change(coefficient)) for species, coefficient in self.products)
        return replace(self, law=change(self.law), products=products)


@dataclass(frozen=True)
class _Definition(_Statement):
    name: str
    expression: Expression

    @property
    def expressions(self) -> tuple[Expression, ...]:
        return (self.expression,)

    def mapped(self, change: Change) -> Self:
        return replace(self, expression=change(self.expression))


class Value(_Definition):
    """`name = expression`: a parameter, a start, `size` or `t0`."""


class Let(_Definition):
    """`let name = expression`: a quantity evaluated at the current time and state."""


@dataclass(frozen=True)
class _Distributed(_Statement):
    name: str
    family: str
    expressions: tuple[Expression, ...]

    def mapped(self, change: Change) -> Self:
        return replace(self, expressions=tuple(map(change, self.expressions)))


@dataclass(frozen=True)
class Prior(_Distributed):
    """`distribution` holds a NumPyro distribution that model text cannot name.

    `by` makes it a random effect, with a value for each `EXPERIMENT` or for each label in a column.
    """

    distribution: "Distribution | None" = None
    by: str | None = None


class Observation(_Distributed):
    """How the data column `name` arises. The family `EXACT` has one argument, the value."""


@dataclass(frozen=True)
class Input(_Statement):
    """`input name`: a quantity that follows a column, held or `linear` between rows."""

    name: str
    linear: bool
    expressions = ()


@dataclass(frozen=True)
class Steady(_Statement):
    """`start steady with name = value, ...`: begin from the long-run state under those values.

    With `from since`, that is the end of a run from that time, in which events fire.
    """

    settings: tuple[tuple[str, Expression], ...]
    since: Expression | None = None

    @property
    def expressions(self) -> tuple[Expression, ...]:
        values = tuple(value for _, value in self.settings)
        return values if self.since is None else (*values, self.since)

    def mapped(self, change: Change) -> Self:
        settings = tuple((name, change(value)) for name, value in self.settings)
        since = None if self.since is None else change(self.since)
        return replace(self, settings=settings, since=since)


class Schedule(NamedTuple):
    period: Expression
    first: Expression = Name("t0")
    last: Expression = Number(math.inf)

    @property
    def condition(self) -> Expression:
        """True for the first half of each period, so that any simulator of SBML sees it turn."""
        now = Name(TIME)
        phase = call("mod", call("-", now, self.first), self.period)
        parts = [call("<", phase, call("/", self.period, Number(2.0))), call(">=", now, self.first)]
        if self.last != Number(math.inf):
            parts.append(call("<=", now, self.last))
        return call("and", *parts)


def fired_name(reaction: str) -> str:
    """The name that stands for `fired(reaction)` in expressions."""
    return f"fired({reaction})"


def fired_reaction(name: str) -> str | None:
    """The reaction, if the name is a `fired_name`."""
    found = re.fullmatch(r"fired\((.+)\)", name)
    return found[1] if found else None


def is_at_trigger(node: Expression) -> bool:
    return isinstance(node, Call) and node.operation == AT_TRIGGER


class Assignment(NamedTuple):
    target: str
    value: Expression
    early: bool = False  # the whole value is read as the event is set off

    @classmethod
    def of(cls, target: str, marked: Expression) -> "Assignment":
        if isinstance(marked, Call) and is_at_trigger(marked):
            return cls(target, marked.arguments[0], early=True)
        return cls(target, marked)

    @property
    def marked(self) -> Expression:
        """The value as it is written."""
        return call(AT_TRIGGER, self.value) if self.early else self.value


@dataclass(frozen=True)
class Event(_Statement):
    """`when condition: target = value, ...`, all assigned at once as the condition turns true.

    `every` keeps its `schedule`, from which the condition follows. `when given(column)` has no
    condition until a table gives it one.
    """

    condition: Expression
    assignments: tuple[Assignment, ...]
    schedule: Schedule | None = None
    column: str | None = None
    delay: Expression | None = None  # read as it is set off
    priority: Expression | None = None  # read whenever it is due
    persistent: bool = True  # if not, it is dropped when its condition fails while it waits

    @property
    def expressions(self) -> tuple[Expression, ...]:
        options = (option for option in (self.delay, self.priority) if option is not None)
        return (self.condition, *(assignment.value for assignment in self.assignments), *options)

    @property
    def queued_for(self) -> str | None:
        """What it has that takes a queue of waiting events, if anything."""
        if self.delay is not None:
            return "a delay"
        if self.priority is not None:
            return "a priority"
        if not self.persistent:
            return "a condition that must be sustained (it is not persistent)"
        if any(map(is_at_trigger, walk(*(a.value for a in self.assignments)))):
            return "before(...) around a part of a value"
        return None

    def mapped(self, change: Change) -> Self:
        changed = replace(
            self,
            assignments=tuple(a._replace(value=change(a.value)) for a in self.assignments),
            delay=None if self.delay is None else change(self.delay),
            priority=None if self.priority is None else change(self.priority),
        )
        if self.schedule is None:
            return replace(changed, condition=change(self.condition))
        schedule = Schedule(*map(change, self.schedule))
        return replace(changed, condition=schedule.condition, schedule=schedule)


def are_queued(events: Iterable[Event]) -> bool:
    """Whether these events wait in a queue. If one must, all do."""
    return any(event.queued_for is not None for event in events)


def rule(name: str, derivative: Expression, place: Place | None = None) -> Channel:
    return Channel(None, (), ((name, ONE),), derivative, False, RULE, place=place)


Statement: TypeAlias = Channel | Value | Let | Prior | Observation | Event | Input | Steady


def expressions_of(*groups: Iterable[Statement]) -> list[Expression]:
    return [e for group in groups for statement in group for e in statement.expressions]
