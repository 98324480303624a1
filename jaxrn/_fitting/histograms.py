"""Snapshots and their fitted laws, in the same bins."""

import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .._plots.histograms import Histogram
from .laws import Law, Sample, fitted_laws, samples_of
from .posterior import Posterior

_DRAWS = 200
_BINS = (12, 50)  # the fewest and the most
_BINS_PER_CUBE_ROOT = 4  # of the number of cells
_UNSEEN = 0.005  # the share of the law that may lie off either end of the axis
_FEWEST_CELLS = 5  # in the average histogram


def histogram_samples(posterior: Posterior, number: int | None) -> list[Sample]:
    """Empty if the data are series, or if the cells are spread over too many times to bin."""
    experiments = posterior.study.experiments
    if not experiments.are_snapshots:
        return []
    numbers = range(len(experiments)) if number is None else [number]
    samples = [sample for own in numbers for sample in samples_of(experiments, own)]
    cells = sum(sample.weights.sum() for sample in samples)
    has_times = posterior.study.data.has_times
    return [] if has_times and cells < _FEWEST_CELLS * len(samples) else samples


def _inner_edges(law: Law) -> Float[np.ndarray, " edge"]:
    """Even bins over the data and most of the law, as far as the limits."""
    cumulative = np.cumsum(law.masses.mean(axis=0))
    likely = law.points[(cumulative > _UNSEEN) & (cumulative < cumulative[-1] - _UNSEEN)]
    shown = np.append(law.values, likely)
    low, high = np.clip([shown.min() - law.step / 2, shown.max() + law.step / 2], *law.limits)
    bins = int(np.clip(_BINS_PER_CUBE_ROOT * np.cbrt(law.sample.weights.sum()), *_BINS))
    if not law.step:
        half = 0.0 if high > low else law.edges[1] - law.edges[0]
        low, high = np.clip([low - half, high + half], *law.limits)
        return np.linspace(low, high, bins + 1)
    steps = max(round((high - low) / law.step), 1)
    stride = 1 if steps <= _BINS[1] else -(-steps // bins)
    return np.minimum(low + law.step * np.arange(0, steps + stride, stride), law.limits[1])


def _binned(law: Law, heading: str, name: str) -> Histogram:
    edges = np.unique(_inner_edges(law))
    width = np.max(np.diff(edges), initial=law.step) or np.ptp(law.edges) / _BINS[0]
    is_below, is_above = np.isfinite(law.limits)
    cumulative = np.pad(np.cumsum(law.masses, axis=1), ((0, 0), (1, 0)))
    reached = np.array([np.interp(edges, law.edges, own) for own in cumulative])
    values = np.where(law.values == law.limits[0], law.values - width / 2, law.values)
    values = np.where(values == law.limits[1], values + width / 2, values)
    if is_below:
        edges = np.append(edges[0] - width, edges)
        reached = np.pad(reached, ((0, 0), (1, 0)))
    if is_above:
        edges = np.append(edges, edges[-1] + width)
        reached = np.pad(reached, ((0, 0), (0, 1)), constant_values=1.0)
    weights = law.sample.weights
    shares, _ = np.histogram(values, edges, weights=weights / weights.sum())
    fitted = np.maximum(np.diff(reached, axis=1), 0.0)
    censored = bool(is_below), bool(is_above)
    return Histogram(
        heading, name, edges, shares, fitted, censored, law.is_logarithmic, law.step == 1
    )


def _heading(posterior: Posterior, sample: Sample) -> str:
    time = sample.rows.times[0]
    when = "long run" if time == np.inf else f"time {time:g}"
    parts = [
        posterior.study.labels[sample.number],
        when if posterior.study.data.has_times else "steady state",
        f"n = {sample.weights.sum():,.0f}",
    ]
    return ", ".join(filter(None, parts))


def histograms_of(posterior: Posterior, samples: Sequence[Sample]) -> list[Histogram]:
    observations = posterior.study.experiments.observations
    return [
        _binned(law, _heading(posterior, law.sample), observations[law.sample.column].name)
        for _, own in itertools.groupby(samples, lambda sample: sample.number)
        for law in fitted_laws(posterior, list(own), _DRAWS)
    ]
