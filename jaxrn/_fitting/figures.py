"""The arrays and labels behind each of a fit's figures."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.figure import Figure

from .._errors import JaxrnError, listing
from .._language.operations import evaluate
from .._language.statements import EXPERIMENT
from .._likelihoods.base import Likelihood
from .._network.network import Network
from .._observation.experiment import Experiment
from .._observation.grouping import grouping_of
from .._observation.study import Study
from .._plots.fits import FittedColumn, plot_fit
from .._plots.histograms import plot_histograms
from .._plots.pages import PANELS_ON_A_PAGE, paged
from .._plots.populations import Population, plot_populations
from .._plots.waterfalls import plot_waterfall
from .._simulation import hosts
from .._simulation.run import Run
from .._simulation.simulate import simulate
from .histograms import histogram_samples, histograms_of
from .laws import Sample
from .posterior import PREDICTED_DRAWS, SMOOTHED_DRAWS, Posterior, Words
from .predictive import noise_arguments
from .waterfall import SAME_VALUE

_PLOTTED_TIMES = 161
_MOST_MARKS = 1000
_JUST_BEFORE = 1e-9  # as a share of the plot's span
_POPULATION_DRAWS = 4000
_SIMULATORS = {
    "ode": "the rate equations",
    "ssa": "exact paths",
    "tau": "tau-leaping",
    "cle": "Langevin paths",
    "lna": "Gaussian paths",
}


def _made_by(runs: Iterable[Run]) -> str:
    methods = dict.fromkeys(run.method for run in runs)
    return listing(f"{_SIMULATORS.get(method, 'paths')} ({method})" for method in methods)


def _dose_times(typical: Network, experiment: Experiment, end: float) -> Float[np.ndarray, " dose"]:
    """Those of the table's doses and of the model's schedules."""
    times = [doses.course(int(experiment.number)).times for doses in experiment.tables.doses]
    values = typical._values
    scope = typical._structure.scope(values, typical.t0, typical.initial.values())
    for event in typical._structure.events:
        if event.schedule is not None:
            period, first, last = (evaluate(time, scope) for time in event.schedule)
            scheduled = first + period * np.arange(_MOST_MARKS)
            times.append(scheduled[scheduled <= last + _JUST_BEFORE * period])
    marks = np.unique(np.concatenate([np.zeros(0), *times]))
    return marks[(marks >= typical.t0) & (marks <= end)]


def _plotted_times(
    typical: Network, experiment: Experiment, doses: Float[np.ndarray, " dose"], end: float
) -> Float[np.ndarray, " time"]:
    times = experiment.rows.times
    if typical._structure.counted_reactions:  # firings are counted from one row to the next
        return np.unique(times)
    grid = np.linspace(typical.t0, end, _PLOTTED_TIMES)
    if 0 < len(doses) <= _PLOTTED_TIMES // 4:
        # In place of their neighbours, so that every experiment has as many times to compile for.
        edges = np.append(doses, np.maximum(doses - _JUST_BEFORE * np.ptp(grid), typical.t0))
        grid = np.sort(np.append(edges, np.linspace(typical.t0, end, len(grid) - len(edges))))
    return np.append(grid, np.inf) if times[-1] == np.inf else grid


def _columns(posterior: Posterior, number: int, words: Words) -> tuple[list[FittedColumn], Run]:
    experiment = posterior.study.experiments[number]
    rows = experiment.rows
    typical = posterior.typical(number)
    end = np.max(rows.times, initial=typical.t0, where=rows.times < np.inf)
    doses = _dose_times(typical, experiment, end)
    ts = _plotted_times(typical, experiment, doses, end)
    new = hidden = posterior.predict(ts, PREDICTED_DRAWS, number, words)
    if posterior.likelihood.has_intrinsic_noise and experiment.snapshots is None:
        hidden = posterior.smooth(ts, SMOOTHED_DRAWS, number, words)
    along_paths = noise_arguments(hidden, experiment.parameters_at(ts))
    columns = []
    for observation, values in zip(experiment.observations, rows.values.T, strict=True):
        noise, arguments = along_paths[observation.name]
        columns.append(
            FittedColumn(
                heading=posterior.study.labels[number],
                name=observation.name,
                times=rows.times,
                values=values,
                censoring=rows.censoring.get(observation.name, np.zeros(len(values))),
                doses=doses,
                ts=ts,
                new_data=new.observed[observation.name],
                centres=noise.centre(*arguments),
                remeasured=None if hidden is new else hidden.observed[observation.name],
            )
        )
    return columns, new


def rehearse(study: Study, likelihood: Likelihood, draws: int) -> None:
    """Compile the paths of `data_figure` before there is a posterior, if no draw can change how."""
    net = study.net
    if likelihood.has_intrinsic_noise or study.experiments.are_snapshots:
        return
    samples = {}
    for prior in net._structure.priors:
        groups = () if prior.by is None else (len(grouping_of(study, prior).labels),)
        shape = (1, min(draws, PREDICTED_DRAWS), *groups)
        samples[prior.name] = np.full(shape, net._values[prior.name])
    posterior = Posterior(study, likelihood, samples)
    drawn, paths = posterior._drawn(PREDICTED_DRAWS, 0)
    nowhere = np.full(_PLOTTED_TIMES, drawn.t0)  # the model's own values may be hard to solve
    supply = posterior._supply(drawn, 0, None)
    with hosts.locally():
        simulate(drawn, nowhere, likelihood.ode, paths, 0, progress=False, inputs=supply)


def pages_of(posterior: Posterior, number: int | None = None, page: int = 1) -> list[Sequence[int]]:
    """The experiments on each page, or the places of its histograms."""
    if samples := histogram_samples(posterior, number):
        return paged(range(len(samples)), PANELS_ON_A_PAGE, page)
    experiments = posterior.study.experiments
    per_page = max(PANELS_ON_A_PAGE // len(experiments.observations), 1)
    return paged(range(len(experiments)) if number is None else [number], per_page, page)


def _histogram_figure(posterior: Posterior, samples: Sequence[Sample], page: int) -> Figure:
    pages = paged(samples, PANELS_ON_A_PAGE, page)
    caption = f"The law of one cell under the '{posterior.likelihood.name}' likelihood."
    if len(pages) > 1:
        caption += f" Page {page} of {len(pages)}; choose another with page=."
    return plot_histograms(histograms_of(posterior, pages[page - 1]), caption)


def data_figure(posterior: Posterior, number: int | None, page: int, words: Words) -> Figure:
    if samples := histogram_samples(posterior, number):
        return _histogram_figure(posterior, samples, page)
    pages = pages_of(posterior, number, page)
    drawn = [_columns(posterior, shown, words) for shown in pages[page - 1]]
    caption = f"New data by {_made_by(run for _, run in drawn)}."
    if len(pages) > 1:
        caption += (
            f" Page {page} of {len(pages)}, with {len(drawn)} of "
            f"{len(posterior.study.experiments)} experiments; choose another with page=."
        )
    return plot_fit([column for columns, _ in drawn for column in columns], caption)


def population_figure(posterior: Posterior) -> Figure:
    study = posterior.study
    effects = [prior for prior in study.net._structure.priors if prior.by is not None]
    if not effects:
        raise JaxrnError(
            "This model has no population. Give it one, as in 'each k ~ LogNormal(mu, omega)'."
        )
    newcomers, _ = posterior._drawn(_POPULATION_DRAWS, None)
    populations = []
    for prior in effects:
        labels = study.labels if prior.by == EXPERIMENT else study.labels_by[str(prior.by)]
        members = posterior.samples[prior.name]
        populations.append(
            Population(
                prior.name,
                list(dict.fromkeys(labels)),
                members.reshape(-1, members.shape[-1]),
                newcomers._values[prior.name],
            )
        )
    return plot_populations(populations)


def waterfall_figure(starts: pd.DataFrame | None) -> Figure:
    if starts is None:
        raise JaxrnError(
            "This fit made no search within bounds. That needs two bounds on every prior, as in "
            "'k ~ LogUniform(0.001, 1000)', no 'each' values, and the likelihood 'ode', 'lna' or "
            "'pclna'."
        )
    values = starts.objective.to_numpy()
    return plot_waterfall(values, starts.converged.to_numpy(), starts.index == 0, SAME_VALUE)
