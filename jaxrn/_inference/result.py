"""`Fit`: a posterior, with the model and data that it came from."""

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from .._arrays import Seed, key_words
from .._dynamics.flow import checked_times, raise_if_failed
from .._dynamics.settings import ODE
from .._errors import JaxrnError, listing, require_count, suggestion
from .._formats.files import PathLike
from .._formats.tables import Data
from .._network.network import Network
from .._simulation.kernel import lanes_of
from .._simulation.run import Run
from .panel import Panel, lay_out
from .predictive import check_table, measured, methods_for, replicates
from .reporting import inference_data, summarise
from .smoothing import Series, by_kalman, by_particles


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
        mode: The fitted values where the posterior density is greatest, on the scale that is
            sampled: the logarithm of a positive value. Empty for the "particle" likelihood.
        particles: How many the "particle" likelihood used.
    """

    net: Network | None
    data: Data
    likelihood: str
    method: str
    seed: int
    warnings: tuple[str, ...]
    mode: dict[str, float]
    particles: int | None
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

    def _experiment(self, label: str) -> int:
        labels = self._laid_out[2]
        if str(label) not in labels:
            raise JaxrnError(
                f"The data have no experiment '{label}'. {suggestion(str(label), labels)}"
            )
        return labels.index(str(label))

    def _at_draws(self, draws: int, experiment: int | None) -> tuple[Network, int]:
        require_count("draws", draws)
        net, panel, _ = self._laid_out
        if experiment is not None:
            net = net.replace(
                {name: values[experiment] for name, values in panel.conditions.items()}
            )
        total = next(iter(self.samples.values())).size
        chosen = np.linspace(0, total - 1, min(draws, total)).round().astype(int)
        drawn = {name: values.ravel()[chosen] for name, values in self.samples.items()}
        return net.replace(drawn), len(chosen)

    def predict(
        self,
        ts: Any,
        *,
        draws: int = 1000,
        experiment: str | None = None,
        method: Any = None,
        key: Seed = None,
    ) -> Run:
        """New runs of the experiment from its start, one for each of up to `draws` posterior draws.

        Args:
            ts: The times.
            draws: The most paths to make.
            experiment: Take this experiment's conditions. Without it, the model's own values hold.
            method: As for `simulate`. The default has intrinsic noise if the likelihood has.
            key: The default is the fit's.

        Returns:
            A run whose `observed` holds each data column with its measurement noise.
        """
        index = None if experiment is None else self._experiment(experiment)
        net, paths = self._at_draws(draws, index)
        methods = methods_for(self.likelihood, self._ode) if method is None else [method]
        return replicates(net, ts, methods, paths, key_words(self.seed if key is None else key))

    def smooth(
        self, ts: Any, *, draws: int = 200, experiment: str | None = None, key: Seed = None
    ) -> Run:
        """The path that one experiment really took, unobserved species included, given its data.

        There is one path for each posterior draw. Times after the data give a forecast.
        """
        net, panel, labels = self._laid_out
        if experiment is None and len(labels) > 1:
            raise JaxrnError(f"Give experiment=, one of: {listing(labels)}.")
        index = 0 if experiment is None else self._experiment(experiment)
        if self.likelihood == "ode":
            return self.predict(ts, draws=draws, experiment=labels[index], key=key)
        net, paths = self._at_draws(draws, index)
        ts, words = checked_times(ts, net.t0), key_words(self.seed if key is None else key)
        rng, times = np.random.default_rng(np.asarray(words)), np.append(panel.times[index], ts)
        order = np.argsort(times, kind="stable")
        values = np.pad(panel.values[index], ((0, len(ts)), (0, 0)), constant_values=np.nan)
        series = Series(times[order], values[order])
        if self.particles is None:
            states, status = by_kalman(self._ode, panel.observations, net, series, rng)
        else:
            keys = rng.integers(2**32, size=(paths, 2), dtype=np.uint32)
            states, status = by_particles(self.particles, panel.observations, net, series, keys)
        raise_if_failed(np.max(status), 0, ts[-1:])
        states = np.asarray(states)[:, np.argsort(order)[-len(ts) :]]
        if not len(kept := np.flatnonzero(np.isfinite(states).all(axis=(1, 2)))):
            raise JaxrnError("No particle could explain the data. Raise draws.")
        status = np.zeros(len(kept), np.int32)
        run = Run(
            ts, states[kept], net.species, "smoothing", status, key=words, net=lanes_of(net, kept)
        )
        return measured(run, rng)

    def check(self, *, draws: int = 400, key: Seed = None) -> pd.DataFrame:
        """A posterior predictive check, with a row for each data column.

        It gives the share of the data within the 90% prediction band, and the chance that new data
        have a greater mean, sd, or mean jump between times. A chance near 0 or 1 marks a misfit.
        """
        _, panel, labels = self._laid_out
        rng = np.random.default_rng(np.asarray(key_words(self.seed if key is None else key)))
        runs = [
            self.predict(times, draws=draws, experiment=label, key=int(rng.integers(2**63)))
            for times, label in zip(panel.times, labels, strict=True)
        ]
        names, count = [o.name for o in panel.observations], min(len(run.ys) for run in runs)
        return check_table(
            {name: panel.values[..., c] for c, name in enumerate(names)},
            {n: np.stack([run.observed[n][:count] for run in runs], axis=1) for n in names},
        )

    def plot(self, *, experiment: str | None = None) -> Any:
        """Draw the data with 90% credible and prediction bands, and return the figure."""
        from .._plots.fits import plot_fit

        return plot_fit(self, experiment)

    def save(self, path: PathLike) -> None:
        """Write the posterior, the model and the data to NetCDF, for `load_fit` or ArviZ."""
        from .._storage.saved_fits import save_fit

        save_fit(self, path)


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
