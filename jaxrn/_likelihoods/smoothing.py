"""Paths of every species given the data, one for each draw of the parameters."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import map_batch
from .._equations.transitions import TransitionEquations
from .._kinetics.kinetics import Kinetics
from .._language.statements import Observation
from .._network.conservation import reduction
from .._network.network import Network, per_path_names
from .._network.structure import SIZE
from .._observation.experiment import Series, observed_kinetics
from .._solve.flow import solve
from .._solve.settings import ODE
from .._status import Status
from .kalman import assimilate
from .particle_filter import one_lineage, particle_filter


def _over_draws(function: Any, net: Network, *each: Any) -> Any:
    arrays = {name: net._numbers[name] for name in per_path_names(net)}
    return map_batch(lambda own, *rest: function(net.replace(own), *rest), arrays, *each)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _forward(ode: ODE, observations: tuple[Observation, ...], net: Network, series: Series) -> Any:
    equations = TransitionEquations(net._structure)

    def visit(kinetics: Kinetics, row: Array, t: Array, y: Array, rows: Series) -> Any:
        predicted = equations.unpack(y)
        mean, v, _ = assimilate(
            observations, kinetics, rows.row(row, t), predicted.mean, predicted.noise
        )
        return equations.restart(mean, v), (predicted, mean, v)

    def one(net: Network) -> Any:
        kinetics = observed_kinetics(net, observations, series.parameters, SIZE)
        outputs, report = solve(
            equations.flow(visit), ode, kinetics, series.times, series.untimed()
        )
        return *outputs, report.status

    return _over_draws(one, net)


def _power(v: Float[np.ndarray, "draw free free"], sd: np.ndarray, exponent: float) -> np.ndarray:
    """A root R with R Rᵀ = v to twice the exponent, ±1, within the range of v, in any units."""
    scale = np.where(sd > 0, sd, 1.0)[..., None]
    values, vectors = np.linalg.eigh(v / scale / scale.mT)
    powers = np.where(values > 1e-10, np.maximum(values, 1e-10) ** exponent, 0.0)
    return scale ** (2 * exponent) * vectors * powers[:, None]


def by_kalman(
    ode: ODE,
    observations: tuple[Observation, ...],
    net: Network,
    series: Series,
    rng: np.random.Generator,
) -> tuple[Float[np.ndarray, "draw time species"], Int[np.ndarray, " draw"]]:
    """Forward filtering, then backward sampling. Also each draw's status."""
    predicted, means, vs, status = jax.device_get(_forward(ode, observations, net, series))
    if status.any():
        return means, status
    (free, link, _), states = reduction(net._structure), np.array(means)
    sds = np.sqrt(np.abs(np.diagonal(predicted.noise, axis1=-2, axis2=-1)))
    for k in reversed(range(len(series.times))):
        v, shift = vs[:, k], np.zeros((len(states), len(free), 1))
        if k + 1 < len(series.times):
            whiten = _power(predicted.noise[:, k + 1], sds[:, k + 1], -0.5)
            gain = v @ predicted.propagator[:, k + 1].mT @ whiten
            shift = gain @ whiten.mT @ (states[:, k + 1] - predicted.mean[:, k + 1])[:, free, None]
            v = v - gain @ gain.mT
        shift += (
            _power(v, sds[:, k], 0.5)
            @ rng.normal(size=shift.shape)
            / np.sqrt(np.reshape(net.size, (-1, 1, 1)))
        )
        states[:, k] += shift[..., 0] @ link.T
    return np.where(net._structure.signed, states, np.maximum(states, 0)), status


@functools.partial(jax.jit, static_argnums=(0, 1))
def by_particles(
    particles: int, observations: tuple[Observation, ...], net: Network, series: Series, keys: Any
) -> tuple[Float[Array, "draw time species"], Int[Array, " draw"]]:
    """One lineage from a filter for each draw; NaN where no particle fitted the data."""

    def one(net: Network, key: Array) -> tuple[Array, Array]:
        filtered, report = particle_filter(
            particles, observations, key, net, jnp.zeros((), int), series
        )
        found = jnp.isfinite(jnp.sum(filtered.terms)) & (report.status == Status.OK)
        return jnp.where(found, one_lineage(filtered, key[0] % particles), np.nan), report.status

    return _over_draws(one, net, keys)
