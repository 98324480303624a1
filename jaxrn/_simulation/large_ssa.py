"""The direct method for large networks, with the counts and the propensities in vectors.

Code unrolled for each reaction is fastest up to about a hundred. Past that it outgrows the
processor and compiles slowly. Here each lane runs alone, and finds its reaction in a grid. Under
plain mass action, an event renews only the propensities that read a count which it changed.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt64

from .._arrays import rows
from .._kinetics.counts import JumpProcess
from .._kinetics.entries import Entries
from .._kinetics.propensities import laws_of, propensity_table
from .._kinetics.sparsity import sparse_changes
from .._network.structure import Structure
from .jumps import Lane, Step, after_events
from .lone_path import Ahead, entry, events_until, next_time
from .randomness import exponential, index_of, uniform

_MOST_UNROLLED = 128


def is_large(structure: Structure) -> bool:
    if structure.events or structure.depends_on_time:
        return structure.is_large
    return len(structure.channels) > _MOST_UNROLLED


def _pick(weights: Float[Array, " option"], word: Array) -> tuple[Int[Array, ""], Array]:
    """An index drawn in proportion to the weights, and their total."""
    *before, total = itertools.accumulate(weights)
    return index_of(uniform(word) * total, before, np.uint32), total


def _width(reactions: int) -> int:
    """Rows of whole vectors, about ⅔ √reactions wide: picking a column, then a row, is O(√n)."""
    return 8 * math.ceil(math.sqrt(reactions) / 12)


def _padded(propensities: Float[Array, " reaction"]) -> Float[Array, " cell"]:
    return jnp.pad(propensities, (0, -len(propensities) % _width(len(propensities))))


def _choose_in_grid(
    cells: Float[Array, " cell"], reactions: int, first: Array, second: Array
) -> tuple[Int[Array, ""], Float[Array, ""]]:
    width = _width(reactions)
    grid = cells.reshape(-1, width)
    column, total = _pick(grid.sum(axis=0), first)
    row, _ = _pick(rows(grid.T, column), second)
    return jnp.minimum(row * width + column, reactions - 1), total


def choose(
    propensities: Float[Array, " reaction"], first: UInt64[Array, ""], second: UInt64[Array, ""]
) -> tuple[Int[Array, ""], Float[Array, ""]]:
    """A reaction drawn in proportion to its propensity, and their total."""
    return _choose_in_grid(_padded(propensities), len(propensities), first, second)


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
    when = next_time(lane.t, total, exponential(words[2]))
    fires = when <= step.target
    counts = fired(step.process, lane.counts, reaction, fires)
    return Lane(jnp.where(fires, when, lane.t), when, counts, lane.steps + fires)


class _Dependents(NamedTuple):
    """Two tables of lists, each as where its lists begin and what they hold."""

    first_change: Int[np.ndarray, " reaction+2"]  # one more reaction, which changes nothing
    changed: Int[np.ndarray, " change"]
    first_reader: Int[np.ndarray, " species+1"]
    readers: Int[np.ndarray, " reader"]  # the reactions that have a species as a reactant


@functools.lru_cache(maxsize=64)
def _dependents(structure: Structure) -> _Dependents:
    changes = sparse_changes(structure).matrix
    readers: list[set[int]] = [set() for _ in structure.species]
    for j, channel in enumerate(structure.channels):
        for name, _ in channel.reactants:
            readers[structure.index[name]].add(j)
    tables = (
        np.searchsorted(changes.columns, np.arange(len(structure.channels) + 2)),
        np.append(changes.rows, 0),
        np.cumsum([0, *map(len, readers)]),
        [*itertools.chain.from_iterable(map(sorted, readers)), 0],
    )
    return _Dependents(*(np.asarray(table, np.uint32) for table in tables))


def is_elementary(structure: Structure) -> bool:
    """Whether all is mass action with constant rates, so that only reactants set a propensity."""
    mass_action = all(channel.mass_action for channel in structure.channels)
    return mass_action and bool(propensity_table(structure).is_constant.all())


def _put(array: Array, index: Array, value: Array) -> Array:
    """Not `.at[].set`, whose scatter would keep the loop from being one kernel."""
    return jax.lax.dynamic_update_index_in_dim(array, value, index, axis=0)


def sparse_events(step: Step, lane: Lane, most: Array) -> Lane:
    """Direct steps of an elementary network, which compute only the propensities that change.

    Each is computed afresh from the counts, and so are the sums, so no rounding builds up.
    """
    kinetics = step.process.kinetics
    reactions = len(kinetics.written.channels)
    table, dependents = propensity_table(kinetics.written), _dependents(kinetics.written)
    laws = kinetics.vector(laws_of(kinetics.structure), lane.t, lane.counts)
    constants = table.per_combination(laws, step.process.size)
    amounts = jnp.append(jnp.round(Entries.of(kinetics).amounts), 0.0)
    # A reaction with fewer factors than the most reads a last count, which is always one.
    species = len(lane.counts)
    factors = [
        (np.where(is_used, picks.columns, species).astype(np.uint32), fewer)
        for picks, fewer, is_used in table.factors
    ]

    def propensity(j: Array, counts: Array) -> Array:
        product = entry(constants, j)
        for reactants, fewer in factors:
            count = entry(counts, entry(reactants, j))
            product = product * (count - entry(fewer, j) if fewer.any() else count)
        return product

    def change(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        counts, propensities = carry
        i = entry(dependents.changed, k)
        counts = _put(counts, i, entry(counts, i) + entry(amounts, k))

        def refresh(reader: Array, propensities: Array) -> Array:
            j = entry(dependents.readers, reader)
            return _put(propensities, j, propensity(j, counts))

        first, end = (entry(dependents.first_reader, at) for at in (i, i + 1))
        return counts, jax.lax.fori_loop(first, end, refresh, propensities)

    def fire(ahead: Ahead, t: Array, steps: Array) -> tuple[Ahead, Array]:
        reaction, propensities = ahead.pending
        first, end = (entry(dependents.first_change, j) for j in (reaction, reaction + 1))
        counts, propensities = jax.lax.fori_loop(first, end, change, (ahead.counts, propensities))
        words = [step.stream.word(3 * steps + k) for k in range(3)]
        reaction, total = _choose_in_grid(propensities, reactions, words[0], words[1])
        pending = reaction, propensities
        return Ahead(counts, pending), next_time(t, total, exponential(words[2]))

    idle = np.uint32(reactions), _padded(step.propensities(lane.t, lane.counts))
    lane = lane._replace(counts=jnp.append(lane.counts, 1.0))
    lane = events_until(fire, idle, lane, step.target, most)
    return lane._replace(counts=lane.counts[:-1])


def repeated(move: Callable[[Step, Lane], Lane], step: Step, lane: Lane, most: Array) -> Lane:
    """One lane after `most` moves, or fewer if it reaches its target."""

    def goes_on(carry: tuple[Array, Lane]) -> Array:
        taken, lane = carry
        return (taken < most) & ((taken == 0) | (lane.holds_until <= step.target))

    def advance(carry: tuple[Array, Lane]) -> tuple[Array, Lane]:
        taken, lane = carry
        return taken + 1, after_events(step.process, move(step, lane)._replace(watch=lane.watch))

    return jax.lax.while_loop(goes_on, advance, (jnp.zeros((), int), lane))[1]
