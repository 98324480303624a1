"""The LNA's transition over an interval: a deviation moves by C and gains Gaussian noise."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._arrays import matmul
from .._kinetics.events import StateMap
from .._kinetics.kinetics import Kinetics
from .._network.structure import Structure
from .._padding import Count
from .._solve.flow import Flow
from .._solve.settings import ODE
from .._solve.settling import solve_settling
from .._solve.stepping import Report
from .._solve.tangents import push
from .lna import MomentEquations, carried, check_rates

_PROPAGATOR_FLOOR = 1e-3  # C starts as the identity; smaller entries need no relative accuracy
_SPENT = 1e-12  # what is left of a variance, as a share of it, when it is only rounding


class Transition(NamedTuple):
    """In the free species. The noise's covariance is `noise / size`."""

    mean: Float[Array, "*interval species"]  # at the interval's end
    propagator: Float[Array, "*interval free free"]
    noise: Float[Array, "*interval free free"]


class TransitionEquations:
    """The moment equations, followed by the propagator in the free species: C' = JC."""

    def __init__(self, structure: Structure) -> None:
        self.moments = MomentEquations(structure)
        self.rank = len(self.moments.free)
        self.split = self.moments.species + len(self.moments.rows)

    def restart(
        self, mean: Float[Array, " species"], v: Float[Array | np.ndarray, "free free"]
    ) -> Array:
        return jnp.concatenate([self.moments.pack(mean, jnp.asarray(v)), np.eye(self.rank).ravel()])

    def unpack(self, y: Float[Array, " component"]) -> Transition:
        mean, noise = self.moments.unpack(y[: self.split])
        return Transition(mean, y[self.split :].reshape(self.rank, self.rank), noise)

    def _field(self, kinetics: Kinetics, t: Array, y: Array, _: PyTree) -> Array:
        moments = self.moments
        mean, propagator, _ = self.unpack(y)
        _, slopes = push(
            lambda x: kinetics.drift(t, x),
            (kinetics.feasible(mean),),
            (moments.to_species(propagator),),
        )
        own = jnp.asarray(moments.field(kinetics, t, y[: self.split], None))
        return jnp.concatenate([own, moments.to_free(slopes).ravel()])

    def _magnitude(self, y: Array) -> Array:
        moments = self.moments.magnitude(y[: self.split])
        return jnp.concatenate([moments, jnp.abs(y[self.split :]) + _PROPAGATOR_FLOOR])

    def _jump(self, y: Array, act: StateMap) -> Array:
        mean, propagator, v = self.unpack(y)
        mean, move = self.moments.acted(act, mean)
        return jnp.append(self.moments.pack(mean, carried(move, v)), matmul(move, propagator))

    def flow(self, visit: Callable[..., tuple[Array, PyTree]]) -> Flow:
        def start(kinetics: Kinetics, _: PyTree) -> Array:
            return self.restart(kinetics.start, np.zeros((self.rank, self.rank)))

        return Flow(start, self._field, visit, self._magnitude, self._jump)


def transitions(
    ode: ODE, kinetics: Kinetics, ts: Float[Array | np.ndarray, " interval"], count: Count = None
) -> tuple[Transition, Report]:
    """One transition for each interval between consecutive times, along one mean path."""
    equations = TransitionEquations(kinetics.written)

    def visit(
        kinetics: Kinetics, row: Array, t: Array, y: Array, _: None
    ) -> tuple[Array, Transition]:
        step = equations.unpack(y)
        return equations.restart(step.mean, np.zeros(step.noise.shape)), step

    result, report = solve_settling(equations.flow(visit), ode, kinetics, ts, count=count)
    return result, check_rates(kinetics, jnp.asarray(ts), result.mean, report)


def square_root(cov: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Cholesky's factor, with a zero column where no variance is left: `cov` may be singular."""
    rows = jnp.arange(len(cov))

    def column(rest: Array, k: Array) -> tuple[Array, Array]:
        usable = rest[k, k] > _SPENT * jnp.abs(cov[k, k])
        pivot = jnp.sqrt(jnp.where(usable, rest[k, k], 1.0))
        found = jnp.where(usable & (rows >= k), rest[k] / pivot, 0.0)
        return rest - found[:, None] * found, found

    return jax.lax.scan(column, cov, rows)[1].T if len(cov) else cov
