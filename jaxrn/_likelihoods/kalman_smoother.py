"""Paths of every species given the data, by forward filtering and backward sampling."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import Numeric
from .._equations.transitions import Transition, TransitionEquations
from .._kinetics.kinetics import Kinetics
from .._kinetics.long_run import ready_for
from .._network.conservation import reduction
from .._network.network import Network
from .._network.structure import SIZE
from .._observation.experiment import Experiment, Rows
from .._solve.settings import ODE
from .._solve.settling import solve_settling
from .base import Smoothed
from .counters import kept_after, reset_moments
from .draws import over_draws
from .kalman import assimilate

_LEAST_EIGENVALUE = 1e-10  # of a correlation matrix; below it, a direction has no variance


class _Filtered(NamedTuple):
    predicted: Transition
    mean: Float[Numeric, "*step species"]
    v: Float[Numeric, "*step free free"]


@functools.partial(jax.jit, static_argnums=0)
def _forward(
    ode: ODE, drawn: Network, experiment: Experiment
) -> tuple[_Filtered, Int[Array, " draw"]]:
    equations = TransitionEquations(drawn._structure)
    observations = experiment.observations

    def visit(
        kinetics: Kinetics, index: Array, t: Array, y: Array, rows: Rows
    ) -> tuple[Array, _Filtered]:
        predicted = equations.unpack(y)
        row = rows.row(index, t)
        mean, v, _ = assimilate(observations, kinetics, row, predicted.mean, predicted.noise)
        restarted = equations.restart(*reset_moments(row, drawn._structure, mean, v))
        return restarted, _Filtered(predicted, mean, v)

    def one(net: Network) -> tuple[_Filtered, Array]:
        kinetics = experiment.kinetics(net, SIZE)
        rows = experiment.rows
        filtered, report = solve_settling(
            equations.flow(visit), ode, kinetics, rows.times, rows.untimed()
        )
        return filtered, report.status

    return over_draws(one, drawn)


def _power(
    v: Float[np.ndarray, "draw free free"], sd: Float[np.ndarray, "draw free"], exponent: float
) -> Float[np.ndarray, "draw free free"]:
    """A root R with R Rᵀ = v to twice the exponent, ±1, within the range of v, in any units."""
    scale = np.where(sd > 0, sd, 1.0)[..., None]
    values, vectors = np.linalg.eigh(v / scale / scale.mT)
    powers = np.maximum(values, _LEAST_EIGENVALUE) ** exponent * (values > _LEAST_EIGENVALUE)
    return scale ** (2 * exponent) * vectors * powers[:, None]


def smoothed_states(
    ode: ODE, drawn: Network, experiment: Experiment, rng: np.random.Generator
) -> Smoothed:
    ready = ready_for(drawn, experiment.rows.times)
    (predicted, means, vs), status = jax.device_get(_forward(ode, ready, experiment))
    if status.any():
        return Smoothed(means, status)
    free, link, _ = reduction(drawn._structure)
    states = np.array(means)
    draws, rows, _ = states.shape
    sds = np.sqrt(np.abs(np.diagonal(predicted.noise, axis1=-2, axis2=-1)))
    root_size = np.sqrt(np.reshape(drawn.size, (-1, 1, 1)))
    for k in reversed(range(rows)):
        v = vs[:, k]
        shift = np.zeros((draws, len(free), 1))
        if k + 1 < rows:
            # Condition on the next row's state: the gain is V Cᵀ (C V Cᵀ + Q)⁻¹.
            whiten = _power(predicted.noise[:, k + 1], sds[:, k + 1], -0.5)
            row = jax.tree.map(lambda column, k=k: column[k], experiment.rows)
            kept = np.asarray(kept_after(row, drawn._structure))[free]
            gain = v @ (predicted.propagator[:, k + 1] * kept).mT @ whiten
            surprise = (states[:, k + 1] - predicted.mean[:, k + 1])[:, free, None]
            shift = gain @ whiten.mT @ surprise
            v = v - gain @ gain.mT
        shift += _power(v, sds[:, k], 0.5) @ rng.normal(size=shift.shape) / root_size
        states[:, k] += shift[..., 0] @ link.T
    return Smoothed(np.where(drawn._structure.signed, states, np.maximum(states, 0)), status)
