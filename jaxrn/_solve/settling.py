"""Solves that begin from `start steady`, or that go on to a time of `inf`.

A long run is the flow's own equations, integrated until nothing moves. Near the end each implicit
step is Newton's, so the state and its derivatives are those of the implicit function theorem.
Unlike that theorem, this also holds where the equilibrium is not isolated and the way there decides
it, as for the final size of an epidemic.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._kinetics.frozen import unmoved
from .._kinetics.kinetics import Kinetics
from .._kinetics.long_run import (
    as_read,
    finite_times,
    is_over,
    last_change,
    left_alone,
    reaches_long_run,
    thresholds,
)
from .._padding import Count, scan_first
from .._status import Status
from .flow import Flow, failed_where, solve
from .output import Report
from .relaxation import fastest_time, floored, paced, relaxation, stiff
from .settings import ODE
from .system import Flag, Vector, select

# In units of the mean's relaxation: the result is read at the second, and must match the first.
_READINGS = np.array([1.0, 2.0])
_STILL = 1e-5  # what may differ between those, as a share of the component
_ROUNDING = 1e-3  # and of the largest amount, below which a component is held to that much instead
_NOTHING = 1e-18  # of the largest amount: what is left of a variance that dies away
_WATCH = 1e9  # how long after the last timed change the state may still set an event off


def _settled(
    flow: Flow, ode: ODE, kinetics: Kinetics, y: Vector, is_wanted: Flag | bool = True
) -> tuple[Vector, Int[Array, ""]]:
    """Where the flow takes `y` under frozen kinetics, whose starts are its state; and a status."""
    species = len(kinetics.starts)
    found = relaxation(ode, kinetics, is_wanted)
    kinetics = paced(kinetics, found.paces)
    onward = Flow(
        start=lambda kinetics, others: jnp.append(kinetics.start, others),
        field=lambda kinetics, t, y, _: flow.field(kinetics, t, y, None),
        magnitude=lambda y: floored(flow.magnitude(y), species),
        jacobian=flow.jacobian,
    )
    others = y[species:] if len(y) > species else np.zeros(0)
    ys, report = solve(onward, stiff(ode), kinetics, found.duration * _READINGS, others)

    fixed, (before, after) = jax.lax.stop_gradient((kinetics, ys))
    largest = jnp.max(found.peak)
    allowed = _STILL * (flow.magnitude(after) + _ROUNDING * largest)
    slope = jnp.asarray(onward.field(fixed, jnp.zeros(()), after, None))
    movement = abs(after - before) + abs(slope) * fastest_time(fixed, after[:species])
    # A variance can grow for ever about a mean that is still.
    is_still = jnp.all(movement <= allowed) & (report.status == Status.OK)
    status = jnp.where(is_still | (found.status != Status.OK), found.status, Status.NO_STEADY_STATE)
    is_zero = jnp.append(found.vanished, abs(after[species:]) < _NOTHING * largest)
    rested = ys[-1] - jnp.where(is_zero, after, 0.0)
    return jnp.where(status == Status.OK, rested, y), status.astype(jnp.int32)


def _to_long_run(
    flow: Flow,
    ode: ODE,
    kinetics: Kinetics,
    ts: Float[Array, " time"],
    extra: PyTree,
    count: Count = None,
) -> tuple[PyTree, Report]:
    """Solve up to the last change, leave the system alone, and then visit each time of inf."""
    is_late = ts == np.inf

    def visit_early(kinetics: Kinetics, row: Array, t: Array, y: Array, both: PyTree) -> PyTree:
        extra, is_late = both
        visited, output = flow.visit(kinetics, row, t, y, extra)
        return jnp.where(is_late[row], y, visited), (output, y)

    early = flow._replace(
        start=lambda kinetics, both: flow.start(kinetics, both[0]),
        field=lambda kinetics, t, y, both: flow.field(kinetics, t, y, both[0]),
        visit=visit_early,
    )
    times = finite_times(ts, last_change(kinetics, watching=True), kinetics.t0)
    if watched := thresholds(kinetics.written):
        times, ode = times + _WATCH * is_late, stiff(ode)
    (outputs, ys), report = solve(early, ode, kinetics, times, (extra, is_late), count)
    last = ys[-1 if count is None else count - 1]

    is_wanted = is_late[-1] & (report.status == Status.OK)
    x = kinetics.feasible(last[: len(kinetics.starts)])
    is_alone = is_over(*jax.lax.stop_gradient((kinetics, times[-1], x)), watching=True)
    alone = Kinetics.of(left_alone(kinetics, x))
    y, status = _settled(flow, ode, alone, last, is_wanted & is_alone)
    if watched:
        ends = (x, kinetics.feasible(y[: len(x)]))
        before, after = (jnp.array(kinetics.evaluate(watched, times[-1], end)) for end in ends)
        is_missed = (status == Status.OK) & jnp.any(before != after)
        status = jnp.where(is_missed, Status.NO_STEADY_STATE, status).astype(jnp.int32)
        is_cycle = (report.status == Status.TOO_MANY_STEPS) & is_late[report.reached]
        cause = jnp.where(is_cycle, Status.NO_STEADY_STATE, report.status)
        report = report._replace(status=cause.astype(report.status.dtype))
    extra = jax.tree.map(jnp.asarray, extra)

    def visit_late(y: Array, row: Array) -> tuple[Array, PyTree]:
        earlier = jax.tree.map(lambda output: output[row], outputs)
        visited = flow.visit(kinetics, row, read_at[row], y, extra)
        return select(is_late[row], visited, (y, earlier))

    read_at = jnp.asarray(as_read(kinetics.written, ts))
    _, outputs = scan_first(count, visit_late, y, len(ts))
    failure = Report(status, jnp.argmax(is_late), report.steps)
    return outputs, select(is_wanted & (status != Status.OK), failure, report)


def _rested(flow: Flow, ode: ODE, kinetics: Kinetics) -> tuple[Vector, Int[Array, ""]]:
    rest, steady = kinetics.rest, kinetics.written.steady
    assert rest is not None and steady is not None
    if steady.since is None:
        return _settled(flow, ode, rest, flow.start(rest, None))
    unread = flow._replace(visit=lambda kinetics, row, t, y, _: (y, y))
    (y,), report = _to_long_run(unread, ode, rest, jnp.array([np.inf]), None)
    return jnp.where(report.status == Status.OK, y, flow.start(rest, None)), report.status


def solve_settling(
    flow: Flow,
    ode: ODE,
    kinetics: Kinetics,
    ts: Float[ArrayLike, " time"],
    extra: PyTree = None,
    count: Count = None,
) -> tuple[PyTree, Report]:
    """`solve`, with any rest before t0 and any long run after the last finite time.

    The flow's vector must begin with the state, and its start and field may not read `extra`.
    """
    onward = _to_long_run if reaches_long_run(kinetics.written) else solve
    if kinetics.rest is None:
        return onward(flow, ode, kinetics, jnp.asarray(ts), extra, count)
    species = len(kinetics.starts)
    y, status = _rested(flow, ode, kinetics)
    starts = kinetics.starts_with(~unmoved(kinetics.written), y[:species])
    from_rest = flow._replace(
        start=lambda kinetics, both: jnp.append(kinetics.start, both[1]),
        field=lambda kinetics, t, y, _: flow.field(kinetics, t, y, None),
        visit=lambda kinetics, row, t, y, both: flow.visit(kinetics, row, t, y, both[0]),
    )
    others = y[species:] if len(y) > species else np.zeros(0)
    rested = dataclasses.replace(kinetics, starts=starts, rest=None)
    outputs, report = onward(from_rest, ode, rested, jnp.asarray(ts), (extra, others), count)
    return outputs, failed_where(status != Status.OK, status, report)
