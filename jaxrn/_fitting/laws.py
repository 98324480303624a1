"""The fitted law of each column of snapshots, at each time, as the likelihood itself has it.

The likelihood is given a made-up table, with a grid of values in one column and the rest empty.
"""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._errors import UnsupportedError
from .._language.statements import EXACT, Observation
from .._likelihoods.base import Likelihood
from .._likelihoods.draws import some_draws
from .._likelihoods.exact_columns import whole_step
from .._likelihoods.log_likelihood import sized_at
from .._network.structure import SIZE
from .._noise.base import CountNoise
from .._noise.exact import cleared
from .._noise.normal import LogNormal
from .._noise.table import NOISE
from .._observation.experiment import Experiment, Experiments, Rows
from .._observation.snapshots import distinct_rows
from .._solve.flow import raise_if_failed
from .pointwise import row_terms
from .posterior import Posterior

_POINTS = 400
_MARGIN = 0.5  # beyond the data on either side, as a share of their range
_FEWEST_STEPS = 10  # that the range of a column of counts is taken to span
_FINEST = 1e-3  # the least width of the even part of a grid, as a share of its margin
_WIDENINGS = 3  # each of which triples the margin
_LEAST_MASS = 0.999
_MOST_SETTINGS = 16  # of the parameters that differ by row, in the mixture that stands for all
_SIZING_DRAWS = 8
_WHOLE = 1e-6


class Sample(NamedTuple):
    """The cells of one experiment at one time, in one column."""

    number: int
    moment: int
    column: int
    rows: Rows  # the distinct rows that have a value in the column
    weights: Float[np.ndarray, " row"]


class Law(NamedTuple):
    """A sample beside its law. Values are logarithms if the noise is log-normal.

    Cells beyond the `limits`, censored or not, are at those limits.
    """

    sample: Sample
    is_logarithmic: bool
    step: float  # between the values that can arise; zero if they are continuous
    values: Float[np.ndarray, " row"]
    limits: tuple[float, float]
    points: Float[np.ndarray, " point"]
    edges: Float[np.ndarray, " edge"]  # of the stretch that each point stands for
    masses: Float[np.ndarray, "draw point"]


def samples_of(experiments: Experiments, number: int) -> list[Sample]:
    experiment = experiments[number]
    snapshots = experiment.snapshots
    assert snapshots is not None
    is_measured = ~np.isnan(experiment.rows.values)
    samples = []
    for moment in np.unique(snapshots.moments):
        for column in range(len(experiment.observations)):
            chosen = np.flatnonzero((snapshots.moments == moment) & is_measured[:, column])
            if len(chosen):
                rows = jax.tree.map(lambda leaf: leaf[chosen], experiment.rows)  # noqa: B023
                weights = np.asarray(snapshots.weights[chosen])
                samples.append(Sample(number, int(moment), column, rows, weights))
    return samples


def _step(posterior: Posterior, number: int, column: int) -> float:
    experiment = posterior.study.experiments[number]
    observation = experiment.observations[column]
    if isinstance(NOISE[observation.family], CountNoise):
        return 1.0
    structure = posterior.study.net._structure
    sources = structure.with_sources(structure.inputs(*observation.expressions))
    if observation.family != EXACT or not sources.isdisjoint(experiment.rows.parameters):
        return 0.0
    kinetics = experiment.kinetics(experiment.started(posterior.typical(number)), SIZE)
    step = whole_step(observation, kinetics)
    values = experiment.rows.values[:, column]
    is_plain = ~np.isnan(values) & (experiment.rows.censoring.get(observation.name, 0) == 0)
    counts = values[is_plain] / (step or 1.0)
    return step if np.allclose(counts, np.round(counts), rtol=0, atol=_WHOLE) else 0.0


def _without_grid(sample: Sample, observation: Observation, step: float) -> Law:
    values = np.asarray(sample.rows.values[:, sample.column])
    sides = np.asarray(sample.rows.censoring.get(observation.name, np.zeros(len(values))))
    is_logarithmic = isinstance(NOISE[observation.family], LogNormal)
    if is_logarithmic:
        values = np.log(values)
    if step:  # a limit lies midway between a value that is beyond it and one that is not
        counts = np.asarray(cleared(jnp.asarray(values / step), jnp.asarray(sides)))
        bounds = np.where(sides < 0, np.ceil(counts) - 0.5, np.floor(counts) + 0.5)
        values = np.where(sides == 0, values, step * bounds)
    low = np.max(values[sides < 0], initial=-np.inf)
    high = max(np.min(values[sides > 0], initial=np.inf), low)
    none = np.zeros(0)
    values = np.clip(values, low, high)
    return Law(sample, is_logarithmic, step, values, (low, high), none, none, none)


def _with_grid(law: Law, margin: float) -> Law:
    low = law.values.min()
    high = law.values.max()
    reach = margin * (max(high - low, _FEWEST_STEPS * law.step) or abs(high) or 1.0)
    if not law.step:
        # Even near the middle of the data, and ever wider in the tails.
        lower, middle, upper = np.quantile(law.values, [0.25, 0.5, 0.75])
        scale = max(upper - lower, _FINEST * reach)
        first, last = np.arcsinh((np.array([low - reach, high + reach]) - middle) / scale)
        marks = middle + scale * np.sinh(np.linspace(first, last, 2 * _POINTS + 1))
        return law._replace(points=marks[1::2], edges=marks[::2])
    first = np.floor((low - reach if low < -law.step else max(low - reach, 0)) / law.step)
    count = int(np.ceil((high + reach) / law.step) - first) + 1
    # Gaps widen smoothly from one, since a law of counts may have a spike at zero.
    places = np.arange(min(count, _POINTS))
    counts = first + places + np.round((count - len(places)) * (places / places[-1]) ** 2)
    middles = (counts[1:] + counts[:-1]) / 2
    edges = np.concatenate([[counts[0] - 0.5], middles, [counts[-1] + 0.5]])
    return law._replace(points=counts * law.step, edges=edges * law.step)


def _settings(sample: Sample) -> tuple[dict[str, np.ndarray], Float[np.ndarray, " setting"]]:
    """Values of the parameters that differ by row, and the share of the cells that each has."""
    parameters = sample.rows.parameters
    if not parameters:
        return {}, np.ones(1)
    firsts, kinds = distinct_rows(np.column_stack(list(parameters.values())))
    shares = np.bincount(kinds, sample.weights) / sample.weights.sum()
    if len(firsts) > _MOST_SETTINGS:
        levels = (np.arange(_MOST_SETTINGS) + 0.5) / _MOST_SETTINGS
        firsts = firsts[np.searchsorted(np.cumsum(shares), levels)]
        shares = np.full(_MOST_SETTINGS, 1 / _MOST_SETTINGS)
    return {name: np.asarray(values[firsts]) for name, values in parameters.items()}, shares


def _alone(experiment: Experiment) -> Experiments:
    only = np.zeros(1, int)
    return Experiments(jax.tree.map(lambda leaf: np.asarray(leaf)[None], experiment), only, only)


def _made_up(experiment: Experiment, laws: Sequence[Law]) -> Experiments:
    """Each law's points under each of its settings. Sizes repeat, to share compiled code."""
    snapshots = experiment.snapshots
    assert snapshots is not None
    parts = []
    for law in laws:
        parameters, shares = _settings(law.sample)
        points = np.resize(np.exp(law.points) if law.is_logarithmic else law.points, _POINTS)
        values = np.full((len(shares) * _POINTS, len(experiment.observations)), np.nan)
        values[:, law.sample.column] = np.tile(points, len(shares))
        own = {name: np.repeat(each, _POINTS) for name, each in parameters.items()}
        parts.append(Rows(np.full(len(values), law.sample.moment), values, own, None, {}))
    rows = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
    made_up = dataclasses.replace(
        experiment,
        rows=rows._replace(times=snapshots.times[rows.times]),
        snapshots=snapshots._replace(moments=rows.times, weights=np.ones(len(rows.times))),
    )
    return _alone(made_up)


def _sized(posterior: Posterior, number: int, grid: Experiments) -> Likelihood:
    """Any truncation is as accurate as the data need, and then holds the grid if it can."""
    likelihood = posterior.likelihood
    if not likelihood.is_truncated:
        return likelihood
    nets = some_draws(posterior._drawn(_SIZING_DRAWS, number)[0], _SIZING_DRAWS)
    likelihood = sized_at(likelihood, nets, _alone(posterior.study.experiments[number]))
    with contextlib.suppress(UnsupportedError):
        return likelihood.covering(nets, grid)
    return likelihood


def _with_masses(posterior: Posterior, laws: Sequence[Law], draws: int) -> list[Law]:
    study = posterior.study
    number = laws[0].sample.number
    experiments = _made_up(study.experiments[number], laws)
    likelihood = _sized(posterior, number, experiments)
    terms, status = row_terms(likelihood, study, experiments, posterior.thinned(draws))
    raise_if_failed(status.max(), 0, experiments.stops[0, -1:])
    densities = np.nan_to_num(np.exp(terms[:, 0]), posinf=0.0).reshape(len(terms), -1, _POINTS)
    found = []
    first = 0
    for law in laws:
        _, shares = _settings(law.sample)
        mixed = shares @ densities[:, first : first + len(shares), : len(law.points)]
        first += len(shares)
        widths = np.diff(law.edges) / (law.step or 1.0)
        slopes = np.exp(law.points) if law.is_logarithmic else 1.0
        found.append(law._replace(masses=mixed * widths * slopes))
    return found


def fitted_laws(posterior: Posterior, samples: Sequence[Sample], draws: int) -> list[Law]:
    """For samples of one experiment. A grid that misses part of its law is widened."""
    number = samples[0].number
    observations = posterior.study.experiments.observations
    steps = {column: _step(posterior, number, column) for column in {s.column for s in samples}}
    laws = [_without_grid(own, observations[own.column], steps[own.column]) for own in samples]
    margins = np.full(len(laws), _MARGIN)
    for _ in range(_WIDENINGS + 1):
        laws = _with_masses(posterior, list(map(_with_grid, laws, margins)), draws)
        is_short = np.array([law.masses.mean(axis=0).sum() < _LEAST_MASS for law in laws])
        if not is_short.any():
            break
        margins[is_short] *= 3
    return laws
