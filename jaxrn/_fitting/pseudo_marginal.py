"""`method="pmmh"`: pseudo-marginal Metropolis-Hastings (Andrieu and Roberts, 2009)."""

import contextlib
import copy
import dataclasses
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from .._arrays import Numeric
from .._errors import JaxrnError
from .._runtime import cores
from .._sharing.ledger import each
from .._sharing.tasks import Task
from . import reporting
from .estimates import Estimate, compile_estimate, estimate, grown, tuned, with_fewest_particles
from .model import Model
from .modes import Mode, candidates, of_shared
from .proposals import Proposal
from .request import Outcome, Request
from .steady_terms import steady_terms

_WARMUP = 1000  # unless one is asked for
_WARMUP_ROUNDS = 4
_RETUNED_AFTER = 2  # rounds, by when the chains know the exact posterior better than a stand-in
_RETUNING_SLACK = 1.6
_TYPICAL_POINTS = 8
_FIRST_TRIES = 60
# Where moves are cheap beside compiling and warm-up, a kept draw follows several.
_MOST_MOVES_PER_DRAW = 4
_EVENTS_PER_DRAW = 400_000
_LEAST_ACCEPTANCE = 0.03


class _Move(NamedTuple):
    point: Estimate
    chance: Float[Numeric, "*draw"]  # of acceptance
    is_walk: Bool[Numeric, "*draw"]
    status: Int[Numeric, "*draw"]  # of the proposal, taken or not


class _Start(NamedTuple):
    model: Model  # with its particles, and the frames of the first mode
    proposal: Proposal
    modes: list[Mode]


def _from_stand_in(model: Model, request: Request) -> _Start | None:
    """From Laplace's approximation under a smooth likelihood, if particles survive there."""
    is_tuned = request.particles is None
    first = with_fewest_particles(model) if is_tuned else jax.device_put(model)
    compiling = request.pool.submit(compile_estimate, first)
    for smooth in model.likelihood.stand_ins():
        with contextlib.suppress(JaxrnError):
            smooth.require_support_of(model.net, model.experiments)
            evaluate, modes = request.modes(model.under(smooth))
            compiling.result()
            framed = dataclasses.replace(first, effects=evaluate.model.effects)
            proposal = Proposal.about(modes[0].z, modes[0].factor)
            zs = np.stack([proposal.scattered(1.0, request.rng) for _ in range(_TYPICAL_POINTS)])
            if is_tuned:
                framed = grown(framed, zs, request.rng).model
            tries = (estimate(framed, z, request.rng) for z in [proposal.centre, *zs])
            if any(np.isfinite(tried.density) for tried in tries):
                return _Start(framed, proposal, modes)
    return None


def _from_prior(model: Model, request: Request) -> _Start:
    model = jax.device_put(model)
    points = of_shared(candidates(model.net, request.starts, request.rng), model.net)
    zs = np.pad(points.zs, [(0, 0), (0, model.size - len(points.scale))])
    best = max(zs, key=lambda z: float(estimate(model, z, request.rng).density))
    if request.particles is None:
        model = tuned(model, best[None], request.rng).model
    return _Start(model, Proposal.about(best, np.diag(points.scale) / 2), [])


def _first_point(model: Model, proposal: Proposal, rng: np.random.Generator) -> Estimate:
    for reach in np.resize([1.0, 0.5, 0.0], _FIRST_TRIES):
        point = estimate(model, proposal.scattered(reach, rng), rng)
        if np.isfinite(point.density):
            return point
    raise JaxrnError(
        f"None of {model.likelihood.particles} particles could explain the data, at any of "
        f"{_FIRST_TRIES} points. Raise particles, give exact columns some noise, or use "
        f"likelihood='lna'."
    )


def _stacked(moves: Iterable[_Move]) -> _Move:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *moves)


def _member(moves: _Move, index: int) -> _Move:
    return jax.tree.map(lambda stacked: stacked[index, ...], moves)


def _moves_per_draw(moves: _Move) -> int:
    """Enough for one to be accepted, as far as that is cheap."""
    wanted = np.ceil(1 / max(moves.chance.mean(), 1 / _MOST_MOVES_PER_DRAW))
    return int(np.clip(_EVENTS_PER_DRAW / max(moves.point.events.mean(), 1), 1, wanted))


class _Round(NamedTuple):
    model: Model
    proposal: Proposal
    draws: int
    moves_per_draw: int

    def move(self, point: Estimate, rng: np.random.Generator) -> _Move:
        z, correction, is_walk = self.proposal.move(point.z, rng)
        tried = estimate(self.model, z, rng)
        chance = np.exp(min(tried.density - point.density + correction, 0.0))
        return _Move(tried if rng.uniform() < chance else point, chance, is_walk, tried.status)

    def chain(
        self, start: tuple[Estimate, np.random.Generator], task: Task
    ) -> tuple[_Move, PyTree]:
        """One chain's draws, and the state in which they leave its generator."""
        point, rng = start[0], copy.deepcopy(start[1])
        moves: list[_Move] = []
        if (saved := task.resumed()) is not None:
            earlier, rng.bit_generator.state = saved
            moves = [_member(earlier, i) for i in range(len(earlier.chance))]
            point = moves[-1].point

        def state() -> tuple[_Move, PyTree]:
            return _stacked(moves), rng.bit_generator.state

        while len(moves) < self.draws:
            for _ in range(self.moves_per_draw):
                move = self.move(point, rng)
                point = move.point
            moves.append(move)
            task.report(len(moves))
            task.pause(state)
        return state()


def _sample(start: _Start, request: Request, tick: Callable[[int], object]) -> tuple[Model, _Move]:
    """The model with the particles that were settled on, and the moves after warm-up."""
    model, proposal, _ = start
    generators = request.rng.spawn(request.chains)
    latest = [_first_point(model, proposal, own) for own in generators]

    def run(model: Model, proposal: Proposal, count: int, moves_per_draw: int = 1) -> _Move:
        round_ = _Round(model, proposal, count, moves_per_draw)
        starts = list(zip(latest, generators, strict=True))
        ends = each("chain", round_.chain, starts, 2 * cores(), round_, tick=tick, length=count)
        for c, (moves, state) in enumerate(ends):
            latest[c] = _member(moves, -1).point
            generators[c].bit_generator.state = state
        return _stacked(moves for moves, _ in ends)

    moves_per_draw = 1
    rounds = np.array_split(np.arange(request.warmup_or(_WARMUP)), _WARMUP_ROUNDS)
    for number, part in enumerate(filter(len, rounds), start=1):
        moves = run(model, proposal, len(part))
        zs = moves.point.z[:, len(part) // 4 :].reshape(-1, model.size)
        proposal = proposal.adapted(zs, moves.chance.ravel(), moves.is_walk.ravel())
        moves_per_draw = _moves_per_draw(moves)
        if number == _RETUNED_AFTER and request.particles is None:
            model = grown(model, zs, request.rng, _RETUNING_SLACK).model
            # A chain may be stuck on a lucky estimate from fewer particles.
            again = [estimate(model, point.z, request.rng) for point in latest]
            latest[:] = [
                new if np.isfinite(new.density) else old
                for old, new in zip(latest, again, strict=True)
            ]
    return model, run(model, proposal, request.draws, moves_per_draw)


def by_pseudo_marginal(model: Model, request: Request) -> Outcome:
    start = _from_stand_in(model, request) or _from_prior(model, request)
    with request.sampling_bar(_WARMUP) as bar:
        model, moves = _sample(start, request, bar.update)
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
        steady_terms(model, flat, request.rng),
        statistics,
        start.modes,
        model.likelihood,
        messages,
    )
