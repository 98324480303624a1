"""How long random paths must be left alone to reach their stationary distribution.

The rate equations decide: at least 20 of their slowest relaxation times. So paths have no time to
make a rare switch between stable states, or to die out by chance.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._arrays import Numeric, Tensor, is_traced, map_batch, under_transformation
from .._equations.rate_equations import solve_rate_equations
from .._kinetics.frozen import at_rest
from .._kinetics.kinetics import Kinetics
from .._kinetics.long_run import (
    finite_times,
    is_over,
    last_change,
    left_alone,
    reaches_long_run,
    without_long_run,
)
from .._network.network import Network, per_path_names
from .._solve.relaxation import ROUGH, mixing_time
from .._status import Status
from .kernel import Job


class BurnIn(NamedTuple):
    status: Int[Array, "*lane"]
    duration: Float[Array, "*lane"]  # zero after a failure
    events: Float[Array, "*lane"]  # roughly, in one path
    start: Float[Array, "*lane species"]  # of the rate equations


def _burn_in(alone: Kinetics, size: Numeric, is_wanted: Array | bool = True) -> BurnIn:
    found = mixing_time(alone, size, is_wanted)
    events = jnp.sum(alone.rates(0.0, found.state)) * size * found.duration
    return BurnIn(found.status, found.duration, events, alone.start)


def _for_each(function: Callable[[Network], PyTree], net: Network) -> PyTree:
    """`function` of each path's network, or just once if they share one."""
    net = jax.lax.stop_gradient(net)
    if arrays := {name: net._numbers[name] for name in per_path_names(net)}:
        return map_batch(lambda own: function(net.replace(own)), arrays)
    return function(net)


@jax.jit
def before_start(net: Network) -> BurnIn:
    """The burn-in of `start steady`."""
    return _for_each(lambda rest: _burn_in(Kinetics.of(rest), rest.size), at_rest(net))


@jax.jit
def after_last_change(net: Network, t: Float[Array, ""]) -> BurnIn:
    """The burn-in for a time of inf, which begins at `t`."""
    t = jax.lax.stop_gradient(t)

    def one(net: Network) -> BurnIn:
        kinetics = Kinetics.of(net)
        (x,), report = solve_rate_equations(ROUGH, kinetics, t[None])
        x = kinetics.feasible(x)
        is_alone = is_over(kinetics, t, x)
        alone = Kinetics.of(left_alone(kinetics, x))
        found = _burn_in(alone, net.size, is_alone & (report.status == Status.OK))
        status = jnp.where(report.status == Status.OK, found.status, report.status)
        return found._replace(status=status)

    return _for_each(one, without_long_run(net))


@jax.jit
def _finite_times(net: Network, ts: Float[Array, " time"]) -> Float[Array, " time"]:
    lasts = _for_each(lambda own: last_change(Kinetics.of(own)), net)
    return finite_times(ts, jnp.max(lasts), jnp.max(net.t0))


def times_to_run(net: Network, ts: Float[Numeric, " time"] | None) -> Float[Tensor, " time"] | None:
    """For `Job.tables`: the times with the start of the long run in place of inf, if any is."""
    if ts is None or not reaches_long_run(net._structure):
        return None
    if is_traced(net, ts) or under_transformation():
        return _finite_times(net, ts)
    # Only the last finite time matters, so that one compilation serves any number of times.
    ts = np.asarray(ts)
    latest = np.max(ts, initial=-np.inf, where=ts < np.inf)
    begins = np.asarray(_finite_times(net, np.array([latest, np.inf])))[-1]
    return np.where(ts == np.inf, begins, ts)


def in_finite_time(job: Job) -> Job:
    return job if job.tables is None else job._replace(ts=job.tables)
