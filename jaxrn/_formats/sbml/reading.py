"""An SBML model as a network. What is out of scope is refused by name, and never dropped."""

import contextlib
import functools
from dataclasses import replace
from typing import Any

import numpy as np

from ..._errors import JaxrnError, UnsupportedError, warn
from ..._language.expression import (
    ONE,
    TIME,
    ZERO,
    Call,
    Expression,
    Name,
    Number,
    call,
    depth,
    names_in,
    rewrite,
)
from ..._language.statements import (
    NET,
    Assignment,
    Channel,
    Event,
    Let,
    Statement,
    Value,
    expressions_of,
    rule,
)
from ..._language.syntax import MAX_DEPTH, channel, parse_statements
from ..._network.network import Network, build
from ..._network.printing import rate_expression
from ..._network.structure import START_TIME
from .directions import Signs, directions
from .documents import sbml_document
from .mathml import bounded
from .symbols import Symbols, references

MASS_ACTION = 12  # its term in the Systems Biology Ontology
_Side = list[tuple[str, Expression]]


def _require_scope(model: Any) -> None:
    events = list(model.getListOfEvents())
    lacking = {
        "an algebraic rule": [
            r for r in model.getListOfRules() if r.isAlgebraic() and r.isSetMath()
        ],
        "a fast reaction": [r for r in model.getListOfReactions() if r.isSetFast() and r.getFast()],
        "an event with a delay": [e for e in events if e.isSetDelay() and e.getDelay().isSetMath()],
        "an event with a priority": [
            e for e in events if e.isSetPriority() and e.getPriority().isSetMath()
        ],
        "a constraint": [c for c in model.getListOfConstraints() if c.isSetMath()],
    }
    if found := [
        f"{feature} (line {uses[0].getLine()})" for feature, uses in lacking.items() if uses
    ]:
        raise UnsupportedError(f"It has {' and '.join(found)}, which jaxrn does not support.")


class _Reader:
    def __init__(self, model: Any) -> None:
        self.model, self.symbols = model, (symbols := Symbols(model))
        self.starts: dict[str, Expression] = {}
        self.lets: dict[str, Expression] = {}
        self.slopes: dict[str, Expression] = {}
        self.reactions: list[tuple[Any, _Side, _Side, Expression]] = []
        self._read_values()
        for assignment in (a for a in model.getListOfInitialAssignments() if a.isSetMath()):
            id = assignment.getSymbol()
            self.starts[symbols.name(id)] = symbols.kept(id, assignment.getMath())
        for given in (r for r in model.getListOfRules() if r.isSetMath()):
            name = symbols.name(id := given.getVariable())
            if name in self.lets or name in self.slopes:
                raise JaxrnError(f"'{id}' has two rules.")
            (self.slopes if given.isRate() else self.lets)[name] = symbols.kept(id, given.getMath())
        self.events = [event for e in model.getListOfEvents() if (event := self._event(e))]
        self.changed = {a.target for event, _ in self.events for a in event.assignments}
        for reaction in model.getListOfReactions():
            self._read_reaction(reaction)

    def _read_values(self) -> None:
        model, symbols = self.model, self.symbols
        for compartment in model.getListOfCompartments():
            size = compartment.getSize() if compartment.isSetSize() else 1.0
            self.starts[symbols.name(compartment.getId())] = Number(size)
        for parameter in model.getListOfParameters():
            value = parameter.getValue() if parameter.isSetValue() else np.nan
            self.starts[symbols.name(parameter.getId())] = Number(value)
        for species in model.getListOfSpecies():
            name, volume = symbols.name(species.getId()), symbols.compartment(species)
            amount = species.getInitialAmount() if species.isSetInitialAmount() else np.nan
            self.starts[name] = Number(amount)
            if species.isSetInitialConcentration():
                given = Number(species.getInitialConcentration())
                self.starts[name] = call("*", given, volume) if volume and given != ZERO else given
            if symbols.own_text is None or symbols.volume(species.getId()):
                self.lets[f"[{name}]"] = call("/", Name(name), volume) if volume else Name(name)
        for reference in (
            r for x in model.getListOfReactions() for r in references(x) if r.isSetId()
        ):
            self.starts[symbols.name(reference.getId())] = Number(reference.getStoichiometry())

    def _event(self, event: Any) -> tuple[Event, Any] | None:
        trigger, symbols = event.getTrigger(), self.symbols
        assignments = tuple(
            Assignment(symbols.name(a.getVariable()), symbols.kept(a.getVariable(), a.getMath()))
            for a in event.getListOfEventAssignments()
            if a.isSetMath()
        )
        if trigger is None or not trigger.isSetMath() or not assignments:
            return None
        return Event(symbols.math(trigger.getMath()), assignments), event

    def _coefficient(self, reference: Any) -> Expression:
        if reference.isSetStoichiometryMath():
            return self.symbols.math(reference.getStoichiometryMath().getMath())
        if reference.isSetId():
            name = self.symbols.name(reference.getId())
            if name in {*self.lets, *self.slopes, *self.changed}:
                return Name(name)
            if self.model.getInitialAssignment(reference.getId()):
                return Name(name) if self.symbols.own_text is None else self.starts.pop(name)
            self.lets[name] = self.starts[name]  # readable, but not a parameter to replace
        return Number(1.0 if np.isnan(value := reference.getStoichiometry()) else value)

    def _side(self, listed: Any) -> _Side:
        side = []
        for reference in listed:
            coefficient, name = (
                self._coefficient(reference),
                self.symbols.name(reference.getSpecies()),
            )
            species = self.model.getSpecies(reference.getSpecies())
            if species is None:
                raise JaxrnError(f"A reaction uses '{name}', which is not a species.")
            if factor := species.getConversionFactor() or self.model.getConversionFactor():
                coefficient = call("*", coefficient, Name(self.symbols.name(factor)))
            if not (species.getBoundaryCondition() or species.getConstant()):
                if name in self.lets or name in self.slopes:
                    raise JaxrnError(
                        f"Both a rule and a reaction change '{name}'. Make it a boundary species."
                    )
                side.append((name, coefficient))
        return side

    def _read_reaction(self, reaction: Any) -> None:
        name, law = self.symbols.name(reaction.getId()), reaction.getKineticLaw()
        if law is None or not law.isSetMath():
            raise UnsupportedError(
                f"The reaction '{name}' has no kinetic law, so it cannot be simulated."
            )
        local: dict[str, Expression] = {}
        for parameter in (
            law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters()
        ):
            own = self.symbols.fresh(f"{name}_{parameter.getId()}")
            self.starts[own] = Number(parameter.getValue() if parameter.isSetValue() else np.nan)
            local[parameter.getId()] = Name(own)
        rate = self.symbols.math(law.getMath(), local)
        if self.symbols.own_text is None:
            self.lets[name] = rate
        sides = map(self._side, (reaction.getListOfReactants(), reaction.getListOfProducts()))
        self.reactions.append((reaction, next(sides), next(sides), rate))

    def _as_reactions(self) -> list[Channel]:
        channels, signs = [], Signs(self.lets)
        for reaction, left, right, rate in self.reactions:
            name = self.symbols.name(reaction.getId())
            if self.symbols.own_text is not None:
                channels.append(
                    _as_exported(reaction, channel(name, left, right, call("rate", rate)))
                )
            elif left or right:
                whole = channel(name, left, right, call("rate", rate))
                channels += directions(whole, reaction.getReversible(), signs)
        return channels

    def _as_rules(self) -> list[Channel]:
        """The same ODE, for coefficients, amounts or rates that no reaction of ours can have."""
        terms: dict[str, list[Expression]] = {}
        for _, left, right, rate in self.reactions:
            for name, coefficient in [*((s, call("neg", n)) for s, n in left), *right]:
                terms.setdefault(name, []).append(call("*", coefficient, rate))
        return [rule(name, call("+", *parts)) for name, parts in terms.items()]

    def _timed_events(self, signs: Signs) -> list[Event]:
        """Ours compare a condition with its value just before t0; SBML states that value."""
        events, started = [], call(">=", Name(TIME), Name(START_TIME))
        for event, given in self.events:
            others = {
                a.target
                for other, _ in self.events
                if other is not event
                for a in other.assignments
            }
            condition, trigger = event.condition, given.getTrigger()
            if not trigger.getPersistent() and not others.isdisjoint(signs.uses(condition)):
                warn(
                    f"The event '{given.getId()}' is taken as persistent: another of the same "
                    f"instant cannot cancel it."
                )
            if not trigger.getInitialValue():
                condition = call("and", started, condition)
            elif TIME in signs.uses(condition):
                condition = call("or", call("not", started), condition)
            if self.symbols.own_text is not None and given.getMetaId().startswith("as_written"):
                condition = event.condition
            early = given.getUseValuesFromTriggerTime()
            assignments = (
                a._replace(early=early and not others.isdisjoint(signs.uses(a.value)))
                for a in event.assignments
            )
            events.append(Event(condition, tuple(assignments)))
        return events

    def _statements(self, channels: list[Channel]) -> list[Statement]:
        @functools.cache
        def at_start(name: str) -> Expression | None:
            return (
                Name(START_TIME)
                if name == TIME
                else fixed(self.lets[name])
                if name in self.lets
                else None
            )

        def fixed(expression: Expression) -> Expression:
            return bounded(
                rewrite(expression, lambda n: at_start(n.name) if isinstance(n, Name) else None)
            )

        channels = [*channels, *(rule(name, slope) for name, slope in self.slopes.items())]
        events = self._timed_events(Signs(self.lets))
        if not channels and not events:
            channels = [rule(self.symbols.fresh("elapsed"), ONE)]  # a network needs a state
        starts = {
            name: fixed(start) for name, start in self.starts.items() if name not in self.lets
        }
        used = {
            *names_in(*expressions_of(channels, events), *starts.values(), *self.lets.values()),
            *self.changed,
        }
        used |= {name for c in channels for name, _ in (*c.reactants, *c.products)}
        lets = dict(self.lets)
        for name, start in list(starts.items()):
            if isinstance(start, Number) and np.isnan(start.value):
                if name in used:
                    raise JaxrnError(f"'{name}' has no value. Give it one in the file.")
                lets[name] = starts.pop(name)
        fluxes = {self.symbols.name(reaction.getId()) for reaction, *_ in self.reactions} - used
        return [
            *channels,
            *(Value(name, start) for name, start in starts.items()),
            *(Let(name, value) for name, value in lets.items() if name not in fluxes),
            *events,
        ]

    def _built(self, channels: list[Channel]) -> Network:
        statements = self._statements(channels)
        if any(depth(expression) > MAX_DEPTH for expression in expressions_of(statements)):
            raise JaxrnError(f"An expression nests over the limit of {MAX_DEPTH} deep.")
        if self.symbols.own_text is not None:
            container = self.symbols.name(self.model.getCompartment(0).getId())
            if container not in names_in(*expressions_of(statements)):
                statements = [
                    s for s in statements if not (isinstance(s, Value) and s.name == container)
                ]
        net = build(statements, typed=False)
        for compartment in self.model.getListOfCompartments():
            if not net._structure.is_constant(Name(self.symbols.name(compartment.getId()))):
                raise UnsupportedError(
                    f"The compartment '{compartment.getId()}' changes size, which jaxrn does not "
                    f"support."
                )
        return build(parse_statements(self.symbols.own_text or ""), net)

    def network(self) -> Network:
        if not self.starts:
            raise JaxrnError("The model is empty.")
        with contextlib.suppress(JaxrnError):
            return self._built(self._as_reactions())
        return self._built(self._as_rules())


def _as_exported(reaction: Any, whole: Channel) -> Channel:
    """Undo our own export, if the law still has the form that it was given."""
    whole = whole if reaction.isSetName() else replace(whole, name=None)
    if reaction.getReversible():
        return replace(whole, kind=NET)
    law = whole.law
    factors = law.arguments if isinstance(law, Call) and law.operation == "*" else (law,)
    leading = factors[: len(factors) - sum(n > 0 for _, n in whole.reactants)]
    guess = replace(whole, law=call("*", *leading or [ONE]), mass_action=True)
    is_marked = reaction.getKineticLaw().getSBOTerm() == MASS_ACTION
    return guess if is_marked and rate_expression(guess) == law else whole


def read_sbml(text: str, source: str) -> Network:
    document = sbml_document(text, source)  # owns the model, so it must outlive it
    try:
        _require_scope(document.getModel())
        return _Reader(document.getModel()).network()
    except JaxrnError as fault:
        raise type(fault)(f"{source}: {fault}") from None
    except RecursionError:
        raise JaxrnError(
            f"{source}: its rules or functions refer to themselves, or nest too deep."
        ) from None
