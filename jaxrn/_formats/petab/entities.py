"""What each id of a problem means in its network."""

import numpy as np

from ..._errors import suggestion
from ..._language.expression import TIME, Expression, Name, Number, names_in, substitute
from ..._network.structure import IMPORTED
from ..data import EXPERIMENT
from ..sbml.reading import Reader
from ..sbml.symbols import RESERVED
from .files import Row
from .priors import has_nominal, is_estimated
from .problem import Change, Problem

MODEL_TIME = "time"
_HEADINGS = (MODEL_TIME, EXPERIMENT)  # which a table of data has already


class Entities:
    """Making it puts the parameter table's values in place of the model's own."""

    def __init__(self, problem: Problem, reader: Reader) -> None:
        self.reader = reader
        self._symbols = symbols = reader.symbols
        self._parameters = problem.parameters
        self.state = {*reader.flows, *reader.slopes, *reader.changed}  # as the model has it
        self._varying = {TIME, *self.state, *reader.lets}
        self._aliases = {id: self._aliased(row) for id, row in problem.aliases.items()}
        self._locals = {id: Name(name) for id, name in reader.local_names.items()}
        self.meanings = symbols.meanings | {MODEL_TIME: Name(TIME)}
        self.meanings |= {
            id: self._locals.get(own) or symbols.meanings[own] for id, own in self._aliases.items()
        }
        self.parameter_names = {id: self._add(id, row) for id, row in problem.parameters.items()}
        self.meanings |= {id: Name(name) for id, name in self.parameter_names.items()}
        estimated = (id for id, row in problem.parameters.items() if is_estimated(row))
        self.estimated = {self.parameter_names[id] for id in estimated}
        for change in problem.changes:
            if not self.has(change.target):
                self._add_output_parameter(change, problem)

    def _aliased(self, row: Row) -> str:
        known = [*self._symbols.names, *self.reader.local_names]
        if (id := row.text("modelEntityId")) not in known:
            raise row.error(
                "modelEntityId", f"the model has no {id!r:.60}. {suggestion(id, known)}"
            )
        return id

    def _kept_name(self, id: str) -> str | None:
        id = self._aliases.get(id, id)
        if id in self._symbols.names:
            return self._symbols.kept_name(id)
        return self.reader.local_names.get(id)

    def _add(self, id: str, row: Row) -> str:
        """The name of a parameter of the table. One with no nominal value is 1 for now."""
        reader = self.reader
        in_model = self._kept_name(id)
        if in_model is not None and (in_model in reader.lets or in_model in self.state):
            raise row.error(
                "parameterId",
                f"the model changes '{id}' over time, so it is no parameter. To estimate a start, "
                f"set it to a new parameter in the condition table.",
            )
        if in_model is not None and id not in self._aliases:
            name = in_model
        else:
            name = self.fresh(IMPORTED + id) if id in RESERVED else id
        value = row.number("nominalValue") if has_nominal(row) else 1.0
        reader.starts[name] = Number(value)
        if in_model not in (None, name):
            reader.starts[in_model] = Name(name)
        return name

    def fresh(self, hint: str) -> str:
        return self._symbols.fresh(hint.strip("[]"))

    def may_be_column(self, name: str) -> bool:
        return name not in self.state and name.casefold() not in _HEADINGS and "[" not in name

    def resolved(
        self, formula: Expression, row: Row, column: str, local: dict[str, Expression] | None = None
    ) -> Expression:
        meanings = self.meanings | local if local else self.meanings
        for id in names_in(formula):
            if id not in meanings:
                raise row.error(
                    column,
                    f"'{id}' is in neither the model nor the parameter table. "
                    f"{suggestion(id, meanings)}",
                )
        return substitute(formula, meanings)

    def target(self, change: Change) -> str:
        """The name under which the network keeps what a change sets."""
        id = change.target
        name = self._kept_name(id)
        if id in self._parameters or name in self.parameter_names.values():
            fault = f"'{id}' is in the parameter table too. Remove it from one."
            raise change.row.error(change.column, fault)
        if name in self.reader.lets:
            fault = f"a rule of the model sets '{id}', so no condition can."
            raise change.row.error(change.column, fault)
        assert name is not None
        return name

    def _add_output_parameter(self, change: Change, problem: Problem) -> None:
        """A target that the model lacks is a parameter of the observables, if any uses it."""
        id = change.target
        formulas = (f for own in problem.observables.values() for f in (own.value, own.noise))
        if id not in names_in(*formulas):
            hint = suggestion(id, self._symbols.names)
            raise change.row.error(change.column, f"the model has no '{id}'. {hint}")
        name = self.fresh(IMPORTED + id) if id in RESERVED else id
        self._symbols.names[id] = name
        self.meanings[id] = Name(name)
        self.reader.starts[name] = Number(np.nan)

    def volume(self, id: str) -> Expression | None:
        """What a concentration that is assigned to this id is multiplied by."""
        id = self._aliases.get(id, id)
        return None if id in self._symbols.concentrations else self._symbols.volume(id)

    def has(self, id: str) -> bool:
        return id in self._parameters or self._kept_name(id) is not None

    def constant(self, formula: Expression, row: Row, column: str) -> Expression:
        """An override of a placeholder."""
        resolved = self.resolved(formula, row, column)
        if self._varying.intersection(names_in(resolved)):
            raise row.error(column, "it must be a number or a parameter, and not what varies.")
        return resolved
