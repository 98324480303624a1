"""A solve that writes down its moves, and that can stop when the tape is full and go on later."""

import enum
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._status import Status
from .events import Bracket
from .settings import ODE
from .stepping import Attempt, Position, Stretch, first_progress
from .system import Flag, Index, Progress, Share, System, select
from .tangents import primal_of

# A tape is filled with zeros for each solve, so it is no longer than most solves need.
_MOVES = 1024
_MOVES_PER_INTERVAL = 8
_MOST_BYTES = 2**25
_FEWEST_MOVES = 16
_SPARE = 3  # one step may add itself, a firing and the end of its leg


class Kind(enum.IntEnum):
    STEP = 0
    FIRING = 1  # of an event on the state
    END = 2  # of a leg


class Move(NamedTuple):
    """What was done, and the state and leg that it was done to."""

    kind: Int[Array, "*move"]
    interval: Int[Array, "*move"]
    shares: Float[Array, "*move 2"]  # s before and after
    y: Float[Array, "*move component"]
    leg: PyTree


class Tape(NamedTuple):
    moves: Move
    length: Int[Array, ""]

    @property
    def has_room(self) -> Flag:
        return self.length + _SPARE <= len(self.moves.kind)

    @property
    def last(self) -> Move:
        return jax.tree.map(lambda column: column[jnp.maximum(self.length - 1, 0)], self.moves)

    def cut(self, length: Array | int) -> Self:
        return self._replace(length=jnp.asarray(length, self.length.dtype))

    def added(self, move: Move, counts: Flag) -> Self:
        """A move that does not count is written too, and the next one takes its place."""
        moves = written(self.moves, move, self.length)
        return self._replace(moves=moves, length=self.length + counts)


class Cursor(NamedTuple):
    """All that a solve needs to go on from here: a checkpoint."""

    interval: Index
    s: Share
    progress: Progress
    bracket: Bracket | None

    def is_short_of(self, goal: Index | int) -> Flag:
        return (self.interval < goal) & (self.progress.status == Status.OK)


def written(stacks: PyTree, entries: PyTree, place: Index) -> PyTree:
    """Each stack, with its entry in that place."""

    def write(stack: Array, entry: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(stack, jnp.asarray(entry, stack.dtype), place, 0)

    return jax.tree.map(write, stacks, entries)


def opening(system: System, args: PyTree) -> tuple[PyTree, PyTree]:
    """The state and the leg with which the first step begins."""
    legs = system.legs
    leg = None if legs is None else legs.following(jnp.zeros((), int), legs.first(args), args)
    return system.start(args), leg


class Arrival(NamedTuple):
    is_last: Flag  # of its interval's legs
    status: Int[Array, ""]


def leg_end(
    system: System, i: Index, y: PyTree, leg: PyTree, args: PyTree
) -> tuple[tuple[PyTree, PyTree, PyTree], Arrival]:
    """The state and leg of the next step, and an output that counts if the interval ends here."""
    legs, fine = system.legs, jnp.int32(Status.OK)
    if legs is None:
        y, output = system.visit(i, y, args)
        return (y, None, output), Arrival(jnp.asarray(True), fine)
    y, leg = legs.arrive(i, y, leg, args)
    is_last = legs.is_last(leg)
    status = fine if legs.status is None else legs.status(leg).astype(jnp.int32)
    visited, output = system.visit(i, y, args)
    leg = legs.following(jnp.minimum(i + is_last, system.intervals - 1), leg, args)
    return (select(is_last, visited, y), leg, output), Arrival(is_last, status)


class Recorder:
    """Solves a system whose state is paired with sensitivities, and records the state alone."""

    def __init__(self, system: System, ode: ODE, args: PyTree) -> None:
        self.system = system
        self.ode = ode
        self.args = args
        y, leg = opening(system, args)
        bracket = None if system.crossed is None else Bracket.empty()
        self.origin = Cursor(
            jnp.zeros((), int), jnp.zeros(()), first_progress(system, y, leg), bracket
        )

    def blank_tape(self) -> Tape:
        at = self.origin.progress
        move = Move(jnp.int32(0), self.origin.interval, jnp.zeros(2), at.y[0], primal_of(at.leg))
        size = sum(jnp.asarray(leaf).nbytes for leaf in jax.tree.leaves(move))
        wanted = _MOVES + _MOVES_PER_INTERVAL * self.system.intervals
        length = max(min(wanted, _MOST_BYTES // size), _FEWEST_MOVES)
        return Tape(
            jax.tree.map(lambda leaf: stacked_zeros(leaf, length), move), jnp.zeros((), int)
        )

    def blank_outputs(self) -> PyTree:
        at = self.origin
        output = jax.eval_shape(
            lambda: self.system.visit(at.interval, at.progress.y, self.args)[1][0]
        )
        return jax.tree.map(lambda leaf: stacked_zeros(leaf, self.system.intervals), output)

    def _stepped(self, attempt: Attempt, at: Cursor, tape: Tape) -> tuple[Cursor, Tape]:
        """Step to the end of the leg or of the tape."""
        i, s, progress, bracket = at
        stretch = Stretch(self.system, self.ode, attempt, i, self.args, progress)
        leg = primal_of(progress.leg)

        def goes_on(carry: tuple[Position, Tape]) -> Flag:
            position, tape = carry
            return position.goes_on & tape.has_room

        def step(carry: tuple[Position, Tape]) -> tuple[Position, Tape]:
            before, tape = carry
            after, trial = stretch.advance(before)
            shares = jnp.stack([before.s, trial.end])
            move = Move(jnp.int32(Kind.STEP), i, shares, before.progress.y[0], leg)
            tape = tape.added(move, trial.accepted)
            if trial.firing is not None:
                move = move._replace(kind=jnp.int32(Kind.FIRING), y=trial.firing.y[0])
                tape = tape.added(move, trial.firing.happens)
            return after, tape

        start = stretch.position(s, bracket)
        end, tape = jax.lax.while_loop(goes_on, step, (start, tape))
        progress = end.progress._replace(leg=progress.leg, cuts=progress.cuts)
        return Cursor(i, end.s, progress, end.bracket), tape

    def window(
        self, attempt: Attempt, goal: Index | int, start: Cursor, tape: Tape, outputs: PyTree = None
    ) -> tuple[Cursor, Tape, PyTree]:
        """Fill the tape anew, or stop once `goal` intervals are done. Outputs are kept if given."""

        def goes_on(carry: tuple[Cursor, Tape, PyTree]) -> Flag:
            at, tape, _ = carry
            return at.is_short_of(goal) & tape.has_room

        def one_leg(carry: tuple[Cursor, Tape, PyTree]) -> tuple[Cursor, Tape, PyTree]:
            at, tape, outputs = carry
            at, tape = self._stepped(attempt, at, tape)
            i, now = at.interval, at.progress
            has_ended = (at.s >= 1) & (now.status == Status.OK)
            move = Move(jnp.int32(Kind.END), i, jnp.ones(2), now.y[0], primal_of(now.leg))
            (y, leg, output), (is_last, status) = leg_end(self.system, i, now.y, now.leg, self.args)
            if outputs is not None:
                outputs = written(outputs, output[0], i)
            cuts = None if now.cuts is None else now.cuts + ~is_last
            onward = now._replace(y=y, leg=leg, cuts=cuts, status=status)
            is_done = is_last & (status == Status.OK)
            following = Cursor(i + is_done, jnp.zeros(()), onward, self.origin.bracket)
            return select(has_ended, following, at), tape.added(move, has_ended), outputs

        return jax.lax.while_loop(goes_on, one_leg, (start, tape.cut(0), outputs))


def stacked_zeros(like: Array, count: int) -> Array:
    return jnp.zeros((count, *like.shape), like.dtype)
