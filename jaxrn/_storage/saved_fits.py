"""A fit as a NetCDF file: ArviZ's groups, the model's text, and the table of data."""

import json

import numpy as np
import xarray as xr

from .._errors import JaxrnError
from .._fitting.result import Fit
from .._formats.files import PathLike
from .._formats.tables import Data
from .._network.network import Network
from .._solve.settings import ODE
from .netcdf import model_attribute, model_from, read_groups, write_groups

_TABLE = "constant_data"


def save_fit(fit: Fit, path: PathLike) -> None:
    data, ode = fit.data, fit._ode
    table = xr.Dataset(
        {
            "row_time": ("row", data.times),
            "row_experiment": ("row", data.groups),
            "table": (("row", "heading"), np.stack(list(data.columns.values()), axis=1)),
        },
        {"heading": list(data.columns)},
    )
    solver = ode.solver if isinstance(ode.solver, str) else "auto"
    record = {
        "likelihood": fit.likelihood,
        "method": fit.method,
        "seed": fit.seed,
        "warnings": fit.warnings,
        "mode": fit.mode,
        "particles": fit.particles and int(fit.particles),
        "experiments": data.experiments,
        "ode": {
            "rtol": float(ode.rtol),
            "atol": ode.atol and float(ode.atol),
            "solver": solver,
            "max_steps": int(ode.max_steps),
        },
    }
    attributes = {"model": model_attribute(fit.net), "settings": json.dumps(record)}
    write_groups(path, "fit", fit._groups | {_TABLE: table}, attributes)


def load_fit(path: PathLike, *, net: Network | None = None) -> Fit:
    """Read a fit that `Fit.save` wrote. `net` is needed only if its model had a Python function."""
    groups, attributes = read_groups(path, "fit")
    try:
        record, table = json.loads(attributes["settings"]), groups.pop(_TABLE)
        columns = dict(zip(map(str, table["heading"].values), table["table"].values.T, strict=True))
        data = Data(
            table["row_time"].values,
            columns,
            table["row_experiment"].values,
            tuple(record["experiments"]),
        )
        groups = {name: group for name, group in groups.items() if name}
        net = net or model_from(attributes["model"], path)
        return Fit(
            net,
            data,
            record["likelihood"],
            record["method"],
            record["seed"],
            tuple(record["warnings"]),
            record["mode"],
            record["particles"],
            groups,
            ODE(**record["ode"]),
        )
    except (KeyError, ValueError, TypeError) as fault:
        raise JaxrnError(
            f"{path} lacks part of a saved fit ({fault}). ArviZ may still open it."
        ) from None
