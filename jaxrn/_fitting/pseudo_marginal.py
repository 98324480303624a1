"""Pseudo-marginal Metropolis-Hastings (Andrieu and Roberts, 2009), for the particle likelihood.

Moves mix a random walk with independent draws from a heavy-tailed approximation to the posterior.
Both are tuned on all chains together during warm-up, and then held.
"""

import dataclasses
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from .._errors import JaxrnError
from .._runtime import WIDE_VECTORS, cores, tuned_jit
from .._threads import in_threads
from .priors import constrain
from .target import Target

_FEWEST_PARTICLES, _MOST_PARTICLES = 128, 2**14
_TAILS, _WARMUP_ROUNDS = 5, 4


class Point(NamedTuple):
    z: Float[Any, "*draw fitted"]
    density: Float[Any, "*draw"]  # the estimate of the log posterior density
    values: Float[Any, "*draw fitted"]
    terms: Float[Any, "*draw experiment time column"]
    status: Int[Any, "*draw"]


def _estimate(target: Target, z: Float[Array, " fitted"], key: UInt32[Array, " 2"]) -> Point:
    net, values, log_prior = constrain(target.net, z)
    log_likelihood, details = target.likelihood(net, target.panel, key)
    total = log_prior + log_likelihood
    total = jnp.where(jnp.isfinite(total), total, -np.inf)
    return Point(z, total, values, details.terms, jnp.max(details.report.status))


def estimate(target: Target, z: Float[np.ndarray, " fitted"], rng: np.random.Generator) -> Point:
    key = rng.integers(2**32, size=2, dtype=np.uint32)
    return jax.device_get(tuned_jit(_estimate, **WIDE_VECTORS)(target, z, key))


def with_particles(target: Target, particles: int) -> Target:
    likelihood = dataclasses.replace(target.likelihood, particles=particles)
    return Target(target.net, target.panel, likelihood)


def _variance(target: Target, z: np.ndarray, rng: np.random.Generator) -> float:
    repeats = in_threads(lambda own, _: estimate(target, z, own).density, rng.spawn(24), cores())
    densities = np.array(list(repeats))
    return float(np.var(densities, ddof=1)) if np.isfinite(densities).all() else np.inf


def tuned(target: Target, z: Float[np.ndarray, " fitted"], rng: np.random.Generator) -> Target:
    """Enough particles for an estimate whose variance is near one, which wastes the least."""
    particles = _FEWEST_PARTICLES
    while particles < _MOST_PARTICLES:
        variance = _variance(with_particles(target, particles), z, rng)
        if variance < 1.4:
            break
        particles = min(
            particles * 2 ** int(np.ceil(np.log2(min(variance / 1.4, 4)))), _MOST_PARTICLES
        )
    return with_particles(target, particles)


class Proposal(NamedTuple):
    centre: Float[np.ndarray, " fitted"]
    factor: Float[np.ndarray, "fitted fitted"]

    def _log_density(self, z: np.ndarray) -> float:
        distance = np.sum(np.linalg.solve(self.factor, z - self.centre) ** 2)
        return -(_TAILS + len(z)) / 2 * np.log1p(distance / _TAILS)

    def move(self, z: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """A new point, and the log of Hastings's correction."""
        step = self.factor @ rng.normal(size=len(z))
        if rng.uniform() < 0.4:
            return z + step * rng.choice([0.7, 2.2]) / np.sqrt(len(z)), 0.0
        new = self.centre + step / np.sqrt(rng.chisquare(_TAILS) / _TAILS)
        return new, self._log_density(z) - self._log_density(new)

    def adapted(self, zs: Float[np.ndarray, "draw fitted"]) -> "Proposal":
        distinct = len(np.unique(zs, axis=0))
        trust, offsets = distinct / (distinct + 5 * zs.shape[1]), zs - zs.mean(axis=0)
        cov = trust * offsets.T @ offsets / len(zs) + (1 - trust) * self.factor @ self.factor.T
        return Proposal(
            trust * zs.mean(axis=0) + (1 - trust) * self.centre, np.linalg.cholesky(cov)
        )


def _first_point(target: Target, proposal: Proposal, rng: np.random.Generator) -> Point:
    for reach in np.resize([0.5, 0.0, 1.0], 60):
        z = proposal.centre + reach * proposal.factor @ rng.normal(size=len(proposal.centre))
        if np.isfinite((point := estimate(target, z, rng)).density):
            return point
    raise JaxrnError(
        f"None of {target.likelihood.particles} particles could explain the data, at any of 60 "
        f"points. Raise particles, give exact columns some noise, or use likelihood='lna'."
    )


def sample(
    target: Target,
    proposal: Proposal,
    shape: tuple[int, int, int],
    rng: np.random.Generator,
    tick: Callable[[], object],
) -> tuple[Point, Float[np.ndarray, "chain draw"], Int[np.ndarray, " tried"]]:
    """The draws, each one's chance of acceptance, and the status of every proposal."""
    (chains, warmup, draws), target = shape, jax.device_put(target)
    generators = rng.spawn(chains)
    latest = [_first_point(target, proposal, own) for own in generators]

    def run(proposal: Proposal, count: int) -> Any:
        def chain(c: int, stop: threading.Event) -> list[tuple[Point, float, int]]:
            steps: list[tuple[Point, float, int]] = []
            while len(steps) < count and not stop.is_set():
                z, correction = proposal.move(latest[c].z, generators[c])
                tried = estimate(target, z, generators[c])
                chance = np.exp(min(tried.density - latest[c].density + correction, 0.0))
                latest[c] = tried if generators[c].uniform() < chance else latest[c]
                steps.append((latest[c], chance, tried.status))
                tick()
            return steps

        def stacked(parts: Any) -> Any:
            return jax.tree.map(lambda *leaves: np.stack(leaves), *parts)

        return stacked(map(stacked, in_threads(chain, range(chains), min(chains, 2 * cores()))))

    for part in np.array_split(np.arange(warmup), _WARMUP_ROUNDS):
        if len(part):
            zs = run(proposal, len(part))[0].z[:, len(part) // 4 :]
            proposal = proposal.adapted(zs.reshape(-1, zs.shape[-1]))
    points, chances, statuses = run(proposal, draws)
    return points, chances, statuses.ravel()
