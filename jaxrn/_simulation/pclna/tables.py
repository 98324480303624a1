"""The LNA transition from every reference point, solved once, and one step that uses it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import map_batch, matmul
from ..._dynamics.lna import MomentEquations, feasible
from ..._dynamics.settings import ODE
from ..._dynamics.transitions import Transition, square_root, transitions
from ..._network.conservation import reduction
from ..._network.kinetics import Kinetics
from .locators import Nearest, Tree

LEVELS = 8  # a transition is tabulated for each eighth of a step


class Tables(NamedTuple):
    """Entry [level, point] spans (level + 1) eighths of a step. Matrices act on the free species."""

    locator: Nearest | Tree
    step: Float[Array, ""]
    scale: Float[Array, " species"]  # a deviation this large is far from the references
    points: Float[Array, "point species"]
    ends: Float[Array, "level point species"]
    propagators: Float[Array, "level point free free"]
    factors: Float[Array, "level point free free"]  # of the noise's covariance times size
    responses: Float[Array, "level point free free"]  # to a force that grows from nothing


def _accumulate(so_far: tuple[Array, ...], piece: tuple[Transition, Array, Array]) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    (propagator, noise, response), ((_, move, added), lasting, share) = so_far, piece
    noise = matmul(move, matmul(move, noise).T) + added
    result = matmul(move, propagator), noise, matmul(move, response) + share * lasting
    return result, result


def tabulate(kinetics: Kinetics, points: Float[Array, "point species"], step: Float[Array, ""]) -> tuple[Array, ...]:
    """`ends`, `propagators`, `factors` and `responses`; NaN where a solve fails."""
    (free, link, _), eighths = reduction(kinetics.written), np.arange(1.0, LEVELS + 1)
    identity = np.eye(len(free))

    def one(point: Array) -> tuple[Array, ...]:
        here = dataclasses.replace(kinetics, starts=tuple(point), t0=jnp.zeros(()))
        pieces, report = transitions(ODE(rtol=1e-5, max_steps=20_000), here, step / LEVELS * eighths)
        # The integral of the propagator over one piece, by a Padé form that is right when stiff too.
        z = jax.vmap(lambda x: matmul(jax.jacfwd(kinetics.drift, 1)(0.0, feasible(x))[free], link))(pieces.mean) * step / LEVELS
        lasting = jnp.linalg.solve(identity - 2 / 3 * z + z @ z / 6, identity - z / 6) * step / LEVELS
        _, (propagators, noise, responses) = jax.lax.scan(_accumulate, (identity, 0 * identity, 0 * identity), (pieces, lasting, eighths - 0.5))
        ends = jnp.where(report.status == 0, pieces.mean, np.nan)
        return ends, propagators, jax.vmap(square_root)(noise), responses / (eighths - 0.5)[:, None, None] * (1 - 0.5 / eighths)[:, None, None]

    return tuple(jnp.swapaxes(table, 0, 1) for table in map_batch(one, points))


class Moved(NamedTuple):
    x: Float[Array, " species"]
    far: Bool[Array, ""]
    clipped: Bool[Array, ""]


def _rows(table: Array, *index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _times(matrix: Float[Array, "free free"], vector: Float[Array, " free"]) -> Float[Array, " free"]:
    return sum(matrix[:, k] * vector[k] for k in range(len(vector))) if len(vector) <= 4 else jnp.sum(matrix * vector, axis=1)


def non_negative(kinetics: Kinetics, x: Float[Array, " species"], anchor: Float[Array, " species"]) -> Float[Array, " species"]:
    """Species in a conserved total are drawn back together towards `anchor`, so that it holds."""
    bound = np.any(reduction(kinetics.written).laws, axis=0)
    if bound.any():
        over = bound & (x < 0)
        share = jnp.min(jnp.where(over, feasible(anchor) / jnp.where(over, feasible(anchor) - x, 1.0), 1.0))
        x = jnp.where(bound & (share < 1), anchor + share * (x - anchor), x)
    return feasible(x)


def advance(kinetics: Kinetics, tables: Tables, size: Any, x: Float[Array, " species"], normals: Float[Array, " free"], level: Int[Array, ""], share: Any, corrected: bool) -> Moved:
    """One phase correction and one transition; or `share` of one, for what is left of an interval.

    The published step drops the residual r = F(X) − F(x) − J(x)(X − x). If `corrected`, half a
    step of it is added before the transition, and the response to it after.
    """
    equations, point = MomentEquations(kinetics.written), tables.locator.locate(x)
    start, end = _rows(tables.points, point), _rows(tables.ends, level, point)

    def residual(at: Array, deviation: Array) -> Array:
        offset = equations.to_species(deviation)
        drift, slope = jax.jvp(lambda x: kinetics.drift(0.0, x), (at,), (offset,))
        return equations.to_free(kinetics.drift(0.0, feasible(at + offset)) - drift - slope)

    deviation = equations.to_free(x - start)
    if corrected:
        deviation += tables.step * (level + 1) / (2 * LEVELS) * residual(start, deviation)
    deviation = _times(_rows(tables.propagators, level, point), deviation)
    noise = _times(_rows(tables.factors, level, point), normals) / jnp.sqrt(size)
    if corrected:
        deviation += _times(_rows(tables.responses, level, point), residual(end, deviation + noise))
    after = x + share * (end + equations.to_species(deviation) - x) + equations.to_species(noise) * jnp.sqrt(jnp.maximum(share, 1e-300))
    far = jnp.any(jnp.abs(x - start) > tables.scale)
    return Moved(non_negative(kinetics, after, end), far, jnp.any(after * size < -0.5))
