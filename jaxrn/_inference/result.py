"""`Fit`: a posterior, with the model and data that it came from."""

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from .._arrays import Seed, key_words
from .._dynamics.settings import ODE
from .._errors import JaxrnError, require_count, suggestion
from .._formats.files import PathLike
from .._formats.tables import Data
from .._network.network import Network
from .._network.operations import evaluate
from .._simulation.run import Run
from .._simulation.simulate import simulate
from .noise import NOISE
from .panel import Panel, lay_out
from .reporting import inference_data, summarise


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """A fitted posterior.

    Attributes:
        net: The model, with its priors and observations.
        data: The data.
        likelihood: The likelihood's name.
        method: The method's name.
        seed: The integer to give as `key` to repeat the fit.
        warnings: What was warned about when it was made.
    """

    net: Network | None
    data: Data
    likelihood: str
    method: str
    seed: int
    warnings: tuple[str, ...]
    _groups: dict[str, xr.Dataset]
    _ode: ODE

    @functools.cached_property
    def samples(self) -> dict[str, Float[np.ndarray, "chain draw"]]:
        """The draws of each fitted value."""
        return {str(name): draws.to_numpy() for name, draws in self._groups["posterior"].items()}

    @functools.cached_property
    def idata(self) -> Any:
        """The fit for ArviZ: an `InferenceData` before ArviZ 1, and a `DataTree` since."""
        return inference_data(self._groups)

    def summary(self) -> pd.DataFrame:
        """A row for each fitted value: mean, sd, quantiles, effective sample sizes and R-hat."""
        return summarise(self.samples, "sample_stats" in self._groups)

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.4g}".format)
        return "\n".join(
            [f"Fit by {self.method} under the {self.likelihood} likelihood", table, *self.warnings]
        )

    @functools.cached_property
    def _laid_out(self) -> tuple[Network, Panel, list[str]]:
        if self.net is None:
            raise JaxrnError(
                "This fit's model had a Python function, which a file cannot hold. Give it again: "
                "load_fit(path, net=net)."
            )
        return lay_out(self.net, self.data)

    def _at_draws(self, draws: int, experiment: str | None) -> tuple[Network, int]:
        require_count("draws", draws)
        net, panel, labels = self._laid_out
        if experiment is not None:
            if str(experiment) not in labels:
                raise JaxrnError(
                    f"The data have no experiment '{experiment}'. "
                    f"{suggestion(str(experiment), labels)}"
                )
            net = net.replace(
                {
                    name: values[labels.index(str(experiment))]
                    for name, values in panel.conditions.items()
                }
            )
        total = next(iter(self.samples.values())).size
        chosen = np.linspace(0, total - 1, min(draws, total)).round().astype(int)
        return net.replace(
            {name: values.ravel()[chosen] for name, values in self.samples.items()}
        ), len(chosen)

    def predict(
        self, ts: Any, *, draws: int = 1000, experiment: str | None = None, key: Seed = None
    ) -> Run:
        """Solve the rate equations for up to `draws` posterior draws, with no intrinsic noise.

        The run's `observed` holds each data column with its measurement noise. `experiment` takes
        that experiment's conditions; without it, the model's own values hold. The default key is
        the fit's.
        """
        net, paths = self._at_draws(draws, experiment)
        words = key_words(self.seed if key is None else key)
        run = simulate(net, ts, self._ode, paths, words)
        return measured(run, np.random.default_rng(np.asarray(words)))

    def plot(self, *, experiment: str | None = None) -> Any:
        """Draw the data with 90% credible and prediction bands, and return the matplotlib
        figure.
        """
        from .._plots.fits import plot_fit

        return plot_fit(self, experiment)

    def save(self, path: PathLike) -> None:
        """Write the posterior, the model and the data to one NetCDF file, for `load_fit` or
        ArviZ.
        """
        from .._formats.saved_fits import save_fit

        save_fit(self, path)


def noise_arguments(run: Run) -> dict[str, tuple[str, list[np.ndarray]]]:
    """For each observed column, its family and that family's arguments along each path."""
    assert run.net is not None
    scope, structure = run._scope(), run.net._structure
    return {
        o.name: (
            o.family,
            [
                np.broadcast_to(evaluate(e, scope, structure.index), run.ys.shape[:-1])
                for e in o.expressions
            ],
        )
        for o in structure.observations
    }


def measured(run: Run, rng: np.random.Generator) -> Run:
    observed = {
        name: np.asarray(NOISE[family].draw(rng, *arguments), float)
        for name, (family, arguments) in noise_arguments(run).items()
    }
    return dataclasses.replace(run, observed=observed)


def as_groups(
    samples: dict[str, np.ndarray],
    statistics: dict[str, np.ndarray],
    terms: np.ndarray,
    panel: Panel,
    labels: list[str],
) -> dict[str, xr.Dataset]:
    """ArviZ's groups. All measured cells lie along one axis, so that ArviZ compares whole fits."""
    axes = {"chain": np.arange(terms.shape[0]), "draw": np.arange(terms.shape[1])}
    experiment, row, column = np.nonzero(~np.isnan(panel.values))
    cells = {
        "cell": np.arange(len(row)),
        "experiment": ("cell", np.array(labels)[experiment]),
        "time": ("cell", panel.times[experiment, row]),
        "column": (
            "cell",
            np.array([observation.name for observation in panel.observations])[column],
        ),
    }
    groups = {
        "posterior": xr.Dataset(
            {name: (tuple(axes), draws) for name, draws in samples.items()}, axes
        ),
        "log_likelihood": xr.Dataset(
            {"y": ((*axes, "cell"), terms[:, :, experiment, row, column])}, axes | cells
        ),
        "observed_data": xr.Dataset({"y": ("cell", panel.values[experiment, row, column])}, cells),
    }
    if statistics:
        groups["sample_stats"] = xr.Dataset(
            {name: (tuple(axes), values) for name, values in statistics.items()}, axes
        )
    return groups
