"""One draw of the No-U-Turn sampler, with a single place at which it takes a gradient.

It is Betancourt's (2017) multinomial form of Hoffman and Gelman's (2014) sampler. A trajectory
doubles, forwards or backwards, until any block that the doublings made has turned on itself. Unlike
a library's, its loop can also just measure a given point, so that a fit compiles one gradient.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import Numeric
from .._simulation.randomness import Stream, uniform
from .._solve.stepping import select

MAX_TREE_DEPTH = 10
_DIVERGENCE = 1000.0  # the error in energy at which a trajectory is given up
_BLOCKS = 2 ** np.arange(MAX_TREE_DEPTH + 1)  # their lengths, at each level

Vector = Float[Array, " fitted"]
# The position, the potential's gradient, the potential, and whatever else was measured there.
Reading = Float[Array, " entry"]


class Whitening(NamedTuple):
    """A square root of the inverse mass matrix: dense for shared values, and then diagonal."""

    factor: Float[Numeric, "shared shared"]
    widths: Float[Numeric, " residual"]

    def velocity(self, momentum: Vector) -> Vector:
        shared, residuals = jnp.split(momentum, [len(self.factor)])
        return jnp.concatenate([jnp.sum(self.factor * shared, axis=1), self.widths * residuals])

    def slope(self, gradient: Vector) -> Vector:
        shared, residuals = jnp.split(gradient, [len(self.factor)])
        return jnp.concatenate([jnp.sum(self.factor.T * shared, axis=1), self.widths * residuals])


class Statistics(NamedTuple):
    """Named as in ArviZ."""

    diverging: Bool[Numeric, "*draw"]
    energy: Float[Numeric, "*draw"]
    n_steps: Int[Numeric, "*draw"]
    acceptance_rate: Float[Numeric, "*draw"]
    step_size: Float[Numeric, "*draw"]


# An end of a trajectory: its position, its momentum outwards, and its whitened gradient.
_End = Float[Array, "3 fitted"]
# For each level's open block: its first momentum, the one before that, and the sum of all before.
_Openings = Float[Array, "3 level fitted"]


class _Tree(NamedTuple):
    """Ordered towards the end that grows. A choice is a reading, and then its energy."""

    growing: _End
    resting: _End
    openings: _Openings
    momenta: Vector  # their sum
    chosen: Float[Array, " entry+1"]  # among the whole doublings
    candidate: Float[Array, " entry+1"]  # in the doubling under way
    weight: Float[Array, ""]
    new_weight: Float[Array, ""]
    acceptances: Float[Array, ""]
    steps: Int[Array, ""]
    chances: Float[Array, " 3"]  # uniform draws, for the next step
    has_diverged: Bool[Array, ""]
    is_done: Bool[Array, ""]


def _is_power_of_two(count: Int[Array, ""]) -> Bool[Array, ""]:
    return count & (count - 1) == 0


def _have_turned(openings: _Openings, momenta: Vector, last: Vector) -> Bool[Array, " level-1"]:
    """For each level's block, if it ends here.

    As in Stan, each half is also tried with its nearest point of the other. A whitened posterior
    has one period, and a block of about that length would otherwise seem not to have turned.
    """
    first, _, before = openings[:, 1:]
    right_first, left_last, before_right = openings[:, :-1]

    def onwards(total: Array, one: Array, other: Array) -> Array:
        span = total - (one + other) / 2
        return jnp.stack([span * one, span * other])

    last = jnp.broadcast_to(last, first.shape)
    products = [
        onwards(momenta - before, first, last),
        onwards(before_right - before + right_first, first, right_first),
        onwards(momenta - before_right + left_last, left_last, last),
    ]
    return jnp.any(jnp.sum(jnp.concatenate(products), axis=-1) <= 0, axis=0)


def transition(
    measure: Callable[[Vector], Reading],
    start: Reading,
    momentum: Vector,
    whitening: Whitening,
    step_size: Float[Array, ""],
    stream: Stream,
    only_measures: Bool[Array, ""],
) -> tuple[Reading, Statistics]:
    """The next draw. Or, if it `only_measures`, the reading at the point given as `momentum`."""
    size = len(momentum)
    first_energy = start[2 * size] + jnp.sum(momentum**2) / 2

    def chances_after(steps: Array | int) -> Float[Array, " 3"]:
        return uniform(stream.word(3 * steps + np.arange(1, 4)))

    def grown(tree: _Tree) -> _Tree:
        index = tree.steps + 1  # of the new point, where the start's is 0
        for_side, for_candidate, for_choice = tree.chances
        opens = _is_power_of_two(index)
        closes = _is_power_of_two(index + 1)
        reverses = opens & (for_side < 0.5)
        growing, resting, momenta = select(
            reverses,
            (tree.resting, tree.growing, -tree.momenta),
            (tree.growing, tree.resting, tree.momenta),
        )

        z, previous, slope = growing
        halfway = previous - step_size / 2 * slope
        z = z + step_size * whitening.velocity(halfway)
        # Without the barrier, XLA repeats the end of the model's code in each of its uses.
        reading = jax.lax.optimization_barrier(measure(jnp.where(only_measures, momentum, z)))
        slope = whitening.slope(reading[size : 2 * size])
        latest = halfway - step_size / 2 * slope
        energy = reading[2 * size] + jnp.sum(latest**2) / 2
        latest, energy = jax.lax.optimization_barrier((latest, energy))
        has_diverged = ~(energy - first_energy < _DIVERGENCE)
        weight = jnp.where(has_diverged, -jnp.inf, first_energy - energy)

        zero = jnp.zeros(size)
        opened = jnp.stack([latest, previous, momenta])[:, None]
        at_far_end = jnp.stack([-resting[1], zero, zero])[:, None]
        is_within = (index >= _BLOCKS)[:, None]  # the doubling, and not around it
        openings = jnp.where((index & (_BLOCKS - 1) == 0)[:, None], opened, tree.openings)
        openings = jnp.where(is_within, openings, at_far_end)
        momenta = momenta + latest
        turns = _have_turned(openings, momenta, latest) & ((index + 1) & (_BLOCKS[1:] - 1) == 0)
        # A fault within the doubling discards it. A turn of the whole trajectory only ends it.
        is_spoilt = has_diverged | jnp.any(turns & is_within[1:, 0])

        new_weight = jnp.logaddexp(jnp.where(opens, -jnp.inf, tree.new_weight), weight)
        is_candidate = only_measures | (for_candidate < jnp.exp(weight - new_weight))
        candidate = jnp.where(is_candidate, jnp.append(reading, energy), tree.candidate)
        is_chosen = closes & ~is_spoilt & (for_choice < jnp.exp(new_weight - tree.weight))
        return _Tree(
            growing=jnp.stack([z, latest, slope]),
            resting=resting,
            openings=openings,
            momenta=momenta,
            chosen=jnp.where(only_measures | is_chosen, candidate, tree.chosen),
            candidate=candidate,
            weight=jnp.where(closes, jnp.logaddexp(tree.weight, new_weight), tree.weight),
            new_weight=new_weight,
            acceptances=tree.acceptances + jnp.exp(jnp.minimum(weight, 0.0)),
            steps=index,
            chances=chances_after(index),
            has_diverged=has_diverged,
            is_done=only_measures | has_diverged | jnp.any(turns) | (index + 1 == _BLOCKS[-1]),
        )

    slope = whitening.slope(start[size : 2 * size])
    stay = jnp.append(start, first_energy)
    seedling = _Tree(
        growing=jnp.stack([start[:size], momentum, slope]),
        resting=jnp.stack([start[:size], -momentum, slope]),
        openings=jnp.zeros((3, len(_BLOCKS), size)),
        momenta=momentum,
        chosen=stay,
        candidate=stay,
        weight=jnp.zeros(()),
        new_weight=jnp.zeros(()),
        acceptances=jnp.zeros(()),
        steps=jnp.zeros((), int),
        chances=chances_after(0),
        has_diverged=jnp.zeros((), bool),
        is_done=jnp.zeros((), bool),
    )
    tree = jax.lax.while_loop(lambda tree: ~tree.is_done, grown, seedling)
    acceptance = tree.acceptances / tree.steps
    statistics = Statistics(tree.has_diverged, tree.chosen[-1], tree.steps, acceptance, step_size)
    return tree.chosen[:-1], statistics
