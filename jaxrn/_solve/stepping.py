"""Drives a diffrax solver's `step` from a lean loop, with error control that ignores units."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._arrays import Numeric, namespace
from .._status import Status
from .settings import ODE, diffrax_solver, explicit_budget

# Sensitivities are under error control too: at an equilibrium they alone would limit the step.
_SENSITIVITY_SLACK = 10.0
_ROUNDING = 1e-14
_LOCATED = 1e-13  # the share of an interval to which a threshold is found
_Budget = Callable[[Numeric], Numeric]  # the steps allowed for so many intervals and legs


class Legs(NamedTuple):
    """Cuts each interval into legs, whose number and ends are found as the solve goes.

    A leg is a tree of floats. Like the state, it is nested with its sensitivities.
    """

    first: Callable[[PyTree], PyTree]  # args -> a leg that ends at the start
    following: Callable[[Array, PyTree, PyTree], PyTree]  # (interval, leg, args) -> the next leg
    # (interval, y, leg, args) -> y and the leg, once its end is acted on
    arrive: Callable[[Array, PyTree, PyTree, PyTree], tuple[PyTree, PyTree]]
    is_last: Callable[[PyTree], Array]  # of its interval


class System(NamedTuple):
    """An ODE over consecutive intervals, each rescaled to 0 <= s <= 1.

    The functions close over no traced value: all such values come in through `args`. The state is
    a vector, or that vector nested `depth` times with its sensitivities. `field` may return a list
    of scalars in place of a vector. With `legs`, it is each leg that is rescaled; without, `leg` is
    None.
    """

    intervals: int
    span: Callable[[Array, PyTree, PyTree], Array]  # (interval, leg, args) -> its length in time
    start: Callable[[PyTree], PyTree]
    # (interval, s, y, leg, args) -> dy/ds
    field: Callable[[Array, Array, PyTree, PyTree, PyTree], PyTree]
    visit: Callable[
        [Array, PyTree, PyTree], tuple[PyTree, PyTree]
    ]  # at an interval's end: (y, output)
    magnitude: Callable[[Array], Array] = jnp.abs  # what each component's error is relative to
    # (interval, s0, s1, leg, args) -> whether a pulse may lie unseen between the step's ends
    may_miss: Callable[[Array, Array, Array, PyTree, PyTree], Array] | None = None
    # (interval, s, y, leg, args) -> whether a threshold lies behind; and y once that is acted on
    crossed: Callable[[Array, Array, PyTree, PyTree, PyTree], Array] | None = None
    fire: Callable[[Array, Array, PyTree, PyTree, PyTree], PyTree] | None = None
    legs: Legs | None = None
    depth: int = 0
    caveats: tuple[str, ...] = ()  # why its derivatives may be wrong


class Report(NamedTuple):
    status: Int[Array, ""]
    reached: Int[Array, ""]  # intervals completed; later outputs mean nothing
    steps: Int[Array, ""]


class _Progress(NamedTuple):
    y: PyTree
    step: Float[Array, ""]  # in time, so that it carries over between intervals
    peak: Float[Array, " component"]
    unborn: Bool[Array, " component"]  # zero at the start, so with no scale of its own
    steps: Int[Array, ""]
    status: Int[Array, ""]
    leg: PyTree
    cuts: Int[Array, ""] | None  # the legs so far that ended within an interval


def select(condition: Bool[Array, ""], yes: PyTree, no: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def _vector(y: PyTree) -> Float[Array, " component"]:
    return jax.tree.leaves(y)[0]


def _error_ratio(
    ode: ODE, size: Array, floor: Array, y0: PyTree, y1: PyTree, error: PyTree
) -> Float[Array, ""]:
    """The largest error over what is allowed; NaN if the step gave no number."""
    allowed = ode.rtol * size + floor + (ode.atol or 0.0)
    leaves = list(zip(*map(jax.tree.leaves, (y0, y1, error)), strict=True))
    ratio = jnp.max(jnp.abs(leaves[0][2]) / allowed)
    for before, after, mistake in leaves[1:]:
        own = jnp.maximum(jnp.abs(before), jnp.abs(after))
        shared = allowed.reshape(-1, *[1] * (own.ndim - 1)) + _ROUNDING * jnp.max(own, axis=0)
        ratio = jnp.maximum(
            ratio, jnp.max(jnp.abs(mistake) / (ode.rtol * own + shared)) / _SENSITIVITY_SLACK
        )
    # A maximum may drop NaN on the CPU, and a sum does not.
    return ratio + 0 * sum(jnp.sum(after) for _, after, _ in leaves)


def _cross(
    system: System, ode: ODE, solver: Any, budget: _Budget, i: Array, args: PyTree, at: _Progress
) -> _Progress:
    """Step to the end of interval `i`, or of its present leg."""
    leg = at.leg
    passed = i if at.cuts is None else i + at.cuts
    most_steps = budget(system.intervals if at.cuts is None else system.intervals + at.cuts)

    def field(s: Any, y: PyTree, _: Any) -> PyTree:
        # Stacking after the sensitivities are taken leaves their direction last, where it
        # vectorises.
        return jax.tree.map(lambda _, rows: jnp.asarray(rows), y, system.field(i, s, y, leg, args))

    term = diffrax.ODETerm(field)
    span, exponent = system.span(i, leg, args), -1 / solver.error_order(term)

    def attempt(carry: tuple[Array, Any, _Progress, Any]) -> tuple[Array, Any, _Progress, Any]:
        s, memory, now, beyond = carry  # a threshold lies before `beyond`, and is found by halving
        wanted = jnp.where(span > 0, now.step / span, 1.0)
        pieces = jnp.maximum(jnp.ceil((1 - s) / wanted - 0.05), 1.0)
        s1 = jnp.where(pieces == 1, 1.0, s + (1 - s) / pieces)
        if system.crossed is not None:
            s1 = jnp.where(beyond - s <= _LOCATED, beyond, jnp.minimum(s1, (s + beyond) / 2))
        y1, error, _, memory1, result = solver.step(term, s, s1, now.y, None, memory, False)
        size = jnp.maximum(system.magnitude(_vector(now.y)), system.magnitude(_vector(y1)))
        # Control is relative, down to a floor. The floor rises when steps drag on, which rounding
        # noise in a vanished species causes, and when they collapse at a kink.
        largest = jnp.where(jnp.max(now.peak) > 0, jnp.max(now.peak), 1.0)
        floor = jnp.where(now.steps > 2000 + 10 * passed, _ROUNDING * now.peak, 0.0)
        floor += jnp.where(
            s1 - s < 1e-10 * s, 1e-12 * largest, 1e-28 * jnp.where(now.unborn, largest, now.peak)
        )
        ratio = _error_ratio(ode, size, floor, now.y, y1, error)
        ratio = jnp.where(jnp.isnan(ratio) | (result != diffrax.RESULTS.successful), jnp.inf, ratio)
        if system.may_miss is not None:
            unseen = system.may_miss(i, s, s1, leg, args) & (s1 - s > 1e-12)
            ratio = jnp.where(unseen, jnp.maximum(ratio, 20.0), ratio)
        accepted = ratio <= 1
        step = (s1 - s) * span * jnp.clip(0.9 * ratio**exponent, 0.1, 10.0)
        step = jnp.where(accepted & (pieces == 1), jnp.maximum(step, now.step), step)
        stalled = ~accepted & (step <= span * jnp.maximum(1e-15 * s, 1e-100))
        status = jnp.where(
            stalled,
            Status.BLEW_UP,
            jnp.where(now.steps >= most_steps, Status.TOO_MANY_STEPS, Status.OK),
        )
        if system.crossed is not None and (fire := system.fire) is not None:
            crossed = accepted & system.crossed(i, s1, y1, leg, args)
            step = jnp.where(accepted & (crossed | (beyond < jnp.inf)), now.step, step)
            accepted &= ~crossed | (s1 - s <= _LOCATED)
            y1, memory1 = jax.lax.cond(
                accepted & crossed,
                lambda y, _: (fire(i, s1, y, leg, args), fresh),
                lambda y, memory: (y, memory),
                y1,
                memory1,
            )
            beyond = jnp.where(
                accepted & (crossed | (s1 >= beyond)), jnp.inf, jnp.where(crossed, s1, beyond)
            )
        new, old = (s1, memory1, y1, jnp.maximum(now.peak, size)), (s, memory, now.y, now.peak)
        s, memory, y, peak = select(accepted, new, old)
        return (
            s,
            memory,
            now._replace(
                y=y, step=step, peak=peak, steps=now.steps + 1, status=status.astype(jnp.int32)
            ),
            beyond,
        )

    zero = jnp.zeros(())
    first = at._replace(step=jnp.where(at.step > 0, at.step, 0.1 * span), leg=None, cuts=None)
    fresh = solver.init(term, zero, zero + 1, at.y, None)
    carry = (zero, fresh, first, system.crossed and zero + jnp.inf)
    last = jax.lax.while_loop(lambda c: (c[0] < 1) & (c[2].status == Status.OK), attempt, carry)[2]
    return last._replace(leg=leg, cuts=at.cuts)


def _cross_legs(
    legs: Legs, cross: Callable[[_Progress], _Progress], i: Array, args: PyTree, at: _Progress
) -> _Progress:
    """Step to the end of interval `i`, one leg after another."""

    def one_leg(carry: tuple[Array, _Progress]) -> tuple[Array, _Progress]:
        at = cross(carry[1]._replace(leg=legs.following(i, carry[1].leg, args)))
        y, leg = legs.arrive(i, at.y, at.leg, args)
        is_cut = ~legs.is_last(leg)
        assert at.cuts is not None
        return is_cut, at._replace(y=y, leg=leg, cuts=at.cuts + is_cut)

    return jax.lax.while_loop(
        lambda carry: carry[0] & (carry[1].status == Status.OK), one_leg, (jnp.asarray(True), at)
    )[1]


def _march(
    system: System,
    ode: ODE,
    args: PyTree,
    leg: PyTree,
    choice: Any,
    budget: _Budget,
    wanted: Any = True,
) -> tuple[PyTree, Report]:
    solver = diffrax_solver(ode, choice, system.depth)

    def interval(at: _Progress, i: Array) -> tuple[_Progress, Any]:
        cross = functools.partial(_cross, system, ode, solver, budget, i, args)
        at = cross(at) if system.legs is None else _cross_legs(system.legs, cross, i, args, at)
        y, output = system.visit(i, at.y, args)
        return at._replace(y=y), (output, at.status == Status.OK)

    y0 = system.start(args)
    size = system.magnitude(_vector(y0))
    status = jnp.where(wanted, Status.OK, Status.TOO_MANY_STEPS).astype(jnp.int32)
    cuts = None if system.legs is None else jnp.zeros((), int)
    first = _Progress(y0, jnp.zeros(()), size, size == 0, jnp.zeros((), int), status, leg, cuts)
    last, (outputs, done) = jax.lax.scan(interval, first, jnp.arange(system.intervals))
    return outputs, Report(last.status, jnp.sum(done), last.steps)


def march(system: System, ode: ODE, args: PyTree) -> tuple[PyTree, Report]:
    """The output of each interval. Not differentiable: `integrate` is."""
    leg = None if system.legs is None else system.legs.first(args)
    march_by = functools.partial(_march, system, ode, args, leg)

    def budget(_: Numeric) -> Numeric:
        return ode.max_steps + system.intervals

    def until_stiff(intervals: Numeric) -> Numeric:
        return namespace(intervals).minimum(budget(intervals), explicit_budget(intervals))

    if not isinstance(ode.solver, str) or ode.solver != "auto":
        return march_by(ode.solver, budget)
    explicit = march_by("explicit", until_stiff)
    # A loop of at most one pass. Unlike `cond`, it is still skipped under `vmap`. The pass must use
    # the loop's flag, or XLA hoists it out and always runs it.
    return jax.lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (~carry[0], march_by("stiff", budget, carry[0])),
        (explicit[1].status != Status.OK, explicit),
    )[1]
