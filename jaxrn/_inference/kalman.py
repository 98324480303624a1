"""The LNA likelihood: a Kalman filter that restarts the moment equations after each observation.

After Fearnhead, Giagos and Sherlock (2014). With prediction m and covariance P, a column whose
mean h(x) has gradient H at m and whose noise has variance R contributes

    log N(y; h(m), H P Hᵀ + R),

and then moves m and P by the Kalman update. Columns are taken one at a time, which gives the
joint density and needs no factorisation, so P may be singular.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import matmul
from .._dynamics.flow import solve
from .._dynamics.lna import MomentEquations, check_rates
from .._dynamics.settings import ODE
from .._dynamics.stepping import Report
from .._dynamics.tangents import push
from .._network.kinetics import Kinetics
from .._network.network import Network
from .._network.statements import Observation
from .._network.structure import SIZE
from .noise import NOISE, normal_log_density
from .panel import observed_kinetics


class Linearised(NamedTuple):
    """The columns' means and noise at one state; a log-normal column is on the log scale."""

    mean: Float[Array, " column"]
    slope: Float[Array, "column free"]
    variance: Float[Array, " column"]


def linearise(
    observations: tuple[Observation, ...],
    kinetics: Kinetics,
    t: Array,
    x: Float[Array, " species"],
    link: np.ndarray,
) -> Linearised:
    def moments(x: Array) -> tuple[Array, Array]:
        pairs = [
            NOISE[o.family].moments(*kinetics.evaluate(o.expressions, t, x)) for o in observations
        ]
        return jnp.stack([mean for mean, _ in pairs]), jnp.stack(
            [variance for _, variance in pairs]
        )

    (mean, variance), (slope, _) = push(moments, (x,), (link,))
    return Linearised(mean, slope, variance)


def update(
    observations: tuple[Observation, ...],
    model: Linearised,
    cov: Float[Array, "free free"],
    row: Float[Array, " column"],
) -> tuple[Float[Array, " free"], Float[Array, "free free"], Float[Array, " column"]]:
    """The shift of the mean, the new covariance, and each cell's log density given those before."""
    shift, terms = jnp.zeros(len(cov)), []
    sd = jnp.sqrt(jnp.abs(jax.lax.stop_gradient(jnp.diag(cov))))
    for c, observation in enumerate(observations):
        on_log_scale, slope = NOISE[observation.family].on_log_scale, model.slope[c]
        y = jnp.log(row[c]) if on_log_scale else row[c]
        residual = y - model.mean[c] - jnp.sum(slope * shift)
        cross = matmul(cov, slope)
        variance = jnp.sum(slope * cross) + model.variance[c]
        # An exact value may be known already, from the start or from a conservation law.
        certain = (model.variance[c] == 0) & (variance <= 1e-11 * jnp.sum(jnp.abs(slope) * sd) ** 2)
        agrees = jnp.abs(residual) <= 1e-7 * (jnp.abs(y) + jnp.abs(model.mean[c]))
        density = normal_log_density(residual, variance) - (y if on_log_scale else 0.0)
        term = jnp.where(certain, jnp.where(agrees, 0.0, -jnp.inf), density)
        terms.append(jnp.where(jnp.isnan(row[c]), 0.0, term))
        informs = ~certain & jnp.isfinite(density)
        shift = jnp.where(informs, shift + cross * (residual / variance), shift)
        cov = jnp.where(informs, cov - cross[:, None] * (cross / variance), cov)
    pinned = jnp.diag(cov) <= 1e-14 * sd**2  # what is left there is rounding error
    return (
        shift,
        jnp.where((pinned & (sd > 0))[:, None] | (pinned & (sd > 0)), 0.0, cov),
        jnp.stack(terms),
    )


def lna_terms(
    ode: ODE,
    observations: tuple[Observation, ...],
    net: Network,
    times: Float[Array, " time"],
    values: Float[Array, "time column"],
) -> tuple[Float[Array, "time column"], Report]:
    equations = MomentEquations(net._structure)

    def visit(
        kinetics: Kinetics, row: Array, t: Array, y: Array, values: Array
    ) -> tuple[Array, tuple[Array, Array]]:
        (mean, v), size = equations.unpack(y), kinetics.constants[SIZE]
        model = linearise(observations, kinetics, t, mean, equations.link)
        shift, cov, terms = update(observations, model, v / size, values[row])
        return equations.pack(mean + equations.to_species(shift), cov * size), (terms, mean)

    kinetics = observed_kinetics(net, observations, SIZE)
    (terms, means), report = solve(equations.flow(visit=visit), ode, kinetics, times, values)
    return terms, check_rates(kinetics, times, means, report)
