"""The polar ODE: the jump process's mean rates of change of distance and angle about a centre."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import matmul, stack
from .._kinetics.counts import JumpProcess
from .._kinetics.kinetics import Kinetics
from .._solve.flow import Flow, nan_beyond, solve
from .._solve.settings import ODE
from .._solve.stepping import Report
from .lna import feasible


class Frame(NamedTuple):
    """A plane through the centre. `basis` is orthonormal, and `projection` undoes it."""

    centre: Float[Any, " species"]
    basis: Float[Any, "species 2"]
    projection: Float[Any, "2 species"]

    def state(
        self, radius: Float[Array, "*time"], angle: Float[Array, "*time"]
    ) -> Float[Array, "*time species"]:
        direction = (
            jnp.cos(angle)[..., None] * self.basis[:, 0]
            + jnp.sin(angle)[..., None] * self.basis[:, 1]
        )
        return self.centre + radius[..., None] * direction

    def coordinates(self, x: Float[Array, " species"]) -> Float[Array, " 2"]:
        """Radius and angle, both zero at the centre."""
        offset = matmul(self.projection, x - self.centre)
        away = jnp.any(offset != 0)
        safe = jnp.where(away, offset, 1.0)
        return jnp.where(
            away, jnp.stack([jnp.linalg.norm(safe), jnp.arctan2(safe[1], safe[0])]), 0.0
        )


def jump_rates(
    process: JumpProcess, t: Any, x: Float[Array, " species"]
) -> Float[Array, " reaction"]:
    """Propensities at counts that need not be whole."""
    return feasible(jnp.asarray(stack(process.propensities(t, list(feasible(x) * process.size)))))


def polar_field(
    kinetics: Kinetics, t: Any, y: Float[Array, " 2"], frame: Frame
) -> Float[Array, " 2"]:
    """Each jump is split along and across the radius, which needs no cases and is safe at zero."""
    (radius, angle), process = y, JumpProcess(kinetics)
    rates = jump_rates(process, t, frame.state(radius, angle))
    east, north = matmul(frame.projection, kinetics.stoichiometry()) / process.size
    along, across = (
        east * jnp.cos(angle) + north * jnp.sin(angle),
        north * jnp.cos(angle) - east * jnp.sin(angle),
    )
    moves = (east != 0) | (north != 0)
    ahead = jnp.where(moves, radius + along, 1.0)
    outwards = (2 * radius * along + along**2 + across**2) / (
        jnp.sqrt(ahead**2 + across**2) + radius
    )
    return jnp.stack([jnp.sum(rates * outwards), jnp.sum(rates * jnp.arctan2(across, ahead))])


def solve_polar(
    ode: ODE, kinetics: Kinetics, frame: Frame, first: Float[Array, " 2"], ts: Float[Any, " time"]
) -> tuple[Float[Array, "time 2"], Report]:
    flow = Flow(
        lambda _, extra: extra[1],
        lambda kinetics, t, y, extra: polar_field(kinetics, t, y, extra[0]),
        magnitude=lambda y: jnp.stack([jnp.abs(y[0]), jnp.ones(())]),
    )
    ys, report = solve(flow, ode, kinetics, ts, (frame, first))
    return nan_beyond(report, ys), report
