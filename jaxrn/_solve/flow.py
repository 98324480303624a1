"""Solves an equation built on a network's kinetics at given times, stopping at every switch."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._arrays import Numeric, as_float, is_traced
from .._errors import JaxrnError
from .._kinetics.events import StateMap
from .._kinetics.forcing import forcings, variation
from .._kinetics.kinetics import Kinetics
from .._kinetics.sparsity import Pattern, jacobian_pattern
from .._language.statements import are_queued
from .._network.structure import Structure
from .._padding import Count
from .._status import ADVICE, Status
from .caveats import derivative_caveats
from .event_system import Leg, require_solvable, with_events
from .integrate import integrate
from .joining import with_numbers_joined
from .output import Report
from .queue_system import with_queue
from .settings import ODE
from .stops import Stops
from .system import Entries, Jacobian, System, select

# A step may hide a pulse if a forcing ranges within it over more than this many times its change
# from end to end, plus this share of its range over the run.
_PULSE_FACTOR = 2
_PULSE_SHARE = 0.01
# Both are counts of species, found by measurement.
_FEWEST_SPARSE = 8
_FEWEST_ALWAYS_STIFF = 25  # from which a network `is_large`, and a second solver is slow to compile


def _record(
    kinetics: Kinetics, row: Array, t: Array, y: Array, extra: PyTree
) -> tuple[Array, PyTree]:
    return y, y


class FlowJacobian(NamedTuple):
    """A flow's sparse Jacobian. Its entries take the kinetics, the time and the species."""

    pattern: Callable[[Structure], Pattern]
    entries: Callable[[Kinetics, Array, Array], Entries]


DRIFT_JACOBIAN = FlowJacobian(jacobian_pattern, Kinetics.jacobian_entries)


class Flow(NamedTuple):
    """y' = field(kinetics, t, y, extra). At each requested time, `visit` may restart y.

    Under events, y must begin with the state. If the rest depends on the noise, `jump` says how a
    change of state carries over to it.
    """

    start: Callable[[Kinetics, PyTree], Array]
    field: Callable[[Kinetics, Array, Array, PyTree], Array | list[Array]]
    visit: Callable[[Kinetics, Array, Array, Array, PyTree], tuple[Array, PyTree]] = _record
    magnitude: Callable[[Array], Array] = jnp.abs
    jump: Callable[[Array, StateMap], Array] | None = None
    jacobian: FlowJacobian | None = None


class _Arguments(NamedTuple):
    kinetics: Kinetics
    ts: Float[Array, " time"]
    stops: Stops | None
    extra: PyTree
    count_of_times: Count

    def unpadded(self) -> Array:
        assert self.count_of_times is not None
        return self.count_of_times + (0 if self.stops is None else len(self.stops.times))

    def source(self, i: Array) -> Array:
        """What ends interval `i`: an index into the requested times and then the switches."""
        return i if self.stops is None else self.stops.order[i]

    def end(self, i: Array) -> Array:
        k = self.source(i)
        times = len(self.ts)
        requested = self.ts[jnp.minimum(k, times - 1)]
        if self.stops is None:
            return requested
        return jnp.where(k < times, requested, jnp.stack(self.stops.times)[k - times])

    def ends(self, i: Array, leg: Leg | None) -> tuple[Array, Array]:
        if leg is not None:
            return leg.left, leg.right
        left = jnp.where(i > 0, self.end(jnp.maximum(i - 1, 0)), self.kinetics.t0)
        return left, self.end(i)

    def held(self, i: Array) -> Kinetics:
        return self.kinetics if self.stops is None else self.stops.held(self.kinetics, i)


def _jacobian(flow: Flow, kinetics: Kinetics) -> Jacobian | None:
    known = flow.jacobian
    species = len(kinetics.starts)
    # A GPU would launch a kernel for each operation of a sparse factorisation.
    if known is None or species < _FEWEST_SPARSE or jax.default_backend() != "cpu":
        return None

    def entries(i: Array, s: Array, y: Array, leg: Leg | None, args: _Arguments) -> Entries:
        left, right = args.ends(i, leg)
        return (right - left) * known.entries(args.held(i), left + s * (right - left), y[:species])

    return Jacobian(known.pattern(kinetics.written), entries)


def _system(flow: Flow, intervals: int, kinetics: Kinetics, max_pending: int) -> System:
    structure = kinetics.written

    def span(i: Array, leg: Leg | None, args: _Arguments) -> Array:
        left, right = args.ends(i, leg)
        return right - left

    def time_left(i: Array, leg: Leg | None, args: _Arguments) -> Array:
        return args.ts[-1] - args.ends(i, leg)[0]

    def field(i: Array, s: Array, y: Array, leg: Leg | None, args: _Arguments) -> PyTree:
        left, right = args.ends(i, leg)
        slopes = flow.field(args.held(i), left + s * (right - left), y, args.extra)
        return jax.tree.map(lambda slope: (right - left) * slope, slopes)

    def drift(i: Array, t: Array, y: Array, args: _Arguments) -> Array:
        return jnp.asarray(flow.field(args.held(i), t, y, args.extra))

    def visit(i: Array, y: Array, args: _Arguments) -> tuple[Array, PyTree]:
        row = args.source(i)
        times = len(args.ts)
        visited, output = flow.visit(
            args.kinetics, jnp.minimum(row, times - 1), args.end(i), y, args.extra
        )
        if args.stops is None:
            return visited, output
        return select(row < times, visited, y), output  # a switch is not visited

    def may_miss(i: Array, s0: Array, s1: Array, leg: Leg | None, args: _Arguments) -> Array:
        left, right = args.ends(i, leg)
        step = left + s0 * (right - left), left + s1 * (right - left)
        within, seen = variation(args.held(i), step, (args.kinetics.t0, args.ts[-1]))
        return jnp.any(within > _PULSE_FACTOR * seen + _PULSE_SHARE)

    system = System(
        intervals,
        time_left,
        span,
        lambda a: flow.start(a.kinetics, a.extra),
        field,
        visit,
        flow.magnitude,
        may_miss if forcings(kinetics.structure) else None,
        caveats=tuple(derivative_caveats(structure)),
        jacobian=_jacobian(flow, kinetics),
    )
    if not structure.events:
        return system
    require_solvable(structure, takes_thresholds=flow.jump is None)
    if are_queued(structure.events):
        return with_queue(system, structure, drift, max_pending)
    return with_events(system, structure, drift, flow.jump)


def settled(ode: ODE, structure: Structure) -> ODE:
    """The settings for a network's rate equations, with "auto" decided if the network is large.

    Large networks are mostly stiff, and a failed explicit try would cost more than the solve.
    """
    is_auto = isinstance(ode.solver, str) and ode.solver == "auto"
    if is_auto and len(structure.species) >= _FEWEST_ALWAYS_STIFF:
        return dataclasses.replace(ode, solver="stiff")
    return ode


def solve(
    flow: Flow,
    ode: ODE,
    kinetics: Kinetics,
    ts: Float[ArrayLike, " time"],
    extra: PyTree = None,
    count: Count = None,
) -> tuple[PyTree, Report]:
    """What `visit` returns at each time. Outputs from `report.reached` on mean nothing.

    Times from the `count` on are padding. They must repeat the last, and are never reached.
    A caller that pads has checked the order of the times.
    """
    if flow.jacobian is DRIFT_JACOBIAN:
        ode = settled(ode, kinetics.written)
    ts = jnp.asarray(ts)
    stops = Stops.of(kinetics, ts, count)
    system = _system(flow, len(ts if stops is None else stops.order), kinetics, ode.max_pending)
    if count is not None:
        system = system._replace(unpadded=_Arguments.unpadded)
    args = jax.tree.map(jnp.asarray, _Arguments(kinetics, ts, stops, extra, count))
    outputs, report = with_numbers_joined(lambda args: integrate(system, ode, args), args)
    if stops is not None:
        places = stops.places[: len(ts)]
        outputs = jax.tree.map(lambda output: output[places], outputs)
        report = report._replace(reached=jnp.sum(places < report.reached))
    unchecked = ts if count is None else ts[:1]
    valid = kinetics.is_valid() & jnp.all(jnp.diff(unchecked, prepend=kinetics.t0) >= 0)
    return outputs, failed_where(~valid, Status.INVALID_VALUE, report)


def failed_where(faults: Array, status: Status | Array, report: Report) -> Report:
    """The report, cut short at the first fault; `faults` is one flag, or one for each time."""
    faults = jnp.atleast_1d(faults)
    first = jnp.argmax(faults)
    # A fault at a time that was never reached means nothing. One flag for all always counts.
    last_that_counts = report.reached - 1 if len(faults) > 1 else report.reached
    applies = jnp.any(faults) & (first <= last_that_counts)
    return select(applies, Report(jnp.int32(status), first, report.steps), report)


def nan_beyond(report: Report, outputs: Float[Array, "time ..."]) -> Float[Array, "time ..."]:
    reached = jnp.arange(len(outputs)) < report.reached
    return jnp.where(reached.reshape(-1, *[1] * (outputs.ndim - 1)), outputs, jnp.nan)


def raise_if_failed(status: Numeric, reached: Numeric, ts: Numeric) -> None:
    if is_traced(status, reached, ts):
        return
    ending = Status(int(np.asarray(status)))
    if ending != Status.OK:
        time = np.asarray(ts)[min(int(np.asarray(reached)), len(ts) - 1)]
        raise JaxrnError(f"The solve failed before t = {time:g}: {ADVICE[ending]}.")


def checked_times(times: object, t0: Numeric, *, takes_inf: bool = False) -> Numeric:
    ts = as_float(times, "ts")
    if ts.ndim != 1 or not ts.size:
        raise JaxrnError(
            "ts must be a sequence of one or more times, such as numpy.linspace(0, 10, 101)."
        )
    if is_traced(ts):
        return ts
    if not np.all(np.isfinite(ts) | (ts == np.inf)):
        raise JaxrnError("ts holds a time that is NaN or infinite.")
    if not takes_inf and np.any(ts == np.inf):
        raise JaxrnError(
            "ts holds a time that is infinite, which this function does not take. Give a late "
            "finite time, or use simulate or moments."
        )
    falls = ts[1:] < ts[:-1]
    if falls.any():
        i = np.argmax(falls)
        raise JaxrnError(f"ts must not decrease, but {ts[i + 1]:g} follows {ts[i]:g}. Sort it.")
    if not is_traced(t0) and ts[0] < np.max(t0):
        raise JaxrnError(
            f"ts begins at {ts[0]:g}, before the model's t0 = {np.max(t0):g}. Begin later, or set "
            f"t0."
        )
    return ts
