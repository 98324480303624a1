"""The direct method for large networks, with the counts and the propensities in vectors.

Code unrolled for each reaction is fastest up to about a hundred. Past that it outgrows the
processor and compiles slowly. Here each lane runs alone, and finds its reaction in a grid.
"""

import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt64

from .._arrays import map_batch, rows
from .._kinetics.counts import JumpProcess
from .._kinetics.entries import Entries
from .._kinetics.sparsity import sparse_changes
from .._network.structure import Structure
from .jumps import Lane, Step, after_events
from .kernel import Job, lanes_of
from .randomness import Stream, exponential, index_of, uniform

_MOST_UNROLLED = 128


def is_large(structure: Structure) -> bool:
    if structure.events or structure.depends_on_time:
        return structure.is_large
    return len(structure.channels) > _MOST_UNROLLED


def _pick(weights: Float[Array, " option"], word: Array) -> tuple[Int[Array, ""], Array]:
    """An index drawn in proportion to the weights, and their total."""
    *before, total = itertools.accumulate(weights)
    return index_of(uniform(word) * total, before).astype(jnp.int32), total


def choose(
    propensities: Float[Array, " reaction"], first: UInt64[Array, ""], second: UInt64[Array, ""]
) -> tuple[Int[Array, ""], Float[Array, ""]]:
    """A reaction drawn in proportion to its propensity, and their total."""
    count = len(propensities)
    # Rows of whole vectors, about ⅔ √reactions wide: picking a column, then a row, is O(√n).
    width = 8 * math.ceil(math.sqrt(count) / 12)
    grid = jnp.pad(propensities, (0, -count % width)).reshape(-1, width)
    column, total = _pick(grid.sum(axis=0), first)
    row, _ = _pick(rows(grid.T, column), second)
    return jnp.minimum(row * width + column, count - 1), total


def fired(
    process: JumpProcess, counts: Float[Array, " species"], reaction: Array, fires: Bool[Array, ""]
) -> Float[Array, " species"]:
    changes = Entries.of(process.kinetics)
    changed = np.append(sparse_changes(process.kinetics.written).matrix.rows, -1)
    species = rows(changed[changes.layout.padded].T.astype(float), reaction)
    amounts = rows(changes.padded(jnp.round(changes.amounts), 0.0).T, reaction)
    places = jnp.arange(len(counts), dtype=float)
    for i, amount in zip(species, jnp.where(fires, amounts, 0.0), strict=True):
        counts = counts + jnp.where(places == i, amount, 0.0)
    return counts


def direct_step(step: Step, lane: Lane) -> Lane:
    words = [step.stream.word(3 * lane.steps + k) for k in range(3)]
    reaction, total = choose(step.propensities(lane.t, lane.counts), words[0], words[1])
    when = jnp.where(total < np.inf, lane.t + exponential(words[2]) / abs(total), np.nan)
    fires = when <= step.target
    counts = fired(step.process, lane.counts, reaction, fires)
    return Lane(jnp.where(fires, when, lane.t), when, counts, lane.steps + fires)


def lone_steps(
    move: Callable[[Step, Lane], Lane],
    job: Job,
    stream: Stream,
    target: Float[Array, " lane"],
    lane: Lane,
    most: Array,
) -> Lane:
    def one(i: Array, stream: Stream, target: Array, lane: Lane) -> Lane:
        net = lanes_of(job.net, i)
        step = Step(JumpProcess.of(net), stream, target, job.ts[-1] - net.t0)

        def goes_on(carry: tuple[Array, Lane]) -> Array:
            taken, lane = carry
            return (taken < most) & ((taken == 0) | (lane.holds_until <= target))

        def advance(carry: tuple[Array, Lane]) -> tuple[Array, Lane]:
            taken, lane = carry
            return taken + 1, after_events(
                step.process, move(step, lane)._replace(watch=lane.watch)
            )

        return jax.lax.while_loop(goes_on, advance, (jnp.zeros((), int), lane))[1]

    return map_batch(one, jnp.arange(len(job.ids)), stream, target, lane)
