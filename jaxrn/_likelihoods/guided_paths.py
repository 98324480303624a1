"""Jump paths whose propensities lean towards the data, and the weights that undo the leaning.

These are conditioned hazards (Golightly and Wilkinson, 2015). A tilt is held from one event to the
next, so the density of a path is known exactly. No tilt is zero, so every path stays possible.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._kinetics.counts import MAX_COUNT, JumpProcess
from .._network.structure import Structure
from .._simulation.jumps import Step
from .._simulation.kernel import Paths, first_fault
from .._simulation.randomness import Stream, exponential, uniform
from .._status import Status
from .guide import Tilts

_LEAST_TILT = 0.1
_MOST_TILT = 1e4
_BLOCK = 64  # steps, over which a product of tilts cannot overflow
# One path in so many is blind. Weighted as a mixture, no path then counts for more than so many.
_BLIND_EVERY = 8
# A path with far more events in a stage than the smoothed one may be exploding. Each time its
# events double, a coin ends it or doubles its weight: which keeps the mean, and bounds the cost.
_SUSPECT_FACTOR = 10
_SUSPECT_FLOOR = 20_000
# The smoothed path may explode too. It is believed up to these events, or this growth in rates.
_BELIEVED_EVENTS = 200_000
_BELIEVED_GROWTH = 100
# Past these, a guide takes longer to compile and to follow than it saves.
_MOST_SPECIES = 12
_MOST_REACTIONS = 32

ByLane = Float[Array, " lane"]


class _Walk(NamedTuple):
    t: ByLane  # since the stage began; NaN after a bad rate
    counts: list[ByLane]
    product: ByLane  # of the tilts of the reactions that fired
    log_ratio: ByLane  # of the guided density to the true one, but for `product`
    steps: Int[Array, ""]
    log_luck: ByLane  # what coins have done to the weight


def can_be_guided(structure: Structure) -> bool:
    is_small = len(structure.species) <= _MOST_SPECIES
    is_small &= 0 < len(structure.channels) <= _MOST_REACTIONS
    return is_small and not (structure.events or structure.depends_on_time)


def _one_if_zero(whole: ByLane) -> ByLane:
    """By arithmetic: over a few lanes, a comparison compiles to a branch that is mispredicted."""
    nearness = 1 - abs(whole)
    return (nearness + abs(nearness)) / 2


def _step(step: Step, tilts: Tilts, is_blind: Bool[Array, " lane"], walk: _Walk) -> _Walk:
    rates = step.propensities(step.process.kinetics.t0, walk.counts)
    factors = []
    for level, trend, feedback in zip(tilts.level, tilts.trend, tilts.feedback, strict=True):
        pull = sum(slope * n for slope, n in zip(feedback, walk.counts, strict=True))
        factors.append(jnp.clip(level + trend * walk.t - pull, _LEAST_TILT, _MOST_TILT))
    tilted = [rate * factor for rate, factor in zip(rates, factors, strict=True)]
    used = [jnp.where(is_blind, *pair) for pair in zip(rates, tilted, strict=True)]
    *before, total = itertools.accumulate(used)

    word = jax.lax.optimization_barrier(step.stream.word(2 * walk.steps))
    mark = jax.lax.optimization_barrier(uniform(step.stream.word(2 * walk.steps + 1))) * total
    # XLA copies cheap work into each user, but not a division: so these two end in one.
    # `abs` turns a total of −0 into a wait of +∞, and a total of ∞ gives NaN.
    when = (walk.t * total + exponential(word)) / abs(total)
    passed = sum(jnp.where(end <= mark, 1.0, 0.0) for end in before)
    chosen = jnp.where(when < step.target, passed, -1.0) / jnp.where(mark < np.inf, 1.0, 0.5)
    t = jnp.minimum(when, step.target)

    fired = [_one_if_zero(chosen - j) for j in range(len(rates))]
    counts = list(walk.counts)
    for has_fired, change in zip(fired, step.process.changes(), strict=True):
        for i, amount in change.items():
            counts[i] = counts[i] + has_fired * amount
    product = walk.product * (1 + sum(x * (f - 1) for x, f in zip(fired, factors, strict=True)))
    log_ratio = walk.log_ratio - (t - walk.t) * (sum(tilted) - sum(rates))
    return _Walk(t, counts, product, log_ratio, walk.steps + 1, walk.log_luck)


def _tossed(walk: _Walk, end: Array, wins: Bool[Array, ""]) -> _Walk:
    """After one coin has decided for all the paths that are short of the end."""
    is_late = walk.t < end
    log_luck = walk.log_luck + jnp.where(is_late, jnp.where(wins, np.log(2), -np.inf), 0.0)
    return walk._replace(t=jnp.where(is_late & ~wins, end, walk.t), log_luck=log_luck)


def guided(
    process: JumpProcess, tilts: Tilts, paths: Paths, chances: Stream, most_steps: float
) -> tuple[Paths, ByLane]:
    """The paths after all the stages, and their log weights. `most_steps` is for each stage."""
    lane, stream, _ = paths.memory
    lanes = len(paths.status)
    is_blind = jnp.arange(lanes) % _BLIND_EVERY == jnp.floor(
        uniform(chances.word(0)) * _BLIND_EVERY
    )
    horizon = jnp.sum(tilts.duration)
    first_rate = sum(process.propensities(process.kinetics.t0, process.start))
    believed = _BELIEVED_EVENTS + _BELIEVED_GROWTH * first_rate * tilts.duration
    tilts = tilts._replace(events=jnp.fmin(tilts.events, believed))

    def cross(carry: tuple[_Walk, Array], tilts: Tilts) -> tuple[tuple[_Walk, Array], None]:
        walk, status = carry
        step = Step(process, stream, tilts.duration, horizon)
        began = walk.steps

        def is_moving(walk: _Walk, until: Array | float) -> Array:
            return jnp.any(walk.t < tilts.duration) & (walk.steps < until)

        def block(carry: tuple[_Walk, Array]) -> tuple[_Walk, Array]:
            walk, allowed = carry
            until = walk.steps + _BLOCK
            walk = jax.lax.while_loop(
                lambda walk: is_moving(walk, until),
                lambda walk: _step(step, tilts, is_blind, walk),
                walk,
            )
            log_ratio = walk.log_ratio + jnp.log(walk.product)
            walk = walk._replace(product=jnp.ones(lanes), log_ratio=log_ratio)
            is_suspect = walk.steps - began > allowed
            wins = uniform(chances.word(walk.steps)) < 0.5
            walk = _tossed(walk, jnp.where(is_suspect, tilts.duration, 0.0), wins)
            return walk, jnp.where(is_suspect, 2 * allowed, allowed)

        is_alive = (status == Status.OK) & (walk.log_luck > -np.inf)
        walk, _ = jax.lax.while_loop(
            lambda carry: is_moving(carry[0], began + most_steps),
            block,
            (
                walk._replace(t=jnp.where(is_alive, 0.0, tilts.duration)),
                _SUSPECT_FLOOR + _SUSPECT_FACTOR * tilts.events,
            ),
        )
        status = first_fault(
            (status != Status.OK, status),
            (jnp.isnan(walk.t), Status.BAD_PROPENSITY),
            (jnp.stack(walk.counts).max(axis=0) > MAX_COUNT, Status.COUNT_LIMIT),
            (walk.t < tilts.duration, Status.EVENT_LIMIT),
        )
        return (walk, status), None

    zeros = jnp.zeros(lanes)
    first = _Walk(zeros, lane.counts, zeros + 1, zeros, lane.steps[0], zeros)
    (walk, status), _ = jax.lax.scan(cross, (first, jnp.asarray(paths.status)), tilts)
    lane = lane._replace(counts=walk.counts, steps=jnp.full(lanes, walk.steps))
    moved = paths._replace(
        ys=jnp.stack(walk.counts, axis=-1)[:, None],
        status=status,
        memory=paths.memory._replace(lane=lane),
    )
    blind = 1 / _BLIND_EVERY
    return moved, walk.log_luck - jnp.logaddexp(np.log(blind), np.log1p(-blind) + walk.log_ratio)
