"""Random estimates of the posterior density, and how many particles make them steady enough."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from .._arrays import Numeric
from .._likelihoods.particle_filter import fewest_particles
from .._runtime import WIDE_VECTORS, cores, tuned_jit
from .._sharing.ledger import each
from .model import Model

MOST_PARTICLES = 2**14
_MOST_GROWTH = 8  # in one try, since a large variance falls faster than the particles grow
# A variance of the log estimate near one wastes the least work (Doucet et al., 2015).
_WANTED_VARIANCE = 1.2
# While estimates are cheap beside compiling them, steadier ones are worth their cost.
_CHEAP_VARIANCE = 0.5
_CHEAP_EVENTS = 150_000
_POINTS = 8
_REPEATS = 6
_IGNORED_POINTS = 2  # the noisiest, which may lie where the exact posterior does not


class Estimate(NamedTuple):
    z: Float[Numeric, "*draw fitted"]
    density: Float[Numeric, "*draw"]  # of the log posterior density
    values: Float[Numeric, "*draw fitted"]
    terms: Float[Numeric, "*draw experiment time column"]
    status: Int[Numeric, "*draw"]
    events: Int[Numeric, "*draw"]  # steps of simulation, over all particles and experiments


class Tuning(NamedTuple):
    model: Model
    variance: float  # of the log estimate; inf if most estimates are zero
    events: float  # in one estimate, on average


def _estimate(model: Model, z: Float[Array, " fitted"], key: UInt32[Array, " 2"]) -> Estimate:
    density, (values, details) = model.log_density(z, key)
    status, events = jnp.max(details.report.status), jnp.sum(details.report.steps)
    return Estimate(z, density, values, details.terms, status, events)


def estimate(model: Model, z: Float[np.ndarray, " fitted"], rng: np.random.Generator) -> Estimate:
    key = rng.integers(2**32, size=2, dtype=np.uint32)
    return Estimate(*map(np.asarray, tuned_jit(_estimate, **WIDE_VECTORS)(model, z, key)))


def compile_estimate(model: Model) -> None:
    arguments = jax.device_put(model), np.zeros(model.size), np.zeros(2, np.uint32)
    tuned_jit(_estimate, **WIDE_VECTORS).lower(*arguments).compile()


def with_particles(model: Model, particles: int) -> Model:
    return jax.device_put(model.under(dataclasses.replace(model.likelihood, particles=particles)))


def with_fewest_particles(model: Model) -> Model:
    return with_particles(model, fewest_particles(model.net, model.experiments))


def _noise(densities: Float[np.ndarray, " repeat"]) -> float:
    """The variance of the finite log estimates, and as much again as the zeros cost."""
    finite = densities[np.isfinite(densities)]
    if len(finite) < 2:
        return np.inf
    return float(np.var(finite, ddof=1)) + 2 * (len(densities) / len(finite) - 1)


def measured(
    model: Model, zs: Float[np.ndarray, "point fitted"], rng: np.random.Generator
) -> Tuning:
    """The noise and the cost of the model's estimates, at some of these points."""
    chosen = zs[np.linspace(0, len(zs) - 1, _POINTS).astype(int)].repeat(_REPEATS, axis=0)
    compile_estimate(model)  # once, and not in each thread
    jobs = list(zip(chosen, rng.spawn(len(chosen)), strict=True))
    results = each("tuning", lambda job, _: estimate(model, *job), jobs, cores(), model)
    densities = np.reshape([result.density for result in results], (_POINTS, _REPEATS))
    variance = np.mean(sorted(map(_noise, densities))[:-_IGNORED_POINTS])
    return Tuning(model, float(variance), float(np.mean([result.events for result in results])))


def grown(
    model: Model, zs: Float[np.ndarray, "point fitted"], rng: np.random.Generator, slack: float = 1
) -> Tuning:
    """With more particles, if the variance is over `slack` times what is wanted."""
    while True:
        tuning = measured(model, zs, rng)
        particles = model.likelihood.particles
        affordable = min(tuning.variance / _CHEAP_VARIANCE, _CHEAP_EVENTS / max(tuning.events, 1))
        excess = max(tuning.variance / _WANTED_VARIANCE, affordable)
        if excess <= slack or particles >= MOST_PARTICLES:
            return tuning
        growth = 2 ** int(np.ceil(np.log2(min(excess, _MOST_GROWTH))))
        model = with_particles(model, min(particles * growth, MOST_PARTICLES))
        slack = max(slack, 1.25)  # each try compiles anew, so a near miss will do


def tuned(model: Model, zs: Float[np.ndarray, "point fitted"], rng: np.random.Generator) -> Tuning:
    """With about the fewest particles that are steady enough at these typical points."""
    return grown(with_fewest_particles(model), zs, rng)
