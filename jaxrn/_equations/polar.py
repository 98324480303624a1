"""The polar ODE: the jump process's mean rates of change of distance and angle about a centre."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Numeric, matmul, stack
from .._kinetics.counts import JumpProcess
from .._kinetics.kinetics import Kinetics
from .._solve.flow import Flow, nan_beyond, solve
from .._solve.settings import ODE
from .._solve.stepping import Report
from .lna import feasible


class Frame(NamedTuple):
    """A plane through the centre. `basis` is orthonormal, and `projection` undoes it."""

    centre: Float[Numeric, " species"]
    basis: Float[Numeric, "species 2"]
    projection: Float[Numeric, "2 species"]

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
    process: JumpProcess, t: Numeric, x: Float[Array, " species"]
) -> Float[Array, " reaction"]:
    """Propensities at counts that need not be whole."""
    counts = list(feasible(x) * process.size)
    return feasible(jnp.asarray(stack(process.propensities(t, counts))))


def polar_field(
    kinetics: Kinetics, t: Numeric, y: Float[Array, " 2"], frame: Frame
) -> Float[Array, " 2"]:
    """Each jump is split along and across the radius, which needs no cases and is safe at zero."""
    radius, angle = y
    process = JumpProcess(kinetics)
    rates = jump_rates(process, t, frame.state(radius, angle))
    east, north = matmul(frame.projection, kinetics.stoichiometry()) / process.size
    along = east * jnp.cos(angle) + north * jnp.sin(angle)
    across = north * jnp.cos(angle) - east * jnp.sin(angle)
    moves = (east != 0) | (north != 0)
    ahead = jnp.where(moves, radius + along, 1.0)
    # r₁ − r = (r₁² − r²) / (r₁ + r), which does not cancel when the jump is small.
    new_radius = jnp.sqrt(ahead**2 + across**2)
    outwards = (2 * radius * along + along**2 + across**2) / (new_radius + radius)
    turn = jnp.arctan2(across, ahead)
    return jnp.stack([jnp.sum(rates * outwards), jnp.sum(rates * turn)])


def solve_polar(
    ode: ODE,
    kinetics: Kinetics,
    frame: Frame,
    first: Float[Array, " 2"],
    ts: Float[Array | np.ndarray, " time"],
) -> tuple[Float[Array, "time 2"], Report]:
    flow = Flow(
        start=lambda _, extra: extra[1],
        field=lambda kinetics, t, y, extra: polar_field(kinetics, t, y, extra[0]),
        # An angle's error counts against one radian, however many turns lie behind.
        magnitude=lambda y: jnp.stack([jnp.abs(y[0]), jnp.ones(())]),
    )
    ys, report = solve(flow, ode, kinetics, ts, (frame, first))
    return nan_beyond(report, ys), report
