"""A simulation as a NetCDF file: its paths, the model's text, and values that differ by path."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from .._errors import JaxrnError
from .._formats.files import PathLike
from .netcdf import read_groups, write_groups


class SavedRun(NamedTuple):
    ts: Float[np.ndarray, " time"]
    ys: Float[np.ndarray, "*path time species"]
    species: tuple[str, ...]
    method: str
    status: Int[np.ndarray, "*path"]
    events: Int[np.ndarray, "*path"] | None
    seed: int | None
    observed: dict[str, Float[np.ndarray, "*path time"]]
    tracked: dict[str, Float[np.ndarray, "*path time"]]  # none in format 1
    model: str  # its text, or nothing
    per_path: dict[str, Float[np.ndarray, " path"]]


def _named(axis: str, arrays: dict[str, np.ndarray], axes: tuple[str, ...]) -> xr.Dataset:
    """Names go in a coordinate, as NetCDF restricts those of variables."""
    values = np.stack(list(arrays.values()))
    return xr.Dataset({"values": ((axis, *axes), values)}, {axis: list(arrays)})


def _by_name(groups: dict[str, xr.Dataset], group: str, axis: str) -> dict[str, np.ndarray]:
    if group not in groups:
        return {}
    names = map(str, groups[group][axis].values)
    return dict(zip(names, groups[group]["values"].values, strict=True))


def write_run(path: PathLike, run: SavedRun) -> None:
    paths = ("path",) if run.ys.ndim == 3 else ()
    arrays = {"ys": ((*paths, "time", "species"), run.ys), "status": (paths, run.status)}
    if run.events is not None:
        arrays["events"] = (paths, run.events)
    groups = {"/": xr.Dataset(arrays, {"time": run.ts, "species": list(run.species)})}
    if run.per_path:
        groups["per_path"] = _named("name", run.per_path, paths)
    if run.observed:
        groups["observed"] = _named("column", run.observed, (*paths, "time"))
    if run.tracked:
        groups["tracked"] = _named("quantity", run.tracked, (*paths, "time"))
    seed = "" if run.seed is None else str(run.seed)
    attributes = {"model": run.model, "method": run.method, "seed": seed}
    write_groups(path, "simulation", groups, attributes)


def read_run(path: PathLike) -> SavedRun:
    groups, attributes = read_groups(path, "simulation")
    try:
        root = groups[""]
        return SavedRun(
            ts=root["time"].values,
            ys=root["ys"].values,
            species=tuple(map(str, root["species"].values)),
            method=attributes["method"],
            status=root["status"].values,
            events=root["events"].values if "events" in root else None,
            seed=int(attributes["seed"]) if attributes["seed"] else None,
            observed=_by_name(groups, "observed", "column"),
            tracked=_by_name(groups, "tracked", "quantity"),
            model=attributes["model"],
            per_path=_by_name(groups, "per_path", "name"),
        )
    except (KeyError, ValueError) as fault:
        raise JaxrnError(f"{path} lacks part of a saved simulation ({fault}).") from None
