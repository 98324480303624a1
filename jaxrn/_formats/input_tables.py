"""The columns that `input` and `given` read, checked and gathered by experiment."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from .._arrays import Numeric, is_traced
from .._errors import JaxrnError, suggestion
from .._network.structure import Structure
from .._network.tables import Course, Doses, Signal, Tables
from .data import EXPERIMENT, Data, headings, matching_name, require_uncensored
from .labels import grouped, settled


class Source(NamedTuple):
    """A table, and each experiment's rows of it."""

    data: Data
    rows: Sequence[Int[np.ndarray, " row"]]
    labels: Sequence[str]

    def heading(self, name: str) -> str | None:
        return matching_name(name, self.data.columns)

    def filled(self, heading: str) -> list[Int[np.ndarray, " row"]]:
        """Each experiment's rows that have a value in the column."""
        values = self.data.columns[heading]
        if is_traced(values, self.data.times):
            raise JaxrnError(
                f"The column '{heading}' and its times cannot be traced, since they are compiled "
                f"in. Give them apart from the traced data, as inputs=, or scale the column by a "
                f"parameter."
            )
        require_uncensored(self.data, heading)
        for row in np.flatnonzero(~np.isnan(values)).tolist():
            if self.data.times[row] == np.inf:
                fault = "a dose or an input needs a finite time. Leave this cell empty."
                raise self.data.error(row, heading, fault)
        return [rows[~np.isnan(values[rows])] for rows in self.rows]

    def courses(self, heading: str) -> list[Course]:
        values = self.data.columns[heading]
        return [Course(self.data.times[rows], values[rows]) for rows in self.filled(heading)]


def _require_values(source: Source, heading: str) -> None:
    for label, rows, filled in zip(source.labels, source.rows, source.filled(heading), strict=True):
        if not len(filled):
            where = f" in experiment '{label}'" if label else ""
            fault = f"the input has no value{where}. Fill in at least one of its rows."
            raise source.data.error(rows[0], heading, fault)


def _require_doses_in_order(source: Source, heading: str, starts: Numeric) -> None:
    data = source.data
    for number, filled in enumerate(source.filled(heading)):
        rows = filled[data.columns[heading][filled] != 0]
        written = rows[np.argsort(data.row_numbers[rows], kind="stable")]
        early = np.flatnonzero(np.diff(data.times[written]) < 0)
        if len(early) and not data.snapshots:
            before, row = written[early[0]], written[early[0] + 1]
            fault = (
                f"this dose, at time {data.times[row]:g}, is listed after one at "
                f"{data.times[before]:g}. Sort the rows by time, or label each experiment."
            )
            raise data.error(row, heading, fault)
        if is_traced(starts) or not len(rows):
            continue
        t0 = np.broadcast_to(starts, len(source.rows))[number]
        if data.times[rows[0]] < t0:
            fault = f"this dose comes before t0 = {t0:g}. Set 't0 = {data.times[rows[0]]:g}'."
            raise data.error(rows[0], heading, fault)


def _found(name: str, sources: Sequence[Source]) -> tuple[Source, str] | None:
    """The column in the first table that has it."""
    for source in sources:
        if (heading := source.heading(name)) is not None:
            return source, heading
    return None


def _missing(statement: str, name: str, sources: Sequence[Source]) -> JaxrnError:
    known = [heading for source in sources for heading in source.data.columns]
    hint = f" {suggestion(name, known)}" if known else ""
    return JaxrnError(
        f"'{statement}' reads the column '{name}', which no table has.{hint} Add it to the data, "
        f"or give a table with times and that column as inputs=."
    )


def tables_for(structure: Structure, sources: Sequence[Source], starts: Numeric) -> Tables:
    """`starts` is each experiment's t0. An input with a value of its own may have no column."""
    signals = []
    for statement in structure.table_inputs:
        if found := _found(statement.name, sources):
            _require_values(*found)
            signals.append(Signal.of(statement, found[0].courses(found[1])))
        elif statement.name not in structure.parameters:
            raise _missing(f"input {statement.name}", statement.name, sources)
    doses = []
    for name in structure.dose_columns:
        if not (found := _found(name, sources)):
            raise _missing(f"when given({name})", name, sources)
        _require_doses_in_order(*found, starts)
        doses.append(Doses.of(name, found[0].courses(found[1])))
    return Tables(tuple(signals), tuple(doses))


def numeric_names(structure: Structure) -> list[str]:
    """Every name that a column of numbers could have. No such column is a label by default."""
    return [
        *structure.species,
        *structure.parameters,
        *(observation.name for observation in structure.observations),
        *(let.name for let in structure.lets),
        *(each.name for each in structure.table_inputs),
        *structure.dose_columns,
    ]


def label_names(structure: Structure) -> list[str]:
    """The columns that `each ... by` names."""
    columns = (prior.by for prior in structure.priors)
    return list(dict.fromkeys(by for by in columns if by is not None and by != EXPERIMENT))


def _labelled(structure: Structure, inputs: Data, labelled_by: Sequence[str]) -> Data:
    shared = [found for name in labelled_by if (found := matching_name(name, headings(inputs)))]
    if shared and not inputs.experiments:
        inputs = grouped(inputs, shared)
    return settled(inputs, set(numeric_names(structure)), label_names(structure))


def matched_source(
    structure: Structure, inputs: Data, labels: Sequence[str], labelled_by: Sequence[str] = ()
) -> Source:
    """A table of inputs for these experiments. One with no labels of its own serves them all.

    `labelled_by` are the columns that the labels came from, which this table may have too.
    """
    names = [*(each.name for each in structure.table_inputs), *structure.dose_columns]
    if not names:
        raise JaxrnError("inputs= was given, but the model has no 'input' or 'when given' line.")
    inputs = _labelled(structure, inputs, labelled_by)
    if all(matching_name(name, inputs.columns) is None for name in names):
        raise JaxrnError(
            f"The table of inputs has no column '{names[0]}'. "
            f"{suggestion(names[0], inputs.columns)}"
        )
    if not inputs.experiments or (len(inputs.experiments) == 1 and list(labels) == [""]):
        return Source(inputs, [np.arange(len(inputs.groups))] * len(labels), labels)
    if list(labels) == [""]:
        raise JaxrnError(
            f"The table of inputs has {len(inputs.experiments)} experiments, and there is only one "
            f"here. Give the rows of one."
        )
    rows = {label: np.flatnonzero(inputs.groups == i) for i, label in enumerate(inputs.experiments)}
    for label, own in rows.items():
        if label not in labels:
            fault = f"the data have no experiment '{label}'. {suggestion(label, labels)}"
            raise inputs.error(own[0], (*inputs.labelled_by, EXPERIMENT)[0], fault)
    for label in labels:
        if label not in rows:
            raise JaxrnError(
                f"The table of inputs has no row for the experiment '{label}'. Add one, with a "
                f"dose of 0 if it had none."
            )
    return Source(inputs, [rows[label] for label in labels], labels)
