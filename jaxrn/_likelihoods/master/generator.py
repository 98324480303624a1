"""The master equation's matrix within a box, as one diagonal for each offset."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._arrays import Numeric
from ..._kinetics.counts import JumpProcess
from .box import Box
from .law import Law, are_possible, coordinates, counts_of

Rates = Float[Array, " state"]


class Generator(NamedTuple):
    within: dict[int, Rates]  # by offset, the rate of moving from each state to one in the box
    reactions: Float[Array, "reaction state"]  # each one's whole rate
    walls: Float[Array, "reaction axis state"]  # the part of it that leaves along each axis
    faults: Rates  # how far propensities are below zero; one if they are no number

    @property
    def total(self) -> Rates:
        return sum(self.reactions[1:], self.reactions[0])


class Fence(NamedTuple):
    """A count that will be seen exactly, of a species that moves one way (Ho et al., 2018).

    No path comes back from beyond it, so states there need not move, and the box can end there.
    """

    species: int
    direction: int
    seen: Float[Array, ""]  # NaN if it is not seen


def generator(
    box: Box, process: JumpProcess, t: Numeric, law: Law, fence: Fence | None = None
) -> Generator:
    counts = counts_of(box, law)
    possible = are_possible(box, counts)
    if fence is not None:
        possible &= ~(fence.direction * (counts[fence.species] - fence.seen) > 0)
    places = coordinates(box.shape)
    propensities = process.propensities(t, counts)
    within: dict[int, Rates] = {}
    reactions = []
    walls = []
    faults = jnp.zeros(box.states)
    for j, steps in zip(box.reactions, box.steps, strict=True):
        raw = jnp.where(possible, propensities[j], 0.0)
        faults += jnp.where(jnp.isfinite(raw), jnp.maximum(-raw, 0.0), 1.0)
        rate = jnp.where((raw >= 0) & (raw < np.inf) & steps.any(), raw, 0.0)
        reactions.append(rate)
        leaving = []
        for place, step, width in zip(places, steps, box.shape, strict=True):
            leaves = (place + step < 0) | (place + step >= width) if step else False
            leaving.append(jnp.where(leaves, rate, 0.0))
            rate = jnp.where(leaves, 0.0, rate)
        walls.append(jnp.stack(leaving))
        if steps.any() and np.all(np.abs(steps) < box.shape):
            offset = int(steps @ box.strides)
            within[offset] = within[offset] + rate if offset in within else rate
    return Generator(within, jnp.stack(reactions), jnp.stack(walls), faults)


def shifted(values: Float[Array, " state"], offset: int) -> Float[Array, " state"]:
    """Entry i holds entry i − offset, or zero."""
    kept = values[: len(values) - offset] if offset > 0 else values[-offset:]
    return jnp.pad(kept, (max(offset, 0), max(-offset, 0)))
