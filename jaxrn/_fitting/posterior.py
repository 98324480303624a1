"""Paths from a posterior's draws: predictions, smoothing, and what the checks and plots need."""

import dataclasses
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, UInt32

from .._arrays import Times
from .._errors import JaxrnError, listing, require_count, suggestion
from .._likelihoods.base import Likelihood
from .._network.network import Network
from .._observation.study import Study
from .._simulation.kernel import lanes_of
from .._simulation.run import Run
from .._solve.flow import checked_times, raise_if_failed
from .predictive import Method, measured, noise_arguments, replicates

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PREDICTED_DRAWS = 1000
SMOOTHED_DRAWS = 200
_MOST_PANELS = 24
_PLOTTED_TIMES = 161
_SIMULATORS = {
    "ode": "the rate equations",
    "ssa": "exact paths",
    "tau": "tau-leaping",
    "cle": "Langevin paths",
    "lna": "Gaussian paths",
}

Words = UInt32[np.ndarray, " 2"]


def _made_by(runs: Iterable[Run]) -> str:
    methods = dict.fromkeys(run.method for run in runs)
    return listing(f"{_SIMULATORS.get(method, 'paths')} ({method})" for method in methods)


@dataclasses.dataclass(frozen=True)
class Posterior:
    """Experiments are given by their number, or by None for the model's own values."""

    study: Study
    likelihood: Likelihood
    samples: dict[str, Float[np.ndarray, "chain draw"]]

    def number_of(self, label: str) -> int:
        labels = self.study.labels
        if str(label) not in labels:
            raise JaxrnError(
                f"The data have no experiment '{label}'. {suggestion(str(label), labels)}"
            )
        return labels.index(str(label))

    def _drawn(self, draws: int, number: int | None) -> tuple[Network, int]:
        """The network with a value for each of up to `draws` paths, and how many there are."""
        require_count("draws", draws)
        net = self.study.net
        if number is not None:
            net = self.study.experiments[number].started(net)
        total = next(iter(self.samples.values())).size
        chosen = np.linspace(0, total - 1, min(draws, total)).round().astype(int)
        values = {name: each.ravel()[chosen] for name, each in self.samples.items()}
        return net.replace(values), len(chosen)

    def predict(
        self, ts: Times, draws: int, number: int | None, words: Words, method: Method | None = None
    ) -> Run:
        drawn, paths = self._drawn(draws, number)
        times = checked_times(ts, drawn.t0)
        methods = self.likelihood.simulators(drawn, times, paths) if method is None else [method]
        parameters = {} if number is None else self.study.experiments[number].parameters_at(times)
        return replicates(drawn, times, methods, paths, words, parameters)

    def smooth(self, ts: Times, draws: int, number: int, words: Words) -> Run:
        if not self.likelihood.has_intrinsic_noise:
            return self.predict(ts, draws, number, words)
        drawn, paths = self._drawn(draws, number)
        times = checked_times(ts, drawn.t0)
        rng = np.random.default_rng(np.asarray(words))
        experiment = self.study.experiments[number]
        extended, asked = experiment.with_empty_rows(times)
        smoothed = self.likelihood.smooth(drawn, extended, paths, rng)
        raise_if_failed(np.max(smoothed.status), 0, times[-1:])
        states = np.asarray(smoothed.states)[:, asked]
        kept = np.flatnonzero(np.isfinite(states).all(axis=(1, 2)))
        if not len(kept):
            raise JaxrnError("No particle could explain the data. Raise draws.")
        status = np.zeros(len(kept), np.int32)
        net = lanes_of(drawn, kept)
        run = Run(times, states[kept], net.species, "smoothing", status, key=words, net=net)
        return measured(run, rng, experiment.parameters_at(times))

    def plot(self, numbers: range | list[int], words: Words) -> "Figure":
        from .._plots.fits import FittedColumn, plot_fit

        experiments = self.study.experiments
        shown = numbers[: max(_MOST_PANELS // len(experiments.observations), 1)]
        columns, runs = [], []
        for number in shown:
            experiment = experiments[number]
            rows = experiment.rows
            ts = np.linspace(experiment.started(self.study.net).t0, rows.times[-1], _PLOTTED_TIMES)
            new = hidden = self.predict(ts, PREDICTED_DRAWS, number, words)
            if self.likelihood.has_intrinsic_noise:
                hidden = self.smooth(ts, SMOOTHED_DRAWS, number, words)
            runs.append(new)
            along_paths = noise_arguments(hidden, experiment.parameters_at(ts))
            for observation, values in zip(experiment.observations, rows.values.T, strict=True):
                noise, arguments = along_paths[observation.name]
                columns.append(
                    FittedColumn(
                        heading=self.study.labels[number],
                        name=observation.name,
                        times=rows.times,
                        values=values,
                        ts=ts,
                        new_data=new.observed[observation.name],
                        centres=noise.centre(*arguments),
                    )
                )
        caption = f"New data by {_made_by(runs)}."
        if len(shown) < len(numbers):
            caption += (
                f" These are the first {len(shown)} of {len(numbers)} experiments; choose another "
                f"with experiment=."
            )
        return plot_fit(columns, caption)
