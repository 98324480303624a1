"""The moves of pseudo-marginal MCMC.

Moves mix a random walk with independent draws from a heavy-tailed approximation to the posterior.
Both are tuned on all chains together during warm-up, and then held. The residuals of
random effects take Crank-Nicolson steps (Cotter et al., 2013), which suit any number of them.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

_TAILS = 5  # the degrees of freedom of each Student t
# The independent proposal mixes a Gaussian and a Student t, which share a centre and a scale.
_HEAVY_SHARES = np.linspace(0.2, 1, 9)
_WALKING_SHARES = (0.05, 0.6)  # where independent draws are accepted as often as steps, and never
_WALKING_STEPS = (0.7, 2.2)  # about the optimal 2.38 / √d, and a shorter one for sticky places
_RESIDUAL_STEPS = (1.0, 1.0, 1.0, 0.6, 0.2)  # the share of each residual's sd that is drawn anew
_DRAWS_PER_COORDINATE = 5  # at which the chains' covariance counts as much as the last guess

Coordinates = Float[np.ndarray, " fitted"]


class Proposed(NamedTuple):
    z: Coordinates
    correction: float  # the log of Hastings's
    is_walk: bool


class _SharedProposal(NamedTuple):
    centre: Coordinates
    factor: Float[np.ndarray, "shared shared"]
    walking_share: float = 0.4
    heavy_share: float = 0.8

    def _log_density(self, z: Float[np.ndarray, "*draw shared"]) -> Float[np.ndarray, "*draw"]:
        size, half = len(self.centre), _TAILS / 2
        distance = np.sum(np.linalg.solve(self.factor, (z - self.centre).T) ** 2, axis=0)
        scale = math.lgamma(half + size / 2) - math.lgamma(half) - size / 2 * math.log(half)
        heavy = scale - (half + size / 2) * np.log1p(distance / _TAILS)
        light = -distance / 2 + (math.log1p(-self.heavy_share) if self.heavy_share < 1 else -np.inf)
        return np.logaddexp(math.log(self.heavy_share) + heavy, light)

    def move(self, z: Coordinates, rng: np.random.Generator) -> Proposed:
        step = self.factor @ rng.normal(size=len(z))
        if rng.uniform() < self.walking_share:
            return Proposed(z + step * rng.choice(_WALKING_STEPS) / np.sqrt(len(z)), 0.0, True)
        if rng.uniform() < self.heavy_share:
            step /= np.sqrt(rng.chisquare(_TAILS) / _TAILS)
        new = self.centre + step
        before, after = self._log_density(np.stack([z, new]))
        return Proposed(new, before - after, False)

    def adapted(
        self, zs: Float[np.ndarray, "draw shared"], walking_share: float
    ) -> "_SharedProposal":
        distinct = len(np.unique(zs, axis=0))
        trust = distinct / (distinct + _DRAWS_PER_COORDINATE * zs.shape[1])
        offsets = zs - zs.mean(axis=0)
        cov = trust * offsets.T @ offsets / len(zs) + (1 - trust) * self.factor @ self.factor.T
        centre = trust * zs.mean(axis=0) + (1 - trust) * self.centre
        factor = np.linalg.cholesky(cov)
        mixtures = (_SharedProposal(centre, factor, walking_share, s) for s in _HEAVY_SHARES)
        return max(mixtures, key=lambda mixture: mixture._log_density(zs).sum())


class _ResidualProposal(NamedTuple):
    centre: Coordinates
    widths: Coordinates

    def move(self, z: Coordinates, rng: np.random.Generator) -> tuple[Coordinates, float]:
        if not len(z):
            return z, 0.0
        step = rng.choice(_RESIDUAL_STEPS)
        old = (z - self.centre) / self.widths
        # A scale drawn given the old point makes the step reversible for a Student t.
        freedom = _TAILS + len(z)
        scale = np.sqrt((_TAILS + old @ old) / rng.chisquare(freedom))
        new = np.sqrt(1 - step**2) * old + step * scale * rng.normal(size=len(z))
        correction = freedom / 2 * np.log((_TAILS + new @ new) / (_TAILS + old @ old))
        return self.centre + self.widths * new, correction

    def adapted(self, zs: Float[np.ndarray, "draw residual"]) -> "_ResidualProposal":
        # Every estimate adds its noise to the chance of acceptance, so more draws are needed.
        distinct = len(np.unique(zs[:, :1]))
        trust = distinct / max(distinct + 2 * _DRAWS_PER_COORDINATE * zs.shape[1], 1)
        variances = trust * zs.var(axis=0) + (1 - trust) * self.widths**2
        centre = trust * zs.mean(axis=0) + (1 - trust) * self.centre
        return _ResidualProposal(centre, np.sqrt(variances))


class Proposal(NamedTuple):
    shared: _SharedProposal
    residuals: _ResidualProposal

    @classmethod
    def about(cls, z: Coordinates, factor: Float[np.ndarray, "shared shared"]) -> "Proposal":
        shared, residuals = np.split(z, [len(factor)])
        widths = np.ones_like(residuals)
        return cls(_SharedProposal(shared, factor), _ResidualProposal(residuals, widths))

    @property
    def centre(self) -> Coordinates:
        return np.append(self.shared.centre, self.residuals.centre)

    def scattered(self, reach: float, rng: np.random.Generator) -> Coordinates:
        shared, residuals = np.split(rng.normal(size=len(self.centre)), [len(self.shared.centre)])
        offsets = [reach * self.shared.factor @ shared, reach * self.residuals.widths * residuals]
        return self.centre + np.concatenate(offsets)

    def move(self, z: Coordinates, rng: np.random.Generator) -> Proposed:
        count = len(self.shared.centre)
        shared = self.shared.move(z[:count], rng)
        residuals, correction = self.residuals.move(z[count:], rng)
        return Proposed(
            np.append(shared.z, residuals), shared.correction + correction, shared.is_walk
        )

    def adapted(
        self,
        zs: Float[np.ndarray, "draw fitted"],
        chances: Float[np.ndarray, " move"],
        is_walk: Bool[np.ndarray, " move"],
    ) -> "Proposal":
        """To these draws, and to how often each kind of move was accepted."""
        share = self.shared.walking_share
        if chances[is_walk].any() and not is_walk.all():
            success = chances[~is_walk].mean() / chances[is_walk].mean()
            share = float(np.interp(1 - success, (0, 1), _WALKING_SHARES))
        shared, residuals = np.split(zs, [len(self.shared.centre)], axis=1)
        return Proposal(self.shared.adapted(shared, share), self.residuals.adapted(residuals))
