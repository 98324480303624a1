"""The expected number of events: the total propensity, integrated along the rate equations."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, ScalarLike

from .._kinetics.kinetics import Kinetics
from .._network.structure import SIZE
from .._solve.flow import Flow, solve
from .._solve.settings import ODE

_ROUGH = ODE(rtol=1e-5)  # the count only predicts a run time


def _field(kinetics: Kinetics, t: Array, y: Float[Array, " component"], _: None) -> Array:
    """The state, and then the events so far in one unit of size."""
    x = y[:-1]
    drift = kinetics.drift(t, x)
    total_rate = jnp.sum(jnp.abs(kinetics.rates(t, kinetics.feasible(x))))
    return jnp.append(drift, total_rate)


@jax.jit
def expected_events(
    kinetics: Kinetics, until: ScalarLike
) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """The count for one path, and the status of the solve."""
    flow = Flow(lambda kinetics, _: jnp.append(kinetics.start, 0.0), _field)
    ys, report = solve(flow, _ROUGH, kinetics, jnp.reshape(until, 1))
    return ys[0, -1] * kinetics.constants[SIZE], report.status
