"""The exact likelihoods as importance sampling needs them, and the choice between them."""

import abc
import contextlib
import functools
from collections.abc import Callable, Iterable

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._errors import JaxrnError, UnsupportedError
from ..._runtime import QUICK_COMPILE, cores, tuned_jit
from ..._sharing.ledger import each
from ..._status import Status
from ..estimates import Estimate, estimate, tuned, with_fewest_particles
from ..model import Model
from ..sizing import TOLERANCE, Losses, covering, grown, work_of
from .importance import Evaluated, Sample
from .mixtures import Points, resampled
from .weights import tempered

MOST_DOUBTED_SHARE = 0.005
_SIZING_POINTS = 24
_MOST_REGROWTHS = 4
_CHEAP_SECONDS = 0.02  # for a value that is not worth timing the particle filter against
_SECONDS_PER_EVENT = 1.2e-8
_NOISE_PENALTY = 3.0  # a variance of one in the log estimate needs e times the points
_MOST_EVENTS = 2e8  # in one estimate, from the fewest particles
_RETUNING_ROUND = 3
_POOR_EFFICIENCY = 0.05
_POINTS_PER_TASK = 8

Tick = Callable[[int], object]


def _stacked(points: Iterable[Evaluated]) -> Evaluated:
    return Evaluated(*map(np.stack, zip(*points, strict=True)))


class Exact(abc.ABC):
    """A model under an exact likelihood, whose truncation or particles follow the sample."""

    model: Model

    @abc.abstractmethod
    def _at(self, z: Float[np.ndarray, " fitted"], rng: np.random.Generator) -> Evaluated: ...

    @abc.abstractmethod
    def reviewed(self, sample: Sample, rng: np.random.Generator) -> Sample:
        """The sample, mended if its weight has moved to where this likelihood was not ready."""

    def evaluate(
        self, zs: Points, rng: np.random.Generator, tick: Tick = lambda _: None
    ) -> Evaluated:
        tasks = np.array_split(zs, -(-len(zs) // _POINTS_PER_TASK))

        def task(given: tuple[Points, np.random.Generator], _: object) -> Evaluated:
            return _stacked(self._at(z, given[1]) for z in given[0])

        jobs = list(zip(tasks, rng.spawn(len(tasks)), strict=True))
        done = each("points", task, jobs, cores(), self.model, seen=lambda some: tick(len(some.zs)))
        return Evaluated(*map(np.concatenate, zip(*done, strict=True)))


def _solved(model: Model, z: Float[Array, " fitted"]) -> tuple[Array, ...]:
    """The fields of an `Evaluated`."""
    density, (values, details) = model.log_density(z)
    assert details.errors is not None
    assert details.lost_mass is not None
    has_failed = details.report.status.max() != Status.OK
    losses = details.errors.sum(axis=0), details.lost_mass.max()
    return z, density, values, details.terms, has_failed, *losses


class Truncated(Exact):
    def __init__(self, model: Model, typical: Points) -> None:
        self.model = jax.device_put(covering(model, typical))
        self._regrowths = 0

    def _at(self, z: Float[np.ndarray, " fitted"], rng: np.random.Generator) -> Evaluated:
        return Evaluated(*map(np.asarray, tuned_jit(_solved, **QUICK_COMPILE)(self.model, z)))

    def reviewed(self, sample: Sample, rng: np.random.Generator) -> Sample:
        """Far from the posterior, the truncation may lose what it likes."""
        while self._regrowths < _MOST_REGROWTHS and sample.doubted_share > MOST_DOUBTED_SHARE:
            self._regrowths += 1
            doubted = np.flatnonzero(sample.points.is_doubted)
            chosen = doubted[resampled(sample.weights[doubted], _SIZING_POINTS, rng)]
            losses = Losses(sample.points.errors[chosen], sample.points.lost_mass[chosen])
            try:
                self.model = jax.device_put(grown(self.model, losses, TOLERANCE))
            except UnsupportedError:  # the share stays, and the report says so
                break
            sample = sample.revised(doubted, self.evaluate(sample.points.zs[doubted], rng))
        return sample


def _require_affordable(trial: Estimate) -> None:
    if trial.events > _MOST_EVENTS or trial.status == Status.EVENT_LIMIT:
        raise UnsupportedError(
            f"The particle filter would simulate over {_MOST_EVENTS:.0e} events for each of "
            f"thousands of points. Counts that large suit likelihood='lna': compare with that fit."
        )


class Filtered(Exact):
    def __init__(self, model: Model, typical: Points, rng: np.random.Generator) -> None:
        model.likelihood.require_support_of(model.net, model.experiments)
        _require_affordable(estimate(with_fewest_particles(model), typical[0], rng))
        tuning = tuned(model, typical, rng)
        self.model = tuning.model
        # Counted and not timed, so that a key gives the same result on any machine.
        self.seconds = tuning.events * _SECONDS_PER_EVENT * _NOISE_PENALTY

    def _at(self, z: Float[np.ndarray, " fitted"], rng: np.random.Generator) -> Evaluated:
        found = estimate(self.model, z, rng)
        has_failed = found.status != Status.OK
        no_losses = np.zeros(0), 0.0
        fields = z, found.density, found.values, found.terms, has_failed, *no_losses
        return Evaluated(*map(np.asarray, fields))

    def reviewed(self, sample: Sample, rng: np.random.Generator) -> Sample:
        """Estimates from any number of particles are unbiased, so the old ones stay."""
        is_due = len(sample.rounds) == _RETUNING_ROUND and not sample.is_empty
        if is_due and sample.effective < _POOR_EFFICIENCY * len(sample):
            weights = tempered(sample.log_weights, _SIZING_POINTS)
            chosen = rng.permutation(resampled(weights, _SIZING_POINTS, rng))
            self.model = tuned(self.model, sample.points.zs[chosen], rng).model
        return sample


def _first_that_serves(makers: Iterable[Callable[[], Exact]]) -> Exact:
    refusals = []
    for make in makers:
        try:
            return make()
        except JaxrnError as refusal:
            refusals.append(str(refusal))
    raise UnsupportedError("\n".join(["No exact likelihood can check this fit.", *refusals]))


def cheapest(master: Model, particle: Model, typical: Points, rng: np.random.Generator) -> Exact:
    """Whichever of the two can take the problem, and for less work."""
    truncated = functools.partial(Truncated, master, typical)
    filtered = functools.cache(functools.partial(Filtered, particle, typical, rng))
    with contextlib.suppress(JaxrnError):
        seconds = work_of(master, typical)
        if seconds > _CHEAP_SECONDS and filtered().seconds < seconds:
            return filtered()
    return _first_that_serves([truncated, filtered])
