"""What is drawn: a structure, and then several cases of it."""

from dataclasses import dataclass

from .statements import Column, Event, Reaction, Reset, Role, Threshold


@dataclass(frozen=True)
class Structure:
    """A model without its numbers. At most one event has a threshold, so no cascade is endless."""

    reactions: tuple[Reaction, ...]
    events: tuple[Event, ...] = ()
    columns: tuple[Column, ...] = ()

    @property
    def species(self):
        """In order of first appearance."""
        return tuple(dict.fromkeys(s for r in self.reactions for s in (*r.reactants, *r.products)))

    @property
    def statements(self):
        return (*self.reactions, *self.events, *self.columns)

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
        return "\n".join([*(s.text() for s in self.structure.statements), numbers])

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
        lines = [f'net = jaxrn.parse("""\n{self.text()}\n""")', f"times = {self.times}"]
        if self.table:
            lines += ['nan = float("nan")', f"table = {self.table}"]
            lines += [f"row_order = {self.row_order}"]
        return "\n".join([*lines, f"key = {self.key}"])
