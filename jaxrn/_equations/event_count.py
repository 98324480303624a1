"""The expected number of events: the total propensity, integrated along the rate equations."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._kinetics.kinetics import Kinetics
from .._network.structure import SIZE
from .._solve.flow import Flow, solve
from .._solve.settings import ODE


def _field(kinetics: Kinetics, t: Array, y: Array, _: Any) -> Array:
    return jnp.append(
        kinetics.drift(t, y[:-1]), jnp.sum(jnp.abs(kinetics.rates(t, kinetics.feasible(y[:-1]))))
    )


@jax.jit
def expected_events(
    kinetics: Kinetics, until: Float[Any, ""]
) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """The count for one path, and the status of the solve."""
    flow = Flow(lambda kinetics, _: jnp.append(kinetics.start, 0.0), _field)
    ys, report = solve(flow, ODE(rtol=1e-5), kinetics, jnp.reshape(until, 1))
    return ys[0, -1] * kinetics.constants[SIZE], report.status
