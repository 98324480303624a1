"""Places reference points wherever paths go, by short pilot runs of the method itself."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._analysis.roots import reduced_jacobian
from ..._arrays import Tensor
from ..._kinetics.kinetics import Kinetics
from ..._network.conservation import reduction
from ..randomness import Stream, streams
from .locators import grow_tree
from .step import advance
from .tables import LEVELS, Tables, tabulate

_DEPTH = 10  # of the tree, which has a reference point in each leaf
_PILOTS = 512
_PILOT_RECORDS = 64
_LONGEST_STRIDE = 50  # steps between a pilot's records, on average
_REFINEMENTS = 3
_PILOT_NOISE = 1.5  # more variance than real paths have, so that the references reach further
_STEP_SHARE = 0.4


@jax.jit
def automatic_step(
    kinetics: Kinetics, references: Float[Array, "sample species"]
) -> Float[Array, ""]:
    """A share of the time in which the flow turns, spreads, or at its slowest decays.

    Fast decay does not count, since the tabulated transition handles it exactly.
    """
    jacobians = jax.vmap(reduced_jacobian, (None, 0))(kinetics, references)
    values = jnp.linalg.eigvals(jnp.nan_to_num(jacobians))
    speeds = jnp.abs(values)
    turning = jnp.where(jnp.abs(values.imag) > 0.5 * -values.real, speeds, 0.0)
    is_moving = speeds > 1e-10 * speeds.max()
    slowest = jnp.min(jnp.where(is_moving, speeds, np.inf), axis=1)
    rates = jnp.maximum(turning.max(axis=1), jnp.where(slowest < np.inf, slowest, 0.0))
    return _STEP_SHARE / jnp.quantile(rates, 0.9)


def far_scale(cloud: Float[Tensor, "sample species"], size: Array) -> Float[Array, " species"]:
    """A deviation that counts as far: the typical amount, and four sd of Poisson noise."""
    typical = jnp.mean(cloud, axis=0) + 1 / size
    return typical + 4 * jnp.sqrt(typical / size)


def _pilot(
    kinetics: Kinetics,
    tables: Tables,
    size: Array,
    seeds: Float[Array, "pilot species"],
    stride: Array,
) -> Float[Array, "sample species"]:
    def taken(k: Array) -> Array:
        """Steps before record k: every step at first, since a transient passes only once."""
        return k + (stride - 1) * k**3 // _PILOT_RECORDS**2

    def path(seed: Array, stream: Stream) -> Array:
        def step(count: Array, x: Array) -> Array:
            smaller = size / _PILOT_NOISE
            moved = advance(
                kinetics, tables, smaller, list(x), stream, count, LEVELS - 1, 1.0, True
            )
            after = jnp.stack(moved.x)
            # A pilot that has died out, or has taken a wild step, starts again.
            is_tame = jnp.all(jnp.abs(after - x) < 2 * (x + tables.scale))
            is_alive = jnp.max(after) * size > 1
            return jnp.where(is_tame & is_alive, after, seed)

        def record(x: Array, k: Array) -> tuple[Array, Array]:
            x = jax.lax.fori_loop(taken(k), taken(k + 1), step, x)
            return x, x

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
    # Every other pilot begins at the start, and the rest along the references.
    picks = np.linspace(0, len(references) - 1, _PILOTS).astype(int) * (np.arange(_PILOTS) % 2)
    stride = jnp.clip(jnp.ceil(horizon / step / _PILOT_RECORDS), 1, _LONGEST_STRIDE).astype(int)

    def build(noisy: Array) -> Tables:
        cloud = jnp.concatenate([references, noisy])
        tree, points = grow_tree(cloud, 1e-3 * jnp.mean(cloud, axis=0) + 5 / size, _DEPTH)
        return Tables(tree, step, far_scale(cloud, size), points, *tabulate(fixed, points, step))

    def refine(_: Array, carry: tuple[Array, Tables]) -> tuple[Array, Tables]:
        tables = build(carry[0])
        return _pilot(fixed, tables, size, references[picks], stride), tables

    calm = references[np.linspace(0, len(references) - 1, _PILOTS * _PILOT_RECORDS).astype(int)]
    rank = len(reduction(kinetics.written).free)
    points = jnp.zeros((2**_DEPTH, references.shape[1]))
    square = jnp.zeros((LEVELS, len(points), rank, rank))
    tree = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: grow_tree(calm, calm[0], _DEPTH)[0]))
    blank = Tables(
        locator=tree,
        step=step,
        scale=calm[0],
        points=points,
        ends=jnp.zeros((LEVELS, *points.shape)),
        bulges=points,
        propagators=square,
        factors=square,
        responses=square,
    )
    return jax.lax.fori_loop(0, _REFINEMENTS, refine, (calm, blank))[1]
