"""The LNA's transition over an interval: a deviation moves by C and gains Gaussian noise."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._network.kinetics import Kinetics
from .flow import Flow, solve
from .lna import MomentEquations, check_rates, feasible
from .settings import ODE
from .stepping import Report
from .tangents import push


class Transition(NamedTuple):
    """In the free species. The noise's covariance is `noise / size`."""

    mean: Float[Array, "*interval species"]  # at the interval's end
    propagator: Float[Array, "*interval free free"]
    noise: Float[Array, "*interval free free"]


def transitions(
    ode: ODE, kinetics: Kinetics, ts: Float[Any, " interval"]
) -> tuple[Transition, Report]:
    """One transition for each interval between consecutive times, along one mean path."""
    equations = MomentEquations(kinetics.written)
    rank = len(equations.free)
    split = equations.species + len(equations.rows)

    def restart(mean: Array) -> Array:
        return jnp.concatenate([mean, jnp.zeros(len(equations.rows)), np.eye(rank).ravel()])

    def field(kinetics: Kinetics, t: Array, y: Array, _: Any) -> Array:
        moved = equations.to_species(y[split:].reshape(rank, rank))
        _, slopes = push(
            lambda x: kinetics.drift(t, x), (feasible(y[: equations.species]),), (moved,)
        )
        return jnp.concatenate(
            [
                jnp.asarray(equations.field(kinetics, t, y[:split], None)),
                equations.to_free(slopes).ravel(),
            ]
        )

    def visit(
        kinetics: Kinetics, row: Array, t: Array, y: Array, _: Any
    ) -> tuple[Array, Transition]:
        mean, noise = equations.unpack(y[:split])
        return restart(mean), Transition(mean, y[split:].reshape(rank, rank), noise)

    def magnitude(y: Array) -> Array:
        size = jnp.abs(y[split:]).reshape(rank, rank)
        return jnp.concatenate([equations.magnitude(y[:split]), (size + 1e-3).ravel()])

    result, report = solve(
        Flow(lambda kinetics, _: restart(kinetics.start), field, visit, magnitude),
        ode,
        kinetics,
        ts,
    )
    return result, check_rates(kinetics, jnp.asarray(ts), result.mean, report)


def square_root(cov: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Cholesky's factor, with a zero column wherever no variance is left, so `cov` may be
    singular.
    """
    rows = jnp.arange(len(cov))

    def column(rest: Array, k: Array) -> tuple[Array, Array]:
        usable = rest[k, k] > 1e-12 * jnp.abs(cov[k, k])
        found = jnp.where(
            usable & (rows >= k), rest[k] / jnp.sqrt(jnp.where(usable, rest[k, k], 1.0)), 0.0
        )
        return rest - found[:, None] * found, found

    return jax.lax.scan(column, cov, rows)[1].T if len(cov) else cov
