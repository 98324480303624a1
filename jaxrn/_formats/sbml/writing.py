"""A network as SBML Level 3 Version 2. Each density is an amount in a compartment of size 1."""

import re
from collections.abc import Mapping
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from ..._errors import UnsupportedError
from ..._kinetics.events import Events
from ..._kinetics.kinetics import Kinetics
from ..._language.expression import TIME, Call, Expression, Name, Number, call, substitute, walk
from ..._language.operations import evaluate
from ..._language.statements import (
    NET,
    RULE,
    Channel,
    Event,
    Let,
    are_queued,
    fired_name,
    is_at_trigger,
)
from ..._network.network import Network
from ..._network.printing import (
    event_text,
    inference_lines,
    let_text,
    operation_name,
    rate_expression,
)
from ..._network.structure import START_TIME, Structure
from .definitions import DEFINITIONS, PREFIX
from .faults import NAMESPACE
from .mathml import RELATIONS, SAME
from .reading import MASS_ACTION

_CLOCK = "SBML time"
_TAGS = {
    **{operation: kind.rpartition("_")[2].lower() for kind, operation in SAME.items()},
    **{symbol: kind.lower() for kind, symbol in RELATIONS.items()},
    **{"+": "plus", "*": "times", "-": "minus", "neg": "minus", "sqrt": "root", "log10": "log"},
    **{name: name for name in ("and", "or", "min", "max")},
}
_MATHML = "http://www.w3.org/1998/Math/MathML"


def _add(parent: Element, tag: str, **attributes: object) -> Element:
    spelt = {
        k: str(v).lower() if isinstance(v, bool) else str(v)
        for k, v in attributes.items()
        if v is not None
    }
    return SubElement(parent, tag, spelt)


def _number(value: Any) -> str:
    return repr(float(value)).replace("inf", "INF")


def _write(parent: Element, node: Expression, ids: Mapping[str, str]) -> None:
    if isinstance(node, Number):
        if np.isfinite(node.value):
            _add(parent, "cn").text = np.format_float_positional(node.value, trim="-")
        elif node.value < 0:
            _write(parent, Call("neg", (Number(np.inf),)), ids)
        else:
            _add(parent, "infinity" if node.value > 0 else "notanumber")
    elif isinstance(node, Name) and node.name == _CLOCK:
        url = "http://www.sbml.org/sbml/symbols/time"
        _add(parent, "csymbol", encoding="text", definitionURL=url).text = "time"
    elif isinstance(node, Name):
        _add(parent, "ci").text = ids[node.name]
    elif node.operation in DEFINITIONS:
        applied = _add(parent, "apply")
        _add(applied, "ci").text = ids[f"{node.operation}()"]
        for argument in node.arguments:
            _write(applied, argument, ids)
    elif node.operation == "log" and len(node.arguments) == 2:
        _write(parent, call("/", *(call("log", x) for x in node.arguments)), ids)
    elif node.operation == "piecewise":
        cases = _add(parent, "piecewise")
        for i in range(0, len(node.arguments), 2):
            case = _add(cases, "piece" if i + 1 < len(node.arguments) else "otherwise")
            for part in node.arguments[i : i + 2]:
                _write(case, part, ids)
    elif node.operation in _TAGS:
        _add(applied := _add(parent, "apply"), _TAGS[str(node.operation)])
        for argument in node.arguments:
            _write(applied, argument, ids)
    else:
        raise UnsupportedError(
            f"SBML has no function '{operation_name(node)}'. Write it another way."
        )


class _Writer:
    def __init__(self, net: Network) -> None:
        self.net, self.structure = net, net._structure
        names = [*self.structure.settable, *(let.name for let in self.structure.lets)]
        self.taken = set(names)
        self.ids = {n: n if n.isascii() and n.isidentifier() else self._fresh(n) for n in names}
        self.time = call("+", Name(_CLOCK), Name(START_TIME))  # SBML's clock starts at 0
        self.lists: dict[str, Element] = {}

    @property
    def firing_lets(self) -> list[Let]:
        """These depend on the times of observation, so they are kept with the `observe` lines."""
        structure = self.structure
        counts = set(map(fired_name, structure.counted_reactions))
        return [let for let in structure.lets if counts & structure.inputs(let.expression)]

    def _fresh(self, name: str) -> str:
        id = re.sub(r"[^A-Za-z0-9_]", "_", name)
        while id in self.taken:
            id += "_"
        self.taken.add(id)
        return id

    def _listed(self, group: str, tag: str, **attributes: object) -> Element:
        return _add(self.lists.setdefault(group, Element(f"listOf{group}")), tag, **attributes)

    def _define(self, function: str) -> None:
        key = f"{function}()"  # apart from any species or parameter of that name
        if key in self.ids:
            return
        self.ids[key] = self._fresh(f"{PREFIX}{function}")
        element = self._listed("FunctionDefinitions", "functionDefinition", id=self.ids[key])
        formula = _add(_add(element, "math", xmlns=_MATHML), "lambda")
        arguments, body = DEFINITIONS[function]
        for name in arguments:
            _add(_add(formula, "bvar"), "ci").text = name
        _write(formula, body, {name: name for name in arguments})

    def _math(self, parent: Element, expression: Expression) -> None:
        for node in walk(expression):
            if isinstance(node, Call) and node.operation in DEFINITIONS:
                self._define(str(node.operation))
        math = _add(parent, "math", xmlns=_MATHML)
        _write(math, substitute(expression, {TIME: self.time}), self.ids)

    def _named(self, name: str, id: str) -> dict[str, str]:
        return {"id": id} if id == name else {"id": id, "name": name, "metaid": f"renamed_{id}"}

    def _values(self) -> None:
        structure, values = self.structure, self.net._values
        container = self._fresh("compartment")
        self._listed(
            "Compartments", "compartment", id=container, size=1, spatialDimensions=3, constant=True
        )
        for name in structure.settable:
            named, value = self._named(name, self.ids[name]), _number(values[name])
            if name in structure.index and name in structure.amounts:
                self._listed(
                    "Species",
                    "species",
                    **named,
                    compartment=container,
                    initialAmount=value,
                    hasOnlySubstanceUnits=True,
                    boundaryCondition=False,
                    constant=False,
                )
            else:
                self._listed(
                    "Parameters",
                    "parameter",
                    **named,
                    value=value,
                    constant=name not in structure.index,
                )
        for derived in structure.derived:
            self._math(
                self._listed(
                    "InitialAssignments", "initialAssignment", symbol=self.ids[derived.name]
                ),
                derived.expression,
            )
        for let in structure.lets:
            if let in self.firing_lets:
                continue
            self._listed(
                "Parameters",
                "parameter",
                **self._named(let.name, self.ids[let.name]),
                constant=False,
            )
            self._math(
                self._listed("Rules", "assignmentRule", variable=self.ids[let.name]), let.expression
            )

    def _reaction(self, number: int, channel: Channel) -> None:
        if channel.kind == RULE:
            return self._math(
                self._listed("Rules", "rateRule", variable=self.ids[channel.products[0][0]]),
                channel.law,
            )
        id = self._fresh(channel.name or f"reaction{number}")
        named = {"name": channel.name} | self._named(channel.name or id, id)
        reaction = self._listed("Reactions", "reaction", **named, reversible=channel.kind == NET)
        reactants = [(species, Number(count)) for species, count in channel.reactants]
        start = self.structure.scope(self.net._values, self.net.t0, self.net.initial.values())
        for group, terms in (("Reactants", reactants), ("Products", channel.products)):
            side = _add(reaction, f"listOf{group}") if terms else reaction
            for species, count in terms:
                value = _number(evaluate(count, start))
                reference = _add(
                    side,
                    "speciesReference",
                    species=self.ids[species],
                    stoichiometry=value,
                    constant=True,
                )
                if not isinstance(count, Number):
                    reference.set("id", own := self._fresh(f"{id}_{species}"))
                    self._math(
                        self._listed("InitialAssignments", "initialAssignment", symbol=own), count
                    )
        law, listed = (
            rate_expression(channel),
            {name for name, _ in (*reactants, *channel.products)},
        )
        used = self.structure.inputs(law) & self.structure.amounts
        if modifiers := [name for name in self.structure.species if name in used - listed]:
            holder = _add(reaction, "listOfModifiers")
            for name in modifiers:
                _add(holder, "modifierSpeciesReference", species=self.ids[name])
        term = f"SBO:{MASS_ACTION:07d}" if channel.mass_action else None
        return self._math(_add(reaction, "kineticLaw", sboTerm=term), law)

    def _reads_at_trigger(self, event: Event) -> bool:
        early = any(assignment.early for assignment in event.assignments)
        late = [a.value for a in event.assignments if not a.early]
        is_mixed = early and not self.structure.is_constant(*late)
        has_parts = any(map(is_at_trigger, walk(*(a.value for a in event.assignments))))
        if has_parts or (is_mixed and are_queued(self.structure.events)):
            raise UnsupportedError(
                f"SBML reads all of an event's values as it is set off, or all as it acts, so it "
                f"cannot keep '{event_text(event)}'. Save the model as text, or put before(...) "
                f"around each whole value."
            )
        return early

    def _event(self, number: int, event: Event, was_true: bool) -> None:
        early = self._reads_at_trigger(event)
        element = self._listed(
            "Events", "event", metaid=f"as_written_{number}", useValuesFromTriggerTime=early
        )
        trigger = _add(element, "trigger", initialValue=was_true, persistent=event.persistent)
        self._math(trigger, event.condition)
        if event.delay is not None:
            self._math(_add(element, "delay"), event.delay)
        if event.priority is not None:
            self._math(_add(element, "priority"), event.priority)
        holder = _add(element, "listOfEventAssignments")
        for target, value, _ in event.assignments:
            self._math(_add(holder, "eventAssignment", variable=self.ids[target]), value)

    def model(self) -> Element:
        structure = self.structure
        self._values()
        for number, channel in enumerate(structure.channels, start=1):
            self._reaction(number, channel)
        if structure.events:
            kinetics = Kinetics.of(self.net)
            before = Events.of(kinetics).first_truths(kinetics.start)
            for number, event in enumerate(structure.events):
                self._event(number + 1, event, bool(before[number]))
        model = Element("model")
        _add(_add(model, "annotation"), "model", xmlns=NAMESPACE).text = "\n".join(
            [*(let_text(let) for let in self.firing_lets), *inference_lines(structure)]
        )
        order = (
            "FunctionDefinitions",
            "Compartments",
            "Species",
            "Parameters",
            "InitialAssignments",
            "Rules",
            "Reactions",
            "Events",
        )
        model.extend(self.lists[group] for group in order if group in self.lists)
        return model


def _require_expressible(structure: Structure) -> None:
    for statement in structure.table_inputs:
        raise UnsupportedError(
            f"SBML holds no table, so it cannot keep 'input {statement.name}'. Save the model as "
            f"text, or write the input as a formula: 'let {statement.name} = where(t < 5, 0, 1)'."
        )
    for column in structure.dose_columns:
        raise UnsupportedError(
            f"SBML holds no table, so it cannot keep 'when given({column})'. Save the model as "
            f"text, or write the doses with 'every' or 'when t >= ...'."
        )
    if structure.steady is not None:
        raise UnsupportedError(
            "SBML's starts are values, so it cannot keep 'start steady'. Save the model as text, "
            "or set the starts from simulate(net, [t0])."
        )


def sbml_text(net: Network) -> str:
    _require_expressible(net._structure)
    root = Element(
        "sbml", xmlns="http://www.sbml.org/sbml/level3/version2/core", level="3", version="2"
    )
    root.append(_Writer(net).model())
    ElementTree.indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{ElementTree.tostring(root, "unicode")}\n'
