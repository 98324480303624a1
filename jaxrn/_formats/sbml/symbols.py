"""What each id of an SBML model is called here, and what it means in the model's mathematics."""

import collections
from collections.abc import Iterable
from typing import Any
from xml.etree import ElementTree

from ..._errors import JaxrnError, listing, warn
from ..._language.expression import TIME, ZERO, Call, Expression, Name, Number, call, rewrite
from ..._network.objects import checked_name
from ..._network.structure import IMPORTED, SIZE, START_TIME
from .faults import NAMESPACE
from .mathml import RATE_OF, Translator

RESERVED = (TIME, START_TIME, SIZE, "and", "or", "inf")
_ELAPSED = call("-", Name(TIME), Name(START_TIME))
_SHIFTED = Call("+", (_ELAPSED, Name(START_TIME)))


def references(reaction: Any) -> list[Any]:
    return [*reaction.getListOfReactants(), *reaction.getListOfProducts()]


def _own_text(model: Any) -> str | None:
    """The priors and observations that an export of ours keeps in its annotation."""
    if NAMESPACE not in (annotation := model.getAnnotationString()):
        return None
    try:
        found = ElementTree.fromstring(annotation).find(f"{{{NAMESPACE}}}model")
    except ElementTree.ParseError:
        raise JaxrnError("Its annotation from jaxrn is damaged.") from None
    return None if found is None else found.text or ""


def _ruled_concentrations(model: Any) -> set[str]:
    """The species with a rule, in a compartment whose size may change."""
    ruled = {rule.getVariable() for rule in model.getListOfRules() if rule.isSetMath()}
    assignments = (a for e in model.getListOfEvents() for a in e.getListOfEventAssignments())
    resized = ruled.union(assignment.getVariable() for assignment in assignments)
    species = (s for s in model.getListOfSpecies() if s.getCompartment() in resized)
    return ruled.intersection(s.getId() for s in species)


class Symbols:
    """A species' name stands for its amount, and its name in brackets for its concentration.

    We keep the amount, and derive the concentration. For the ids in `concentrations` it is the
    other way round, so that a rule needs no derivative of the compartment's size.
    """

    def __init__(self, model: Any, taken: Iterable[str] = ()) -> None:
        self.own_text = _own_text(model)
        self._model, self._is_own = model, self.own_text is not None
        reactions = list(model.getListOfReactions())
        elements = [
            *model.getListOfCompartments(),
            *model.getListOfSpecies(),
            *model.getListOfParameters(),
            *reactions,
            *(r for reaction in reactions for r in references(reaction) if r.isSetId()),
        ]
        ids = collections.Counter(element.getId() for element in elements)
        if repeated := [name for name, count in ids.items() if count > 1]:
            raise JaxrnError(f"These ids are used twice: {listing(repeated)}.")
        self._taken = {*ids, *taken}
        self.names = {element.getId(): self._name(element) for element in elements}
        self.meanings: dict[str, Expression] = {id: Name(name) for id, name in self.names.items()}
        for species in model.getListOfSpecies():
            if self.volume(species.getId()):
                self.meanings[species.getId()] = Name(f"[{self.names[species.getId()]}]")
        self.concentrations = {id for id in _ruled_concentrations(model) if self.volume(id)}
        self.rates: dict[str, str] = {}  # for each name in a rateOf, the name of its rate
        self._translate = Translator(model, _ELAPSED if self._is_own else Name(TIME))

    def _name(self, element: Any) -> str:
        id = checked_name(element.getId())
        if self._is_own and element.getMetaId() == f"renamed_{id}":
            return checked_name(element.getName())
        if id in RESERVED and not (self._is_own and id in (SIZE, START_TIME)):
            name = self.fresh(IMPORTED + id)
            warn(f"The id '{id}' is reserved, so it is called '{name}' here.")
            return name
        return id

    def fresh(self, name: str) -> str:
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def name(self, id: str) -> str:
        if id not in self.names:
            raise JaxrnError(f"The id '{id}' is used but not defined.")
        return self.names[id]

    def compartment(self, species: Any) -> Expression | None:
        """The size of a species' compartment, or None for a point."""
        name = self.name(species.getCompartment())
        compartment = self._model.getCompartment(species.getCompartment())
        return (
            None
            if compartment is None or compartment.getSpatialDimensionsAsDouble() == 0
            else Name(name)
        )

    def volume(self, id: str) -> Expression | None:
        """What to multiply the mathematical value of an id by, to get the value that we keep."""
        species = self._model.getSpecies(id)
        return (
            None
            if species is None or species.getHasOnlySubstanceUnits()
            else self.compartment(species)
        )

    def _resolved(self, node: Expression) -> Expression | None:
        if node == _SHIFTED:
            return Name(TIME)
        if not isinstance(node, Call) or node.operation != RATE_OF:
            return None
        (target,) = node.arguments
        if isinstance(target, Number):
            return ZERO
        if not isinstance(target, Name):
            raise JaxrnError("rateOf takes one id, and not an expression.")
        if target.name not in self.rates:
            self.rates[target.name] = self.fresh(f"{RATE_OF}_{target.name.strip('[]')}")
        return Name(self.rates[target.name])

    def math(self, math: Any, local: dict[str, Expression] | None = None) -> Expression:
        if math is None:
            raise JaxrnError("An element that needs a formula has none.")
        expression = self._translate(math, collections.ChainMap(local or {}, self.meanings))
        return rewrite(expression, self._resolved)

    def kept_name(self, id: str) -> str:
        return f"[{self.name(id)}]" if id in self.concentrations else self.name(id)

    def kept(self, id: str, value: Expression) -> Expression:
        """What to keep for an id that is set to `value`."""
        volume = self.volume(id)
        return value if volume is None or id in self.concentrations else call("*", value, volume)
