"""`Data`: a table as it was read, with no model in sight."""

import dataclasses
import functools
from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .._errors import JaxrnError

TIME, EXPERIMENT = "time", "experiment"
SIGNS = {"<=": -2, "<": -1, ">": 1, ">=": 2}


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class Data:
    """Measurements, sorted by experiment and then by time. A missing cell is NaN."""

    times: Float[Any, " row"]
    columns: dict[str, Float[Any, " row"]]
    groups: Int[np.ndarray, " row"]  # each row's place in `experiments`
    experiments: tuple[str, ...] = ()
    # For a column with censored cells: negative where the value is below the number, and positive
    # where above. It is ±1 for < and >, and ±2 for <= and >=.
    censoring: dict[str, Int[np.ndarray, " row"]] = field(default_factory=dict)
    labels: dict[str, tuple[str, ...]] = field(default_factory=dict)  # other columns of text
    source: str = "The table"
    source_rows: Int[np.ndarray, " row"] | None = None
    labelled_by: tuple[str, ...] = ()  # the columns that `experiments` came from
    # How times were counted, for labels that only a model can tell from measurements.
    origin: str | None = None
    are_dates: bool = False
    notes: tuple[str, ...] = ()  # the warnings given as it was read
    snapshots: bool = False  # whether each row is a different cell
    has_times: bool = True  # snapshots may have none, and `times` is then zero

    @property
    def row_numbers(self) -> Int[np.ndarray, " row"]:
        """Where each row stood in the source."""
        return np.arange(len(self.groups)) + 1 if self.source_rows is None else self.source_rows

    def error(self, row: int, column: str, fault: str) -> JaxrnError:
        return JaxrnError(f"{self.source}, row {self.row_numbers[row]}, column '{column}': {fault}")

    def _written(self, name: str) -> np.ndarray:
        if name not in self.censoring:
            return self.columns[name]
        signs = {code: sign for sign, code in SIGNS.items()}
        cells = self.columns[name].astype(object)
        for row in np.flatnonzero(self.censoring[name]):
            cells[row] = f"{signs[self.censoring[name][row]]}{cells[row]!r}".removesuffix(".0")
        return cells

    def to_pandas(self) -> pd.DataFrame:
        """One row for each row of data: `experiment` if there is one, `time`, then the rest.

        A censored cell is text, such as "<0.5".
        """
        first = {EXPERIMENT: np.array(self.experiments)[self.groups]} if self.experiments else {}
        columns = {name: self._written(name) for name in self.columns}
        times = {TIME: self.times} if self.has_times else {}
        return pd.DataFrame(first | times | columns | self.labels)

    @functools.cached_property
    def _content(self) -> tuple[Hashable, ...]:
        arrays = (self.times, self.groups, *self.columns.values())
        return (
            self.experiments,
            self.snapshots,
            self.has_times,
            tuple(self.columns),
            frozenset(self.labels.items()),
            frozenset((name, tuple(sides.tolist())) for name, sides in self.censoring.items()),
            self.origin == EXPERIMENT and not self.experiments,
            *(array.tobytes() for array in arrays),
        )

    def __hash__(self) -> int:
        return hash(self._content)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Data) and self._content == other._content

    def __repr__(self) -> str:
        return repr(self.to_pandas())


def headings(data: Data) -> list[str]:
    return list(dict.fromkeys([*data.columns, *data.labels]))


def without(data: Data, names: Collection[str]) -> Data:
    if not names:
        return data
    return dataclasses.replace(
        data,
        columns={name: cells for name, cells in data.columns.items() if name not in names},
        censoring={name: cells for name, cells in data.censoring.items() if name not in names},
        labels={name: cells for name, cells in data.labels.items() if name not in names},
    )


def sorted_rows(data: Data) -> Data:
    """By experiment and time, and otherwise as they were written."""
    order = np.lexsort([data.row_numbers, data.times, data.groups])
    return dataclasses.replace(
        data,
        times=data.times[order],
        columns={name: cells[order] for name, cells in data.columns.items()},
        groups=data.groups[order],
        censoring={name: cells[order] for name, cells in data.censoring.items()},
        labels={name: tuple(cells[row] for row in order) for name, cells in data.labels.items()},
        source_rows=data.row_numbers[order],
    )


def require_uncensored(data: Data, heading: str) -> None:
    if heading in data.censoring and data.censoring[heading].any():
        fault = "only a measurement can be censored. Write a plain number."
        raise data.error(int(np.flatnonzero(data.censoring[heading])[0]), heading, fault)


def matching_name(name: str, names: Iterable[str]) -> str | None:
    """The name itself, or the only one that differs from it in letter case alone."""
    names = list(names)
    if name in names:
        return name
    alike = [each for each in names if each.casefold() == name.casefold()]
    return alike[0] if len(alike) == 1 else None
