"""`method="pmmh"`: pseudo-marginal Metropolis-Hastings (Andrieu and Roberts, 2009)."""

import contextlib
import dataclasses
import threading
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from .._arrays import Numeric
from .._errors import JaxrnError
from .._runtime import WIDE_VECTORS, cores, tuned_jit
from .._threads import in_threads
from . import reporting
from .model import Model
from .modes import Mode, candidates, of_shared
from .proposals import Coordinates, Proposal
from .request import Outcome, Request

_FEWEST_PARTICLES = 128
_MOST_PARTICLES = 2**14
_WANTED_VARIANCE = 1.4  # of the log likelihood; near one wastes the least (Doucet et al., 2015)
_VARIANCE_REPEATS = 24
_WARMUP_ROUNDS = 4
_FIRST_TRIES = 60
_LEAST_ACCEPTANCE = 0.03


class Estimate(NamedTuple):
    z: Float[Numeric, "*draw fitted"]
    density: Float[Numeric, "*draw"]  # of the log posterior density
    values: Float[Numeric, "*draw fitted"]
    terms: Float[Numeric, "*draw experiment time column"]
    status: Int[Numeric, "*draw"]


class _Move(NamedTuple):
    point: Estimate
    chance: Float[Numeric, "*draw"]  # of acceptance
    status: Int[Numeric, "*draw"]  # of the proposal, taken or not


def _compiled_estimate(
    model: Model, z: Float[Array, " fitted"], key: UInt32[Array, " 2"]
) -> Estimate:
    density, (values, details) = model.log_density(z, key)
    return Estimate(z, density, values, details.terms, jnp.max(details.report.status))


def _estimate(model: Model, z: Coordinates, rng: np.random.Generator) -> Estimate:
    key = rng.integers(2**32, size=2, dtype=np.uint32)
    return jax.device_get(tuned_jit(_compiled_estimate, **WIDE_VECTORS)(model, z, key))


def _with_particles(model: Model, particles: int) -> Model:
    return model.under(dataclasses.replace(model.likelihood, particles=particles))


def _variance(model: Model, z: Coordinates, rng: np.random.Generator) -> float:
    generators = rng.spawn(_VARIANCE_REPEATS)
    repeats = in_threads(lambda own, _: _estimate(model, z, own).density, generators, cores())
    densities = np.array(list(repeats))
    return float(np.var(densities, ddof=1)) if np.isfinite(densities).all() else np.inf


def _tuned(model: Model, z: Coordinates, rng: np.random.Generator) -> Model:
    particles = _FEWEST_PARTICLES
    while particles < _MOST_PARTICLES:
        excess = _variance(_with_particles(model, particles), z, rng) / _WANTED_VARIANCE
        if excess < 1:
            break
        particles = min(particles * (2 if excess <= 2 else 4), _MOST_PARTICLES)
    return _with_particles(model, particles)


def _first_proposal(model: Model, request: Request) -> tuple[Model, Proposal, list[Mode]]:
    """From the mode under a smooth likelihood if one applies, or else from the prior.

    The model that is returned has the frames of that mode.
    """
    for smooth in model.likelihood.stand_ins():
        with contextlib.suppress(JaxrnError):
            smooth.require_support_of(model.net, model.experiments)
            evaluate, modes = request.modes(model.under(smooth))
            framed = dataclasses.replace(model, effects=evaluate.model.effects)
            if np.isfinite(_estimate(framed, modes[0].z, request.rng).density):
                return framed, Proposal.about(modes[0].z, modes[0].factor), modes
    points = of_shared(candidates(model.net, request.starts, request.rng), model.net)
    zs = np.pad(points.zs, [(0, 0), (0, model.size - len(points.scale))])
    best = max(zs, key=lambda z: _estimate(model, z, request.rng).density)
    return model, Proposal.about(best, np.diag(points.scale) / 2), []


def _first_point(model: Model, proposal: Proposal, rng: np.random.Generator) -> Estimate:
    for reach in np.resize([0.5, 0.0, 1.0], _FIRST_TRIES):
        point = _estimate(model, proposal.scattered(reach, rng), rng)
        if np.isfinite(point.density):
            return point
    raise JaxrnError(
        f"None of {model.likelihood.particles} particles could explain the data, at any of "
        f"{_FIRST_TRIES} points. Raise particles, give exact columns some noise, or use "
        f"likelihood='lna'."
    )


def _stacked(moves: Iterable[_Move]) -> _Move:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *moves)


def _sample(
    model: Model, proposal: Proposal, request: Request, tick: Callable[[], object]
) -> _Move:
    """The moves after warm-up, by chain and draw."""
    model = jax.device_put(model)
    generators = request.rng.spawn(request.chains)
    latest = [_first_point(model, proposal, own) for own in generators]

    def run(proposal: Proposal, count: int) -> _Move:
        def chain(c: int, stop: threading.Event) -> list[_Move]:
            moves: list[_Move] = []
            while len(moves) < count and not stop.is_set():
                z, correction = proposal.move(latest[c].z, generators[c])
                tried = _estimate(model, z, generators[c])
                chance = np.exp(min(tried.density - latest[c].density + correction, 0.0))
                if generators[c].uniform() < chance:
                    latest[c] = tried
                moves.append(_Move(latest[c], chance, tried.status))
                tick()
            return moves

        threads = min(request.chains, 2 * cores())
        return _stacked(map(_stacked, in_threads(chain, range(request.chains), threads)))

    for part in np.array_split(np.arange(request.warmup), _WARMUP_ROUNDS):
        if len(part):
            zs = run(proposal, len(part)).point.z[:, len(part) // 4 :]
            proposal = proposal.adapted(zs.reshape(-1, zs.shape[-1]))
    return run(proposal, request.draws)


def by_pseudo_marginal(model: Model, request: Request) -> Outcome:
    model, proposal, modes = _first_proposal(model, request)
    if request.particles is None:
        model = _tuned(model, proposal.centre, request.rng)
    with request.sampling_bar() as bar:
        moves = _sample(model, proposal, request, bar.update)
    messages = reporting.failure_warnings(moves.status.ravel())
    if moves.chance.mean() < _LEAST_ACCEPTANCE:
        messages.append(
            f"Only {moves.chance.mean():.1%} of moves were accepted, so the chains stick. Raise "
            f"particles above {model.likelihood.particles}."
        )
    statistics = {"lp": moves.point.density, "acceptance_rate": moves.chance}
    flat = jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:]), moves.point)
    return Outcome(
        request.chains,
        flat.z,
        flat.values,
        flat.terms,
        statistics,
        modes,
        model.likelihood,
        messages,
    )
