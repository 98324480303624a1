"""An SBML model as a network. What is out of scope is refused by name, and never dropped."""

import contextlib
import functools
from collections.abc import Iterable, Iterator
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
    names_in,
    rewrite,
)
from ..._language.statements import (
    NET,
    Channel,
    Let,
    Statement,
    Value,
    expressions_of,
    rule,
)
from ..._language.syntax import channel, parse_statements
from ..._network.assembly import assemble
from ..._network.network import Network, build
from ..._network.printing import rate_expression
from ..._network.structure import START_TIME
from .directions import Signs, directions
from .documents import sbml_document
from .events import EventReader
from .mathml import bounded
from .repairs import shallow, with_unset_values
from .symbols import Symbols, references

MASS_ACTION = 12  # its term in the Systems Biology Ontology
_Side = list[tuple[str, Expression]]


def _require_scope(model: Any) -> None:
    lacking = {
        "an algebraic rule": [
            r for r in model.getListOfRules() if r.isAlgebraic() and r.isSetMath()
        ],
        "a fast reaction": [r for r in model.getListOfReactions() if r.isSetFast() and r.getFast()],
    }
    if found := [
        f"{feature} (line {uses[0].getLine()})" for feature, uses in lacking.items() if uses
    ]:
        raise UnsupportedError(f"It has {' and '.join(found)}, which jaxrn does not support.")


def _stoichiometry(reference: Any) -> float:
    """libSBML keeps a fraction's denominator apart."""
    return float(reference.getStoichiometry() / reference.getDenominator())


class Reader:
    """`starts` and `events` may be changed until `network` is called. No name that it makes up is
    one of those `taken`."""

    def __init__(self, model: Any, taken: Iterable[str] = ()) -> None:
        _require_scope(model)
        self.model = model
        self.symbols = symbols = Symbols(model, taken)
        self.local_names: dict[str, str] = {}  # of each "reaction.parameter"
        self.also_read: tuple[str, ...] = ()  # by statements that will be added
        self.starts: dict[str, Expression] = {}
        self.lets: dict[str, Expression] = {}
        self.slopes: dict[str, Expression] = {}
        self.reactions: list[tuple[Any, _Side, _Side, Expression]] = []
        self.notes: list[str] = []
        if any(constraint.isSetMath() for constraint in model.getListOfConstraints()):
            self.notes.append("Its constraints are not checked. They do not affect its solution.")
        self._read_values()
        for assignment in (a for a in model.getListOfInitialAssignments() if a.isSetMath()):
            id = assignment.getSymbol()
            value = symbols.math(assignment.getMath())
            self.starts[symbols.kept_name(id)] = symbols.kept(id, value)
        for given in (r for r in model.getListOfRules() if r.isSetMath()):
            name = symbols.kept_name(id := given.getVariable())
            if name in self.lets or name in self.slopes:
                raise JaxrnError(f"'{id}' has two rules.")
            value = symbols.math(given.getMath())
            (self.slopes if given.isRate() else self.lets)[name] = symbols.kept(id, value)
        events = EventReader(model, symbols, self.lets)
        self.changed = events.changed
        for reaction in model.getListOfReactions():
            self._read_reaction(reaction)
        self.flows = self._flows()
        self.lets |= {rate: self._rate_of(name) for name, rate in symbols.rates.items()}
        self.events = events.events({*self.flows, *self.slopes})

    def _read_species(self, species: Any) -> None:
        id = species.getId()
        name, volume = self.symbols.name(id), self.symbols.compartment(species)
        is_concentration = species.isSetInitialConcentration()
        amount = species.getInitialAmount() if species.isSetInitialAmount() else np.nan
        given = Number(species.getInitialConcentration() if is_concentration else amount)
        needs_size = volume is not None and given != ZERO and not np.isnan(given.value)
        size = volume or ONE
        if id in self.symbols.concentrations:
            is_amount = needs_size and not is_concentration
            self.starts[f"[{name}]"] = call("/", given, size) if is_amount else given
            self.lets[name] = call("*", Name(f"[{name}]"), size)
            return
        self.starts[name] = call("*", given, size) if needs_size and is_concentration else given
        if self.symbols.own_text is None or self.symbols.volume(id):
            self.lets[f"[{name}]"] = call("/", Name(name), volume) if volume else Name(name)

    def _read_values(self) -> None:
        model, symbols = self.model, self.symbols
        for compartment in model.getListOfCompartments():
            size = compartment.getSize() if compartment.isSetSize() else 1.0
            self.starts[symbols.name(compartment.getId())] = Number(size)
        for parameter in model.getListOfParameters():
            value = parameter.getValue() if parameter.isSetValue() else np.nan
            self.starts[symbols.name(parameter.getId())] = Number(value)
        for species in model.getListOfSpecies():
            self._read_species(species)
        for reference in (
            r for x in model.getListOfReactions() for r in references(x) if r.isSetId()
        ):
            self.starts[symbols.name(reference.getId())] = Number(_stoichiometry(reference))

    def _flows(self) -> dict[str, Expression]:
        """The rate at which reactions change each amount."""
        terms: dict[str, list[Expression]] = {}
        for _, left, right, rate in self.reactions:
            for name, coefficient in [*((s, call("neg", n)) for s, n in left), *right]:
                terms.setdefault(name, []).append(call("*", coefficient, rate))
        return {name: call("+", *parts) for name, parts in terms.items()}

    def _rate_of(self, name: str) -> Expression:
        slopes = self.flows | self.slopes
        if name in slopes:
            return slopes[name]
        moving = [TIME, *slopes, *self.symbols.rates.values()]
        if Signs(self.lets).uses(Name(name)).isdisjoint(moving):
            return ZERO
        quotient = self.lets[name]
        if name.startswith("[") and isinstance(quotient, Call) and quotient.operation == "/":
            amount, size = quotient.arguments
            if amount == Name(name.strip("[]")) and isinstance(size, Name):
                dilution = call("*", Name(name), self._rate_of(size.name))
                return call("/", call("-", self._rate_of(name.strip("[]")), dilution), size)
        raise UnsupportedError(
            f"rateOf needs the rate of '{name}', which an assignment rule sets. SBML forbids that."
        )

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
        return Number(1.0 if np.isnan(value := _stoichiometry(reference)) else value)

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
        left = self._side(reaction.getListOfReactants())
        right = self._side(reaction.getListOfProducts())
        if law is None or not law.isSetMath():
            if left or right:
                raise UnsupportedError(
                    f"The reaction '{name}' has no kinetic law, so it cannot be simulated."
                )
            self.starts[name] = Number(np.nan)  # it changes nothing, so its rate may be unknown
            return
        local: dict[str, Expression] = {}
        for parameter in (
            law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters()
        ):
            own = self.symbols.fresh(f"{name}_{parameter.getId()}")
            self.starts[own] = Number(parameter.getValue() if parameter.isSetValue() else np.nan)
            local[parameter.getId()] = Name(own)
            self.local_names[f"{reaction.getId()}.{parameter.getId()}"] = own
        rate = self.symbols.math(law.getMath(), local)
        if self.symbols.own_text is None:
            self.lets[name] = rate
        self.reactions.append((reaction, left, right, rate))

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
        return [rule(name, flow) for name, flow in self.flows.items()]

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
        if not channels and not self.events:
            channels = [rule(self.symbols.fresh("elapsed"), ONE)]  # a network needs a state
        starts = {
            name: fixed(start) for name, start in self.starts.items() if name not in self.lets
        }
        used = names_in(*expressions_of(channels, self.events), *self.lets.values())
        fluxes = {self.symbols.name(reaction.getId()) for reaction, *_ in self.reactions}
        unread = fluxes.difference(used, self.also_read)
        return [
            *channels,
            *(Value(name, start) for name, start in starts.items()),
            *(Let(name, value) for name, value in self.lets.items() if name not in unread),
            *self.events,
        ]

    def _repaired(self, channels: list[Channel]) -> tuple[list[Statement], list[str]]:
        species = [self.symbols.name(each.getId()) for each in self.model.getListOfSpecies()]
        statements, notes = with_unset_values(self._statements(channels), species)
        return shallow(statements, self.symbols.fresh), notes

    def _built(self, channels: list[Channel]) -> Network:
        statements, notes = self._repaired(channels)
        if self.symbols.own_text is not None and self.model.getNumCompartments():
            container = self.symbols.name(self.model.getCompartment(0).getId())
            if container not in (*names_in(*expressions_of(statements)), *self.also_read):
                statements = [
                    s for s in statements if not (isinstance(s, Value) and s.name == container)
                ]
        net = build(statements, typed=False)
        if self.symbols.own_text:
            net = build(parse_statements(self.symbols.own_text), net)
        self.notes += notes
        return net

    def _undefined_starts(self) -> list[str]:
        """The initial assignments that give no number, as 0 / 0 does. They count as missing."""
        structure, numbers = assemble(self._repaired(self._as_rules())[0], typed=False)
        values = structure.resolve(numbers)
        return [name for name in self.starts if np.isnan(values.get(name, 0.0))]

    def network(self) -> Network:
        if not self.starts:
            raise JaxrnError("The model is empty.")
        with contextlib.suppress(JaxrnError):
            return self._built(self._as_reactions())
        if undefined := self._undefined_starts():
            self.starts |= dict.fromkeys(undefined, Number(np.nan))
            return self.network()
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


@contextlib.contextmanager
def blaming(source: str) -> Iterator[None]:
    try:
        yield
    except JaxrnError as fault:
        raise type(fault)(f"{source}: {fault}") from None
    except RecursionError:
        raise JaxrnError(
            f"{source}: its rules or functions refer to themselves, or nest too deep."
        ) from None


def read_sbml(text: str, source: str) -> Network:
    document = sbml_document(text, source)  # owns the model, so it must outlive it
    with blaming(source):
        reader = Reader(document.getModel())
        net = reader.network()
    for note in reader.notes:
        warn(f"{source}: {note}")
    return net
