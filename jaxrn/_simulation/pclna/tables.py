"""The LNA transition from every reference point, solved once, and one step that uses it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._analysis.cycles import from_state
from ..._arrays import map_batch, matmul, rows
from ..._dynamics.lna import MomentEquations, carried, feasible
from ..._dynamics.rate_equations import solve_rate_equations
from ..._dynamics.settings import ODE
from ..._dynamics.tangents import push
from ..._dynamics.transitions import square_root
from ..._network.conservation import reduction
from ..._network.kinetics import Kinetics
from .locators import Nearest, Tree

LEVELS = 8  # a transition is tabulated for each eighth of a step
_FEW_SPECIES = 4
_TABLE_SOLVER = ODE(rtol=1e-7, solver="stiff", max_steps=2000)


class Tables(NamedTuple):
    """Entry [level, point] spans (level + 1) eighths of a step.

    Matrices act on the free species.
    """

    locator: Nearest | Tree
    step: Float[Any, ""]
    scale: Float[Any, " species"]  # a deviation this large is far from the references
    points: Float[Any, "point species"]
    ends: Float[Any, "level point species"]
    bulges: Float[Array, "point species"]  # of the path from its chord, midway through an eighth
    propagators: Float[Array, "level point free free"]
    factors: Float[Array, "level point free free"]  # of the noise's covariance times size
    responses: Float[Array, "level point free free"]  # to a force that grows from nothing


class _Span(NamedTuple):
    """What a stretch of time does to a deviation."""

    propagator: Float[Any, "free free"]
    noise: Float[Array, "free free"]
    response: Float[Array, "free free"]

    def then(self, later: "_Span", weight: Any = 1.0) -> "_Span":
        move = later.propagator
        return _Span(
            matmul(move, self.propagator),
            carried(move, self.noise) + later.noise,
            matmul(move, self.response) + weight * later.response,
        )


def _held(
    jacobian: Float[Array, "free free"], diffusion: Float[Array, "free free"], time: Array
) -> _Span:
    """The exact span for constant coefficients, by doubling a tiny one, which suits stiffness."""
    fastest = jnp.nan_to_num(jax.lax.stop_gradient(jnp.max(jnp.abs(jnp.diag(jacobian))) * time))
    doublings = jnp.clip(jnp.ceil(jnp.log2(fastest)), -2, 40).astype(int) + 6
    h, identity = time / 2.0**doublings, np.eye(len(jacobian))
    z = jacobian * h
    spread = matmul(z, diffusion) / 2
    tiny = _Span(
        identity + z + matmul(z, z) / 2, h * (diffusion + spread + spread.T), h * (identity + z / 2)
    )
    return jax.lax.fori_loop(0, doublings, lambda _, span: span.then(span), tiny)


def tabulate(
    kinetics: Kinetics, points: Float[Any, "point species"], step: Float[Any, ""]
) -> tuple[Array, ...]:
    """The fields of `Tables` from `ends` on; NaN where a solve fails.

    The Jacobian and the noise are held at their midpoint values over each eighth of a step.
    """
    (free, link, _), eighths = reduction(kinetics.written), np.arange(1.0, LEVELS + 1)
    changes, identity = kinetics.stoichiometry()[free], np.eye(len(free))

    def extend(so_far: _Span, piece: Any) -> tuple[_Span, _Span]:
        middle, count = piece
        rates, slopes = push(lambda x: kinetics.rates(0.0, x), (feasible(middle),), (link,))
        span = so_far.then(
            _held(matmul(changes, slopes), matmul(changes * rates, changes.T), step / LEVELS),
            count - 0.5,
        )
        return span, _Span(span.propagator, square_root(span.noise), span.response / count)

    def one(point: Array) -> tuple[Array, ...]:
        times = step * np.arange(1, 2 * LEVELS + 1) / (2 * LEVELS)
        path, _ = solve_rate_equations(_TABLE_SOLVER, from_state(kinetics, point), times)
        nothing = _Span(*map(jnp.asarray, (identity, 0 * identity, 0 * identity)))
        return path[0], path[1::2], *jax.lax.scan(extend, nothing, (path[::2], eighths))[1]

    middles, *by_point = map_batch(one, points)
    ends, *matrices = (jnp.swapaxes(table, 0, 1) for table in by_point)
    return ends, middles - (points + ends[0]) / 2, *matrices


class Moved(NamedTuple):
    x: Float[Array, " species"]
    far: Bool[Array, ""]
    clipped: Bool[Array, ""]


def _times(
    matrix: Float[Any, "row column"], vector: Float[Array, " column"]
) -> Float[Array, " row"]:
    if len(matrix) > _FEW_SPECIES:
        return jnp.asarray(matrix) @ vector
    return jnp.asarray(sum(matrix[:, k] * vector[k] for k in range(len(vector))))


def over_paths(kinetics: Kinetics, function: Callable[..., Any], *lanes: Any) -> Any:
    """With many species, a path runs best alone on a CPU, reading its matrices straight through."""
    if len(kinetics.starts) > _FEW_SPECIES:
        return map_batch(function, *lanes)
    return jax.vmap(function)(*lanes)


def non_negative(
    kinetics: Kinetics, x: Float[Array, " species"], anchor: Float[Array, " species"]
) -> Float[Array, " species"]:
    """Species in a conserved total are drawn back together towards `anchor`, so that it holds."""
    bound = np.any(reduction(kinetics.written).laws, axis=0)
    if bound.any():
        over = bound & (x < 0)
        share = jnp.min(
            jnp.where(over, feasible(anchor) / jnp.where(over, feasible(anchor) - x, 1.0), 1.0)
        )
        x = jnp.where(bound & (share < 1), anchor + share * (x - anchor), x)
    return feasible(x)


def advance(
    kinetics: Kinetics,
    tables: Tables,
    size: Any,
    x: Float[Array, " species"],
    normals: Float[Array, " free"],
    level: Int[Any, ""],
    share: Any,
    corrected: bool,
) -> Moved:
    """One phase correction and one transition; or `share` of one, for what is left of an interval.

    The published step drops the residual r = F(X) − F(x) − J(x)(X − x). If `corrected`, half a
    step of it is added before the transition, and the response to it after.
    """
    equations, point = MomentEquations(kinetics.written), tables.locator.locate(x)
    start, end = rows(tables.points, point), rows(tables.ends, level, point)

    changes = equations.to_free(kinetics.stoichiometry())

    def in_full(reduced: Array) -> Array:
        return reduced if len(reduced) == len(x) else _times(equations.link, reduced)

    def residual(at: Array, deviation: Array) -> Array:
        offset = in_full(deviation)
        rates, slopes = jax.jvp(lambda x: kinetics.rates(0.0, x), (at,), (offset,))
        return _times(changes, kinetics.rates(0.0, feasible(at + offset)) - rates - slopes)

    deviation = equations.to_free(x - start)
    if corrected:
        deviation += tables.step * (level + 1) / (2 * LEVELS) * residual(start, deviation)
    deviation = _times(rows(tables.propagators, level, point), deviation)
    noise = _times(rows(tables.factors, level, point), normals) / jnp.sqrt(size)
    if corrected:
        deviation += _times(rows(tables.responses, level, point), residual(end, deviation + noise))
    after = x + share * (end - x) + in_full(share * deviation + jnp.sqrt(share) * noise)
    after += 4 * share * (1 - share) * rows(tables.bulges, point)
    far = jnp.any(jnp.abs(x - start) > tables.scale)
    return Moved(non_negative(kinetics, after, end), far, jnp.any(after * size < -0.5))
