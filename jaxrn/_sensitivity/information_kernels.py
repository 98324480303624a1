"""The expected Fisher information of planned measurements, as array code."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Tensor
from .._equations.lna import MomentEquations, carried
from .._equations.rate_equations import solve_rate_equations
from .._equations.transitions import Transition, transitions
from .._kinetics.kinetics import Kinetics
from .._kinetics.long_run import as_read
from .._likelihoods.base import Likelihood
from .._likelihoods.kalman import innovation, linearise, spread, without_rounding
from .._likelihoods.lna import LinearNoise
from .._likelihoods.ode import RateEquations
from .._network.network import Network
from .._network.structure import Structure
from .._network.tables import per_interval
from .._noise.base import inverse_or_zero
from .._noise.table import NOISE
from .._observation.experiment import observed_kinetics
from .._solve.stepping import Report
from .._status import Status
from .inputs import shifted


class Plan(NamedTuple):
    likelihood: Likelihood
    snapshots: bool
    names: tuple[str, ...]


def _since_last_time(
    structure: Structure, ts: Float[Tensor, " time"], states: Float[Array, "time species"]
) -> Float[Array, "time species"]:
    """The states, with each counter's running total cut to what `fired` reads."""
    if not structure.counters:
        return states
    is_counter = np.isin(structure.species, structure.counters)
    return jnp.where(is_counter, per_interval(ts, states.T).T, states)


def _under_ode(plan: Plan, net: Network, ts: Float[Tensor, " time"]) -> tuple[Array, Report]:
    """Σ Jᵀ I J over measurements: I is a noise's information, and J its arguments' Jacobian."""
    observations = net._structure.observations

    def arguments(shifts: Float[Tensor, " time"]) -> tuple[list[Array], tuple[list[Array], Report]]:
        moved = shifted(net, plan.names, shifts)
        states, report = solve_rate_equations(plan.likelihood.ode, Kinetics.of(moved), ts)
        states = _since_last_time(moved._structure, ts, states)
        kinetics = observed_kinetics(moved, observations)
        each = [
            jax.vmap(lambda t, x, o=o: jnp.stack(kinetics.evaluate(o.expressions, t, x)))(
                as_read(net._structure, ts), states
            )
            for o in observations
        ]
        return each, (each, report)

    slopes, (values, report) = jax.jacfwd(arguments, has_aux=True)(jnp.zeros(len(plan.names)))
    total = sum(
        jnp.einsum("tai,tab,tbj->ij", slope, jax.vmap(NOISE[o.family].information)(*value.T), slope)
        for o, value, slope in zip(observations, values, slopes, strict=True)
    )
    return jnp.asarray(total), report


class _Cell(NamedTuple):
    """One measurement of the linear model. The filter's estimate u moves to `move` u before it."""

    move: Float[Array, "free free"]
    mean: Float[Array, ""]
    slope: Float[Array, " free"]
    gain: Float[Array, " free"]
    variance: Float[Array, ""]  # of the innovation; zero if the value is certain


def _cells(plan: Plan, net: Network, ts: Float[Tensor, " time"]) -> tuple[_Cell, Report]:
    observations = net._structure.observations
    link = MomentEquations(net._structure).link
    steps, report = transitions(plan.likelihood.ode, Kinetics.of(net), ts)
    kinetics = observed_kinetics(net, observations)
    if counters := net._structure.counters:
        # A counter's deviation is forgotten as each interval of some length begins.
        is_counter = np.isin(net.species, counters)[MomentEquations(net._structure).free]
        is_reset = (jnp.diff(ts, prepend=net.t0) > 0)[:, None, None] & is_counter
        steps = steps._replace(
            mean=_since_last_time(net._structure, ts, steps.mean),
            propagator=jnp.where(is_reset, 0.0, steps.propagator),
        )

    def one_time(before: Array, inputs: tuple[Tensor, Transition]) -> tuple[Array, _Cell]:
        t, (mean, move, noise) = inputs
        model = linearise(observations, kinetics, jnp.asarray(t), mean, link)
        cov = unmeasured = carried(move, before) + noise / net.size
        sd = spread(cov)
        # The state moves before a time's first column alone. A snapshot is of a fresh cell.
        into_first = jnp.zeros_like(move) if plan.snapshots else move
        cells = []
        for c in range(len(observations)):
            (variance, gain, certain), cov = innovation(model.slope[c], model.variance[c], cov, sd)
            first = into_first if c == 0 else jnp.eye(len(move))
            cells.append(
                _Cell(first, model.mean[c], model.slope[c], gain, jnp.where(certain, 0.0, variance))
            )
        after = unmeasured if plan.snapshots else without_rounding(cov, sd)
        return after, jax.tree.map(lambda *parts: jnp.stack(parts), *cells)

    read = as_read(net._structure, ts)
    cells = jax.lax.scan(one_time, jnp.zeros(steps.noise.shape[1:]), (read, steps))[1]
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), cells), report


def _under_lna(plan: Plan, net: Network, ts: Float[Tensor, " time"]) -> tuple[Array, Report]:
    """The information of the joint Gaussian (Komorowski et al., 2011), in time linear in its size.

    An innovation e of variance S adds E[∂e ∂eᵀ] / S + ∂S ∂Sᵀ / 2S². The filter's estimate and its
    derivatives are one linear system driven by e, whose covariance gives that expectation.
    """

    def cells(shifts: Float[Tensor, " time"]) -> tuple[_Cell, tuple[_Cell, Report]]:
        found = _cells(plan, shifted(net, plan.names, shifts), ts)
        return found[0], found

    slopes, (values, report) = jax.jacfwd(cells, has_aux=True)(jnp.zeros(len(plan.names)))
    inputs = len(plan.names)
    rank = values.slope.shape[1]

    def add(cov: Array, pair: tuple[_Cell, _Cell]) -> tuple[Array, Array]:
        cell, d = pair

        def moved(u: Float[Array, "block free column"]) -> Array:
            by_input = jnp.einsum("abi,bk->iak", d.move, u[0]) + cell.move @ u[1:]
            return jnp.concatenate([(cell.move @ u[0])[None], by_input])

        def seen(u: Float[Array, "block free column"]) -> Float[Array, "input column"]:
            return d.slope.T @ u[0] + cell.slope @ u[1:]

        def updated(u: Float[Array, "block free column"]) -> Array:
            return jnp.concatenate([u[:1], u[1:] - cell.gain[:, None] * seen(u)[:, None]])

        def both_sides(linear: Callable[[Array], Array], cov: Array) -> Array:
            for _ in range(2):
                cov = linear(cov.reshape(inputs + 1, rank, -1)).reshape(-1, cov.shape[1]).T
            return cov

        # The first column is the system's mean, which the slopes of the columns' means drive.
        mean = moved(cov[:, :1].reshape(inputs + 1, rank, 1))
        cov = both_sides(moved, cov[:, 1:])
        expected = d.mean + seen(mean)[:, 0]  # −E[∂e]
        precision = inverse_or_zero(cell.variance)
        term = (jnp.outer(expected, expected) + both_sides(seen, cov)) * precision
        term += jnp.outer(d.variance * precision, d.variance * precision) / 2
        drive = jnp.append(cell.gain, d.gain.T)
        mean = updated(mean).ravel() - jnp.append(jnp.zeros(rank), jnp.outer(d.mean, cell.gain))
        cov = both_sides(updated, cov) + cell.variance * jnp.outer(drive, drive)
        return jnp.column_stack([mean, cov]), term

    size = (inputs + 1) * rank
    return jax.lax.scan(add, jnp.zeros((size, size + 1)), (values, slopes))[1].sum(axis=0), report


KERNELS: dict[type[Likelihood], Callable[[Plan, Network, Tensor], tuple[Array, Report]]] = {
    RateEquations: _under_ode,
    LinearNoise: _under_lna,
}


@functools.partial(jax.jit, static_argnums=0)
def information(
    plan: Plan, net: Network, ts: Float[Tensor, " time"]
) -> tuple[Float[Array, "input input"], Report]:
    matrix, report = KERNELS[type(plan.likelihood)](plan, net, ts)
    return jnp.where(report.status == Status.OK, (matrix + matrix.T) / 2, np.nan), report
