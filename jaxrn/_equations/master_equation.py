"""The master equation by finite state projection (Munsky and Khammash, 2006)."""

import functools
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import as_float, concrete, is_traced, stack, untraced
from .._errors import JaxrnError, require_positive, species_index, suggestion, warn
from .._kinetics.counts import JumpProcess
from .._kinetics.kinetics import Kinetics
from .._network.network import Network, checked
from .._network.printing import channel_text
from .._network.validation import require_no_events
from .._solve.flow import Flow, checked_times, failed_where, nan_beyond, raise_if_failed, solve
from .._solve.settings import ODE
from .._solve.stepping import Report
from .._status import Status, StatusField
from .state_space import StateSpace, reachable

_FIRST_REACH, _GROWTH = 24.0, 2.5


class Distribution(eqx.Module):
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
    states: Int[Any, "state species"]
    status: StatusField = StatusField()
    species: tuple[str, ...] = eqx.field(static=True)
    _largest: tuple[int, ...] = eqx.field(static=True)

    def marginal(self, name: str) -> Float[Array, "time count"]:
        """One species' distribution: column n is the probability of n individuals."""
        i = species_index(name, self.species)
        return jax.ops.segment_sum(self.probabilities.T, self.states[:, i], self._largest[i] + 1).T


def _field(kinetics: Kinetics, t: Array, y: Array, space: StateSpace) -> Array:
    """After the states come a sink for each wall of the box, and one for each bad reaction."""
    states, species = space.counts.shape
    p, rates = y[:states], JumpProcess(kinetics).propensities(t, list(space.counts.T.astype(float)))
    change, walls, faults = jnp.zeros(states), jnp.zeros(2 * species), []
    for rate, sources, exits, net in zip(
        rates, space.sources, space.exits, kinetics.structure.changes, strict=True
    ):
        flow = jnp.where((rate >= 0) & (rate < np.inf), rate, 0.0) * p
        change += jnp.append(flow, 0.0)[sources] - flow
        for wall in (2 * i + side for i in net for side in (0, 1)):
            walls += jnp.sum(jnp.where(exits == wall, flow, 0.0)) * (np.arange(2 * species) == wall)
        faults.append(
            jnp.sum(jnp.where(jnp.isfinite(rate), jnp.where(rate < 0, -rate, 0.0), 1.0) * p)
        )
    return jnp.concatenate([change, walls, jnp.stack(faults)])


@functools.partial(jax.jit, static_argnums=0)
def _project(
    ode: ODE, kinetics: Kinetics, ts: Array, space: StateSpace
) -> tuple[tuple[Array, ...], Array, Array, Report]:
    states, species = space.counts.shape
    length = states + 2 * species + len(space.sources)
    ys, report = solve(
        Flow(lambda *_: jnp.zeros(length).at[0].set(1.0), _field), ode, kinetics, ts, space
    )
    walls, faults = ys[:, states : states + 2 * species], ys[:, states + 2 * species :]
    report = failed_where(jnp.max(faults, axis=1) > 1e-7, Status.BAD_PROPENSITY, report)
    p, size = nan_beyond(report, ys[:, :states]), JumpProcess(kinetics).size
    offsets, weights = (
        (space.counts - space.counts[0]) / size,
        p / jnp.sum(p, axis=1, keepdims=True),
    )

    def moments(weights: Array) -> tuple[Array, Array]:
        mean = weights @ offsets
        return mean + space.counts[0] / size, (offsets - mean).T * weights @ (offsets - mean)

    results = (
        *jax.lax.map(moments, weights),
        jnp.abs(jnp.sum(walls, axis=1)),
        jnp.where(p < 0, 0.0, p),
    )
    return results, walls[-1], faults[-1], report


def _lattice(process: JumpProcess) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The start, each reaction's change, and the counts that each needs."""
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
    return stack(start).astype(int), changes, needs


def master_equation(
    net: Network, ts: Any, *, tolerance: float = 1e-8, limits: Mapping[str, int] | None = None
) -> Distribution:
    """The exact distribution of a small system, differentiable in its parameters.

    Args:
        net: The network.
        ts: The times.
        tolerance: The truncation grows until it loses no more than this probability.
        limits: The largest count of each species to keep, in place of a truncation that grows.
            Needed under `jit` or `vmap` for any species that is not bounded by a conserved total.
    """
    require_no_events((net := checked(net))._structure, "master_equation")
    ts, process = checked_times(ts, net.t0), JumpProcess.of(net)
    require_positive("tolerance", tolerance, below=1)
    concrete(process).require_whole()
    start, changes, needs = _lattice(process)
    fixed = np.full(len(start), -1)
    for name, limit in (limits or {}).items():
        if name not in net.species:
            raise JaxrnError(f"limits names no species '{name}'. {suggestion(name, net.species)}")
        if (top := int(as_float(limit, "A limit"))) < start[net.species.index(name)]:
            raise JaxrnError(f"The limit of {name} is below its starting count. Raise it.")
        fixed[net.species.index(name)] = top
    ode = ODE(rtol=1e-8, atol=min(1e-13, tolerance * 1e-4), solver="explicit")
    known = concrete((process.kinetics, ts))
    reach = np.full((len(start), 2), 1e9 if is_traced(known) else _FIRST_REACH)
    reach[fixed >= 0, 0] = start[fixed >= 0]
    while True:
        high = np.where(fixed >= 0, fixed, start + reach[:, 1].astype(int))
        space = _states(
            start, changes, needs, start - reach[:, 0].astype(int), high, is_traced(known)
        )
        if is_traced(known):
            break
        results, walls, faults, report = jax.device_get(untraced(_project, ode, *known, space))
        if report.status == Status.BAD_PROPENSITY:
            raise JaxrnError(
                f"The propensity of '{channel_text(net._structure.channels[np.argmax(faults)])}' "
                f"is negative or not a number in a state that paths reach."
            )
        raise_if_failed(report.status, report.reached, known[1])
        leaks = walls.reshape(-1, 2) * (fixed < 0)[:, None]
        if leaks.sum() <= tolerance:
            if walls.sum() > max(tolerance, 1e-4):
                warn(f"The limits lose {walls.sum():.3g} of the probability. Raise them.")
            break
        reach[leaks > tolerance / leaks.size] *= _GROWTH
    if is_traced(process, ts):
        results, _, _, report = _project(ode, process.kinetics, ts, space)
    mean, cov, lost_mass, probabilities = results
    return Distribution(
        ts,
        mean,
        cov,
        lost_mass,
        probabilities,
        space.counts,
        report.status,
        net.species,
        tuple(map(int, space.counts.max(axis=0))),
    )


def _states(
    start: np.ndarray,
    changes: np.ndarray,
    needs: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    is_final: bool,
) -> StateSpace:
    try:
        return reachable(start, changes, needs, low, high)
    except JaxrnError as fault:
        hint = (
            " Under jit or vmap the truncation cannot grow by itself: give limits={'A': 100, ...}."
        )
        raise JaxrnError(f"{fault}{hint * is_final}") from None
