"""Mixtures of Student t laws: the proposals of importance sampling."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

Points = Float[np.ndarray, "point fitted"]
ByPoint = Float[np.ndarray, " point"]

_TAILS = 8.0  # degrees of freedom
_MOST_PARTS = 5
_POINTS_PER_UNKNOWN = 12  # effective ones, before another part can be afforded
_EM_ROUNDS = 20
_NEIGHBOURS_PER_VALUE = 6
_LEAST_LOCAL_SPREAD = 0.2  # of the whole
_TINY = np.finfo(float).tiny


def effective_size(weights: ByPoint) -> float:
    total = weights.sum()
    return float(total**2 / np.sum(weights**2)) if total > 0 else 0.0


def resampled(weights: ByPoint, count: int, rng: np.random.Generator) -> Int[np.ndarray, " draw"]:
    """Systematic resampling: each index appears within one of its expected number of times."""
    cumulative = np.cumsum(weights)
    marks = (np.arange(count) + rng.uniform()) / count * cumulative[-1]
    return np.searchsorted(cumulative, marks)


class Part(NamedTuple):
    centre: Float[np.ndarray, " fitted"]
    factor: Float[np.ndarray, "fitted fitted"]  # times its transpose, the scale matrix
    tails: float = _TAILS

    def widened(self, by: float) -> "Part":
        return self._replace(factor=by * self.factor)

    def draw(self, count: int, rng: np.random.Generator) -> Points:
        normals = rng.normal(size=(count, len(self.centre)))
        stretch = np.sqrt(self.tails / rng.chisquare(self.tails, size=(count, 1)))
        return self.centre + stretch * normals @ self.factor.T

    def log_density(self, zs: Points) -> ByPoint:
        """SciPy's calls the matrix singular when the scales differ widely."""
        size = len(self.centre)
        distances = np.sum(((zs - self.centre) @ np.linalg.inv(self.factor).T) ** 2, axis=1)
        power = (self.tails + size) / 2
        constant = special.gammaln(power) - special.gammaln(self.tails / 2)
        constant -= size / 2 * np.log(np.pi * self.tails) + np.linalg.slogdet(self.factor)[1]
        return constant - power * np.log1p(distances / self.tails)


class Mixture(NamedTuple):
    parts: tuple[Part, ...]
    shares: Float[np.ndarray, " part"]

    @classmethod
    def of(cls, *parts: Part) -> "Mixture":
        return cls(parts, np.full(len(parts), 1 / len(parts)))

    @classmethod
    def joined(cls, weighted: Iterable[tuple[float, "Mixture"]]) -> "Mixture":
        weighted = list(weighted)
        parts = tuple(part for _, mixture in weighted for part in mixture.parts)
        shares = np.concatenate([weight * mixture.shares for weight, mixture in weighted])
        return cls(parts, shares / shares.sum())

    def widened(self, by: float) -> "Mixture":
        return self._replace(parts=tuple(part.widened(by) for part in self.parts))

    def draw(self, count: int, rng: np.random.Generator) -> Points:
        counts = np.bincount(resampled(self.shares, count, rng), minlength=len(self.parts))
        drawn = [part.draw(int(n), rng) for part, n in zip(self.parts, counts, strict=True)]
        return rng.permutation(np.concatenate(drawn))

    def by_part(self, zs: Points) -> Float[np.ndarray, "part point"]:
        return np.log(self.shares)[:, None] + [part.log_density(zs) for part in self.parts]

    def log_density(self, zs: Points) -> ByPoint:
        return special.logsumexp(self.by_part(zs), axis=0)


def matched(zs: Points, weights: ByPoint, guess: Float[np.ndarray, "fitted fitted"]) -> Part:
    """The part with these points' mean and covariance. The guess counts as one more point."""
    effective = effective_size(weights)
    centre = np.average(zs, axis=0, weights=weights)
    offsets = (zs - centre) * np.sqrt(effective * weights / weights.sum())[:, None]
    # QR gives the covariance's Cholesky factor without squaring its condition number.
    triangle = np.linalg.qr(np.vstack([offsets, guess.T]), mode="r")
    return Part(centre, triangle.T / np.sqrt(effective + 1))


def fitted_to(zs: Points, weights: ByPoint, whole: Part, rng: np.random.Generator) -> Mixture:
    """As many parts as the points can pay for, by weighted EM. They follow ridges and modes."""
    size = zs.shape[1]
    unknowns = (size + 1) * (size + 2) // 2
    count = min(int(effective_size(weights) / (_POINTS_PER_UNKNOWN * unknowns)), _MOST_PARTS)
    if count < 2:
        return Mixture.of(whole)
    seeds = rng.choice(len(zs), count, replace=False, p=weights / weights.sum())
    mixture = Mixture.of(*(whole._replace(centre=zs[seed]) for seed in seeds))
    for _ in range(_EM_ROUNDS):
        memberships = special.softmax(mixture.by_part(zs), axis=0) * weights
        memberships = memberships[[effective_size(own) > size + 1 for own in memberships]]
        if not len(memberships):
            return Mixture.of(whole)
        parts = tuple(matched(zs, own, whole.factor) for own in memberships)
        mixture = Mixture(parts, memberships.sum(axis=1) / memberships.sum())
    return mixture


def about(centres: Points, zs: Points, weights: ByPoint, whole: Part) -> Mixture:
    """A part at each centre, shaped as its weighted neighbours are. It reaches on along a ridge."""
    whitening = np.linalg.inv(whole.factor).T
    wanted = _NEIGHBOURS_PER_VALUE * zs.shape[1]

    def part_at(centre: Float[np.ndarray, " fitted"]) -> Part:
        nearest = np.argsort(np.sum(((zs - centre) @ whitening) ** 2, axis=1))
        ordered = weights[nearest]
        is_enough = np.cumsum(ordered) ** 2 >= wanted * np.cumsum(ordered**2) + _TINY
        near = nearest[: np.argmax(is_enough) + 1] if is_enough.any() else nearest
        local = matched(zs[near], weights[near], _LEAST_LOCAL_SPREAD * whole.factor)
        return local._replace(centre=centre)

    return Mixture.of(*map(part_at, centres))
