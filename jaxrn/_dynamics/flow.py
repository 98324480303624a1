"""Solves an equation built on a network's kinetics at given times, stopping at every switch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._arrays import Numeric, as_float, is_traced
from .._errors import JaxrnError
from .._network.events import Events, StateMap
from .._network.forcing import forcings, variation
from .._network.kinetics import Kinetics
from .._status import ADVICE, Status
from .caveats import derivative_caveats
from .event_system import require_solvable, with_events
from .integrate import integrate
from .settings import ODE
from .stepping import Report, System, select


def _record(
    kinetics: Kinetics, row: Array, t: Array, y: Array, extra: PyTree
) -> tuple[Array, PyTree]:
    return y, y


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


class _Arguments(NamedTuple):
    kinetics: Kinetics
    ts: Float[Array, " time"]
    stops: list[Float[Array, ""]]
    order: Int[Array, " interval"] | None  # of the requested times and the stops together
    extra: PyTree
    crossings: list[tuple[Array, Array]]

    def phase(self, i: Array) -> Array:
        """One if the interval ends just after its time, as does each second stop of an event."""
        return jnp.where(self.source(i) > len(self.ts) + len(self.crossings), 1, 0)

    def source(self, i: Array) -> Array:
        return i if self.order is None else self.order[i]

    def end(self, i: Array) -> Array:
        k, times = self.source(i), len(self.ts)
        requested = self.ts[jnp.minimum(k, times - 1)]
        return (
            jnp.where(k < times, requested, jnp.stack(self.stops)[k - times])
            if self.stops
            else requested
        )

    def ends(self, i: Array) -> tuple[Array, Array]:
        return jnp.where(i > 0, self.end(jnp.maximum(i - 1, 0)), self.kinetics.t0), self.end(i)


def _system(flow: Flow, intervals: int, caveats: tuple[str, ...], is_forced: bool) -> System:
    def span(i: Array, args: _Arguments) -> Array:
        left, right = args.ends(i)
        return right - left

    def field(i: Array, s: Array, y: Array, args: _Arguments) -> PyTree:
        left, right = args.ends(i)
        kinetics = args.kinetics.holding(jax.lax.stop_gradient((left + right) / 2))
        slopes = flow.field(kinetics, left + s * (right - left), y, args.extra)
        return jax.tree.map(lambda slope: (right - left) * slope, slopes)

    def visit(i: Array, y: Array, args: _Arguments) -> tuple[Array, PyTree]:
        row, times = args.source(i), len(args.ts)
        visited, output = flow.visit(
            args.kinetics, jnp.minimum(row, times - 1), args.end(i), y, args.extra
        )
        return (select(row < times, visited, y) if args.stops else visited), output

    def may_miss(i: Array, s0: Array, s1: Array, args: _Arguments) -> Array:
        left, right = args.ends(i)
        step = left + s0 * (right - left), left + s1 * (right - left)
        within, seen = variation(
            args.kinetics.holding((left + right) / 2), step, (args.kinetics.t0, args.ts[-1])
        )
        return jnp.any(within > 2 * seen + 0.01)

    return System(
        intervals,
        span,
        lambda a: flow.start(a.kinetics, a.extra),
        field,
        visit,
        flow.magnitude,
        may_miss if is_forced else None,
        caveats=caveats,
    )


def _stops(times: list[Array], t0: Numeric, ts: Float[Array, " time"]) -> list[Float[Array, ""]]:
    """Each time, or the run's last for one that falls outside it."""
    return [jnp.where((stop >= t0) & (stop <= ts[-1]), stop, ts[-1]) for stop in times]


def with_switches(
    kinetics: Kinetics, ts: Float[Array, " time"]
) -> tuple[Float[Array, " end"], Any]:
    """The times and the switches in order, and an index that picks the times out again."""
    if not (stops := _stops(kinetics.switch_times(), kinetics.t0, ts)):
        return ts, slice(None)
    merged = jnp.append(ts, jnp.stack(stops))
    order = jnp.argsort(merged, stable=True)
    return merged[order], jnp.argsort(order)[: len(ts)]


def solve(
    flow: Flow, ode: ODE, kinetics: Kinetics, ts: Float[Any, " time"], extra: PyTree = None
) -> tuple[PyTree, Report]:
    """What `visit` returns at each time. Outputs from `report.reached` on mean nothing."""
    ts, t0, structure = jnp.asarray(ts), kinetics.t0, kinetics.written
    # An event stops the solver twice: before outputs at its time for t >= T, and after for t > T.
    crossings = Events.of(kinetics).crossings
    early = [*(time for time, _ in crossings), t0] if structure.events else []
    stops, order = _stops([*early, *early, *kinetics.switch_times()], t0, ts), None
    if stops:
        rank = np.repeat([1, 0, 2], [len(ts), len(early), len(stops) - len(early)])
        order = jnp.lexsort((rank, jnp.append(ts, jnp.stack(stops))))
    is_forced = bool(forcings(kinetics.structure))
    caveats = tuple(derivative_caveats(structure))
    system = _system(flow, len(ts) + len(stops), caveats, is_forced)
    if structure.events:
        require_solvable(structure, takes_thresholds=flow.jump is None)
        n = len(structure.species)
        system = with_events(
            system, structure, flow.jump or (lambda y, act: jnp.append(act(y[:n]), y[n:]))
        )
    args = jax.tree.map(jnp.asarray, _Arguments(kinetics, ts, stops, order, extra, crossings))
    outputs, report = integrate(system, ode, args)
    if order is not None:
        places = jnp.argsort(order)[: len(ts)]
        outputs = jax.tree.map(lambda output: output[places], outputs)
        report = report._replace(reached=jnp.sum(places < report.reached))
    valid = kinetics.is_valid() & jnp.all(jnp.diff(ts, prepend=t0) >= 0)
    return outputs, failed_where(~valid, Status.INVALID_VALUE, report)


def failed_where(faults: Array, status: Status, report: Report) -> Report:
    """The report, cut short at the first fault; `faults` is one flag, or one for each time."""
    faults = jnp.atleast_1d(faults)
    first = jnp.argmax(faults)
    applies = jnp.any(faults) & (first <= report.reached - (len(faults) > 1))
    return select(applies, Report(jnp.int32(status), first, report.steps), report)


def nan_beyond(report: Report, outputs: Float[Array, "time ..."]) -> Float[Array, "time ..."]:
    reached = jnp.arange(len(outputs)) < report.reached
    return jnp.where(reached.reshape(-1, *[1] * (outputs.ndim - 1)), outputs, jnp.nan)


def raise_if_failed(status: Numeric, reached: Numeric, ts: Numeric) -> None:
    if not is_traced(status, reached, ts) and (code := int(np.asarray(status))):
        time = np.asarray(ts)[min(int(np.asarray(reached)), len(ts) - 1)]
        raise JaxrnError(f"The solve failed before t = {time:g}: {ADVICE[Status(code)]}.")


def checked_times(ts: Any, t0: Numeric) -> Float[Any, " time"]:
    ts = as_float(ts, "ts")
    if ts.ndim != 1 or not ts.size:
        raise JaxrnError(
            "ts must be a sequence of one or more times, such as numpy.linspace(0, 10, 101)."
        )
    if is_traced(ts):
        return ts
    if not np.all(np.isfinite(ts)):
        raise JaxrnError("ts holds a time that is NaN or infinite.")
    for i in np.flatnonzero(np.diff(ts) < 0)[:1]:
        raise JaxrnError(f"ts must not decrease, but {ts[i + 1]:g} follows {ts[i]:g}. Sort it.")
    if not is_traced(t0) and ts[0] < np.max(t0):
        raise JaxrnError(
            f"ts begins at {ts[0]:g}, before the model's t0 = {np.max(t0):g}. Begin later, or set "
            f"t0."
        )
    return ts
