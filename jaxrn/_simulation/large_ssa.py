"""The direct method for large networks, with the reactions held in tables.

Code unrolled for each reaction is fastest up to about a hundred. Past that it outgrows the
processor and compiles slowly. Here each lane runs alone, and finds its reaction in a grid.
"""

import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import map_batch, namespace, rows, stack
from .._kinetics.counts import JumpProcess
from .._network.structure import Structure
from .jumps import Lane, Step
from .kernel import Job, lanes_of
from .randomness import Stream, exponential, index_of, uniform

_MOST_UNROLLED = 128


def is_large(structure: Structure) -> bool:
    return len(structure.channels) > _MOST_UNROLLED and not (
        structure.events or structure.depends_on_time
    )


def _pick(weights: Float[Array, " option"], word: Array) -> tuple[Int[Array, ""], Array]:
    """An index drawn in proportion to the weights, and their total."""
    *before, total = itertools.accumulate(weights)
    return index_of(uniform(word) * total, before).astype(jnp.int32), total


def _propensities(step: Step, slots: int) -> Callable[[Array], Float[Array, " slot"]]:
    """Each is a constant times factors read from the counts, a one, and any other propensities."""
    process = step.process
    structure = process.kinetics.structure
    constants = process.mass_action_constants()
    one = len(structure.species)  # where the one stands, after the counts
    others = [j for j in range(len(structure.channels)) if j not in constants]
    factors = [
        process.factors(channel) if j in constants else [(one + 1 + others.index(j), 0)]
        for j, channel in enumerate(structure.channels)
    ]
    # table[k, j] is (i, fewer): factor k of reaction j is values[i] − fewer.
    table = np.full((max(1, *map(len, factors)), slots, 2), (one, 0), np.int32)
    for j, own in enumerate(factors):
        table[: len(own), j] = np.reshape(own, (-1, 2))
    scale = jnp.asarray(stack([constants.get(j, float(j in others)) for j in range(slots)]))

    def propensities(counts: Float[Array, " species"]) -> Float[Array, " slot"]:
        general = step.propensities(0.0, list(counts)) if others else []
        values = jnp.append(counts, stack([1.0, *(general[j] for j in others)]))
        product = scale
        for index, fewer in table.transpose(0, 2, 1):
            product *= rows(values, index) - fewer if fewer.any() else rows(values, index)
        return product

    return propensities


def _run_lane(step: Step, lane: Lane, counts: Array, most: Array) -> tuple[Lane, Array]:
    changes = step.process.kinetics.stoichiometry().T
    changes = namespace(changes).round(changes).copy()
    # Rows of whole vectors, about ⅔ √reactions wide: picking a column, then a row, is O(√n).
    width = 8 * math.ceil(math.sqrt(len(changes)) / 12)
    propensities = _propensities(step, width * math.ceil(len(changes) / width))
    last = lane.steps + most

    def fire(carry: tuple[Lane, Array, Array]) -> tuple[Lane, Array, Array]:
        lane, counts, _ = carry
        words = [step.stream.word(3 * lane.steps + k) for k in range(3)]
        grid = propensities(counts).reshape(-1, width)
        column, total = _pick(grid.sum(axis=0), words[0])
        row, _ = _pick(rows(grid.T, column), words[1])
        when = jnp.where(total < np.inf, lane.t + exponential(words[2]) / abs(total), np.nan)
        fires = when <= step.target
        change = rows(changes, jnp.minimum(row * width + column, len(changes) - 1))
        moved = Lane(jnp.where(fires, when, lane.t), when, [], lane.steps + fires)
        return moved, counts + jnp.where(fires, change, 0.0), fires & (moved.steps < last)

    first = (lane, counts, jnp.asarray(True))  # the last says whether to go on
    lane, counts, _ = jax.lax.while_loop(lambda carry: carry[-1], fire, first)
    return lane, counts


def tabled_steps(
    job: Job, stream: Stream, target: Float[Array, " lane"], lane: Lane, most: Array
) -> Lane:
    def one(
        i: Array, stream: Stream, target: Array, lane: Lane, counts: Array
    ) -> tuple[Lane, Array]:
        net = lanes_of(job.net, i)
        step = Step(JumpProcess.of(net), stream, target, job.ts[-1] - net.t0)
        return _run_lane(step, lane, counts, most)

    packed = lane._replace(counts=[]), jnp.stack(lane.counts, axis=-1)
    lane, counts = map_batch(one, jnp.arange(len(job.ids)), stream, target, *packed)
    return lane._replace(counts=list(counts.T))
