"""A Kalman filter that reads its transitions from tables.

The LNA is solved once along the path from the start. Each series keeps a phase, its place on that
path, which is corrected after each update. The covariance is never projected, so uncertainty in
phase is kept. Tables are interpolated and the correction is continuous, as NUTS needs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import matmul
from .._equations.lna import MomentEquations, carried, feasible
from .._equations.transitions import transitions
from .._kinetics.kinetics import Kinetics
from .._network.network import Network
from .._network.structure import SIZE
from .._observation.experiment import Experiment, Rows
from .._solve.settings import ODE
from .._solve.stepping import Report
from .._solve.tangents import push
from .kalman import assimilate

_REACH = 4  # the most cells that one entry of the table spans
_MARGIN = 1.25  # the path runs on past the data, for series that get ahead of it
_TOLERATED_ROUGHNESS = 0.01
_BEND = 0.5  # the most that the Jacobian's error may change a deviation in one step
_JUMP = 20.0  # the most for a phase correction times the next step, both in cells
_SHORTEST_STEP = 0.25
_MOST_CORRECTIONS = 16
_LEAST_SPEED = 1e-14  # squared, so that a path at rest has no phase to correct
_LEAST_TURN = 1e-4  # squared, so that a correction along a straight path is damped too
_once = jax.lax.optimization_barrier  # or XLA repeats the work in each of its users


class Reference(NamedTuple):
    """A phase is measured in cells. `states[i + 1]` is the state at phase i."""

    spacing: Float[Array, "*setting"]
    states: Float[Array, "*setting node species"]
    spans: Float[Array, "*setting node reach 2 free free"]  # the propagator, and the noise
    weights: Float[Array, "*setting species"]  # of squared differences


def tabulate(ode: ODE, net: Network, end: Array, cells: int) -> tuple[Reference, Report, Array]:
    """The tables of one setting, the solve's report, and a roughness that should stay below one."""
    kinetics = Kinetics.of(net)
    spacing = _MARGIN * jnp.where(end > net.t0, end - net.t0, 1e-9) / cells
    (means, moves, noises), report = transitions(
        ode, kinetics, net.t0 + spacing * np.arange(1, cells + _REACH + 3)
    )
    nodes = cells + 2
    rank = moves.shape[-1]
    move = jnp.broadcast_to(np.eye(rank), (nodes, rank, rank))
    noise = jnp.zeros((nodes, rank, rank))
    spans = [jnp.stack([move, noise], axis=1)]
    for k in range(_REACH):
        later = moves[k : k + nodes]
        move = jax.vmap(matmul)(later, move) if k else later
        noise = noises[k : k + nodes] + (jax.vmap(carried)(later, noise) if k else 0.0)
        spans.append(jnp.stack([move, noise], axis=1))
    # One node before the start, by a parabola, so that every cell has four around it.
    before = 3 * kinetics.start - 3 * means[0] + means[1]
    states = jnp.concatenate([jnp.stack([before, kinetics.start]), means])
    weights = 1 / (
        jnp.var(means, axis=0) + (jnp.abs(jnp.mean(means, axis=0)) + 1 / net.size) / net.size
    )
    # The cubic's error is 3/128 of a fourth difference. A fast start does not count.
    roughness = 3 / 128 * jnp.max(jnp.abs(jnp.diff(means[2:], 4, axis=0)) * jnp.sqrt(weights))
    report = report._replace(steps=report.steps - cells)
    return (
        Reference(spacing, states, jnp.stack(spans, axis=1), weights),
        report,
        roughness / _TOLERATED_ROUGHNESS,
    )


class _Lookup(NamedTuple):
    """One setting's share of the tables, read in place."""

    tables: Reference
    setting: Array

    @property
    def cells(self) -> int:
        return self.tables.spans.shape[1] - 2

    def _near(self, phase: Array) -> tuple[Array, list[Array]]:
        i = jnp.clip(jnp.floor(phase).astype(int), 0, self.cells)
        sizes = (1, 4, self.tables.states.shape[-1])
        return phase - i, list(
            jax.lax.dynamic_slice(
                self.tables.states, (self.setting, i, 0), sizes, allow_negative_indices=False
            )[0]
        )

    def state(self, phase: Array) -> Float[Array, " species"]:
        u, (a, b, c, d) = self._near(phase)
        curve = (2 - u) * (a - 2 * b + c) + (1 + u) * (b - 2 * c + d)
        return _once(b + u * (c - b + (u - 1) / 6 * curve))

    def correction(self, phase: Array, mean: Float[Array, " species"]) -> Array:
        """A Gauss-Newton step to the nearest point, damped to a fraction of a turn."""
        u, (a, b, c, d) = self._near(phase)
        bend = (1 - u) * (a - 2 * b + c) + u * (b - 2 * c + d)
        heading = (c - a) / 2 + u * (a - 2 * b + c + bend) / 2
        offset = mean - self.state(phase)
        weights = self.tables.weights[self.setting]
        speed = jnp.sum(weights * heading**2) + _LEAST_SPEED
        ahead = jnp.sum(weights * heading * offset)
        damping = (
            jnp.sum(weights * offset**2) * (jnp.sum(weights * bend**2) / speed + _LEAST_TURN) / 4
        )
        return ahead / (speed + damping)

    def span(self, phase: Array, length: Array) -> tuple[Array, Array]:
        i = jnp.clip(jnp.floor(phase).astype(int), 0, self.cells)
        k = jnp.clip(jnp.floor(length).astype(int), 0, _REACH - 1)
        spans = self.tables.spans
        corners = jax.lax.dynamic_slice(
            spans,
            (self.setting, i, k, 0, 0, 0),
            (1, 2, 2, *spans.shape[3:]),
            allow_negative_indices=False,
        )[0]
        short, long = corners[0] + (phase - i) * (corners[1] - corners[0])
        move, noise = _once(short + (length - k) * (long - short))
        return move, noise


class _Belief(NamedTuple):
    phase: Float[Array, ""]
    mean: Float[Array, " species"]
    v: Float[Array, "free free"]
    strain: Float[Array, ""]  # the last squared error of the Jacobian, over one cell
    wear: Float[Array, ""]  # the sum of the steps' squared errors, each times its length


def _local(kinetics: Kinetics, x: Float[Array, " species"]) -> tuple[Array, Array, Array]:
    """The drift, its Jacobian and the diffusion, in the free species."""
    equations = MomentEquations(kinetics.written)
    rates, slopes = push(lambda x: kinetics.rates(0.0, x), (x,), (equations.link,))
    changes = equations.to_free(kinetics.stoichiometry())
    return _once(
        (matmul(changes, rates), matmul(changes, slopes), matmul(changes * rates, changes.T))
    )


def _step(kinetics: Kinetics, lookup: _Lookup, length: Array, belief: _Belief) -> _Belief:
    """Two tabulated transitions, and between them what linearising about the path leaves out."""
    equations = MomentEquations(kinetics.written)
    tables, setting = lookup
    half = length / 2
    phase = jnp.minimum(belief.phase, lookup.cells - length)
    move, noise = lookup.span(phase, half)
    deviation = matmul(move, equations.to_free(belief.mean - lookup.state(phase)))
    v = carried(move, belief.v) + noise

    middle = lookup.state(phase + half)
    spacing = tables.spacing[setting]
    drift, jacobian, diffusion = _local(kinetics, middle)
    own = _local(kinetics, feasible(middle + equations.to_species(deviation)))
    kick = length * spacing * (own[0] - drift - matmul(jacobian, deviation))
    slip = spacing * (own[1] - jacobian)
    bend = length * slip
    deviation += kick + matmul(bend, kick) / 2
    v = carried(jnp.eye(len(v)) + bend + matmul(bend, bend) / 2, v)
    v += length * spacing * (own[2] - diffusion)

    move, noise = lookup.span(phase + half, half)
    weights = equations.to_free(tables.weights[setting])
    strain = jnp.sum(slip**2 * weights[:, None] / weights)
    return _Belief(
        phase + length,
        lookup.state(phase + length) + equations.to_species(matmul(move, deviation)),
        carried(move, v) + noise,
        strain,
        belief.wear + jax.lax.stop_gradient(strain * length**3),
    )


def _rephased(lookup: _Lookup, belief: _Belief, share: Array) -> Array:
    """The corrected phase. Further steps fade in with the last one's size, so it is continuous."""

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, phase, share = carry
        moved = jnp.clip(phase + share * lookup.correction(phase, belief.mean), 0, lookup.cells)
        return count + 1, moved, jnp.minimum(4 * jnp.abs(moved - phase) - 2, 1.0)

    return jax.lax.while_loop(
        lambda c: (c[2] > 0) & (c[0] < _MOST_CORRECTIONS),
        improve,
        (jnp.zeros(()), belief.phase, share),
    )[1]


def _advance(kinetics: Kinetics, lookup: _Lookup, cells: Array, belief: _Belief) -> _Belief:
    """Steps shorten far from the path. They do so smoothly, so the likelihood has no jumps."""

    even = cells / jnp.maximum(jnp.ceil(jax.lax.stop_gradient(cells) / (2 * _REACH)), 1)

    phase = _rephased(lookup, belief, jnp.minimum(cells, 1.0))
    # After a large correction, the last step's strain says little about the next.
    strain = belief.strain + ((phase - belief.phase) * _BEND / _JUMP) ** 2

    def step(carry: tuple[Array, _Belief]) -> tuple[Array, _Belief]:
        left, belief = carry
        haste = jnp.maximum(belief.strain * (even / _BEND) ** 2, 1.0)
        planned = jnp.maximum(even * jax.lax.rsqrt(haste), _SHORTEST_STEP)
        after = _step(kinetics, lookup, length := jnp.minimum(left, planned), belief)
        # A last step that shrinks to nothing must leave the strain as it was.
        strain = belief.strain + length / planned * (after.strain - belief.strain)
        return left - length, after._replace(strain=strain)

    first = cells, belief._replace(phase=phase, strain=strain)
    return jax.lax.while_loop(lambda carry: carry[0] > 1e-9, step, first)[1]


def filtered(
    started: Network, experiment: Experiment, tables: Reference, setting: Int[Array, ""]
) -> tuple[Float[Array, "time column"], Float[Array, "time species"], Float[Array, ""]]:
    """Each cell's term, the filtered means, and a strain that should stay below one."""
    kinetics = experiment.kinetics(started, SIZE)
    lookup = _Lookup(tables, setting)

    def interval(belief: _Belief, inputs: tuple[Array, Rows]) -> tuple[_Belief, list[Array]]:
        wait, row = inputs
        belief = _advance(kinetics, lookup, wait / tables.spacing[setting], belief)
        mean, v, terms = assimilate(experiment.observations, kinetics, row, belief.mean, belief.v)
        return belief._replace(mean=mean, v=v), [terms, mean]

    zero = jnp.zeros(())
    first = _Belief(zero, kinetics.start, jnp.zeros(tables.spans.shape[-2:]), zero, zero)
    waits = jnp.diff(experiment.rows.times, prepend=started.t0)
    last, outputs = jax.lax.scan(interval, first, (waits, experiment.rows))
    terms, means = outputs
    return terms, means, jnp.sqrt(last.wear / lookup.cells) / _BEND
