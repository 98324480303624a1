"""Adaptive multiple importance sampling (Cornuet, Marin, Mira and Robert, 2012).

Every point is weighed against the mixture of all proposals so far. Each of those keeps wide parts,
so a posterior that reaches further than was thought shows as heavy weights, and is then followed.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .mixtures import (
    ByPoint,
    Mixture,
    Part,
    Points,
    about,
    effective_size,
    fitted_to,
    matched,
    resampled,
)
from .weights import (
    MOST_ERROR,
    Estimates,
    Frontier,
    estimates,
    frontier,
    has_heavy_tail,
    influence,
    normalised,
    tempered,
)

FEWEST_EFFECTIVE = 400
_FIRST_POINTS = 200
_FIRST_POINTS_PER_VALUE = 50
_FEWEST_ROUNDS = 3  # so that adapted proposals have twice had the chance to find more
_GROWTH = 0.35  # of a round's points, as a share of all so far
_TEMPERED_SHARE = 0.1  # of the first round's points: what tempered weights must be worth
_MOST_TRUNCATION_ERROR = 0.01  # in a log likelihood
_WIDENING = 2.5
_SHARES = {"fitted": 0.58, "tails": 0.1, "outer": 0.2, "wide": 0.08, "prior": 0.04}
_OUTER_POINTS = 6
_QUIET_ROUNDS = 2
_ADVANCE = 1.15  # the ratio of a frontier's distances that counts as a move
# With this share of the budget spent, stop if the rest promises under this share of the need.
_PATIENCE = 0.25
_HOPELESS = 0.1


class Evaluated(NamedTuple):
    zs: Points
    densities: ByPoint  # the log posterior density, or that of an unbiased estimate
    values: Points
    terms: Float[np.ndarray, "point experiment time column"]
    has_failed: Bool[np.ndarray, " point"]  # the density is unknown, and counted as zero
    errors: Float[np.ndarray, "point axis"]  # these two are what a truncation costs
    lost_mass: ByPoint

    @property
    def is_doubted(self) -> Bool[np.ndarray, " point"]:
        return ~(self.errors.sum(axis=1) <= _MOST_TRUNCATION_ERROR) & ~self.has_failed


@dataclass(frozen=True)
class Sample:
    """`rounds` are the proposals, each with the number of points that it gave."""

    points: Evaluated
    rounds: tuple[tuple[int, Mixture], ...]
    log_proposal: ByPoint  # the density of them all together

    def __len__(self) -> int:
        return len(self.points.zs)

    @property
    def log_weights(self) -> ByPoint:
        return self.points.densities - self.log_proposal

    @property
    def is_empty(self) -> bool:
        return not np.isfinite(self.points.densities).any()

    @functools.cached_property
    def weights(self) -> ByPoint:
        """If no point can explain the data, all count alike."""
        return normalised(np.zeros(len(self)) if self.is_empty else self.log_weights)

    @property
    def effective(self) -> float:
        return 0.0 if self.is_empty else effective_size(self.weights)

    @functools.cached_property
    def estimates(self) -> Estimates:
        return estimates(self.points.values, self.weights)

    @functools.cached_property
    def has_heavy_tail(self) -> bool:
        """In the weights, or in their pull on the estimates."""
        telling = self.weights * influence(self.points.values, self.weights)
        return has_heavy_tail(self.weights) or has_heavy_tail(telling / telling.sum())

    @functools.cached_property
    def frontier(self) -> Frontier:
        return frontier(self.points.values, self.weights, self.points.densities)

    @property
    def has_open_tail(self) -> bool:
        """Whether a long tail was lately found to go on, so that it may go further still."""
        recent = sum(count for count, _ in self.rounds[-_QUIET_ROUNDS:])
        is_earlier = np.arange(len(self)) < len(self) - recent
        earlier = np.where(is_earlier, self.points.densities, -np.inf)
        before = frontier(self.points.values, self.weights, earlier)
        has_moved = self.frontier.distances > _ADVANCE * before.distances
        return bool(np.any(has_moved & self.frontier.are_long))

    @property
    def is_precise(self) -> bool:
        return (
            len(self.rounds) >= _FEWEST_ROUNDS
            and self.effective >= FEWEST_EFFECTIVE
            and self.estimates.errors.max() <= MOST_ERROR
            and not self.has_heavy_tail
        )

    @property
    def is_settled(self) -> bool:
        return self.is_precise and not self.has_open_tail

    @property
    def is_finished(self) -> bool:
        """The errors of a long tail are understated until it is well covered, so go on longer."""
        if not self.is_settled:
            return False
        return not self.frontier.are_long.any() or self.estimates.errors.max() <= MOST_ERROR / 2

    @property
    def doubted_share(self) -> float:
        return float(self.weights[self.points.is_doubted].sum())

    def failed_share(self, rng: np.random.Generator) -> float:
        """Of the posterior, if it goes on smoothly over the points that could not be solved."""
        if not self.points.has_failed.any():
            return 0.0
        zs = self.points.zs
        whole = matched(zs, self.weights, self.rounds[-1][1].parts[0].factor)
        smooth = fitted_to(zs, self.weights, whole, rng)
        weights = normalised(smooth.log_density(zs) - self.log_proposal)
        return float(weights[self.points.has_failed].sum())

    def revised(self, chosen: Int[np.ndarray, " some"], again: Evaluated) -> "Sample":
        points = Evaluated(*map(np.copy, self.points))
        for old, new in zip(points, again, strict=True):
            old[chosen] = new
        return Sample(points, self.rounds, self.log_proposal)

    def extended(self, points: Evaluated, proposal: Mixture) -> "Sample":
        joined = Evaluated(*map(np.concatenate, zip(self.points, points, strict=True)))
        rounds = (*self.rounds, (len(points.zs), proposal))
        share = len(points.zs) / len(joined.zs)
        earlier = np.append(self.log_proposal, Mixture.joined(self.rounds).log_density(points.zs))
        latest = proposal.log_density(joined.zs)
        log_proposal = np.logaddexp(np.log1p(-share) + earlier, np.log(share) + latest)
        return Sample(joined, rounds, log_proposal)


def _next_proposal(sample: Sample, prior: Part, rng: np.random.Generator) -> Mixture:
    first_count, first = sample.rounds[0]
    if sample.is_empty:
        return Mixture.joined([(1, first.widened(_WIDENING)), (1, Mixture.of(prior))])
    zs = sample.points.zs
    wanted = _TEMPERED_SHARE * first_count
    weights = tempered(sample.log_weights, wanted)
    guess = sample.rounds[-1][1].parts[0].factor
    whole = matched(zs, weights, guess)
    # A skewed value's sd rests on points that the posterior seldom visits.
    pull = influence(sample.points.values, weights)
    telling = weights * pull
    # No mixture that is fitted to the bulk can see round the bend of a ridge.
    ends = frontier(sample.points.values, weights, sample.points.densities).points
    outer = np.unique([*ends, *resampled(telling * pull, _OUTER_POINTS, rng)])
    parts = {
        "fitted": fitted_to(zs, weights, whole, rng),
        "tails": fitted_to(zs, telling, matched(zs, telling, whole.factor), rng),
        "outer": about(zs[outer], zs, weights, whole).widened(_WIDENING),
        "wide": Mixture.of(whole.widened(_WIDENING)),
        "prior": Mixture.of(prior),
    }
    return Mixture.joined((_SHARES[name], part) for name, part in parts.items())


def _is_hopeless(sample: Sample, budget: int) -> bool:
    reachable = sample.effective * budget / len(sample)
    return len(sample) >= _PATIENCE * budget and reachable < _HOPELESS * FEWEST_EFFECTIVE


def _round_size(sample: Sample, first_count: int) -> int:
    """No more than seems needed, once the weights are good enough to tell."""
    most = max(first_count, int(_GROWTH * len(sample)))
    if sample.effective < FEWEST_EFFECTIVE / 2 or sample.frontier.are_long.any():
        return most
    shortfall = max(
        FEWEST_EFFECTIVE / sample.effective, (sample.estimates.errors.max() / MOST_ERROR) ** 2
    )
    needed = (shortfall - 1) * len(sample)
    return int(np.clip(needed, first_count, most))


def explore(
    evaluate: Callable[[Points], Evaluated],
    first: Mixture,
    prior: Part,
    budget: int,
    rng: np.random.Generator,
    review: Callable[[Sample], Sample],
) -> Sample:
    """Points until the estimates settle, or `budget` is spent. `review` sees each new sample."""
    first_count = min(max(_FIRST_POINTS, _FIRST_POINTS_PER_VALUE * len(prior.centre)), budget)
    zs = first.draw(first_count, rng)
    sample = review(Sample(evaluate(zs), ((first_count, first),), first.log_density(zs)))
    while not sample.is_finished and len(sample) < budget and not _is_hopeless(sample, budget):
        proposal = _next_proposal(sample, prior, rng)
        count = min(_round_size(sample, first_count), budget - len(sample))
        sample = review(sample.extended(evaluate(proposal.draw(count, rng)), proposal))
    return sample
