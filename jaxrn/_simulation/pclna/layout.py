"""Places reference points wherever paths go, by short pilot runs of the method itself."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._analysis.roots import reduced_jacobian
from ..._kinetics.kinetics import Kinetics
from ..._network.conservation import reduction
from ..randomness import Stream, streams
from .locators import grow_tree
from .step import advance
from .tables import LEVELS, Tables, tabulate

_DEPTH = 10
_PILOTS, _PILOT_RECORDS = 512, 64
_PILOT_NOISE = 1.5  # more variance than real paths have, so that the references reach further
_STEP_SHARE = 0.4


@jax.jit
def automatic_step(
    kinetics: Kinetics, references: Float[Array, "sample species"]
) -> Float[Array, ""]:
    """A share of the time in which the flow turns, spreads, or at its slowest decays.

    Fast decay does not count, since the tabulated transition handles it exactly.
    """
    values = jnp.linalg.eigvals(
        jnp.nan_to_num(jax.vmap(reduced_jacobian, (None, 0))(kinetics, references))
    )
    turning = jnp.where(jnp.abs(values.imag) > 0.5 * -values.real, jnp.abs(values), 0.0)
    slowest = jnp.min(
        jnp.where(jnp.abs(values) > 1e-10 * jnp.abs(values).max(), jnp.abs(values), np.inf), axis=1
    )
    rates = jnp.maximum(turning.max(axis=1), jnp.where(slowest < np.inf, slowest, 0.0))
    return _STEP_SHARE / jnp.quantile(rates, 0.9)


def far_scale(cloud: Float[Any, "sample species"], size: Array) -> Float[Array, " species"]:
    typical = jnp.mean(cloud, axis=0) + 1 / size
    return typical + 4 * jnp.sqrt(typical / size)


def _pilot(
    kinetics: Kinetics,
    tables: Tables,
    size: Array,
    seeds: Float[Array, "pilot species"],
    stride: Array,
) -> Float[Array, "sample species"]:
    rank = len(reduction(kinetics.written).free)

    def taken(k: Array) -> Array:
        """Steps before record k: every step at first, since a transient passes only once."""
        return k + (stride - 1) * k**3 // _PILOT_RECORDS**2

    def path(seed: Array, stream: Stream) -> Array:
        def step(count: Array, x: Array) -> Array:
            normals, smaller = stream.normals(count, rank), size / _PILOT_NOISE
            moved = advance(kinetics, tables, smaller, list(x), normals, LEVELS - 1, 1.0, True)
            after = jnp.stack(moved.x)
            # A pilot that has died out, or has taken a wild step, starts again.
            sound = jnp.all(jnp.abs(after - x) < 2 * (x + tables.scale)) & (
                jnp.max(after) * size > 1
            )
            return jnp.where(sound, after, seed)

        def record(x: Array, k: Array) -> tuple[Array, Array]:
            return (jax.lax.fori_loop(taken(k), taken(k + 1), step, x),) * 2

        return jax.lax.scan(record, seed, jnp.arange(_PILOT_RECORDS))[1]

    lanes = streams(np.zeros(2, np.uint32), jnp.arange(_PILOTS))
    return jax.vmap(path)(seeds, lanes).reshape(-1, seeds.shape[1])


@jax.jit
def covering_tables(
    kinetics: Kinetics,
    size: Array,
    references: Float[Array, "sample species"],
    step: Array,
    horizon: Array,
) -> Tables:
    """Tables over the reference paths, whose first sample is the start, and over noisy paths.

    The points are chosen with the parameters held fixed. Only the transitions are differentiable.
    """
    fixed, size, references, step, horizon = jax.lax.stop_gradient(
        (kinetics, size, references, step, horizon)
    )
    picks = np.linspace(0, len(references) - 1, _PILOTS).astype(int) * (np.arange(_PILOTS) % 2)
    stride = jnp.clip(jnp.ceil(horizon / step / _PILOT_RECORDS), 1, 50).astype(int)

    def build(noisy: Array) -> Tables:
        cloud = jnp.concatenate([references, noisy])
        tree, points = grow_tree(cloud, 1e-3 * jnp.mean(cloud, axis=0) + 5 / size, _DEPTH)
        return Tables(tree, step, far_scale(cloud, size), points, *tabulate(fixed, points, step))

    def refine(_: Array, carry: tuple[Array, Tables]) -> tuple[Array, Tables]:
        tables = build(carry[0])
        return _pilot(fixed, tables, size, references[picks], stride), tables

    calm = references[np.linspace(0, len(references) - 1, _PILOTS * _PILOT_RECORDS).astype(int)]
    rank, points = (
        len(reduction(kinetics.written).free),
        jnp.zeros((2**_DEPTH, references.shape[1])),
    )
    square = jnp.zeros((LEVELS, len(points), rank, rank))
    tree = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: grow_tree(calm, calm[0], _DEPTH)[0]))
    blank = Tables(
        tree,
        step,
        calm[0],
        points,
        jnp.zeros((LEVELS, *points.shape)),
        points,
        square,
        square,
        square,
    )
    return jax.lax.fori_loop(0, 3, refine, (calm, blank))[1]
