"""`Law`: the probability of each state in a box, and where that box lies."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import Numeric
from .box import Box

_NEGLIGIBLE = 1e-14  # beside the likeliest state; the box is not placed to hold such states
_ROOM_BEHIND = 1 / 8  # the share of the spare width on the side to which no reaction moves

Counts = list[Float[Array, "*state"]]  # one for each species


class Law(NamedTuple):
    p: Float[Array, " state"]
    origin: Float[Array, " axis"]  # the lowest count along each axis
    base: Float[Array, " species"]  # the counts, less what follows the axes


def coordinates(shape: Sequence[int]) -> list[Int[Array, " state"]]:
    """Each state's place along each axis."""
    return [jax.lax.broadcasted_iota(jnp.int32, tuple(shape), k).ravel() for k in range(len(shape))]


def counts_at(box: Box, law: Law, places: Sequence[Numeric]) -> Counts:
    """Every species' count at these places along the axes. One that follows none is a scalar."""
    counts = []
    for base, link in zip(law.base, box.link, strict=True):
        count = base
        for k in np.flatnonzero(link).tolist():
            count = count + link[k] * (law.origin[k] + places[k])
        counts.append(count if np.array_equal(link, np.round(link)) else jnp.round(count))
    return counts


def counts_of(box: Box, law: Law) -> Counts:
    return counts_at(box, law, coordinates(box.shape))


def are_possible(box: Box, counts: Counts) -> Bool[Array, " state"]:
    """A corner of the box may ask more of a conserved total than there is."""
    possible = jnp.ones(box.states, bool)
    for count, link in zip(counts, box.link, strict=True):
        if link.any():
            possible &= count >= 0
    return possible


def marginal(box: Box, p: Float[Array, " state"], axes: Sequence[int]) -> Float[Array, "..."]:
    """Summed over the other axes, which are kept with a width of one."""
    others = tuple(k for k in range(len(box.axes)) if k not in axes)
    return jnp.sum(p.reshape(box.shape), axis=others, keepdims=True)


def _origin(
    box: Box, p: Float[Array, " any"], along: Sequence[Float[Array, " any"]]
) -> Float[Array, " axis"]:
    """Where the box best holds this probability, and what the reactions will make of it."""
    p = jax.lax.stop_gradient(p)
    matters = p > _NEGLIGIBLE * jnp.max(p)
    origins = []
    for axis, counts in zip(box.axes, along, strict=True):
        if axis.width > axis.cap:
            origins.append(jnp.zeros(()))
            continue
        low = jnp.min(jnp.where(matters, counts, np.inf))
        high = jnp.max(jnp.where(matters, counts, -np.inf))
        spare = axis.width - (high - low + 1)
        share_below = 1 / 2
        if min(axis.steps) >= 0:
            share_below = _ROOM_BEHIND
        elif max(axis.steps) <= 0:
            share_below = 1 - _ROOM_BEHIND
        mean = jnp.sum(jnp.where(matters, p * counts, 0.0)) / jnp.sum(p)
        cropped = jnp.clip(mean - axis.width / 2, low, low - spare)
        origin = jnp.round(jnp.where(spare >= 0, low - share_below * spare, cropped))
        origins.append(jnp.clip(jnp.nan_to_num(origin, posinf=0.0), 0, axis.cap + 1 - axis.width))
    return jnp.stack(origins)


def placed(
    box: Box, p: Float[Array, " any"], counts: Counts, base: Float[Array, " species"]
) -> tuple[Law, Float[Array, " axis"]]:
    """The law that has `p` at these counts, and what does not fit along each axis."""
    along = [jax.lax.stop_gradient(jnp.broadcast_to(counts[a.species], p.shape)) for a in box.axes]
    origin = _origin(box, p, along)
    fits = jnp.ones(p.shape, bool)
    index = jnp.zeros(p.shape)
    lost = []
    for k, axis in enumerate(box.axes):
        place = along[k] - origin[k]
        is_inside = (place >= 0) & (place < axis.width)
        lost.append(jnp.sum(jnp.where(fits & ~is_inside, p, 0.0)))
        fits &= is_inside
        index += box.strides[k] * place
    index = jnp.where(fits, index, box.states).astype(jnp.int32)
    moved = jnp.zeros(box.states).at[index].add(p, mode="drop")
    return Law(moved, origin, base), jax.lax.stop_gradient(jnp.stack(lost))


def certain(box: Box, counts: Float[Array, " species"]) -> tuple[Law, Float[Array, " axis"]]:
    """The law of one state, as `placed` gives it."""
    on_axes = counts[np.array([axis.species for axis in box.axes])]
    base = counts - jnp.sum(box.link * on_axes, axis=1)
    return placed(box, jnp.ones(1), list(counts), base)
