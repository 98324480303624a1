"""What weighted points say about a posterior, and whether they can be believed."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import optimize, stats

from .mixtures import ByPoint, Points, effective_size, resampled

# The most Monte Carlo error, in sd: a quarter of the 0.2 that a correction may be out by.
MOST_ERROR = 0.05
MOST_PARETO_K = 0.7  # Vehtari, Simpson, Gelman, Yao and Gabry (2024)
_HEAVY_WEIGHT = 5.0  # times the typical one. With none above it, the tail's shape is of no account
_FEWEST_IN_TAIL = 10
_LONG_TAIL = 4.5  # sd
_FRONTIER_POWER = 8  # so that a Gaussian's lies 2.8 sd out


class Estimates(NamedTuple):
    mean: Float[np.ndarray, " fitted"]
    sd: Float[np.ndarray, " fitted"]
    mean_error: Float[np.ndarray, " fitted"]  # both errors are in sd
    sd_error: Float[np.ndarray, " fitted"]

    @property
    def errors(self) -> Float[np.ndarray, " fitted"]:
        errors = np.maximum(self.mean_error, self.sd_error)
        return np.where(np.isfinite(errors + self.sd), errors, np.inf)


def normalised(log_weights: ByPoint) -> ByPoint:
    """At least one must be finite."""
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def tempered(log_weights: ByPoint, wanted: float) -> ByPoint:
    """The weights to the highest power, up to one, that leaves them worth `wanted` points."""
    is_finite = np.isfinite(log_weights)

    def to_power(power: float) -> ByPoint:
        return normalised(np.where(is_finite, power * np.where(is_finite, log_weights, 0), -np.inf))

    def surplus(power: float) -> float:
        return effective_size(to_power(power)) - min(wanted, is_finite.sum() / 2)

    return to_power(1.0 if surplus(1.0) >= 0 else optimize.brentq(surplus, 0, 1, disp=False))


def estimates(values: Points, weights: ByPoint) -> Estimates:
    """With the delta method's errors for self-normalised weights."""
    values = values[weights > 0]
    weights = weights[weights > 0]
    with np.errstate(all="ignore"):  # one point has no spread, and its errors are then NaN
        mean = weights @ values
        sd = np.sqrt(weights @ (values - mean) ** 2)
        standard = (values - mean) / sd
        mean_error = np.sqrt(weights**2 @ standard**2)
        sd_error = np.sqrt(weights**2 @ (standard**2 - 1) ** 2) / 2
    return Estimates(mean, sd, mean_error, sd_error)


def influence(values: Points, weights: ByPoint) -> ByPoint:
    """How far each point pulls the estimates of the means and sds. Zero where it has no weight."""
    mean, sd, _, _ = estimates(values, weights)
    with np.errstate(all="ignore"):
        squares = ((values - mean) / sd) ** 2
        pull = np.sqrt(np.sum(squares + (squares - 1) ** 2 / 4, axis=1))
    return np.where(weights > 0, np.nan_to_num(pull, nan=1.0, posinf=1.0), 0.0)


class Frontier(NamedTuple):
    """For each value and each side, the point that best tells how far the tail goes."""

    points: Int[np.ndarray, " side"]
    distances: Float[np.ndarray, " side"]  # in sd

    @property
    def are_long(self) -> Bool[np.ndarray, " side"]:
        return self.distances > _LONG_TAIL


def frontier(values: Points, weights: ByPoint, densities: ByPoint) -> Frontier:
    """It maximises the density times a high power of the distance, however few points lie there."""
    mean, sd, _, _ = estimates(values, weights)
    with np.errstate(all="ignore"):
        distances = np.hstack([(values - mean) / sd, (mean - values) / sd])
        scores = densities[:, None] + _FRONTIER_POWER * np.log(distances)
    scores = np.where(np.isnan(scores), -np.inf, scores)
    points = scores.argmax(axis=0)
    return Frontier(points, distances[points, np.arange(len(points))])


def equally_weighted(
    values: Points, weights: ByPoint, count: int, rng: np.random.Generator
) -> Int[np.ndarray, " draw"]:
    """Draws in a random order, stratified so that the tails get their due."""
    order = np.argsort(influence(values, weights))
    return rng.permutation(order[resampled(weights[order], count, rng)])


def pareto_k(weights: ByPoint) -> float:
    """The shape of the largest weights' tail. Above 0.7, averages settle too slowly to use."""
    count = int(min(len(weights) / 5, 3 * np.sqrt(len(weights))))
    threshold, *largest = np.sort(weights)[-count - 1 :]
    excesses = np.array([weight - threshold for weight in largest if weight > threshold])
    if len(excesses) < _FEWEST_IN_TAIL:
        return np.inf
    with np.errstate(all="ignore"):
        return float(stats.genpareto.fit(excesses / excesses.mean(), 0.1, floc=0, scale=1)[0])


def has_heavy_tail(weights: ByPoint) -> bool:
    typical = np.sum(weights**2)
    return bool(weights.max() > _HEAVY_WEIGHT * typical and pareto_k(weights) > MOST_PARETO_K)
