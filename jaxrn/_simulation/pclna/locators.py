"""The phase-correcting map: from a state to the reference point that it should be linearised at."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._arrays import Tensor, matmul, rows
from ..fusion import once

_NO_CUT = np.finfo(float).max  # unlike infinity, still a number when its last bits change


class Nearest(NamedTuple):
    """The published map: the nearest point in projected coordinates, by a search of them all."""

    projection: Float[Tensor, "centre species"]
    coordinates: Float[Array, "centre point"]

    def locate(self, x: Sequence[Float[Array, ""]]) -> Int[Array, ""]:
        here = matmul(self.projection, jnp.stack(x))
        return jnp.argmin(
            sum((row - at) ** 2 for row, at in zip(self.coordinates, here, strict=True))
        )


class Tree(NamedTuple):
    """A k-d tree stored as a heap.

    It finds a near point in all coordinates, in a few comparisons.
    """

    axes: Int[Array, " node"]
    cuts: Float[Array, " node"]

    def locate(self, x: Sequence[Float[Array, ""]]) -> Int[Array, ""]:
        # A look-up costs more than all the rest, so a cut carries its axis in its last bits.
        axis_bits = np.uint64(2 ** (len(x) - 1).bit_length() - 1)
        cuts = jax.lax.bitcast_convert_type(jnp.minimum(self.cuts, _NO_CUT), np.uint64)
        nodes = cuts & ~axis_bits | self.axes.astype(np.uint64)
        first, *others = x

        def descend(_: Array, node: Array) -> Array:
            word = once(rows(nodes, node))
            amount = first
            for axis, other in enumerate(others, start=1):
                amount = jnp.where(word & axis_bits == axis, other, amount)
            return 2 * node + (amount > jax.lax.bitcast_convert_type(word, np.float64))

        leaves = len(self.cuts)
        root = jnp.ones((), np.uint64)
        return jax.lax.fori_loop(0, leaves.bit_length() - 1, descend, root) - leaves


def grow_tree(
    cloud: Float[Array, "sample species"], floor: Float[Array, " species"], depth: int
) -> tuple[Tree, Float[Array, "point species"]]:
    """A tree with 2^depth leaves over the cloud, and the centre of each leaf.

    Cells are measured in log(amount + floor), since rates and noise change in proportion. Cuts fall
    between a cell's mean and its middle, so rarely visited places get points too.
    """
    nodes = 2 ** (depth + 1)
    logs = jnp.log(jnp.maximum(cloud, 0) + floor)

    def split(level: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        node, axes, cuts, centres = carry
        sizes = jax.ops.segment_sum(jnp.ones(len(cloud)), node, nodes)[:, None]
        low = jax.ops.segment_min(logs, node, nodes)
        high = jax.ops.segment_max(logs, node, nodes)
        mean = jax.ops.segment_sum(cloud, node, nodes) / sizes
        index = jnp.arange(nodes)
        here = (index >> level) == 1
        # An empty cell takes its parent's centre.
        centres = jnp.where(here[:, None], jnp.where(sizes > 0, mean, centres[index // 2]), centres)
        axis = jnp.argmax(high - low, axis=1).astype(jnp.int32)
        middle = (jax.ops.segment_sum(logs, node, nodes) / sizes + (low + high) / 2) / 2
        cut = jnp.where(sizes > 0, jnp.exp(middle) - floor, jnp.inf)[index, axis]
        axes = jnp.where(here, axis, axes)
        cuts = jnp.where(here, cut, cuts)
        is_above = cloud[jnp.arange(len(cloud)), axes[node]] > cuts[node]
        return 2 * node + is_above, axes, cuts, centres

    first = (
        jnp.ones(len(cloud), int),
        jnp.zeros(nodes, jnp.int32),
        jnp.zeros(nodes),
        jnp.zeros((nodes, len(floor))),
    )
    _, axes, cuts, centres = jax.lax.fori_loop(0, depth + 1, split, first)
    return Tree(axes[: nodes // 2], cuts[: nodes // 2]), centres[nodes // 2 :]
