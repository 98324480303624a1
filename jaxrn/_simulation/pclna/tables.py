"""The LNA transition from every reference point, solved once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._analysis.cycles import from_state
from ..._arrays import Numeric, Tensor, map_batch, matmul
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
    step: Float[Tensor, ""]
    scale: Float[Tensor, " species"]  # a deviation this large is far from the references
    points: Float[Tensor, "point species"]
    ends: Float[Numeric, "level point species"]  # None until solved inside the kernel
    bulges: Float[Array, "point species"]  # of the path from its chord, midway through an eighth
    propagators: Float[Array, "level point free free"]
    factors: Float[Array, "level point free free"]  # of the noise's covariance times size
    responses: Float[Array, "level point free free"]  # to a force that grows from nothing


class _Span(NamedTuple):
    """What a stretch of time does to a deviation."""

    propagator: Float[Array, "free free"]
    noise: Float[Array, "free free"]
    response: Float[Array, "free free"]

    def then(self, later: "_Span", weight: float | Float[Tensor, ""] = 1.0) -> "_Span":
        move = later.propagator
        return _Span(
            matmul(move, self.propagator),
            carried(move, self.noise) + later.noise,
            matmul(move, self.response) + weight * later.response,
        )


def _held(
    jacobian: Float[Array, "free free"],
    diffusion: Float[Array, "free free"],
    time: Float[Array, ""],
) -> _Span:
    """The exact span for constant coefficients, by doubling a tiny one, which suits stiffness."""
    fastest = jnp.nan_to_num(jax.lax.stop_gradient(jnp.max(jnp.abs(jnp.diag(jacobian))) * time))
    # The tiny span is at most 2⁻⁶ of the fastest time scale, where a second-order series will do.
    doublings = jnp.clip(jnp.ceil(jnp.log2(fastest)), -2, 40).astype(int) + 6
    h = time / 2.0**doublings
    identity = jnp.asarray(np.eye(len(jacobian)))
    z = jacobian * h
    spread = matmul(z, diffusion) / 2
    tiny = _Span(
        propagator=identity + z + matmul(z, z) / 2,
        noise=h * (diffusion + spread + spread.T),
        response=h * (identity + z / 2),
    )
    return jax.lax.fori_loop(0, doublings, lambda _, span: span.then(span), tiny)


def tabulate(
    kinetics: Kinetics, points: Float[Tensor, "point species"], step: Float[Tensor, ""]
) -> tuple[Array, ...]:
    """The fields of `Tables` from `ends` on; NaN where a solve fails.

    The Jacobian and the noise are held at their midpoint values over each eighth of a step.
    """
    free, link, _ = reduction(kinetics.written)
    eighths = np.arange(1.0, LEVELS + 1)
    changes = kinetics.stoichiometry()[free]
    identity = np.eye(len(free))

    def extend(so_far: _Span, piece: tuple[Array, Tensor]) -> tuple[_Span, _Span]:
        middle, count = piece
        rates, slopes = push(lambda x: kinetics.rates(0.0, x), (feasible(middle),), (link,))
        jacobian = matmul(changes, slopes)
        diffusion = matmul(changes * rates, changes.T)
        # The force grows in proportion to time, so it is count − ½ midway through this eighth.
        span = so_far.then(_held(jacobian, diffusion, jnp.asarray(step / LEVELS)), count - 0.5)
        return span, _Span(span.propagator, square_root(span.noise), span.response / count)

    def one(point: Array) -> tuple[Array, ...]:
        times = step * np.arange(1, 2 * LEVELS + 1) / (2 * LEVELS)
        path, _ = solve_rate_equations(_TABLE_SOLVER, from_state(kinetics, point), times)
        nothing = _Span(*map(jnp.asarray, (identity, 0 * identity, 0 * identity)))
        return path[0], path[1::2], *jax.lax.scan(extend, nothing, (path[::2], eighths))[1]

    middles, *by_point = map_batch(one, points)
    ends, *matrices = (jnp.swapaxes(table, 0, 1) for table in by_point)
    return ends, middles - (points + ends[0]) / 2, *matrices
