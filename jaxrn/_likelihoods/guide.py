"""What the rows to come say of the present state, under the LNA about the smoothed path.

A guide only steers proposals. Weights undo it, so its errors add noise and never bias.
All states here are counts.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import matmul
from .._kinetics.kinetics import Kinetics
from .._language.statements import Observation
from .._network.network import Network
from .._network.structure import SIZE
from .._noise.table import NOISE
from .._observation.experiment import Experiment, Rows
from .counters import kept_after

# The wait for a row is cut into stages, which shorten as its pull grows. These are their shares.
STAGES = -np.diff([1, 0.84, 0.68, 0.52, 0.37, 0.24, 0.14, 0.07, 0.03, 0.011, 0.003, 0])
_PASSES = 3  # the first follows a Kalman filter, and each other one the last pass's guide
_LONGEST_SERIES_STEP = 0.5  # in units of the fastest rate of relaxation
_MOST_DOUBLINGS = 40
_LEAST_COUNT = 0.5  # the noise is taken at no fewer, since paths stray from the smoothed one
_GRAIN = 0.1  # the variance that even an exact count is given

Vector = Float[Array, "*stage species"]
Matrix = Float[Array, "*stage species species"]


def _times(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector, axis=-1)


class Outlook(NamedTuple):
    """The log likelihood of the rows to come is slope · n − n · curvature · n / 2, given n."""

    slope: Vector
    curvature: Matrix

    def gradient(self, n: Vector) -> Vector:
        return self.slope - _times(self.curvature, n)

    def log_value(self, n: Vector) -> Float[Array, ""]:
        return jnp.sum((self.slope + self.gradient(n)) * n) / 2

    def blurred(self, noise: Matrix) -> "Outlook":
        """Before this noise is added. It may be singular, so it is peeled into rank-one parts."""

        def peel(i: Array, carry: tuple[Outlook, Matrix]) -> tuple[Outlook, Matrix]:
            (slope, curvature), left = carry
            is_noisy = left[i, i] > 1e-9 * noise[i, i] + 1e-100
            part = left[i] * jnp.where(is_noisy, jax.lax.rsqrt(left[i, i]), 0.0)
            pull = _times(curvature, part)
            gain = pull / (1 + jnp.sum(part * pull))
            outlook = Outlook(
                slope - gain * jnp.sum(part * slope), curvature - jnp.outer(gain, pull)
            )
            return outlook, left - jnp.outer(part, part)

        return jax.lax.fori_loop(0, len(noise), peel, (self, noise))[0]


class Tilts(NamedTuple):
    """A time t into a stage, propensities are multiplied by level + trend · t − feedback · n."""

    duration: Float[Array, "*stage"]
    level: Float[Array, "*stage reaction"]
    trend: Float[Array, "*stage reaction"]
    feedback: Float[Array, "*stage reaction species"]
    events: Float[Array, "*stage"]  # about how many the smoothed path has


class Guide(NamedTuple):
    """For each row: the tilts on the way to it, and the outlook once it has been read."""

    tilts: Tilts
    outlook: Outlook


class _Stage(NamedTuple):
    """n goes to flow · n + shift, plus noise. The smoothed path goes from `start` to `end`."""

    flow: Matrix
    shift: Vector
    noise: Matrix
    start: Vector
    end: Vector


class _Reading(NamedTuple):
    """Each cell of a row as value = slopes · n + Gaussian noise."""

    value: Float[Array, " column"]
    slopes: Float[Array, "column species"]
    precision: Float[Array, " column"]  # zero for a cell that the guide leaves out


class _Views(NamedTuple):
    """A stage's outlooks: at its start, at its end, and at its end but for its noise."""

    start: Outlook
    end: Outlook
    blurred: Outlook


def _integrated(jacobian: Matrix, diffusion: Matrix, duration: Array) -> tuple[Matrix, ...]:
    """exp(J t), its integral and the noise gathered, by doubling: stable however stiff J is."""
    reach = jnp.max(jnp.sum(jnp.abs(jacobian), axis=1)) * duration / _LONGEST_SERIES_STEP
    doublings = jnp.clip(jnp.frexp(reach)[1], 0, _MOST_DOUBLINGS)
    step = duration / (1 << doublings.astype(int))
    one, first = np.eye(len(jacobian)), jacobian * step
    second = matmul(first, first)
    mean = one + first / 2 + second / 6
    short = one + matmul(first, mean), step * mean, step * matmul(matmul(mean, diffusion), mean.T)

    def double(_: Array, parts: tuple[Matrix, ...]) -> tuple[Matrix, ...]:
        flow, integral, noise = parts
        return (
            matmul(flow, flow),
            integral + matmul(flow, integral),
            noise + matmul(matmul(flow, noise), flow.T),
        )

    return jax.lax.fori_loop(0, doublings, double, short)


def _at_least(kinetics: Kinetics, n: Vector, least: float) -> Vector:
    return jnp.where(kinetics.written.signed, n, jnp.maximum(n, least))


def _stage(kinetics: Kinetics, start: Vector, about: Vector, duration: Array) -> _Stage:
    """Linear about one state. It ends where it would with no pull from the data."""
    size, changes = kinetics.constants[SIZE], kinetics.stoichiometry()

    def rates(n: Vector) -> Float[Array, " reaction"]:
        return size * kinetics.rates(kinetics.t0, n / size)

    def drift(n: Vector) -> Vector:
        return size * kinetics.drift(kinetics.t0, n / size)

    jacobian = jnp.nan_to_num(jax.jacfwd(drift)(about), posinf=0.0, neginf=0.0)
    busy = jnp.abs(rates(_at_least(kinetics, about, _LEAST_COUNT)))
    flow, integral, noise = _integrated(jacobian, matmul(changes * busy, changes.T), duration)
    shift = about - _times(flow, about) + _times(integral, drift(about))
    end = _times(flow, start) + shift
    # What a linear drift misses counts as noise, so that a poor guide is a weak one.
    missed = drift(_at_least(kinetics, end, 0.0)) - drift(about) - _times(jacobian, end - about)
    error = _times(integral, missed)
    return _Stage(flow, shift, noise + jnp.outer(error, error), start, end)


def _cell(observation: Observation, kinetics: Kinetics, row: Rows, y: Array, n: Vector) -> _Reading:
    noise = NOISE[observation.family]

    def moments(n: Vector) -> tuple[Array, tuple[Array, Array]]:
        values = kinetics.evaluate(observation.expressions, row.times, n / kinetics.constants[SIZE])
        mean, variance = noise.moments(*(jnp.asarray(value, float) for value in values))
        return mean, (mean, variance)

    slopes, (mean, variance) = jax.jacfwd(moments, has_aux=True)(n)
    residual = noise.transformed(y)[0] - mean
    variance += _GRAIN * jnp.sum(slopes**2)
    if not noise.suits_kalman_filter:  # heavy tails forgive an outlier, so it should not pull
        variance += residual**2
    cell = _Reading(residual + jnp.sum(slopes * n), slopes, 1 / variance)
    is_used = jnp.isfinite(cell.value + cell.precision) & (variance > 0)
    is_used &= row.censoring.get(observation.name, 0) == 0
    return _Reading(*(jnp.where(is_used, part, 0.0) for part in cell))


def _reading(experiment: Experiment, kinetics: Kinetics, row: Rows, n: Vector) -> _Reading:
    about = _at_least(kinetics, n, _LEAST_COUNT)
    cells = [
        _cell(observation, row.applied(kinetics), row, y, about)
        for observation, y in zip(experiment.observations, row.values, strict=True)
    ]
    return _Reading(*map(jnp.stack, zip(*cells, strict=True)))


def _filtered(mean: Vector, spread: Matrix, reading: _Reading) -> tuple[Vector, Matrix]:
    for value, slopes, precision in zip(*reading, strict=True):
        pull = _times(spread, slopes)
        gain = pull * precision / (1 + precision * jnp.sum(slopes * pull))
        mean = mean + gain * (value - jnp.sum(slopes * mean))
        spread = spread - jnp.outer(gain, pull)
    return mean, spread


def _before_stage(end: Outlook, stage: _Stage) -> tuple[Outlook, _Views]:
    blurred = end.blurred(stage.noise)
    start = Outlook(
        _times(stage.flow.T, blurred.gradient(stage.shift)),
        matmul(stage.flow.T, matmul(blurred.curvature, stage.flow)),
    )
    return start, _Views(start, end, blurred)


def _tilts(kinetics: Kinetics, duration: Array, stage: _Stage, views: _Views) -> Tilts:
    """A reaction's tilt is one plus the gain in log outlook that it brings, to first order."""
    size, changes = kinetics.constants[SIZE], jnp.asarray(kinetics.stoichiometry())
    rates = size * kinetics.rates(kinetics.t0, (stage.start + stage.end) / (2 * size))
    early, late = (matmul(changes.T, view.curvature) for view in (views.start, views.end))
    # The inverse of a curvature is about linear in time, so the middle has the harmonic mean.
    first, last = (jnp.sum(each * changes.T, axis=1) for each in (early, late))
    feedback = early * jnp.where(first + last > 0, 2 * last / (first + last), 0.0)[:, None]
    level, final = (
        1 + _times(changes.T, view.gradient(n)) + _times(feedback, n)
        for view, n in ((views.start, stage.start), (views.end, stage.end))
    )
    trend = (final - level) / duration
    is_sound = jnp.isfinite(trend)
    return Tilts(
        duration,
        jnp.where(is_sound, level, 1.0),
        jnp.where(is_sound, trend, 0.0),
        jnp.where(is_sound[:, None], feedback, 0.0),
        jnp.sum(rates) * duration,
    )


def guide_for(net: Network, experiment: Experiment, start: Float[Array, " species"]) -> Guide:
    """By an iterated Kalman smoother, whose backward half is in information form."""
    kinetics, rows = experiment.kinetics(net, SIZE), experiment.rows
    dynamics = Kinetics.of(net, [SIZE])
    durations = jnp.diff(rows.times, prepend=net.t0)[:, None] * STAGES
    species = len(start)

    def forward(is_first: Array, stages: _Stage, blurred: Outlook) -> tuple[_Stage, _Reading]:
        def cross(belief: tuple[Vector, Matrix], inputs: tuple) -> tuple[tuple, _Stage]:
            (mean, spread), (duration, last, outlook) = belief, inputs
            middle = _at_least(dynamics, mean + (last.end - last.start) / 2, 0.0)
            stage = _stage(dynamics, mean, middle, duration)
            pulled = stage.end + _times(stage.noise, outlook.gradient(stage.end))
            end = _at_least(dynamics, pulled, 0.0)
            spread = matmul(matmul(stage.flow, spread), stage.flow.T) + stage.noise
            return (end, spread), stage._replace(end=end)

        def to_row(belief: tuple[Vector, Matrix], inputs: tuple) -> tuple[tuple, tuple]:
            row, *by_stage = inputs
            (mean, spread), crossed = jax.lax.scan(cross, belief, tuple(by_stage))
            reading = _reading(experiment, kinetics, row, mean)
            mean, spread = _filtered(mean, jnp.where(is_first, spread, 0.0), reading)
            kept = kept_after(row, net._structure)
            mean = _at_least(dynamics, mean * kept, 0.0)
            return (mean, spread * kept * kept[:, None]), (crossed, reading)

        known = start, jnp.zeros((species, species))
        return jax.lax.scan(to_row, known, (rows, durations, stages, blurred))[1]

    def from_row(later: Outlook, inputs: tuple) -> tuple[Outlook, tuple[_Views, Outlook]]:
        row, stages, (value, slopes, precision) = inputs
        kept = kept_after(row, net._structure)
        after = Outlook(later.slope * kept, later.curvature * kept * kept[:, None])
        weighted = slopes.T * precision
        before = Outlook(
            after.slope + _times(weighted, value), after.curvature + matmul(weighted, slopes)
        )
        earlier, views = jax.lax.scan(_before_stage, before, stages, reverse=True)
        # Where the equations fail, earlier rows do without those beyond.
        is_sound = jnp.isfinite(earlier.log_value(start))
        return jax.tree.map(lambda part: jnp.where(is_sound, part, 0.0), earlier), (views, after)

    def blank(*shape: int) -> Outlook:
        return Outlook(jnp.zeros((*shape, species)), jnp.zeros((*shape, species, species)))

    def improve(turn: Array, last: tuple[_Stage, _Views, Outlook]) -> tuple:
        stages, readings = forward(turn == 0, last[0], last[1].blurred)
        views, after = jax.lax.scan(from_row, blank(), (rows, stages, readings), reverse=True)[1]
        return stages, views, after

    flat = vector, matrix = blank(*durations.shape)
    unguided = _Stage(matrix, vector, matrix, vector, vector), _Views(flat, flat, flat)
    stages, views, after = jax.lax.fori_loop(
        0, _PASSES, improve, (*unguided, blank(len(durations)))
    )
    tilts = jax.vmap(jax.vmap(lambda *each: _tilts(dynamics, *each)))(durations, stages, views)
    return Guide(tilts, after)
