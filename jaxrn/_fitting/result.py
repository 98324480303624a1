"""`Fit`: a posterior, with the model and data that it came from."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from .._arrays import Seed, key_words
from .._errors import JaxrnError, listing, require_count, suggestion
from .._formats.files import PathLike
from .._formats.tables import Data
from .._likelihoods.simulators import JUMP_METHODS, suited_to_counts
from .._likelihoods.smoothing import by_kalman, by_particles
from .._network.network import Network
from .._observation.experiment import Series
from .._observation.study import Layout, lay_out
from .._simulation.kernel import lanes_of
from .._simulation.run import Run
from .._solve.flow import checked_times, raise_if_failed
from .._solve.settings import ODE
from .predictive import check_table, measured, noise_arguments, replicates
from .reporting import inference_data, summarise

_MOST_PANELS = 24
_PLOTTED_TIMES = 161
_PREDICTED_DRAWS = 1000
_SIMULATORS = {
    "ode": "the rate equations",
    "ssa": "exact paths",
    "tau": "tau-leaping",
    "cle": "Langevin paths",
    "lna": "Gaussian paths",
}


def _made_by(runs: Iterable[Run]) -> str:
    return listing(f"{_SIMULATORS[m]} ({m})" for m in dict.fromkeys(run.method for run in runs))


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
    def _laid_out(self) -> Layout:
        if self.net is None:
            raise JaxrnError(
                "This fit's model had a Python function, which a file cannot hold. Give it again: "
                "load_fit(path, net=net)."
            )
        return lay_out(self.net, self.data)

    def _experiment(self, label: str) -> int:
        labels = self._laid_out.labels
        if str(label) not in labels:
            raise JaxrnError(
                f"The data have no experiment '{label}'. {suggestion(str(label), labels)}"
            )
        return labels.index(str(label))

    def _at_draws(self, draws: int, experiment: int | None) -> tuple[Network, int]:
        require_count("draws", draws)
        net, panel, *_ = self._laid_out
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
        draws: int = _PREDICTED_DRAWS,
        experiment: str | None = None,
        method: Any = None,
        key: Seed = None,
    ) -> Run:
        """New runs of the experiment from its start, one for each of up to `draws` posterior draws.

        Args:
            ts: The times.
            draws: The most paths to make.
            experiment: Take this experiment's conditions. Without it, the model's own values hold.
            method: As for `simulate`. The default has intrinsic noise if the likelihood has, and
                is exact unless that is slow. The run's `method` says which it was.
            key: The default is the fit's.

        Returns:
            A run whose `observed` holds each data column with its measurement noise.
        """
        index = None if experiment is None else self._experiment(experiment)
        return self._predict(ts, draws, index, method, key)

    def _row_parameters(self, experiment: int | None, ts: np.ndarray) -> dict[str, np.ndarray]:
        """The parameters that differ by row, each held from its row to the next."""
        if experiment is None:
            return {}
        panel = self._laid_out.panel
        times = panel.times[experiment]
        rows = np.maximum(np.searchsorted(times, ts, side="right") - 1, 0)
        if np.array_equal(ts, times):  # rows may share a time
            rows = np.arange(len(times))
        return {name: values[experiment, rows] for name, values in panel.parameters.items()}

    def _simulators(self, net: Network, ts: np.ndarray, paths: int) -> list[Any]:
        if self.likelihood == "ode":
            return [self._ode]
        if self.likelihood == "particle":
            return list(JUMP_METHODS)
        return suited_to_counts(net, ts, paths, self._ode)

    def _predict(self, ts: Any, draws: int, experiment: int | None, method: Any, key: Seed) -> Run:
        net, paths = self._at_draws(draws, experiment)
        ts = checked_times(ts, net.t0)
        methods = self._simulators(net, ts, paths) if method is None else [method]
        words = key_words(self.seed if key is None else key)
        return replicates(net, ts, methods, paths, words, self._row_parameters(experiment, ts))

    def smooth(
        self, ts: Any, *, draws: int = 200, experiment: str | None = None, key: Seed = None
    ) -> Run:
        """The path that one experiment really took, unobserved species included, given its data.

        There is one path for each posterior draw. Times after the data give a forecast.
        """
        net, panel, labels, *_ = self._laid_out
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
        parameters = {
            name: np.pad(own[index], (0, len(ts)), mode="edge")[order]
            for name, own in panel.parameters.items()
        }
        series = Series(times[order], values[order], parameters)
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
        return measured(run, rng, self._row_parameters(index, ts))

    def check(self, *, draws: int = 400, key: Seed = None) -> pd.DataFrame:
        """A posterior predictive check, with a row for each data column.

        It gives the share of the data within the 90% prediction band, and the chance that new data
        have a greater mean, sd, or mean jump between times. A chance near 0 or 1 marks a misfit.
        The table's corner, and its `attrs["method"]`, name the simulator.
        """
        _, panel, labels, *_ = self._laid_out
        rng = np.random.default_rng(np.asarray(key_words(self.seed if key is None else key)))
        runs = [
            self.predict(times, draws=draws, experiment=label, key=int(rng.integers(2**63)))
            for times, label in zip(panel.times, labels, strict=True)
        ]
        names, count = [o.name for o in panel.observations], min(len(run.ys) for run in runs)
        table = check_table(
            {name: panel.values[..., c] for c, name in enumerate(names)},
            {n: np.stack([run.observed[n][:count] for run in runs], axis=1) for n in names},
        )
        table.attrs["method"] = table.columns.name = listing(dict.fromkeys(r.method for r in runs))
        return table

    def plot(self, *, experiment: str | None = None) -> Any:
        """Draw the data with 90% credible and prediction bands, and return the figure."""
        from .._plots.fits import FittedColumn, plot_fit

        net, panel, labels, *_ = self._laid_out
        chosen = range(len(labels)) if experiment is None else [self._experiment(experiment)]
        shown = chosen[: max(_MOST_PANELS // len(panel.observations), 1)]
        starts = np.broadcast_to(net.replace(panel.conditions).t0, len(labels))
        columns, runs = [], []
        for index in shown:
            ts = np.linspace(starts[index], panel.times[index, -1], _PLOTTED_TIMES)
            runs.append(run := self.predict(ts, experiment=labels[index]))
            hidden = run if self.likelihood == "ode" else self.smooth(ts, experiment=labels[index])
            along = noise_arguments(hidden, self._row_parameters(index, ts))
            for observation, values in zip(panel.observations, panel.values[index].T, strict=True):
                name = observation.name
                noise, arguments = along[name]
                bands = ts, run.observed[name], noise.centre(*arguments)
                columns.append(
                    FittedColumn(labels[index], name, panel.times[index], values, *bands)
                )
        caption = f"New data by {_made_by(runs)}."
        if len(shown) < len(chosen):
            caption += (
                f" These are the first {len(shown)} of {len(chosen)} experiments; choose another "
                f"with experiment=."
            )
        return plot_fit(columns, caption)

    def save(self, path: PathLike) -> None:
        """Write the posterior, the model and the data to NetCDF, for `load_fit` or ArviZ."""
        from .._storage.saved_fits import save_fit

        save_fit(self, path)
