"""Expressions that are straight in time between breaks, so that every break is known in advance.

Such an expression is built from t, `mod`, `floor`, `ceil` and comparisons. It is read at a
`Moment`, which tells the instants just before a time, at it and just after it apart.
"""

import functools
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import Numeric
from .._language.expression import COMPARISONS, TIME, Call, Expression, Name, names_in
from .._language.operations import apply, evaluate

BEFORE, AT, AFTER = -1.0, 0.0, 1.0
STAIRS = ("floor", "ceil", "mod")
# Times this close, relative to their size, are one instant. It covers a thousand sums of 0.1.
SAME_INSTANT = 1e-13


def degree(node: Expression) -> int | None:
    """0 if constant between breaks, 1 if straight, and otherwise None. Only t is taken to vary."""
    if not isinstance(node, Call):
        return int(node == Name(TIME))
    found = [degree(argument) for argument in node.arguments]
    degrees = [d for d in found if d is not None]
    if len(degrees) < len(found):
        return None
    if not any(degrees) or node.operation in (*COMPARISONS, "floor", "ceil"):
        return 0
    is_straight = (
        node.operation in ("+", "-", "neg")
        or (node.operation == "*" and sum(degrees) == 1)
        or (node.operation in ("/", "mod") and degrees[1] == 0)
        or (node.operation == "piecewise" and not any(degrees[1::2]))
    )
    return 1 if is_straight else None


class Moment(NamedTuple):
    clock: Numeric
    phase: Numeric  # BEFORE, AT or AFTER the clock's time


class Break(NamedTuple):
    """A moment at which an expression takes a new course; or an array of them."""

    time: Float[Array, "*each"]
    phase: Float[Array, "*each"]  # AT its time for t >= T, and AFTER it for t > T
    slack: Float[Array, "*each"]  # a time within this of it is the same instant

    def side(self, at: Moment) -> Float[Array, "*each"]:
        """Whether the moment is BEFORE, AT or AFTER this time."""
        is_now = jnp.abs(at.clock - self.time) <= self.slack
        return jnp.where(is_now, at.phase, jnp.where(at.clock > self.time, AFTER, BEFORE))

    def has_come(self, at: Moment) -> Bool[Array, "*each"]:
        return self.side(at) >= self.phase

    def is_at(self, at: Moment) -> Bool[Array, "*each"]:
        return (jnp.abs(at.clock - self.time) <= self.slack) & (self.phase == at.phase)

    @property
    def moment(self) -> Moment:
        return Moment(jax.lax.stop_gradient(self.time), self.phase)


def break_at(time: Numeric, phase: Numeric, scale: Numeric = 0.0) -> Break:
    """`scale` is the size of any terms that cancelled in computing the time."""
    size = jnp.maximum(jnp.abs(jax.lax.stop_gradient(time)), scale)
    slack = jnp.where(size < np.inf, SAME_INSTANT * size, 0.0)
    return Break(jnp.asarray(time, float), jnp.asarray(phase, float), slack)


def joined(breaks: Sequence[Break]) -> Break:
    """One vector of all the breaks."""
    return Break(*(jnp.concatenate(list(map(jnp.ravel, p))) for p in zip(*breaks, strict=True)))


def first_after(at: Moment, breaks: Break) -> Break:
    """The earliest of a vector of breaks that is still to come. With none, its time is infinite."""
    is_ahead = ~breaks.has_come(at) & (breaks.time < np.inf)
    order = breaks.time + breaks.phase * (2 * breaks.slack + np.finfo(float).tiny)
    k = jnp.argmin(jnp.where(is_ahead, order, np.inf))
    return Break(jnp.where(is_ahead[k], breaks.time[k], np.inf), breaks.phase[k], breaks.slack[k])


class _Line(NamedTuple):
    """offset + slope · t, until the next break."""

    offset: Numeric
    slope: Numeric | None = None  # None for a constant

    @property
    def rise(self) -> Numeric:
        return np.float64(0) if self.slope is None else self.slope


def _termwise(operation: str, lines: Sequence[_Line]) -> _Line:
    offset = apply(operation, *(line.offset for line in lines))
    return _Line(offset, apply(operation, *(line.rise for line in lines)))


def _scaled(operation: str, line: _Line, factor: Numeric) -> _Line:
    return _Line(apply(operation, line.offset, factor), apply(operation, line.rise, factor))


def _nonzero(slope: Numeric) -> Numeric:
    return jnp.where(slope == 0, 1.0, slope) if isinstance(slope, jax.Array) else slope or 1.0


class Reader:
    """Evaluates expressions that have a `degree` at one moment, and collects their `breaks`."""

    def __init__(self, at: Moment, scope: Mapping[str, Numeric], amounts: Collection[str]) -> None:
        self.at = at
        self.scope = scope
        self.amounts = amounts
        self.breaks: list[Break] = []
        self._scale: Numeric = 0.0

    def value(self, node: Expression, t: Numeric) -> Numeric:
        """The value at `t`, on the course that the expression follows at the moment."""
        with np.errstate(all="ignore"):
            line = self._line(node)
        return line.offset if line.slope is None else line.offset + line.slope * t

    def _line(self, node: Expression) -> _Line:
        if TIME not in names_in(node):
            return _Line(evaluate(node, self.scope, self.amounts))
        if not isinstance(node, Call):
            return _Line(np.float64(0), np.float64(1))
        operation, lines = node.operation, [self._line(argument) for argument in node.arguments]
        if all(line.slope is None for line in lines):
            return _Line(apply(operation, *(line.offset for line in lines)))
        assert isinstance(operation, str)
        if operation in COMPARISONS:
            return _Line(self._compared(operation, _termwise("-", lines)))
        if operation == "floor":
            return _Line(self._stair(lines[0], np.float64(1)))
        if operation == "ceil":
            return _Line(-self._stair(lines[0], np.float64(-1)))
        if operation == "mod":
            period = lines[1].offset
            laps = self._stair(lines[0], period)
            return _Line(lines[0].offset - jnp.where(laps == 0, 0.0, laps * period), lines[0].slope)
        if operation == "/":
            return _scaled("/", lines[0], lines[1].offset)
        if operation == "*":
            (varying,) = (line for line in lines if line.slope is not None)
            factors = (line.offset for line in lines if line.slope is None)
            return functools.reduce(functools.partial(_scaled, "*"), factors, varying)
        if operation == "piecewise":
            slopes = (line.offset if k % 2 else line.rise for k, line in enumerate(lines))
            offset = apply(operation, *(line.offset for line in lines))
            return _Line(offset, apply(operation, *slopes))
        return _termwise(operation, lines)

    def _reaching(self, line: _Line, level: Numeric, phase: Numeric) -> Break:
        time = jnp.where(line.slope == 0, np.inf, (level - line.offset) / _nonzero(line.slope))
        return break_at(time, phase, self._scale)

    def _compared(self, operation: str, gap: _Line) -> Numeric:
        # At its zero, a rising gap already passes >= and fails <. Those change at once.
        at_once = (gap.rise > 0) == (operation in (">=", "<"))
        zero = self._reaching(gap, 0.0, jnp.where(at_once, AT, AFTER))
        self.breaks.append(zero)
        if operation in ("==", "!="):
            self.breaks.append(zero._replace(phase=AT + AFTER - zero.phase))
        sign = jnp.where(gap.slope == 0, gap.offset, zero.side(self.at) * gap.rise)
        return apply(operation, sign, 0.0)

    def _stair(self, line: _Line, height: Numeric) -> Numeric:
        """floor(line / height). Its breaks are the two ends of the present stair."""
        shift = jax.lax.stop_gradient(jnp.abs(line.offset / _nonzero(line.slope)))
        self._scale = jnp.maximum(self._scale, shift)
        climb = line.rise / height
        phase = jnp.where(climb > 0, AT, AFTER)
        level = jax.lax.stop_gradient((line.offset + line.rise * self.at.clock) / height)
        nearest = jnp.round(level)
        is_short = self._reaching(line, nearest * height, phase).side(self.at) * climb < 0
        stair = jnp.where(climb == 0, jnp.floor(level), nearest - is_short)
        self.breaks += [self._reaching(line, edge * height, phase) for edge in (stair, stair + 1)]
        return stair
