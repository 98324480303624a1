"""A fit as a NetCDF file: ArviZ's groups, the model's text, and the table of data."""

import json
from typing import NamedTuple, TypedDict

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from .._errors import JaxrnError
from .._formats.files import PathLike
from .netcdf import read_groups, write_groups

_TABLE = "constant_data"


class SolverRecord(TypedDict):
    rtol: float
    atol: float | None
    solver: str
    max_steps: int


class Settings(TypedDict):
    likelihood: str
    method: str
    seed: int
    warnings: list[str]
    mode: dict[str, float]
    particles: int | None
    experiments: list[str]
    ode: SolverRecord


class SavedFit(NamedTuple):
    model: str  # empty if the model cannot be written as text
    settings: Settings
    groups: dict[str, xr.Dataset]
    times: Float[np.ndarray, " row"]
    columns: dict[str, Float[np.ndarray, " row"]]
    row_experiments: Int[np.ndarray, " row"]


def write_fit(path: PathLike, saved: SavedFit) -> None:
    table = xr.Dataset(
        {
            "row_time": ("row", saved.times),
            "row_experiment": ("row", saved.row_experiments),
            "table": (("row", "heading"), np.stack(list(saved.columns.values()), axis=1)),
        },
        {"heading": list(saved.columns)},
    )
    attributes = {"model": saved.model, "settings": json.dumps(saved.settings)}
    write_groups(path, "fit", saved.groups | {_TABLE: table}, attributes)


def damaged(path: PathLike, fault: Exception) -> JaxrnError:
    return JaxrnError(f"{path} lacks part of a saved fit ({fault}). ArviZ may still open it.")


def read_fit(path: PathLike) -> SavedFit:
    groups, attributes = read_groups(path, "fit")
    try:
        table = groups.pop(_TABLE)
        headings = map(str, table["heading"].values)
        return SavedFit(
            attributes["model"],
            json.loads(attributes["settings"]),
            {name: group for name, group in groups.items() if name},
            table["row_time"].values,
            dict(zip(headings, table["table"].values.T, strict=True)),
            table["row_experiment"].values,
        )
    except (KeyError, ValueError, TypeError) as fault:
        raise damaged(path, fault) from None
