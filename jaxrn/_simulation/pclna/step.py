"""One phase correction and one tabulated transition.

A state is a list with one value for each species. Under `vmap` each becomes an array of paths, so
the sparse kinetics run on whole vectors, and only the dense transitions go path by path.
"""

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import Numeric, rows
from ..._equations.lna import feasible
from ..._kinetics.kinetics import Kinetics
from ..._network.conservation import reduction
from ..fusion import once
from ..randomness import Stream, normal
from .tables import LEVELS, Tables

_FEW_SPECIES = 4  # up to which a product is faster written out
State = list[Float[Array, ""]]


class Moved(NamedTuple):
    x: State
    far: Bool[Array, ""]
    clipped: Bool[Array, ""]


def _plus(a: Iterable[Numeric], b: Iterable[Numeric], weight: Numeric = 1.0) -> State:
    return [first + weight * second for first, second in zip(a, b, strict=True)]


def _any(conditions: Iterable[Array]) -> Bool[Array, ""]:
    return functools.reduce(jnp.logical_or, conditions)


def _times(matrix: Float[Array, "free free"], vector: State | Array) -> State:
    if len(matrix) > _FEW_SPECIES:
        return list(matrix @ jnp.asarray(vector))
    return [functools.reduce(operator.add, map(operator.mul, row, vector)) for row in matrix]


def _normals(stream: Stream, count: Array, rank: int, size: Array) -> State | Array:
    """With a variance of 1 / size, in the form that `_times` is fastest on."""
    if rank > _FEW_SPECIES:
        return stream.normals(count, rank) * jax.lax.rsqrt(size)
    words = (stream.word(count * rank + i) for i in range(rank))
    return once([normal(word, once) * jax.lax.rsqrt(size) for word in words])


def _non_negative(laws: np.ndarray, x: State, anchor: State) -> State:
    """Species in a conserved total are drawn back together towards `anchor`, so that it holds."""
    bound = np.flatnonzero(np.any(laws, axis=0))
    share = jnp.ones(())
    for i in bound:
        room = feasible(anchor[i])
        share = jnp.minimum(
            share, jnp.where(x[i] < 0, room, 1) / jnp.where(x[i] < 0, room - x[i], 1)
        )
    return [
        feasible(jnp.where(share < 1, to + share * (at - to), at) if i in bound else at)
        for i, (at, to) in enumerate(zip(x, anchor, strict=True))
    ]


def advance(
    kinetics: Kinetics,
    tables: Tables,
    size: Float[Array, ""],
    x: State,
    stream: Stream,
    count: Int[Array, ""],
    level: int | Int[Array, ""],
    share: float | Float[Array, ""],
    corrected: bool,
) -> Moved:
    """A whole step; or `share` of one, for what is left of an interval. It is the path's `count`th.

    The published step drops the residual r = F(X) − F(x) − J(x)(X − x). If `corrected`, half a
    step of it is added before the transition, and the response to it after.
    """
    free, link, laws = reduction(kinetics.written)
    point = tables.locator.locate(x).astype(np.uint32)
    place = once(point + jnp.asarray(level * len(tables.points), np.uint32))

    def tabulated(table: Float[Array, "level point ..."]) -> Array:
        return rows(jnp.reshape(table, (-1, *table.shape[2:])), place)

    start = list(rows(tables.points, point))
    end = list(tabulated(tables.ends))

    def in_full(reduced: Sequence[Array]) -> State:
        terms = ([c * value for c, value in zip(row, reduced, strict=True) if c] for row in link)
        return [sum(own[1:], own[0]) if own else jnp.zeros(()) for own in terms]

    def residual(at: State, deviation: State) -> State:
        offset = in_full(deviation)
        rates, slopes = jax.jvp(lambda x: kinetics.rate_terms(0.0, x), (at,), (offset,))
        moved = kinetics.rate_terms(0.0, list(map(feasible, _plus(at, offset))))
        change = kinetics.net_change(_plus(_plus(moved, rates, -1), slopes, -1))
        return [change[i] for i in free]

    offset = _plus(x, start, -1)
    deviation = [offset[i] for i in free]
    if corrected:
        half_step = tables.step * (level + 1) / (2 * LEVELS)
        deviation = once(_plus(deviation, residual(start, deviation), half_step))
    deviation = once(_times(tabulated(tables.propagators), deviation))
    noise = once(_times(tabulated(tables.factors), _normals(stream, count, len(free), size)))
    if corrected:
        force = once(residual(end, _plus(deviation, noise)))
        deviation = _plus(deviation, _times(tabulated(tables.responses), force))

    # Over a share s of the step, the drift scales as s, the noise as √s, and the path's bulge
    # from its chord as 4 s (1 − s).
    spread = in_full(_plus((share * value for value in deviation), noise, jnp.sqrt(share)))
    after = _plus(_plus(x, _plus(end, x, -1), share), spread)
    after = once(_plus(after, rows(tables.bulges, point), 4 * share * (1 - share)))
    return Moved(
        x=_non_negative(laws, after, end),
        far=_any(abs(gap) > limit for gap, limit in zip(offset, tables.scale, strict=True)),
        clipped=_any(value * size < -0.5 for value in after),  # would round to a negative count
    )
