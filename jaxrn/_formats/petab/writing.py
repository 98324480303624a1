"""Results as PEtab's tables, with every other cell as the problem has it."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import pandas as pd

from ..._errors import JaxrnError
from ..files import PathLike, as_path, replacing, require_writable
from ..spreadsheets import inert
from .files import Files
from .problem import Problem

_NAMES = ("parameters.tsv", "simulations.tsv")
_PART = r"\s*(?:[+-]?(?:[0-9.]+(?:e[+-]?[0-9]+)?|inf)|[a-z_]\w*)\s*"
_NUMBERS_AND_IDS = re.compile(rf"{_PART}(?:;{_PART})*", re.IGNORECASE)


def result_paths(files: Files, folder: PathLike) -> list[Path]:
    """Of the parameter table and the simulation table, once they are known to be safe to write."""
    paths = [require_writable(as_path(folder) / name) for name in _NAMES]
    for path in paths:
        if path.exists() and any(path.samefile(own) for own in files.paths):
            raise JaxrnError(f"{path} is a file of the problem itself. Choose another folder.")
    return paths


def _escaped(cell: str) -> object:
    """A negative number cannot be escaped and stay PEtab, and a spreadsheet runs nothing for it."""
    return cell if _NUMBERS_AND_IDS.fullmatch(cell) else inert(cell)


def _write(rows: Iterable[Mapping[str, str]], path: Path) -> None:
    table = pd.DataFrame(rows).fillna("").map(_escaped).rename(columns=_escaped)
    with replacing(path) as scratch:
        scratch.write_text(table.to_csv(sep="\t", index=False, lineterminator="\n"), "utf-8")


def write_parameters(problem: Problem, values: Mapping[str, float], path: Path) -> None:
    rows = problem.parameters.items()
    _write(({**row.cells, "nominalValue": repr(values[id])} for id, row in rows), path)


def write_simulations(problem: Problem, values: Sequence[float], path: Path) -> None:
    rows = []
    for measurement, value in zip(problem.measurements, values, strict=True):
        cells = {**measurement.row.cells, "measurement": repr(value)}
        cells.pop("simulation", None)
        rows.append({"simulation" if n == "measurement" else n: cell for n, cell in cells.items()})
    _write(rows, path)
