"""A fit as a NetCDF file: ArviZ's groups, the model's text, and the table of data."""

import json
from collections.abc import Mapping
from typing import NamedTuple, NotRequired, TypedDict

import numpy as np
import xarray as xr
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from .._errors import JaxrnError
from .._formats.files import PathLike
from .netcdf import read_groups, write_groups

_TABLE = "constant_data"
_INPUTS = "inputs"
_BLOCKS = (("table", "heading"), ("censoring", "censored_heading"), ("labels", "label_heading"))


class SolverRecord(TypedDict):
    rtol: float
    atol: float | None
    solver: str
    max_steps: int
    gradient: NotRequired[str]  # format 1 has none


class Settings(TypedDict):
    likelihood: str
    method: str
    seed: int
    warnings: list[str]
    mode: dict[str, float | list[float]]
    particles: int | None
    ode: SolverRecord


class SavedTable(NamedTuple):
    times: Float[np.ndarray, " row"]
    columns: dict[str, Float[np.ndarray, " row"]]
    groups: Int[np.ndarray, " row"]
    experiments: tuple[str, ...]
    censoring: dict[str, Int[np.ndarray, " row"]]
    labels: dict[str, tuple[str, ...]]
    labelled_by: tuple[str, ...]
    snapshots: bool
    has_times: bool


class SavedFit(NamedTuple):
    model: str  # empty if the model cannot be written as text
    settings: Settings
    groups: dict[str, xr.Dataset]
    data: SavedTable
    inputs: SavedTable | None


def _as_dataset(table: SavedTable) -> xr.Dataset:
    """Headings go in coordinates, as NetCDF restricts the names of variables."""
    dataset = xr.Dataset(
        {"row_time": ("row", table.times), "row_experiment": ("row", table.groups)}
    )
    dataset.attrs["labelled_by"] = json.dumps(table.labelled_by)
    dataset.attrs["snapshots"] = int(table.snapshots)
    dataset.attrs["has_times"] = int(table.has_times)
    blocks: list[Mapping[str, ArrayLike]] = [table.columns, table.censoring, table.labels]
    for (variable, axis), columns in zip(_BLOCKS, blocks, strict=True):
        if columns:
            dataset.coords[axis] = list(columns)
            dataset[variable] = ("row", axis), np.stack(list(columns.values()), axis=1)
    return dataset


def _as_table(dataset: xr.Dataset, experiments: list[str]) -> SavedTable:
    def block(variable: str, axis: str) -> dict[str, np.ndarray]:
        if variable not in dataset and variable != "table":
            return {}
        return dict(zip(map(str, dataset[axis].values), dataset[variable].values.T, strict=True))

    columns, censoring, labels = (block(*names) for names in _BLOCKS)
    return SavedTable(
        dataset["row_time"].values,
        columns,
        dataset["row_experiment"].values,
        tuple(experiments),
        censoring,
        {heading: tuple(map(str, cells)) for heading, cells in labels.items()},
        tuple(json.loads(dataset.attrs.get("labelled_by", "[]"))),
        bool(dataset.attrs.get("snapshots", False)),
        bool(dataset.attrs.get("has_times", True)),
    )


def write_fit(path: PathLike, saved: SavedFit) -> None:
    groups = saved.groups | {_TABLE: _as_dataset(saved.data)}
    settings = {**saved.settings, "experiments": saved.data.experiments}
    if saved.inputs is not None:
        groups[_INPUTS] = _as_dataset(saved.inputs)
        settings["input_experiments"] = saved.inputs.experiments
    write_groups(path, "fit", groups, {"model": saved.model, "settings": json.dumps(settings)})


def damaged(path: PathLike, fault: Exception) -> JaxrnError:
    return JaxrnError(f"{path} lacks part of a saved fit ({fault}). ArviZ may still open it.")


def read_fit(path: PathLike) -> SavedFit:
    """Format 1 is format 2 without censoring, labels, inputs or derived values."""
    groups, attributes = read_groups(path, "fit")
    try:
        settings = json.loads(attributes["settings"])
        data = _as_table(groups.pop(_TABLE), settings["experiments"])
        inputs = None
        if "input_experiments" in settings:
            inputs = _as_table(groups.pop(_INPUTS), settings["input_experiments"])
        named = {name: group for name, group in groups.items() if name}
        return SavedFit(attributes["model"], settings, named, data, inputs)
    except (KeyError, ValueError, TypeError) as fault:
        raise damaged(path, fault) from None
