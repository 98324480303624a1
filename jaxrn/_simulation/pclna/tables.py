"""The LNA transition from every reference point, solved once."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._analysis.cycles import from_state
from ..._arrays import map_batch, matmul
from ..._equations.lna import carried, feasible
from ..._equations.rate_equations import solve_rate_equations
from ..._equations.transitions import square_root
from ..._kinetics.kinetics import Kinetics
from ..._network.conservation import reduction
from ..._solve.settings import ODE
from ..._solve.tangents import push
from .locators import Nearest, Tree

LEVELS = 8  # a transition is tabulated for each eighth of a step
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
