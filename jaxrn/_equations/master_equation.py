"""The master equation by finite state projection (Munsky and Khammash, 2006)."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._arrays import Times, as_float, concrete, is_traced, stack, untraced
from .._errors import (
    JaxrnError,
    UnsupportedError,
    require_positive,
    species_index,
    suggestion,
    warn,
)
from .._kinetics.counts import JumpProcess
from .._kinetics.frozen import set_at_rest, unmoved
from .._kinetics.kinetics import Kinetics
from .._network.network import Network, checked
from .._network.printing import channel_text
from .._network.validation import require_no_events
from .._solve.flow import Flow, checked_times, failed_where, nan_beyond, raise_if_failed, solve
from .._solve.relaxation import mixing_time
from .._solve.settings import ODE
from .._solve.stepping import Report
from .._status import Status, StatusField, WithStatus
from .state_space import StateSpace, reachable

_FIRST_REACH = 24.0  # counts on each side of the start
_GROWTH = 2.5  # of the reach, at a wall that leaks
_ENDLESS_REACH = 1e9  # for a box that cannot grow, and so must hold every state
_NO_LIMIT = -1
_NEGLIGIBLE_FAULT = 1e-7  # the flow through bad propensities that rounding may explain
_NOTABLE_LOSS = 1e-4  # of the probability, through the user's own limits
_RTOL = 1e-8
_LARGEST_ATOL = 1e-13
_ATOL_SHARE = 1e-4  # of the tolerance, so that the solver's error cannot pass for a leak
_STILL = 1e-6  # the probability that may move in the second half of a rest
_EXTENSION = 4.0  # of a rest that was too short
_MOST_EXTENSIONS = 5


class Distribution(WithStatus, eqx.Module):
    """The probability of each state at each time.

    `mean` and `cov` are of the densities, given that a path has stayed among `states`, which are
    counts. `lost_mass` is the probability that it has left them, and bounds the error of
    `probabilities`.
    """

    ts: Float[Array, " time"]
    mean: Float[Array, "time species"]
    cov: Float[Array, "time species species"]
    lost_mass: Float[Array, " time"]
    probabilities: Float[Array, "time state"]
    states: Int[Array | np.ndarray, "state species"]
    status: StatusField
    species: tuple[str, ...] = eqx.field(static=True)
    _largest: tuple[int, ...] = eqx.field(static=True)

    def marginal(self, name: str) -> Float[Array, "time count"]:
        """One species' distribution: column n is the probability of n individuals."""
        i = species_index(name, self.species)
        return jax.ops.segment_sum(self.probabilities.T, self.states[:, i], self._largest[i] + 1).T


class _Projection(NamedTuple):
    """The solution within one box."""

    mean: Float[Array, "time species"]
    cov: Float[Array, "time species species"]
    lost_mass: Float[Array, " time"]
    probabilities: Float[Array, "time state"]
    walls: Float[Array, " wall"]  # the probability that each has taken by the end
    faults: Float[Array, " reaction"]  # the same for each negative or undefined propensity
    report: Report


class _Lattice(NamedTuple):
    start: Int[np.ndarray, " species"]
    changes: Int[np.ndarray, "reaction species"]
    needs: Int[np.ndarray, "reaction species"]  # the counts without which each cannot fire

    def within(
        self, reach: Float[np.ndarray, "species 2"], limits: Int[np.ndarray, " species"]
    ) -> StateSpace:
        """The states up to `reach` below and above the start, or from zero to a species' limit."""
        below, above = reach.astype(int).T
        is_limited = limits != _NO_LIMIT
        low = np.where(is_limited, 0, self.start - below)
        high = np.where(is_limited, limits, self.start + above)
        return reachable(self.start, self.changes, self.needs, low, high)


def _field(kinetics: Kinetics, t: Array, y: Array, space: StateSpace) -> Array:
    """p'(n) = Σⱼ aⱼ(n − sⱼ) p(n − sⱼ) − aⱼ(n) p(n), for propensities a and changes s.

    After the states come a sink for each wall of the box, and one for each bad reaction.
    """
    states, species = space.counts.shape
    p = y[:states]
    rates = JumpProcess(kinetics).propensities(t, list(space.counts.T.astype(float)))
    change = jnp.zeros(states)
    walls = jnp.zeros(2 * species)
    faults = []
    for rate, sources, exits, changed in zip(
        rates, space.sources, space.exits, kinetics.structure.changes, strict=True
    ):
        flow = jnp.where((rate >= 0) & (rate < np.inf), rate, 0.0) * p
        change += jnp.append(flow, 0.0)[sources] - flow
        for wall in (2 * i + side for i in changed for side in (0, 1)):
            leak = jnp.sum(jnp.where(exits == wall, flow, 0.0))
            walls += leak * (np.arange(2 * species) == wall)
        badness = jnp.where(jnp.isfinite(rate), jnp.where(rate < 0, -rate, 0.0), 1.0)
        faults.append(jnp.sum(badness * p))
    return jnp.concatenate([change, walls, jnp.stack(faults)])


def _from_rest(
    flow: Flow, ode: ODE, kinetics: Kinetics, ts: Array, space: StateSpace, rest: Array
) -> tuple[Array, Report]:
    """The rest is two more intervals of the same solve, which a last component tells apart.

    A second solve would need a sensitivity for the probability of each state at its start.
    """
    states = len(space.counts)

    def field(kinetics: Kinetics, t: Array, y: Array, extra: PyTree) -> Array:
        alone, space = extra
        p = y[:-1]
        is_resting = y[-1] > 0.5
        change = jax.lax.cond(
            is_resting, lambda: _field(alone, t, p, space), lambda: _field(kinetics, t, p, space)
        )
        return jnp.append(change, 0.0)

    resting = Flow(
        start=lambda kinetics, _: jnp.append(flow.start(kinetics, None), 1.0),
        field=field,
        visit=lambda kinetics, row, t, y, _: (y.at[-1].set(row == 0), y[:-1]),
    )
    early = kinetics.t0 - jnp.nan_to_num(rest) * np.array([2.0, 1.0, 0.0])
    whole = dataclasses.replace(kinetics, t0=early[0], rest=None)
    ys, report = solve(resting, ode, whole, jnp.append(early[1:], ts), (kinetics.rest, space))
    before, after = ys[:2, :states] / jnp.sum(ys[:2, :states], axis=1, keepdims=True)
    is_moving = (report.reached >= 2) & ~(jnp.sum(jnp.abs(after - before)) <= _STILL)
    report = report._replace(reached=jnp.maximum(report.reached - 2, 0))
    return ys[2:], failed_where(is_moving | jnp.isnan(rest), Status.NO_STEADY_STATE, report)


@jax.jit
def _rest_needed(kinetics: Kinetics) -> Float[Array, ""] | None:
    """By the rate equations. NaN if they have no steady state."""
    if kinetics.rest is None:
        return None
    found = mixing_time(kinetics.rest, JumpProcess(kinetics).size)
    return jnp.where(found.status == Status.OK, found.duration, np.nan)


def _at_rest(process: JumpProcess) -> JumpProcess:
    """The process whose starts the states are reached from."""
    structure = process.kinetics.written
    if structure.steady is None or process.kinetics.rest is None:
        return process
    amounts = (amount for channel in structure.channels for _, amount in channel.products)
    fixed = structure.with_sources(structure.inputs(*amounts))
    reverted = [name for name, _ in structure.steady.settings if name in fixed]
    reverted += [n for n in set_at_rest(structure) if unmoved(structure)[structure.index[n]]]
    if reverted:
        raise UnsupportedError(
            f"master_equation keeps one list of states, which 'start steady with' would change "
            f"through {reverted[0]}. Use simulate with method='ssa'."
        )
    return JumpProcess(process.kinetics.rest)


@functools.partial(jax.jit, static_argnums=0)
def _project(
    ode: ODE, kinetics: Kinetics, ts: Array, space: StateSpace, rest: Array | None
) -> _Projection:
    """`rest` is how long a rest should take, under `start steady`. It is given twice that."""
    states, species = space.counts.shape
    length = states + 2 * species + len(space.sources)
    flow = Flow(lambda *_: jnp.zeros(length).at[0].set(1.0), _field)
    if kinetics.rest is None or rest is None:
        ys, report = solve(flow, ode, kinetics, ts, space)
    else:
        ys, report = _from_rest(flow, ode, kinetics, ts, space, rest)
    p, walls, faults = jnp.split(ys, [states, states + 2 * species], axis=1)
    is_bad = jnp.max(faults, axis=1) > _NEGLIGIBLE_FAULT
    report = failed_where(is_bad, Status.BAD_PROPENSITY, report)
    p = nan_beyond(report, p)
    size = JumpProcess(kinetics).size
    # Moments are taken about the start, so that large counts do not cancel.
    offsets = (space.counts - space.counts[0]) / size

    def moments(weights: Array) -> tuple[Array, Array]:
        shift = weights @ offsets
        deviations = offsets - shift
        return shift + space.counts[0] / size, (deviations.T * weights) @ deviations

    mean, cov = jax.lax.map(moments, p / jnp.sum(p, axis=1, keepdims=True))
    lost_mass = jnp.abs(jnp.sum(walls, axis=1))
    probabilities = jnp.where(p < 0, 0.0, p)
    return _Projection(mean, cov, lost_mass, probabilities, walls[-1], faults[-1], report)


def _lattice(process: JumpProcess) -> _Lattice:
    structure = process.kinetics.written
    start, changes = concrete((process.start, process.kinetics.stoichiometry()))
    if is_traced(start, changes):
        raise JaxrnError(
            "master_equation lists its states in advance, so starts, size and coefficients cannot "
            "be traced by jit or vmap."
        )
    if is_traced(process.start):
        warn("Starting counts are whole numbers, so master_equation's derivatives hold them fixed.")
    changes = np.rint(changes).T.astype(int)
    needs = np.maximum(-changes, 0)
    for j, channel in enumerate(structure.channels):
        for name, count in channel.reactants if channel.mass_action else ():
            needs[j, structure.index[name]] = count
    return _Lattice(stack(start).astype(int), changes, needs)


def _checked_limits(
    limits: Mapping[str, int], species: tuple[str, ...], start: Int[np.ndarray, " species"]
) -> Int[np.ndarray, " species"]:
    tops = np.full(len(species), _NO_LIMIT)
    for name, limit in limits.items():
        if name not in species:
            raise JaxrnError(f"limits names no species '{name}'. {suggestion(name, species)}")
        i = species.index(name)
        tops[i] = int(as_float(limit, "A limit"))
        if tops[i] < start[i]:
            raise JaxrnError(f"The limit of {name} is below its starting count. Raise it.")
    return tops


def _all_states(lattice: _Lattice, limits: Int[np.ndarray, " species"]) -> StateSpace:
    try:
        return lattice.within(np.full((len(limits), 2), _ENDLESS_REACH), limits)
    except JaxrnError as fault:
        raise JaxrnError(
            f"{fault} Under jit or vmap the truncation cannot grow by itself: give "
            "limits={'A': 100, ...}."
        ) from None


def _grown(
    ode: ODE,
    kinetics: Kinetics,
    ts: Float[np.ndarray, " time"],
    lattice: _Lattice,
    limits: Int[np.ndarray, " species"],
    tolerance: float,
) -> tuple[StateSpace, Array | None, _Projection]:
    """Push out each wall that leaks, until no more than `tolerance` is lost."""
    reach = np.full((len(limits), 2), _FIRST_REACH)
    rest = untraced(_rest_needed, kinetics)
    extensions = 0
    while True:
        space = lattice.within(reach, limits)
        found = jax.device_get(untraced(_project, ode, kinetics, ts, space, rest))
        is_moving = found.report.status == Status.NO_STEADY_STATE and np.isfinite(rest)
        if is_moving and extensions < _MOST_EXTENSIONS:  # as when paths switch now and then
            rest = _EXTENSION * np.asarray(rest)
            extensions += 1
            continue
        if found.report.status == Status.BAD_PROPENSITY:
            channel = kinetics.written.channels[np.argmax(found.faults)]
            raise JaxrnError(
                f"The propensity of '{channel_text(channel)}' is negative or not a number in a "
                f"state that paths reach."
            )
        raise_if_failed(found.report.status, found.report.reached, ts)
        leaks = found.walls.reshape(-1, 2) * (limits == _NO_LIMIT)[:, None]
        if leaks.sum() <= tolerance:
            break
        reach[leaks > tolerance / leaks.size] *= _GROWTH
    lost = found.walls.sum()
    if lost > max(tolerance, _NOTABLE_LOSS):
        warn(f"The limits lose {lost:.3g} of the probability. Raise them.")
    return space, rest, found


def master_equation(
    net: Network, ts: Times, *, tolerance: float = 1e-8, limits: Mapping[str, int] | None = None
) -> Distribution:
    """The exact distribution of a small system, differentiable in its parameters.

    Args:
        net: The network.
        ts: The times.
        tolerance: The truncation grows until it loses no more than this probability.
        limits: The largest count of each species to keep, in place of a truncation that grows.
            Needed under `jit` or `vmap` for any species that is not bounded by a conserved total.
    """
    net = checked(net)
    require_no_events(net._structure, "master_equation")
    times = checked_times(ts, net.t0)
    process = JumpProcess.of(net)
    require_positive("tolerance", tolerance, below=1)
    concrete(process).require_whole()
    concrete(_at_rest(process)).require_whole()
    lattice = _lattice(_at_rest(process))
    tops = _checked_limits(limits or {}, net.species, lattice.start)
    ode = ODE(_RTOL, atol=min(_LARGEST_ATOL, tolerance * _ATOL_SHARE), solver="explicit")
    known_kinetics, known_times = concrete((process.kinetics, times))
    if is_traced(known_kinetics, known_times):
        space = _all_states(lattice, tops)
        rest = _rest_needed(process.kinetics)
    else:
        space, rest, found = _grown(ode, known_kinetics, known_times, lattice, tops, tolerance)
    if is_traced(process, times):  # under a bare `grad`, the values alone have sized the box
        found = _project(ode, process.kinetics, times, space, rest)
    return Distribution(
        times,
        found.mean,
        found.cov,
        found.lost_mass,
        found.probabilities,
        space.counts,
        found.report.status,
        net.species,
        tuple(map(int, space.counts.max(axis=0))),
    )
