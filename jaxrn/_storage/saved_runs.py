"""A simulation as a NetCDF file: its paths, the model's text, and values that differ by path."""

import numpy as np
import xarray as xr

from .._arrays import is_traced, key_words
from .._errors import JaxrnError
from .._formats.files import PathLike
from .._network.network import Network, per_path_names
from .._simulation.run import Run
from .netcdf import model_attribute, model_from, read_groups, write_groups


def _named(axis: str, arrays: dict[str, np.ndarray], axes: tuple[str, ...]) -> xr.Dataset:
    """Names go in a coordinate, as NetCDF restricts those of variables."""
    return xr.Dataset(
        {"values": ((axis, *axes), np.stack(list(arrays.values())))}, {axis: list(arrays)}
    )


def _by_name(groups: dict[str, xr.Dataset], group: str, axis: str) -> dict[str, np.ndarray]:
    if group not in groups:
        return {}
    return dict(
        zip(map(str, groups[group][axis].values), groups[group]["values"].values, strict=True)
    )


def save_run(run: Run, path: PathLike) -> None:
    if is_traced(run) or run.ys.ndim > 3 or run.ts.ndim > 1:
        raise JaxrnError(
            "A run made under a JAX transformation cannot be saved. Use paths= instead of vmap."
        )
    paths = ("path",) * (run.ys.ndim - 2)
    arrays = {
        "ys": ((*paths, "time", "species"), np.asarray(run.ys)),
        "status": (paths, np.asarray(run.status)),
    }
    if run.events is not None:
        arrays["events"] = (paths, np.asarray(run.events))
    groups = {"/": xr.Dataset(arrays, {"time": np.asarray(run.ts), "species": list(run.species)})}
    net = run.net
    if net and (swept := {name: np.asarray(net._numbers[name]) for name in per_path_names(net)}):
        groups["per_path"] = _named("name", swept, paths)
        net = net.replace({name: values[0] for name, values in swept.items()})
    if run.observed:
        groups["observed"] = _named("column", run.observed, (*paths, "time"))
    seed = "" if run.seed is None else str(run.seed)
    write_groups(
        path,
        "simulation",
        groups,
        {"model": model_attribute(net), "method": run.method, "seed": seed},
    )


def load_run(path: PathLike, *, net: Network | None = None) -> Run:
    """Read a simulation that `Run.save` wrote.

    `net` stands in for a model with a Python function.
    """
    groups, attributes = read_groups(path, "simulation")
    try:
        root, net = groups[""], net or model_from(attributes["model"], path)
        return Run(
            root["time"].values,
            root["ys"].values,
            tuple(map(str, root["species"].values)),
            attributes["method"],
            root["status"].values,
            root["events"].values if "events" in root else None,
            key_words(int(attributes["seed"])) if attributes["seed"] else None,
            _by_name(groups, "observed", "column"),
            net and net.replace(_by_name(groups, "per_path", "name")),
        )
    except (KeyError, ValueError) as fault:
        raise JaxrnError(f"{path} lacks part of a saved simulation ({fault}).") from None
