"""What is drawn: a structure, and then several cases of it."""

import math
from dataclasses import dataclass

from . import statements as s
from .columns import Column
from .statements import EXPERIMENTS, Event, Reaction, Reset, Role, Threshold


def place(row):
    return row["experiment"], row["time"]


def by_column(rows):
    return {name: [row[name] for row in rows] for name in rows[0]}


@dataclass(frozen=True)
class Structure:
    """A model without its numbers. At most one event has a threshold, so no cascade is endless.

    Its doses and inputs are in the data if `has_one_table`, and otherwise given as `inputs=`.
    """

    reactions: tuple[Reaction, ...]
    events: tuple[Event, ...] = ()
    columns: tuple[Column, ...] = ()
    count: s.Count | None = None
    each: s.Each | None = None
    steady: s.Steady | None = None
    has_one_table: bool = False
    ends_at_inf: bool = False

    @property
    def species(self):
        """In order of first appearance."""
        return tuple(dict.fromkeys(x for r in self.reactions for x in (*r.reactants, *r.products)))

    @property
    def counters(self):
        read = [column.reads for column in self.columns]
        read += [self.count.firings] if self.count else []
        return tuple(r.firings for r in self.reactions if r.firings in read)

    @property
    def states(self):
        return (*self.species, *self.counters)

    @property
    def statements(self):
        optional = filter(None, (self.count, self.each, self.steady))
        return (*self.reactions, *self.events, *self.columns, *optional)

    @property
    def courses(self):
        parts = (*(r.switch for r in self.reactions), *(e.trigger for e in self.events))
        return tuple(part.course for part in parts if isinstance(part, s.Input | s.Given))

    def course_rows(self):
        """Every course's cells as rows, by experiment and then time. Courses share no row."""
        empty = {course.name: math.nan for course in self.courses}
        rows = [
            {"experiment": label, "time": t, **empty, course.name: math.nan if y is None else y}
            for course in self.courses
            for label, t, y in course.cells
        ]
        return sorted(rows, key=place)

    def inputs(self, labelled=False):
        """The table for `inputs=`: that of the first experiment, or if `labelled` that of all."""
        if not self.courses:
            return None
        rows = [r for r in self.course_rows() if labelled or r["experiment"] == EXPERIMENTS[0]]
        return {
            name: cells
            for name, cells in by_column(rows).items()
            if labelled or name != "experiment"
        }

    @property
    def roles(self):
        roles = dict.fromkeys(self.species, Role.AMOUNT)
        for statement in self.statements:
            roles |= statement.roles()
        return roles

    @property
    def threshold_event(self):
        return next((e for e in self.events if isinstance(e.trigger, Threshold)), None)

    @property
    def timed_events(self):
        return tuple(e for e in self.events if not isinstance(e.trigger, Threshold))

    @property
    def conditions(self):
        """The rates that differ between experiments: the first that no event sets, if any."""
        reset = {e.action.target for e in self.events if isinstance(e.action, Reset)}
        return [r.rate for r in self.reactions if r.rate not in reset][:1]


@dataclass(frozen=True)
class Case:
    """One network, with the inputs to try on it.

    Attributes:
        structure: Its statements.
        values: Each named number, with `size` and `t0`.
        times: The output times.
        table: Data by column, with NaN for an empty cell. Empty if nothing is observed.
        row_order: Another order for the table's rows.
        key: For random methods.
    """

    structure: Structure
    values: dict[str, float]
    times: list[float]
    table: dict[str, list]
    row_order: list[int]
    key: int

    def text(self):
        numbers = "; ".join(f"{name} = {value!r}" for name, value in self.values.items())
        return "\n".join([*(each.text() for each in self.structure.statements), numbers])

    def rows(self, numbers):
        return {name: [cells[i] for i in numbers] for name, cells in self.table.items()}

    def experiments(self):
        labels = self.table["experiment"]
        return [
            self.rows([i for i, label in enumerate(labels) if label == wanted])
            for wanted in dict.fromkeys(labels)
        ]

    def reproducer(self):
        """The model text and inputs, as Python."""
        lines = [f'net = jaxrn.parse("""\n{self.text()}\n""")']
        lines += ['nan, inf = float("nan"), float("inf")', f"times = {self.times}"]
        if self.structure.courses:
            lines += [f"inputs = {self.structure.inputs(labelled=bool(self.table))}"]
        if self.table:
            lines += [f"table = {self.table}"]
            lines += [f"row_order = {self.row_order}"]
        return "\n".join([*lines, f"key = {self.key}"])
