"""Experiments as a network's starts, its rest before t0, and events; and the columns they read."""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

from ..._kinetics.long_run import LATE
from ..._language.expression import (
    ONE,
    TIME,
    ZERO,
    Call,
    Expression,
    Name,
    Number,
    call,
    names_in,
    rewrite,
    substitute,
)
from ..._language.statements import Assignment, Event, Steady, are_queued
from ..._network.structure import START_TIME
from ..sbml.mathml import bounded
from .choices import Choices
from .entities import Entities
from .problem import Change, Experiment, Problem

Settings = dict[str, Expression]  # by the names that the network keeps
_NEVER = Number(math.inf)


class _Plan(NamedTuple):
    """One experiment."""

    initial: Settings  # in place of the model's own starts and values
    after_rest: Settings
    later: list[tuple[float, Settings]]


def _is_unset(value: Expression) -> bool:
    return isinstance(value, Number) and math.isnan(value.value)


def _targets(settings: list[Settings]) -> list[str]:
    return list(dict.fromkeys(name for own in settings for name in own))


class Periods:
    """Making it rewrites the reader's starts and events."""

    def __init__(self, problem: Problem, entities: Entities) -> None:
        self._entities = entities
        self._reader = reader = entities.reader
        self._version = problem.files.version
        self._experiments = list(problem.experiments.values())
        self._own = dict(reader.starts)
        self.choices = Choices(entities.fresh, reader.starts)
        self.pace: str | None = None  # a factor on all rates, if only some experiments rest
        self._at_rest: Settings = {}

        plans = list(map(self._plan, self._experiments))
        constants = self._changed_constants(plans)
        later_targets = _targets([settings for plan in plans for _, settings in plan.later])
        moving = {*later_targets, *_targets([plan.after_rest for plan in plans])} - set(constants)
        self._set_starts(plans, moving)
        self._rests_in_time = self._needs_clock(plans)
        if any(experiment.rest is not None for experiment in self._experiments):
            self._set_rest(plans, constants)
            if self._version == 2:
                self._carry_triggers()
        events = [*self._events_after_rest(plans, constants), *self._later_events(plans)]
        reader.events = [*events, *reader.events]

    @property
    def steady(self) -> Steady | None:
        if all(experiment.rest is None for experiment in self._experiments):
            return None
        return Steady(tuple(self._at_rest.items()), ZERO if self._rests_in_time else None)

    def _inlined(self, expression: Expression) -> Expression:
        def definition(node: Expression) -> Expression | None:
            let = self._reader.lets.get(node.name) if isinstance(node, Name) else None
            return None if let is None else self._inlined(let)

        return bounded(rewrite(expression, definition))

    def _value(self, change: Change) -> Expression:
        assert change.value is not None
        column = change.column if self._version == 1 else "targetValue"
        return self._entities.resolved(change.value, change.row, column)

    def _initial(self, changes: list[Change]) -> Settings:
        settings = {}
        for change in changes:
            name = self._entities.target(change)
            if change.value is not None:
                volume = self._entities.volume(change.target)
                value = self._value(change)
                settings[name] = value if volume is None else call("*", value, volume)
            elif _is_unset(self._own[name]):
                fault = f"it is empty, and the model has no value for '{change.target}' either."
                raise change.row.error(change.column, fault)
        return settings

    def _assigned(self, changes: list[Change]) -> Settings:
        """Part of the way through. A new size keeps the concentrations of what it holds."""
        symbols = self._reader.symbols
        given = {change.target: self._value(change) for change in changes}
        names = {change.target: self._entities.target(change) for change in changes}
        settings = {names[id]: value for id, value in given.items()}
        sizes = dict(settings)
        for id in symbols.names:
            volume = self._entities.volume(id)
            name = symbols.kept_name(id)
            if not isinstance(volume, Name) or name in self._reader.lets:
                continue
            if name in settings or volume.name in sizes:
                concentration = settings.get(name, symbols.meanings[id])
                settings[name] = call("*", concentration, sizes.get(volume.name, volume))
        return settings

    def _after_rest(self, rest: list[Change], changes: list[Change]) -> Settings:
        """In format 1, NaN keeps a species as the rest left it, and resets a parameter."""
        if self._version == 2:
            return self._assigned(changes)
        before = {change.target: change.value for change in rest}
        is_kept = self._is_species
        differing = [c for c in changes if is_kept(c) or c.value != before[c.target]]
        reset = [self._entities.target(c) for c in differing if c.value is None and not is_kept(c)]
        settings = self._assigned([change for change in differing if change.value is not None])
        return settings | {name: self._own[name] for name in reset}

    def _is_species(self, change: Change) -> bool:
        is_state = self._entities.target(change) in self._entities.state
        return is_state or self._reader.model.getSpecies(change.target) is not None

    def _plan(self, experiment: Experiment) -> _Plan:
        (_, first), *rest = experiment.periods.items()
        later = [(time, self._assigned(changes)) for time, changes in rest if changes]
        if experiment.rest is None:
            return _Plan(self._initial(first), {}, later)
        return _Plan(
            self._initial(experiment.rest), self._after_rest(experiment.rest, first), later
        )

    def _changed_constants(self, plans: list[_Plan]) -> list[str]:
        """What has one value at rest and another from then on, so that it needs no event."""
        moving = self._entities.state.union(*(own for plan in plans for _, own in plan.later))
        constants = [n for n in _targets([plan.after_rest for plan in plans]) if n not in moving]
        while True:
            varying = moving.union(*(plan.after_rest for plan in plans)).difference(constants)
            fixed = [
                name
                for name in constants
                if not any(
                    varying.intersection(names_in(self._inlined(plan.after_rest.get(name, ZERO))))
                    for plan in plans
                )
            ]
            if fixed == constants:
                return constants
            constants = fixed

    def _set_starts(self, plans: list[_Plan], moving: set[str]) -> None:
        for name in _targets([plan.initial for plan in plans]):
            slots = [plan.initial.get(name, self._own[name]) for plan in plans]
            for experiment, slot in zip(self._experiments, slots, strict=True):
                if _is_unset(slot):
                    fault = f"neither this experiment nor the model gives '{name}' a first value."
                    raise experiment.row.error(experiment.column, fault)
            may_be_column = self._entities.may_be_column(name) and name not in moving
            self.choices.define(name, slots, may_be_column)
        times = [Number(experiment.start) for experiment in self._experiments]
        if set(times) != {ZERO}:
            self.choices.define(START_TIME, times)

    def _is_zero(self, node: Expression, settings: Settings) -> bool:
        """Whatever is estimated."""
        if isinstance(node, Name):
            if node.name in self._entities.state or node.name in self._entities.estimated:
                return False
            value = settings.get(node.name) or self._reader.lets.get(node.name)
            return self._is_zero(value or self._own.get(node.name, ONE), settings)
        if isinstance(node, Call):
            factors = {"*": node.arguments, "/": node.arguments[:1]}.get(str(node.operation), ())
            return any(self._is_zero(factor, settings) for factor in factors)
        return node == ZERO

    def _reads_time(self, node: Expression, settings: Settings) -> bool:
        if isinstance(node, Name):
            let = self._reader.lets.get(node.name)
            return node.name == TIME or (let is not None and self._reads_time(let, settings))
        if not isinstance(node, Call):
            return False
        is_timed = any(self._reads_time(argument, settings) for argument in node.arguments)
        return is_timed and not self._is_zero(node, settings)

    def _needs_clock(self, plans: list[_Plan]) -> bool:
        """Whether a rest must be a run, with time passing and events firing."""
        resting = [p for p, e in zip(plans, self._experiments, strict=True) if e.rest is not None]
        if resting and self._reader.events:
            return True
        rates = [*(rate for *_, rate in self._reader.reactions), *self._reader.slopes.values()]
        return any(self._reads_time(rate, plan.initial) for plan in resting for rate in rates)

    def _as_at_rest(self, expression: Expression) -> Expression:
        """The expression, reading what its constants were before they changed."""
        inlined = self._inlined(expression)
        is_affected = not self._at_rest.keys().isdisjoint(names_in(inlined))
        return substitute(inlined, self._at_rest) if is_affected else expression

    def _following(self, constants: list[str]) -> list[str]:
        """In format 1, a parameter's initial assignment is made anew under each condition."""
        starts = self._reader.starts
        parameters = {p.getId() for p in self._reader.model.getListOfParameters()}
        free = sorted(parameters.intersection(starts) - self._entities.state)
        found = list(constants)
        while self._version == 1:
            new = [
                name
                for name in free
                if name not in found and set(found) & set(names_in(self._inlined(starts[name])))
            ]
            if not new:
                break
            found += new
        return found[len(constants) :]

    def _set_rest(self, plans: list[_Plan], constants: list[str]) -> None:
        starts = self._reader.starts
        following = self._following(constants)
        copies = {name: self._entities.fresh(f"{name}_at_rest") for name in constants + following}
        self._at_rest = {name: Name(copy) for name, copy in copies.items()}
        for name, start in list(starts.items()):
            if name not in self._reader.lets:
                starts[copies.get(name, name)] = self._as_at_rest(start)
        for name in constants:
            cells = self.choices.columns.pop(name, None)
            if cells is not None:
                self.choices.columns[copies[name]] = cells
            slots = [self._after(plan, name, self._at_rest[name]) for plan in plans]
            self.choices.define(name, slots, self._entities.may_be_column(name))
        rests = [ZERO if experiment.rest is None else ONE for experiment in self._experiments]
        if ZERO in rests:
            self.pace = self._entities.fresh("running")
            starts[self.pace] = ONE
            self._at_rest[self.pace] = self.choices.named("rests", rests)

    def _carry_triggers(self) -> None:
        """Just before t0, a trigger is as a rest left it, and not as SBML says that it starts."""
        events = self._reader.events
        late = {TIME: Number(LATE)}
        conditions = [self._inlined(event.condition) for event in events]
        left = [self._as_at_rest(substitute(condition, late)) for condition in conditions]
        if left == conditions:
            return
        rested = self._entities.fresh("rested")
        self._reader.starts[rested] = ONE if self.pace is None else self._at_rest[self.pace]
        self._at_rest[rested] = ZERO
        is_carried = call("and", Name(rested), call("<", Name(TIME), Name(START_TIME)))
        for k, event in enumerate(events):
            if left[k] != conditions[k]:
                own = call("and", call("not", is_carried), event.condition)
                either = call("or", own, call("and", is_carried, left[k]))
                events[k] = dataclasses.replace(event, condition=either)

    def _after(self, plan: _Plan, name: str, otherwise: Expression) -> Expression:
        if name not in plan.after_rest:
            number = plan.initial.get(name, self._own[name])
            is_plain = isinstance(number, Number) and otherwise != Name(name)
            return number if is_plain else otherwise
        value = plan.after_rest[name]
        is_reset = self._version == 1 and value == self._own[name]
        return value if is_reset else self._as_at_rest(value)

    def _event(
        self, hint: str, times: list[Expression], slots: Mapping[str, list[Expression | None]]
    ) -> Event:
        time = self.choices.named(hint, times)
        if self._rests_in_time:  # it must not fire then
            if not isinstance(time, Name) or time.name == START_TIME:
                self._reader.starts[name := self._entities.fresh(hint)] = time
                time = Name(name)
            self._at_rest[time.name] = _NEVER
        values = (Assignment(n, self.choices.choose(n, own)) for n, own in slots.items())
        priority = _NEVER if are_queued(self._reader.events) else None  # before the model's own
        return Event(call(">=", Name(TIME), time), tuple(values), priority=priority)

    def _events_after_rest(self, plans: list[_Plan], constants: list[str]) -> list[Event]:
        targets = [n for n in _targets([plan.after_rest for plan in plans]) if n not in constants]
        if not targets:
            return []
        slots: dict[str, list[Expression | None]] = {
            name: [self._after(plan, name, Name(name)) for plan in plans] for name in targets
        }
        return [self._event("period_1", [Name(START_TIME)] * len(plans), slots)]

    def _later_events(self, plans: list[_Plan]) -> list[Event]:
        events = []
        for k in range(max(len(plan.later) for plan in plans)):
            periods = [plan.later[k] if k < len(plan.later) else None for plan in plans]
            times: list[Expression] = [_NEVER if p is None else Number(p[0]) for p in periods]
            slots: dict[str, list[Expression | None]] = {
                name: [None if p is None else p[1].get(name, Name(name)) for p in periods]
                for name in _targets([p[1] for p in periods if p is not None])
            }
            events.append(self._event(f"period_{k + 2}", times, slots))
        return events
