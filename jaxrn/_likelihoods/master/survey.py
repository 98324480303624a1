"""A first guess at a box, and at the work in it, in NumPy: nothing is compiled or allocated."""

import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._arrays import concrete, is_traced, stack
from ..._errors import UnsupportedError, listing
from ..._kinetics.counts import JumpProcess
from ..._kinetics.frozen import at_rest
from ..._kinetics.long_run import reaches_long_run
from ..._language.expression import Name
from ..._network.network import Network
from ..._observation.experiment import Experiment, Experiments
from .box import ALTERNATIVES, Box
from .layout import box_of, caps, exact_counts, is_forced, needed_species, reassigned
from .passes import stays_steady
from .starts import first_counts, start_sources

_REACH = 7.0  # in the sd of a Poisson count, on each side
_MARGIN = 16  # counts
_TAIL_OF_CELLS = 1.5  # how far a box for snapshots goes beyond their largest count
_FENCE_MARGIN = 1.2  # since a box keeps some room behind
_LARGEST_COUNT = 1e12
_MOST_SURVEYED = 8  # experiments whose rate equations are followed
_PILOT_POINTS = 9  # within each interval
_MOST_PILOT_CALLS = 2000
_LONG = 1e6  # a time by which rate equations have settled
_STEPS_PER_STOP = 15  # of uniformisation, besides those that the rates ask for
_FORCED_COST = 20  # times the steps, where rates vary with time

Counts = Float[np.ndarray, " species"]


class Survey(NamedTuple):
    box: Box
    steps: float  # of uniformisation, over all experiments, from one start

    @property
    def work(self) -> float:
        return self.box.states * self.steps


class _Extent(NamedTuple):
    """What one experiment is seen to ask of each species."""

    peak: Counts
    swing: Counts  # the largest change between two rows

    def joined(self, other: "_Extent") -> "_Extent":
        return _Extent(np.fmax(self.peak, other.peak), np.fmax(self.swing, other.swing))


class _EnoughError(Exception):
    """The rate equations are too hard to be worth following further."""


def _changes(started: Network) -> Int[np.ndarray, "reaction species"]:
    structure = started._structure
    amounts = (amount for channel in structure.channels for _, amount in channel.products)
    sources = structure.with_sources(structure.inputs(*amounts))
    settings = () if structure.steady is None else structure.steady.settings
    varying = [prior.name for prior in structure.priors] + [name for name, _ in settings]
    changes = JumpProcess.of(started).kinetics.stoichiometry()
    if is_traced(changes) or sources.intersection(varying):
        raise UnsupportedError(
            f"The 'master' likelihood needs fixed whole coefficients, but they follow "
            f"{listing(sorted(sources))}, which may vary. {ALTERNATIVES}"
        )
    return np.rint(changes).T.astype(int)


def _known_start(started: Network) -> Counts:
    """NaN for a count that is traced."""
    counts = first_counts(started) if not is_traced(started) else None
    if counts is not None:
        return np.asarray(counts)
    structure = started._structure
    traced = {name for name, value in started._numbers.items() if is_traced(value)}
    with np.errstate(all="ignore"):
        known = np.asarray(first_counts(started.replace(dict.fromkeys(traced, 1.0))))
    is_unknown = [bool(traced & start_sources(structure, name)) for name in structure.species]
    return np.where(is_unknown, np.nan, known)


def _of_data(started: Network, experiment: Experiment, start: Counts) -> _Extent:
    """From the start, and from each column that measures one species directly."""
    peak = np.nan_to_num(start)
    swing = np.zeros(len(start))
    if is_traced(experiment.rows.values):
        return _Extent(peak, swing)
    size = 1.0 if is_traced(started.size) else started.size
    for observation, values in zip(experiment.observations, experiment.rows.values.T, strict=True):
        first = observation.expressions[0]
        counts = np.abs(values[np.isfinite(values)]) * size
        if isinstance(first, Name) and first.name in started.species and len(counts):
            i = started._structure.index[first.name]
            swing[i] = max(swing[i], np.abs(np.diff(counts, prepend=np.nan_to_num(start[i]))).max())
            tail = 1.0 if experiment.snapshots is None else _TAIL_OF_CELLS
            peak[i] = max(peak[i], tail * counts.max())
    return _Extent(peak, swing)


def _mean_path(
    net: Network, changes: np.ndarray, start: Counts, times: Float[np.ndarray, " time"]
) -> Float[np.ndarray, "time species"]:
    """The rate equations without events, as far as they can be followed. Times are in order."""
    from scipy.integrate import odeint

    process = JumpProcess.of(net)
    calls = 0

    def drift(counts: Counts, t: float) -> Counts:
        nonlocal calls
        calls += 1
        if calls > _MOST_PILOT_CALLS:
            raise _EnoughError
        within = np.where(net._structure.signed, counts, np.clip(counts, 0, _LARGEST_COUNT))
        rates = np.array(process.propensities(t, list(within)), float)
        return np.maximum(np.nan_to_num(rates), 0) @ changes * (counts < _LARGEST_COUNT)

    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            path, info = odeint(drift, start, times, rtol=1e-2, atol=1e-2, full_output=True)
    except _EnoughError:
        return np.tile(start, (len(times), 1))
    is_whole = info["message"] == "Integration successful."
    return np.clip(np.nan_to_num(path), 0, _LARGEST_COUNT) if is_whole else start + 0 * path[:, :1]


def _of_rates(started: Network, changes: np.ndarray, stops: np.ndarray, start: Counts) -> _Extent:
    structure = started._structure
    is_counter = np.isin(structure.species, structure.counters)
    peak = start
    if structure.steady is not None:
        rest = _mean_path(at_rest(started), changes * ~is_counter, start, np.array([0.0, _LONG]))
        start = np.nan_to_num(rest[-1])
    t0 = float(started.t0)
    ends = np.unique(np.append(t0, stops[stops < np.inf]))
    times = np.linspace(ends[:-1], ends[1:], _PILOT_POINTS, axis=1)
    if stops[-1] == np.inf:
        late = ends[-1] + np.append(0.0, np.geomspace(1 / _LONG, _LONG, 12 * _PILOT_POINTS - 1))
        times = np.concatenate([times, late.reshape(-1, _PILOT_POINTS)])
    if not times.size:
        return _Extent(np.maximum(peak, start), np.zeros(len(start)))
    path = np.nan_to_num(_mean_path(started, changes, start, times.ravel()))
    swing = np.ptp(path.reshape(*times.shape, -1), axis=1).max(axis=0)
    return _Extent(np.where(is_counter, swing, np.maximum(peak, path.max(axis=0))), swing)


def _pace(started: Network, reactions: Sequence[int], tops: Counts, start: Counts) -> float:
    """Roughly the greatest total rate in a box."""
    held = started._structure.signed
    process = JumpProcess.of(started)
    with np.errstate(all="ignore"):
        rates = [
            stack(process.propensities(started.t0, list(np.where(held, start, counts))))
            for counts in (tops, tops / 2, np.ones(len(tops)))
        ]
    return float(np.max(np.nan_to_num(rates, posinf=0.0), axis=0, initial=0)[list(reactions)].sum())


def _each_started(net: Network, experiments: Experiments) -> list[tuple[Network, Experiment]]:
    each = [experiments[e] for e in range(len(experiments))]
    return [(experiment.started(net), experiment) for experiment in each]


def survey(
    nets: Sequence[Network],
    experiments: Experiments,
    *,
    follows_rates: bool = True,
    like: Box | None = None,
    limits: Mapping[str, int] | None = None,
) -> Survey:
    """A box for these values, with the axes of `like`, and the median work in it.

    Unless it `follows_rates`, the box only holds the starts and the data.
    """
    nets, experiments = concrete((list(nets), experiments))
    cases = [case for net in nets for case in _each_started(net, experiments)]
    return survey_of(cases, len(nets), follows_rates, like=like, limits=limits)


def survey_of(
    cases: Sequence[tuple[Network, Experiment]],
    draws: int,
    follows_rates: bool = True,
    counts_all: bool = False,
    like: Box | None = None,
    limits: Mapping[str, int] | None = None,
) -> Survey:
    """As `survey`, from each draw's started network for each experiment in turn."""
    first, example = cases[0]
    structure = first._structure
    changes = _changes(first)
    if any(not np.array_equal(_changes(started), changes) for started, _ in cases):
        raise UnsupportedError(
            f"The 'master' likelihood needs the same coefficients in every experiment. "
            f"{ALTERNATIVES}"
        )
    starts = np.array([_known_start(started) for started, _ in cases])
    spacing = -(-len(cases) // (draws * _MOST_SURVEYED))
    seen = extent = _Extent(np.zeros(starts.shape[1]), np.zeros(starts.shape[1]))
    for number, ((started, experiment), start) in enumerate(zip(cases, starts, strict=True)):
        seen = seen.joined(_of_data(started, experiment, start))
        stops = _stops(experiment)
        if follows_rates and number % spacing == 0 and not is_traced(started, stops):
            extent = extent.joined(_of_rates(started, changes, stops, start))
    extent = extent.joined(seen)

    needed = needed_species(structure, example.observations)
    counted = ~structure.signed & (counts_all | np.isin(np.arange(len(structure.species)), needed))
    if not changes[:, counted].any():  # a box needs an axis, though no column would read it
        counted = ~structure.signed
    fitted = {prior.name for prior in structure.priors}
    is_fitted = [bool(fitted & start_sources(structure, name)) for name in structure.species]
    is_counter = np.isin(structure.species, structure.counters)
    unlimited = np.isnan(starts).any(axis=0) | is_fitted | (reassigned(structure) & ~is_counter)
    most = np.round(np.nan_to_num(starts).max(axis=0))
    ceilings = np.zeros(len(most))
    ceilings[counted] = caps(changes[:, counted], most[counted], unlimited[counted])

    peak = np.clip(extent.peak, 0, _LARGEST_COUNT)
    reach = _REACH * np.sqrt(peak)
    widths = tops = np.minimum(np.ceil(peak + reach + _MARGIN), ceilings + 1)
    has_long_run = structure.steady is not None or reaches_long_run(structure)
    if example.snapshots is None and not has_long_run:
        is_one_way = (changes >= 0).all(axis=0) | (changes <= 0).all(axis=0)
        sides = np.where(is_one_way, 1, 2)
        widths = np.minimum(tops, np.ceil(sides * (extent.swing + reach) + _MARGIN))
        for column, i in exact_counts(example, structure).items():
            if is_one_way[i] and not is_counter[i] and _is_always_seen(cases, column):
                fenced = _FENCE_MARGIN * (seen.swing[i] + np.abs(changes[:, i]).max() + 1)
                widths[i] = min(widths[i], np.ceil(fenced))
                break
    widths = np.maximum(widths, [(limits or {}).get(name, 0) + 1 for name in structure.species])
    observed = structure.inputs(*(o.expressions[0] for o in example.observations))
    given = [] if like is None else [axis.species for axis in like.axes]
    order = sorted(
        np.flatnonzero(counted).tolist(),
        key=lambda i: (i not in given, widths[i], structure.species[i] not in observed),
    )
    box = box_of(structure, changes, order, _rounded_up(widths), ceilings, has_long_run)
    if like is not None:
        box = box.joined(like)
    steps = [
        _steps(started, experiment, box, tops - 1, start)
        for (started, experiment), start in zip(cases, starts, strict=True)
    ]
    return Survey(box, float(np.median(np.reshape(steps, (draws, -1)).sum(axis=1))))


def _is_always_seen(cases: Sequence[tuple[Network, Experiment]], column: int) -> bool:
    """Rows that take no time, as those that pad an experiment, may be empty."""
    for started, experiment in cases:
        rows = experiment.rows
        if is_traced(rows, started.t0):
            return False
        if np.any(np.isnan(rows.values[:, column]) & (np.diff(rows.times, prepend=started.t0) > 0)):
            return False
    return True


def _rounded_up(widths: Counts) -> Counts:
    """To four sizes in each doubling, so that similar values and data share compiled code."""
    unit = 2 ** np.maximum(np.floor(np.log2(widths)) - 2, 0)
    return np.ceil(widths / unit) * unit


def _stops(experiment: Experiment) -> Float[np.ndarray, " time"]:
    return experiment.rows.times if experiment.snapshots is None else experiment.snapshots.times


def _steps(
    started: Network, experiment: Experiment, box: Box, tops: Counts, start: Counts
) -> float:
    """An elimination counts as the steps that take as long."""
    structure = started._structure
    stops = _stops(experiment)
    eliminations = (structure.steady is not None) + reaches_long_run(structure)
    steps = eliminations * (box.without(structure.counters).band ** 2 / 2 + 2 * _STEPS_PER_STOP)
    if experiment.snapshots is not None and stays_steady(structure):
        return steps
    steps += _STEPS_PER_STOP * len(stops)
    if is_traced(started, stops):
        return steps
    span = np.max(stops, initial=started.t0, where=stops < np.inf) - started.t0
    steps += span * _pace(started, box.reactions, tops, start)
    return steps * (_FORCED_COST if is_forced(structure) else 1)
