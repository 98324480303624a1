"""SBML's events as ours. An option that cannot matter is left out, so more methods take them."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from ..._language.expression import TIME, ZERO, Expression, Name, call, rewrite
from ..._language.statements import AT_TRIGGER, Assignment, Event, are_queued
from ..._network.structure import START_TIME
from .directions import Signs
from .mathml import bounded
from .symbols import Symbols

_STARTED = call(">=", Name(TIME), Name(START_TIME))


def _has_math(element: Any) -> bool:
    return element is not None and element.isSetMath()


def _assignments(event: Any) -> list[Any]:
    return [a for a in event.getListOfEventAssignments() if a.isSetMath()]


class EventReader:
    """`lets` may be filled until `events` is called."""

    def __init__(self, model: Any, symbols: Symbols, lets: Mapping[str, Expression]) -> None:
        self._symbols = symbols
        self._lets = lets
        self._signs = Signs(lets)
        listed = model.getListOfEvents()
        self._given = [e for e in listed if _has_math(e.getTrigger()) and _assignments(e)]
        self._read = [self._as_given(event) for event in self._given]

    def _as_given(self, given: Any) -> Event:
        """With SBML's ids as targets, and the values that SBML gives those."""
        math = self._symbols.math
        trigger, delay, priority = given.getTrigger(), given.getDelay(), given.getPriority()
        return Event(
            math(trigger.getMath()),
            tuple(Assignment(a.getVariable(), math(a.getMath())) for a in _assignments(given)),
            delay=math(delay.getMath()) if _has_math(delay) else None,
            priority=math(priority.getMath()) if _has_math(priority) else None,
            persistent=trigger.getPersistent(),
        )

    def _targets(self, event: Event) -> set[str]:
        return {self._symbols.kept_name(assignment.target) for assignment in event.assignments}

    @property
    def changed(self) -> set[str]:
        return set().union(*map(self._targets, self._read))

    def _reads(self, expression: Expression, names: Collection[str]) -> bool:
        return not self._signs.uses(expression).isdisjoint(names)

    def _simplified(self, event: Event, set_by_others: set[str]) -> Event:
        if self._symbols.own_text is not None:
            return event
        delay = None if event.delay == ZERO else event.delay
        may_lapse = delay is not None or self._reads(event.condition, set_by_others)
        priority = event.priority if len(self._read) > 1 or delay is not None else None
        return replace(
            event, delay=delay, priority=priority, persistent=event.persistent or not may_lapse
        )

    def _condition(self, condition: Expression, given: Any) -> Expression:
        """Ours is compared with its value just before t0. SBML states that value."""
        if self._symbols.own_text is not None and given.getMetaId().startswith("as_written"):
            return condition
        if not given.getTrigger().getInitialValue():
            return call("and", _STARTED, condition)
        if self._reads(condition, [TIME]):
            return call("or", call("not", _STARTED), condition)
        return condition

    def _after(self, expression: Expression, values: Mapping[str, Expression]) -> Expression:
        """What an expression will be once these values are assigned."""

        def assigned(node: Expression) -> Expression | None:
            if not isinstance(node, Name) or not self._reads(node, values):
                return None
            if node.name in values:
                return values[node.name]
            return self._after(self._lets[node.name], values)

        return bounded(rewrite(expression, assigned))

    def _diluted(self, values: Mapping[str, Expression]) -> dict[str, Expression]:
        """A concentration that is a state follows a jump in size, which moves no amount."""
        diluted = {}
        for id in sorted(self._symbols.concentrations):
            name, size = self._symbols.kept_name(id), self._symbols.volume(id)
            if size is not None and name not in self._lets and self._reads(size, values):
                amount = call("*", values.get(name, Name(name)), size)
                diluted[name] = call("/", amount, self._after(size, values))
        return diluted

    def _kept_assignments(self, event: Event, unsteady: set[str]) -> tuple[Assignment, ...]:
        """Whatever reads an `unsteady` name is read at the trigger."""
        symbols = self._symbols
        values = {}
        for id, value, _ in event.assignments:
            size = symbols.volume(id)
            if not self._reads(value, unsteady):
                kept = symbols.kept(id, value)
            elif size is not None and self._reads(size, unsteady):
                kept = symbols.kept(id, call(AT_TRIGGER, value))
            else:
                kept = call(AT_TRIGGER, symbols.kept(id, value))
            if (name := symbols.kept_name(id)) in values:
                raise event.error(f"An event sets '{id}' twice.")
            values[name] = kept
        values |= self._diluted(values)
        return tuple(Assignment.of(name, value) for name, value in values.items())

    def events(self, moving: Collection[str]) -> list[Event]:
        """`moving` are the names that reactions and rate rules change."""
        targets = [self._targets(event) for event in self._read]
        others = [set().union(*targets[:k], *targets[k + 1 :]) for k in range(len(targets))]
        simple = list(map(self._simplified, self._read, others))
        # While an event waits in a queue, anything may change. Otherwise only other events act.
        if are_queued(simple):
            others = [{TIME, *moving, *self.changed}] * len(simple)
        events = []
        for event, given, changing in zip(simple, self._given, others, strict=True):
            unsteady = changing if given.getUseValuesFromTriggerTime() else set()
            condition = self._condition(event.condition, given)
            assignments = self._kept_assignments(event, unsteady)
            events.append(replace(event, condition=condition, assignments=assignments))
        return events
