"""The Kalman update of the LNA's moments by one row of data.

With prediction m and covariance P, a column whose mean h(x) has gradient H at m and whose
Gaussian noise has variance R contributes

    log N(y; h(m), H P Hᵀ + R),

and then moves m and P by the Kalman update. A count contributes a probability instead, since a
density grows without bound as its variance vanishes. Columns are taken one at a time, which gives
the joint law and needs no factorisation, so P may be singular.

A censored cell contributes the probability of its tail under the same law. The state then takes the
mean and covariance that it has given that tail.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import matmul
from .._equations.lna import MomentEquations
from .._kinetics.kinetics import Kinetics
from .._language.statements import EXACT, Observation
from .._network.structure import SIZE
from .._noise import tails
from .._noise.base import Belief, CountNoise, zeroed
from .._noise.exact import agrees
from .._noise.masses import normal_density
from .._noise.table import NOISE
from .._observation.experiment import Rows
from .._solve.tangents import push
from .exact_columns import exact_tail, exact_term

# Shares of the variance before a row's updates, below which what is left is rounding error.
_KNOWN_VALUE = 1e-11
_KNOWN_SPECIES = 1e-14
_SLIGHT_DIP = 0.01  # of an individual
_LESS_THAN_ONE = 1e-6  # of an individual: rounding error in a count that is known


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
    link: Float[np.ndarray, "species free"],
) -> Linearised:
    def moments(x: Array) -> tuple[Array, Array]:
        pairs = [
            NOISE[o.family].moments(*kinetics.evaluate(o.expressions, t, x)) for o in observations
        ]
        means, variances = zip(*pairs, strict=True)
        return jnp.stack(means), jnp.stack(variances)

    (mean, variance), (slope, _) = push(moments, (x,), (link,))
    return Linearised(mean, slope, variance)


class Innovation(NamedTuple):
    """What one measurement does to the filter. The gain is zero if it was known already."""

    variance: Float[Array, ""]
    gain: Float[Array, " free"]
    certain: Bool[Array, ""]


def _is_known(variance: Array, slope: Float[Array, " free"], sd: Float[Array, " free"]) -> Array:
    return variance <= _KNOWN_VALUE * jnp.sum(jnp.abs(slope) * sd) ** 2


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
    certain = (noise == 0) & _is_known(variance, slope, sd)
    gain = jnp.where(certain, 0.0, cross / jnp.where(certain, 1.0, variance))
    return Innovation(variance, gain, certain), cov - cross[:, None] * gain


def spread(cov: Float[Array, "free free"]) -> Float[Array, " free"]:
    return jnp.sqrt(jnp.abs(jax.lax.stop_gradient(jnp.diag(cov))))


def without_rounding(
    cov: Float[Array, "free free"], sd: Float[Array, " free"]
) -> Float[Array, "free free"]:
    """Zero for a species that updates have pinned down, where only rounding error is left."""
    pinned = (jnp.diag(cov) <= _KNOWN_SPECIES * sd**2) & (sd > 0)
    return jnp.where(pinned[:, None] | pinned, 0.0, cov)


def _shortfall(kinetics: Kinetics, mean: Float[Array, " species"]) -> Float[Array, " species"]:
    """How far each species is below zero. A slight dip is let be, so that zero is not a corner."""
    depth = kinetics.feasible(mean) - mean
    return depth * jnp.clip(depth * kinetics.constants[SIZE] / _SLIGHT_DIP - 1, 0.0, 1.0)


def _without_negatives(
    kinetics: Kinetics,
    mean: Float[Array, " species"],
    cov: Float[Array, "species species"],
    sd: Float[Array, " free"],
) -> Float[Array, " species"]:
    """A surprising count can push another species below zero, where autocatalysis blows up.

    Raising that species along its covariances keeps the conserved totals.
    """
    variance = jnp.diag(cov)
    is_free = variance > _KNOWN_VALUE * jnp.sum(sd**2)
    pull = _shortfall(kinetics, mean) / jnp.where(is_free, variance, 1.0)
    mean += matmul(cov, jnp.where(is_free, pull, 0.0))
    return mean + _shortfall(kinetics, mean)


class _Estimate(NamedTuple):
    shift: Float[Array, " free"]  # from the prediction
    cov: Float[Array, "free free"]


class _Prediction(NamedTuple):
    """The filter as it stands before a row, which reads that row's cells one at a time."""

    equations: MomentEquations
    kinetics: Kinetics
    t: Float[Array, ""]
    mean: Float[Array, " species"]
    sd: Float[Array, " free"]

    def _linearised(self, observation: Observation, x: Array) -> Linearised:
        model = linearise((observation,), self.kinetics, self.t, x, self.equations.link)
        return Linearised(*(field[0] for field in model))

    def read(
        self, observation: Observation, y: Array, side: Array | None, now: _Estimate
    ) -> tuple[Array, _Estimate]:
        """The cell's term, and the estimate after it. `side` is None in a column never censored."""
        if side is None:
            term, after = self._read_value(observation, y, now)
        else:
            term, after = jax.lax.cond(
                side == 0,
                lambda: self._read_value(observation, y, now),
                lambda: self._read_limit(observation, y, side, now),
            )
        informs = jnp.isfinite(term) & ~jnp.isnan(y)
        estimate = _Estimate(*(jnp.where(informs, *pair) for pair in zip(after, now, strict=True)))
        return jnp.where(jnp.isnan(y), 0.0, term), estimate

    def _read_value(
        self, observation: Observation, y: Array, now: _Estimate
    ) -> tuple[Array, _Estimate]:
        noise = NOISE[observation.family]
        if isinstance(noise, CountNoise):
            return self._read_count(observation, noise, y, None, now)
        return self._read_gaussian(observation, y, now)

    def _read_limit(
        self, observation: Observation, limit: Array, side: Array, now: _Estimate
    ) -> tuple[Array, _Estimate]:
        noise = NOISE[observation.family]
        if isinstance(noise, CountNoise):
            return self._read_count(observation, noise, limit, side, now)
        model = self._linearised(observation, self.mean)
        expected = model.mean + jnp.sum(model.slope * now.shift)
        (variance, gain, certain), cov = innovation(model.slope, model.variance, now.cov, self.sd)
        if observation.family == EXACT:
            tail, bound = exact_tail(
                observation, self.kinetics, self.t, self.mean, limit, side, expected, variance
            )
        else:
            bound, _ = noise.transformed(limit)
            tail = tails.normal(bound, side, expected, jnp.sqrt(variance))
        known = tails.certain(side * (expected - bound) > 0)
        # What a value would leave, and the spread among the values that this one may have been.
        shift = now.shift + gain * (tail.mean - expected)
        cov += gain[:, None] * gain * tail.variance
        return (
            jnp.where(certain, known, jnp.minimum(tail.log_probability, 0.0)),
            _Estimate(jnp.where(certain, now.shift, shift), jnp.where(certain, now.cov, cov)),
        )

    def _read_gaussian(
        self, observation: Observation, y: Array, now: _Estimate
    ) -> tuple[Array, _Estimate]:
        model = self._linearised(observation, self.mean)
        value, log_slope = NOISE[observation.family].transformed(y)
        expected = model.mean + jnp.sum(model.slope * now.shift)
        (variance, gain, certain), cov = innovation(model.slope, model.variance, now.cov, self.sd)
        matches = agrees(value, expected)
        if observation.family == EXACT:
            term, cell = exact_term(
                observation, self.kinetics, self.t, self.mean, y, expected, variance
            )
            matches |= jnp.abs(y - expected) <= _LESS_THAN_ONE * cell
        else:
            term = normal_density(value - expected, variance) + log_slope
        term = jnp.where(certain, jnp.where(matches, 0.0, -jnp.inf), term)
        return term, _Estimate(now.shift + gain * (value - expected), cov)

    def _read_count(
        self,
        observation: Observation,
        noise: CountNoise,
        y: Array,
        side: Array | None,
        now: _Estimate,
    ) -> tuple[Array, _Estimate]:
        x = self.mean + self.equations.to_species(now.shift)
        model = self._linearised(observation, x)
        cross = matmul(now.cov, model.slope)
        variance = jnp.sum(model.slope * cross)
        is_known = _is_known(variance, model.slope, self.sd)
        moving = tuple(map(self.kinetics.written.uses_state, observation.expressions))
        belief = Belief(model.mean, zeroed(is_known, variance), moving)
        arguments = self.kinetics.evaluate(observation.expressions, self.t, x)
        if side is None:
            lesson = noise.lesson(y, belief, *map(jnp.asarray, arguments))
        else:
            lesson, y = noise.censored_lesson(y, side, belief, *map(jnp.asarray, arguments))
        term, gain, narrowing = lesson
        cross = zeroed(is_known, cross)
        shift = now.shift + cross * gain * (y - model.mean)
        cov = now.cov - cross[:, None] * (cross * narrowing)
        return jnp.minimum(term, 0.0), _Estimate(shift, cov)


def _reading_order(observations: tuple[Observation, ...]) -> list[int]:
    """Exact values, counts, then the rest; and by name, so that no order of lines matters."""

    def rank(column: int) -> tuple[bool, bool, str]:
        observation = observations[column]
        is_count = isinstance(NOISE[observation.family], CountNoise)
        return observation.family != EXACT, not is_count, observation.name

    return sorted(range(len(observations)), key=rank)


def assimilate(
    observations: tuple[Observation, ...],
    kinetics: Kinetics,
    row: Rows,
    mean: Float[Array, " species"],
    v: Float[Array, "free free"],
) -> tuple[Float[Array, " species"], Float[Array, "free free"], Float[Array, " column"]]:
    """The mean and V, the covariance times size, after one row of data; and the row's terms."""
    equations = MomentEquations(kinetics.written)
    size = kinetics.constants[SIZE]
    estimate = _Estimate(jnp.zeros(len(v)), v / size)
    prediction = _Prediction(equations, row.applied(kinetics), row.times, mean, spread(v / size))
    terms = {}
    for column in _reading_order(observations):
        observation = observations[column]
        side = row.censoring.get(observation.name)
        terms[column], estimate = prediction.read(observation, row.values[column], side, estimate)
    mean += equations.to_species(estimate.shift)
    cov = without_rounding(estimate.cov, prediction.sd)
    if any(o.family == EXACT or isinstance(NOISE[o.family], CountNoise) for o in observations):
        mean = _without_negatives(kinetics, mean, equations.full_covariance(cov), prediction.sd)
    elif row.censoring:
        # The tail below a small limit reaches below zero, where no amount can be.
        is_below = jnp.any(jnp.stack(list(row.censoring.values())) < 0)
        raised = _without_negatives(kinetics, mean, equations.full_covariance(cov), prediction.sd)
        mean = jnp.where(is_below, raised, mean)
    return (
        mean,
        cov * size,
        jnp.stack([terms[column] for column in range(len(observations))]),
    )
