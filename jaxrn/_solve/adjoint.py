"""The discrete adjoint: the moves of a recorded solve are transposed, from the last to the first.

Steps that suit the state can be far too long for its derivatives, as when it rests. So the recorded
solve is `probed`: it carries one sensitivity, along a mixture of all inputs, under error control.

A solve that outruns its tape is cut into windows of one tape each, and each is solved again from a
checkpoint when its turn comes. Window w is kept in the slot of its lowest set bit, which gives the
logarithmic time and memory of Griewank's scheme (Optimization Methods and Software 1, 1992).
"""

import dataclasses
import functools
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._arrays import Numeric, matmul
from .._status import Status
from .diffrax_solvers import Solver
from .output import Report
from .pullback import pullback
from .settings import ODE, diffrax_solver
from .stepping import Attempt, attempts_in_turn
from .system import Flag, Index, Share, System, Vector, select
from .tangents import Perturbed
from .tape import (
    Arrival,
    Cursor,
    Kind,
    Move,
    Recorder,
    Tape,
    leg_end,
    opening,
    stacked_zeros,
    written,
)
from .terms import term_of

_GOLDEN = (5**0.5 - 1) / 2  # its multiples' fractions never repeat, so no two inputs cancel
_UNKNOWN = 2**62  # the last window, until the solve has got there


class Recording(NamedTuple):
    tape: Tape
    is_whole: Flag  # whether the solve succeeded within this one tape
    attempt: Int[Array, ""]  # which of the solvers made it


class _Cotangents(NamedTuple):
    y: Vector
    leg: PyTree
    inputs: list[Array]  # of the perturbed leaves


class _Sweep(NamedTuple):
    """What the loop over windows carries."""

    cotangents: _Cotangents
    tape: Tape  # what is still to be reversed
    window: Int[Array, ""]  # the next to solve
    wanted: Int[Array, ""]  # the next to reverse; negative once there is none
    checkpoints: Cursor
    has_failed: Flag


def _slot(window: Int[Array, ""], slots: int) -> Int[Array, ""]:
    """The place of the lowest set bit. Window 0 has the last slot."""
    return jnp.minimum(jax.lax.population_count((window & -window) - 1), slots - 1)


def _runge_kutta_step(
    tableau: diffrax.ButcherTableau, term: diffrax.ODETerm, s0: Share, s1: Share, y: Vector
) -> Vector:
    """diffrax's step, whose own loop cannot be reversed, without what only its error needs."""
    stages = np.flatnonzero(tableau.b_sol)[-1] + 1
    rows = [np.zeros(0), *tableau.a_lower][:stages]
    weights = np.array([np.pad(row, (0, stages - len(row))) for row in rows])
    nodes = np.append(0.0, tableau.c)[:stages]

    def stage(slopes: Array, own: Numeric) -> tuple[Array, None]:
        place, node, row = own
        state = y + matmul((s1 - s0) * row[None], slopes)[0]
        slope = term.vf(s0 + node * (s1 - s0), state, None)
        return jax.lax.dynamic_update_index_in_dim(slopes, slope, place, 0), None

    slopes, _ = jax.lax.scan(stage, stacked_zeros(y, stages), (np.arange(stages), nodes, weights))
    return y + matmul((s1 - s0) * tableau.b_sol[None, :stages], slopes)[0]


def _step(solver: Solver, term: diffrax.ODETerm, s0: Share, s1: Share, y: Vector) -> Vector:
    if isinstance(solver, diffrax.AbstractERK):
        assert isinstance(solver.tableau, diffrax.ButcherTableau)
        return _runge_kutta_step(solver.tableau, term, s0, s1, y)
    return solver.step(term, s0, s1, y, None, None, False)[0]


def _intervals_that_matter(cotangents: PyTree) -> Index:
    leaves = jax.tree.leaves(cotangents)
    rows = (jnp.any(leaf != 0, axis=range(1, leaf.ndim)) for leaf in leaves)
    matters = functools.reduce(jnp.logical_or, rows)
    return jnp.max(matters * jnp.arange(1, len(matters) + 1))


@dataclasses.dataclass(frozen=True)
class Adjoint:
    system: System
    probed: System  # the same, with sensitivities
    ode: ODE
    perturbed: Perturbed

    def _recorder(self, args: PyTree) -> Recorder:
        lengths = self.perturbed.lengths(args)
        mixture = lengths * (0.5 + _GOLDEN * np.arange(1, len(lengths) + 1) % 1)
        direction = [leaf[..., None] for leaf in self.perturbed.unflat(args, mixture)]
        return Recorder(self.probed, self.ode, (args, direction))

    def recorded(self, args: PyTree) -> tuple[tuple[PyTree, Report], Recording]:
        """As `march`, and what `gradient` needs to spare itself a solve."""
        recorder, intervals = self._recorder(args), self.system.wanted(args)
        end, tape, outputs = recorder.origin, recorder.blank_tape(), recorder.blank_outputs()
        windows = used = jnp.zeros((), int)

        def window(attempt: Attempt, carry: PyTree) -> PyTree:
            count, rest = carry
            return count + 1, recorder.window(attempt, intervals, *rest)

        for k, attempt in enumerate(attempts_in_turn(self.ode)):
            if k:
                is_needed = end.progress.status != Status.OK
                end, windows, used = select(
                    is_needed, (recorder.origin, 0, k), (end, windows, used)
                )
            windows, (end, tape, outputs) = jax.lax.while_loop(
                lambda carry: carry[1][0].is_short_of(intervals),
                functools.partial(window, attempt),
                (windows, (end, tape, outputs)),
            )
        report = Report(end.progress.status, end.interval, end.progress.steps)
        is_whole = (windows == 1) & (report.status == Status.OK)
        return (outputs, report), Recording(tape, is_whole, used)

    def _reversed(
        self, solver: Solver, args: PyTree, outputs: PyTree, tape: Tape, after: _Cotangents
    ) -> _Cotangents:
        """From the cotangents after the tape's moves, those before. `outputs` are cotangents."""
        system, moving = self.system, self.perturbed.select(args)

        def step(move: Move, y: Vector, leg: PyTree, args: PyTree) -> tuple[Vector, None]:
            term = term_of(system, move.interval, leg, args)
            return _step(solver, term, move.shares[0], move.shares[1], y), None

        def firing(move: Move, y: Vector, leg: PyTree, args: PyTree) -> tuple[Vector, None]:
            assert system.fire is not None
            return system.fire(move.interval, move.shares[1], y, leg, args), None

        def end(move: Move, y: Vector, leg: PyTree, args: PyTree) -> tuple[PyTree, Arrival]:
            return leg_end(system, move.interval, y, leg, args)

        def undone(kind: Kind, carry: tuple[Array, _Cotangents]) -> tuple[Array, _Cotangents]:
            length, after = carry
            move = tape.cut(length).last
            act = {Kind.STEP: step, Kind.FIRING: firing, Kind.END: end}[kind]
            _, pull, arrival = pullback(
                lambda y, leg, moving: act(move, y, leg, self.perturbed.insert(args, moving)),
                move.y,
                move.leg,
                moving,
            )
            if kind == Kind.END:
                output = jax.tree.map(
                    lambda c: jnp.where(arrival.is_last, c[move.interval], 0.0), outputs
                )
                y, leg, inputs = pull((after.y, after.leg, output))
            else:
                y, leg, inputs = pull(after.y)
                leg = jax.tree.map(jnp.add, leg, after.leg)
            return length - 1, _Cotangents(y, leg, jax.tree.map(jnp.add, inputs, after.inputs))

        def is_next(kind: Kind, carry: tuple[Array, _Cotangents]) -> Flag:
            return (carry[0] > 0) & (tape.cut(carry[0]).last.kind == kind)

        def each_kind(carry: tuple[Array, _Cotangents]) -> tuple[Array, _Cotangents]:
            for kind in reversed(Kind):
                if kind != Kind.FIRING or system.fire is not None:
                    carry = jax.lax.while_loop(
                        functools.partial(is_next, kind), functools.partial(undone, kind), carry
                    )
            return carry

        return jax.lax.while_loop(lambda carry: carry[0] > 0, each_kind, (tape.length, after))[1]

    def _swept(
        self, recorder: Recorder, attempt: Attempt, goal: Index, outputs: PyTree, start: _Sweep
    ) -> _Sweep:
        """Reverse what is on the tape, and then each window that is wanted."""
        solver = diffrax_solver(self.ode, attempt.choice, self.system.depth)
        args, _ = recorder.args
        slots = len(start.checkpoints.s)

        def one_window(at: _Sweep) -> _Sweep:
            cotangents = self._reversed(solver, args, outputs, at.tape, at.cotangents)
            is_live = at.wanted >= 0
            cursor = jax.tree.map(lambda kept: kept[_slot(at.window, slots)], at.checkpoints)
            cursor, tape, _ = recorder.window(attempt, goal * is_live, cursor, at.tape)
            has_failed = is_live & (cursor.progress.status != Status.OK)
            is_due = (at.window == at.wanted) | (cursor.interval >= goal)
            # A window that is due leaves a checkpoint that nothing needs, over one that is spent.
            checkpoints = written(at.checkpoints, cursor, _slot(at.window + 1, slots))
            return _Sweep(
                cotangents,
                tape.cut(jnp.where(is_due, tape.length, 0)),
                jnp.where(is_due, at.window & (at.window - 1), at.window + 1),
                jnp.where(has_failed | ~is_live, -1, jnp.where(is_due, at.window - 1, at.wanted)),
                checkpoints,
                has_failed,
            )

        return jax.lax.while_loop(
            lambda at: (at.tape.length > 0) | (at.wanted >= 0), one_window, start
        )

    def gradient(
        self, args: PyTree, recording: Recording | None, outputs: PyTree
    ) -> list[Float[Array, "..."]]:
        """The cotangent of each perturbed leaf, from the outputs'. NaN if no solver gets there."""
        recorder, moving = self._recorder(args), self.perturbed.select(args)
        if recording is None:
            recording = Recording(recorder.blank_tape(), jnp.asarray(False), jnp.zeros((), int))
        goal = _intervals_that_matter(outputs)
        opened, pull, _ = pullback(
            lambda moving: (opening(self.system, self.perturbed.insert(args, moving)), None), moving
        )
        cotangents = _Cotangents(*jax.tree.map(jnp.zeros_like, (*opened, moving)))
        slots = (self.ode.max_steps + self.system.intervals).bit_length() + 1
        checkpoints = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, (slots, *jnp.shape(leaf))), recorder.origin
        )
        tape, is_pending = recording.tape, goal > 0
        for k, attempt in enumerate(attempts_in_turn(self.ode)):
            is_used = is_pending & (k >= recording.attempt)
            # Other compiled code may round otherwise, so windows come from the sweep's own solves.
            tape = tape.cut(jnp.where(is_used & recording.is_whole, recording.tape.length, 0))
            wanted = jnp.where(is_used & ~recording.is_whole, _UNKNOWN, -1)
            first = jnp.zeros((), int)
            start = _Sweep(cotangents, tape, first, wanted, checkpoints, jnp.asarray(False))
            end = self._swept(recorder, attempt, goal, outputs, start)
            cotangents, tape = end.cotangents, end.tape
            is_pending = jnp.where(is_used, end.has_failed, is_pending)
        (inputs,) = pull((cotangents.y, cotangents.leg))
        return [
            jnp.where(is_pending, jnp.nan, early + late)
            for early, late in zip(inputs, cotangents.inputs, strict=True)
        ]
