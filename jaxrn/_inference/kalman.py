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
from jaxtyping import Array, Bool, Float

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


class Innovation(NamedTuple):
    """What one measurement does to the filter. The gain is zero if it was known already."""

    variance: Float[Array, ""]
    gain: Float[Array, " free"]
    certain: Bool[Array, ""]


def innovation(
    slope: Float[Array, " free"],
    noise: Array,
    cov: Float[Array, "free free"],
    sd: Float[Array, " free"],
) -> tuple[Innovation, Float[Array, "free free"]]:
    """The innovation, and the covariance after it. `sd` is the spread before any update."""
    cross = matmul(cov, slope)
    variance = jnp.sum(slope * cross) + noise
    # An exact value may be known already, from the start or from a conservation law.
    certain = (noise == 0) & (variance <= 1e-11 * jnp.sum(jnp.abs(slope) * sd) ** 2)
    gain = jnp.where(certain, 0.0, cross / jnp.where(certain, 1.0, variance))
    return Innovation(variance, gain, certain), cov - cross[:, None] * gain


def spread(cov: Float[Array, "free free"]) -> Float[Array, " free"]:
    return jnp.sqrt(jnp.abs(jax.lax.stop_gradient(jnp.diag(cov))))


def without_rounding(
    cov: Float[Array, "free free"], sd: Float[Array, " free"]
) -> Float[Array, "free free"]:
    """Zero for a species that updates have pinned down, where only rounding error is left."""
    pinned = (jnp.diag(cov) <= 1e-14 * sd**2) & (sd > 0)
    return jnp.where(pinned[:, None] | pinned, 0.0, cov)


def update(
    observations: tuple[Observation, ...],
    model: Linearised,
    cov: Float[Array, "free free"],
    row: Float[Array, " column"],
) -> tuple[Float[Array, " free"], Float[Array, "free free"], Float[Array, " column"]]:
    """The shift of the mean, the new covariance, and each cell's log density given those before."""
    shift, terms, sd = jnp.zeros(len(cov)), [], spread(cov)
    for c, observation in enumerate(observations):
        on_log_scale, slope = NOISE[observation.family].on_log_scale, model.slope[c]
        y = jnp.log(row[c]) if on_log_scale else row[c]
        residual = y - model.mean[c] - jnp.sum(slope * shift)
        (variance, gain, certain), narrowed = innovation(slope, model.variance[c], cov, sd)
        agrees = jnp.abs(residual) <= 1e-7 * (jnp.abs(y) + jnp.abs(model.mean[c]))
        density = normal_log_density(residual, variance) - (y if on_log_scale else 0.0)
        term = jnp.where(certain, jnp.where(agrees, 0.0, -jnp.inf), density)
        terms.append(jnp.where(jnp.isnan(row[c]), 0.0, term))
        informs = ~certain & jnp.isfinite(density)
        shift = jnp.where(informs, shift + gain * residual, shift)
        cov = jnp.where(informs, narrowed, cov)
    return shift, without_rounding(cov, sd), jnp.stack(terms)


def assimilate(
    observations: tuple[Observation, ...],
    kinetics: Kinetics,
    t: Array,
    mean: Float[Array, " species"],
    v: Float[Array, "free free"],
    row: Float[Array, " column"],
) -> tuple[Float[Array, " species"], Float[Array, "free free"], Float[Array, " column"]]:
    """The mean and V, the covariance times size, after one row of data; and the row's terms."""
    equations, size = MomentEquations(kinetics.written), kinetics.constants[SIZE]
    model = linearise(observations, kinetics, t, mean, equations.link)
    shift, cov, terms = update(observations, model, v / size, row)
    return mean + equations.to_species(shift), cov * size, terms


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
        predicted, v = equations.unpack(y)
        mean, v, terms = assimilate(observations, kinetics, t, predicted, v, values[row])
        return equations.pack(mean, v), (terms, predicted)

    kinetics = observed_kinetics(net, observations, SIZE)
    (terms, means), report = solve(equations.flow(visit=visit), ode, kinetics, times, values)
    return terms, check_rates(kinetics, times, means, report)
