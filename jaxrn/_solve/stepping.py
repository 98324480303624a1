"""The step loop: drives a diffrax solver's `step`, under `control` and stopping for `events`.

docs/benchmarks.md measures it beside `diffeqsolve`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._arrays import Numeric, namespace
from .._status import Status
from . import control, stiffness
from .diffrax_solvers import Solver
from .events import Bracket, cross_legs
from .output import Report, collect
from .settings import ODE, ExplicitTry, diffrax_solver, explicit_budget
from .system import Flag, Index, Progress, Share, System, select, vector_of
from .terms import term_of


class Attempt(NamedTuple):
    """One solver's try at a system."""

    choice: str | Solver
    budget: Callable[
        [Numeric, Numeric], Numeric
    ]  # the steps allowed for so many intervals and legs
    yields_if_stiff: bool = False

    def most_steps(self, intervals: Numeric, at: Progress) -> Numeric:
        return self.budget(intervals, intervals if at.cuts is None else intervals + at.cuts)


def attempts_in_turn(ode: ODE) -> list[Attempt]:
    """One, or two if the second is to start again where the first fails."""

    def budget(intervals: Numeric, _: Numeric) -> Numeric:
        return ode.max_steps + intervals

    def until_stiff(intervals: Numeric, legs: Numeric) -> Numeric:
        return namespace(legs).minimum(budget(intervals, legs), explicit_budget(legs))

    if not isinstance(ode.solver, str) or ode.solver != "auto":
        return [Attempt(ode.solver, budget)]
    if isinstance(ode, ExplicitTry):  # compiling the stiff solver would cost more than any steps
        return [Attempt("explicit", until_stiff)]
    return [Attempt("explicit", until_stiff, yields_if_stiff=True), Attempt("stiff", budget)]


class Position(NamedTuple):
    """What the loop carries from step to step."""

    s: Share
    memory: PyTree  # the solver's own, such as its last slope
    progress: Progress
    bracket: Bracket | None  # None if the system has no thresholds

    @property
    def goes_on(self) -> Flag:
        return (self.s < 1) & (self.progress.status == Status.OK)


class _Firing(NamedTuple):
    happens: Flag
    y: PyTree  # as it was before


class Trial(NamedTuple):
    """A step that has been computed, and not yet taken."""

    end: Share
    y: PyTree
    memory: PyTree
    size: Float[Array, " component"]
    accepted: Flag
    next_step: Float[Array, ""]
    is_stalled: Flag
    strain: Int[Array, ""]
    firing: _Firing | None = None  # None if the system has no thresholds


class Stretch:
    """One interval, or one leg of it, as an ODE on 0 <= s <= 1."""

    def __init__(
        self, system: System, ode: ODE, attempt: Attempt, i: Index, args: PyTree, at: Progress
    ) -> None:
        self.system = system
        self.ode = ode
        self.solver = diffrax_solver(ode, attempt.choice, system.depth)
        self.most_steps = attempt.most_steps(system.wanted(args), at)
        self.entry = at
        self.i = i
        self.args = args
        self.leg = at.leg
        self.passed = i if at.cuts is None else i + at.cuts
        self.extent = jax.tree.leaves(system.extent(i, at.leg, args))
        self.span = self.extent[0]
        self.time_left = system.time_left(i, at.leg, args) if attempt.yields_if_stiff else None
        self.term = term_of(system, i, at.leg, args)
        self.fresh_memory = self.solver.init(self.term, jnp.zeros(()), jnp.ones(()), at.y, None)

    def position(self, s: Share, bracket: Bracket | None) -> Position:
        """Where the steps begin. The leg and the cuts do not change, so they are not carried."""
        step = control.first_step(self.entry.step, self.span)
        carried = self.entry._replace(step=step, leg=None, cuts=None)
        if bracket is None:  # a threshold may fire in no time
            # No step is needed between coinciding times, unless they move apart with an input.
            is_empty = sum(jnp.sum(jnp.abs(leaf)) for leaf in self.extent) == 0
            s = jnp.where(is_empty, 1.0, s)
        return Position(s, self.fresh_memory, carried, bracket)

    def _try_step(self, position: Position) -> Trial:
        s, memory, now, bracket = position
        system = self.system
        end, is_last = control.step_end(s, now.step, self.span)
        if bracket is not None:
            end = bracket.shortened(s, end)
        y, error, within, memory, result = self.solver.step(
            self.term, s, end, now.y, None, memory, False
        )

        size = jnp.maximum(system.magnitude(vector_of(now.y)), system.magnitude(vector_of(y)))
        floor = control.error_floor(now, s, end, self.passed)
        ratio = control.error_ratio(self.ode, size, floor, now.y, y, error)
        has_failed = jnp.isnan(ratio) | (result != diffrax.RESULTS.successful)
        ratio = jnp.where(has_failed, jnp.inf, ratio)
        if system.may_miss is not None:
            may_miss = system.may_miss(self.i, s, end, self.leg, self.args)
            ratio = control.wary_of_pulses(ratio, may_miss, end - s)

        accepted = ratio <= 1
        step = (end - s) * self.span * control.growth(ratio, self.solver.error_order(self.term))
        # A step that the interval's end cut short is no reason to shorten the next.
        step = jnp.where(accepted & is_last, jnp.maximum(step, now.step), step)
        is_stalled = ~accepted & control.is_too_short(step, s, self.span)
        strain = now.strain
        if self.time_left is not None:
            strain = stiffness.strain_after(strain, within["k"], size)
        return Trial(end, y, memory, size, accepted, step, is_stalled, strain)

    def _is_out_of_steps(self, position: Position, trial: Trial) -> Flag:
        is_spent = position.progress.steps >= self.most_steps
        if self.time_left is None:
            return is_spent
        steps_left = (self.time_left - position.s * self.span) / trial.next_step
        sizes = self.system.wanted(self.args), len(trial.size)
        return is_spent | (trial.accepted & stiffness.is_stiff(trial.strain, steps_left, *sizes))

    def _mind_thresholds(self, position: Position, trial: Trial) -> tuple[Trial, Bracket]:
        """Reject a step that crosses a threshold, until it is short enough to fire the event."""
        s, _, now, bracket = position
        has_crossed, fire = self.system.crossed, self.system.fire
        assert bracket is not None and has_crossed is not None and fire is not None
        crossed = trial.accepted & has_crossed(self.i, trial.end, trial.y, self.leg, self.args)
        # The search's short steps say nothing of how long a step may be.
        is_search = trial.accepted & (crossed | bracket.is_searching)
        next_step = jnp.where(is_search, now.step, trial.next_step)
        accepted = trial.accepted & (~crossed | bracket.is_located(s, trial.end))
        firing = _Firing(accepted & crossed, trial.y)
        y, memory = jax.lax.cond(
            firing.happens,
            lambda y, _: (fire(self.i, trial.end, y, self.leg, self.args), self.fresh_memory),
            lambda y, memory: (y, memory),
            trial.y,
            trial.memory,
        )
        trial = trial._replace(
            y=y, memory=memory, accepted=accepted, next_step=next_step, firing=firing
        )
        return trial, bracket.after(trial.end, accepted, crossed)

    def advance(self, position: Position) -> tuple[Position, Trial]:
        """Try one step, and take it if it is accepted."""
        s, memory, now, bracket = position
        trial = self._try_step(position)
        status = control.status_of(trial.is_stalled, self._is_out_of_steps(position, trial))
        if bracket is not None:
            trial, bracket = self._mind_thresholds(position, trial)
        taken = (trial.end, trial.memory, trial.y, jnp.maximum(now.peak, trial.size))
        s, memory, y, peak = select(trial.accepted, taken, (s, memory, now.y, now.peak))
        now = now._replace(y=y, step=trial.next_step, peak=peak, steps=now.steps + 1, status=status)
        return Position(s, memory, now._replace(strain=trial.strain), bracket), trial


def first_progress(
    system: System, y: PyTree, leg: PyTree, is_wanted: Flag | bool = True
) -> Progress:
    """A solve that is not wanted has failed already, so it takes no step."""
    size = system.magnitude(vector_of(y))
    return Progress(
        y=y,
        step=jnp.zeros(()),
        peak=size,
        unborn=size == 0,
        steps=jnp.zeros((), int),
        status=jnp.where(is_wanted, Status.OK, Status.TOO_MANY_STEPS).astype(jnp.int32),
        leg=leg,
        cuts=None if system.legs is None else jnp.zeros((), int),
        strain=jnp.zeros((), int),
    )


def _cross(
    system: System, ode: ODE, attempt: Attempt, i: Index, args: PyTree, at: Progress
) -> Progress:
    """Step to the end of interval `i`, or of its present leg."""
    stretch = Stretch(system, ode, attempt, i, args, at)
    start = stretch.position(jnp.zeros(()), None if system.crossed is None else Bracket.empty())
    end = jax.lax.while_loop(lambda at: at.goes_on, lambda at: stretch.advance(at)[0], start)
    return end.progress._replace(leg=at.leg, cuts=at.cuts)


def _march(
    system: System,
    ode: ODE,
    args: PyTree,
    leg: PyTree,
    attempt: Attempt,
    is_wanted: Flag | bool = True,
) -> tuple[PyTree, Report]:
    def cross_interval(i: Index, at: Progress) -> Progress:
        cross = functools.partial(_cross, system, ode, attempt, i, args)
        return cross(at) if system.legs is None else cross_legs(system.legs, cross, i, args, at)

    start = first_progress(system, system.start(args), leg, is_wanted)
    return collect(system, cross_interval, args, start)


def march(system: System, ode: ODE, args: PyTree) -> tuple[PyTree, Report]:
    """The output of each interval. Not differentiable: `integrate` is."""
    leg = None if system.legs is None else system.legs.first(args)
    march_by = functools.partial(_march, system, ode, args, leg)
    attempts = attempts_in_turn(ode)
    outputs, report = march_by(attempts[0])
    if len(attempts) == 1:
        return outputs, report

    def again_if_stiff(carry: tuple[Flag, PyTree]) -> tuple[Flag, PyTree]:
        is_stiff, _ = carry
        return ~is_stiff, march_by(attempts[1], is_stiff)

    # A loop of at most one pass. Unlike `cond`, it is still skipped under `vmap`. The pass must use
    # the loop's flag, or XLA hoists it out and always runs it.
    first = (report.status != Status.OK, (outputs, report))
    _, solved = jax.lax.while_loop(lambda carry: carry[0], again_if_stiff, first)
    return solved
