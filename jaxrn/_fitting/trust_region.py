"""Minimisation within bounds, by a trust region on Gauss–Newton curvature.

A small model takes about a millisecond to evaluate, and Python holds the GIL between evaluations,
so each step is kept to a few NumPy calls. docs/benchmarks.md compares the search with pyPESTO's.
"""

import collections
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._status import Status

Vector = Float[np.ndarray, " fitted"]
Square = Float[np.ndarray, "fitted fitted"]
Mask = Bool[np.ndarray, " fitted"]

TOLERANCE = 1e-6  # in the objective, which is a log density
MOST_EVALUATIONS = 1000
# Of the gain that was predicted (Nocedal and Wright, 2006, algorithm 4.1).
_POOR = 0.25
_GOOD = 0.75
_SHRINK = 0.25
_GROW = 2.0
_FIRST_RADIUS = 1.0
_LEAST_RADIUS = 1e-9
_RADIUS_SLACK = 1.05
_SECULAR_ROUNDS = 30
_ROUNDING = 1e-14  # of the greatest curvature
_PATIENCE = 3  # steps in a row that gain nothing
_MOST_SLOW_SOLVES = 5
_WINDOW = 20  # steps, over which a crawl is judged


class Local(NamedTuple):
    """An objective about one point. The value is infinite where there is none."""

    value: float
    gradient: Vector
    curvature: Square
    status: int = Status.OK
    steps: int = 0


class Optimum(NamedTuple):
    x: Vector
    value: float
    gradient: Vector
    curvature: Square
    evaluations: int
    converged: bool
    status: int
    steps: int


class Bounds(NamedTuple):
    """`scale` is the length of a first step along each coordinate."""

    lower: Vector
    upper: Vector
    scale: Vector


def _within_ball(gradient: Vector, curvature: Square, radius: float) -> Vector:
    """The quadratic's least point, by Newton's method on the shift (Moré and Sorensen, 1983)."""
    bends, axes = np.linalg.eigh(curvature)
    slopes = gradient @ axes
    bends += max(-bends[0], 0.0) + _ROUNDING * max(bends[-1], 1.0)
    bends += max(np.max(np.abs(slopes) / radius - bends), 0.0)  # no less could be enough
    for _ in range(_SECULAR_ROUNDS):
        step = slopes / bends
        squared = step @ step
        if squared <= (_RADIUS_SLACK * radius) ** 2:
            break
        bends += (np.sqrt(squared) / radius - 1) * squared / (step @ (step / bends))
    return -(axes @ step)


def _within_bounds(
    gradient: Vector, curvature: Square, radius: float, below: Vector, above: Vector, free: Mask
) -> Vector:
    """A coordinate that meets its bound stays there, and the others are solved for again."""
    step = np.zeros(len(gradient))
    moving = np.flatnonzero(free)
    room = radius**2
    while len(moving) and room > 0:
        block = curvature[moving[:, None], moving]
        so_far = step[moving]
        slopes = (gradient + curvature @ step)[moving] - block @ so_far
        onward = _within_ball(slopes, block, np.sqrt(room)) - so_far
        ends = np.where(onward > 0, above[moving], below[moving])
        shares = np.where(onward == 0, np.inf, (ends - so_far) / onward)
        first = np.argmin(shares)
        step[moving] += min(shares[first], 1.0) * onward
        if shares[first] >= 1:
            break
        step[moving[first]] = ends[first]
        room -= ends[first] ** 2
        moving = np.delete(moving, first)
    return step


def _revised(extra: Square, step: Vector, change: Vector, curvature: Square) -> Square:
    """What Gauss–Newton leaves out, from a change of gradient (Dennis, Gay and Welsch, 1981)."""
    unexplained = change - curvature @ step
    along = step @ extra @ step
    if along:
        extra = extra * min(1.0, abs(step @ unexplained / along))
    bend = step @ change
    if not bend > 0:
        return extra
    error = unexplained - extra @ step
    half = np.outer(error - change * (error @ step) / (2 * bend), change / bend)
    revised = extra + half + half.T
    return revised if np.isfinite(revised).all() else np.zeros_like(extra)


@np.errstate(all="ignore")
def minimise(
    objective: Callable[[Vector], Local],
    start: Vector,
    bounds: Bounds,
    fixed: Mask | None = None,
    tolerance: float = TOLERANCE,
    most: int = MOST_EVALUATIONS,
    crawl: float = 0.0,
) -> Optimum:
    """The local minimum below `start`, with the `fixed` coordinates held.

    Two models compete, with and without a secant estimate of what the curvature leaves out. Each
    step takes the one that predicted the last step better. If a window of steps gains less than
    `crawl`, the search stops, and has not converged.
    """
    lower, upper, scale = bounds
    movable = np.ones(len(start), bool) if fixed is None else ~np.asarray(fixed)
    squares = np.outer(scale, scale)
    x = np.where(movable, np.clip(start, lower, upper), start)
    here = objective(x)
    evaluations = 1
    extra = np.zeros_like(squares)
    uses_extra = False
    radius = _FIRST_RADIUS
    idle = 0
    slow = 0
    converged = False
    recent = collections.deque([np.inf], _WINDOW)
    while np.isfinite(here.value) and evaluations < most and slow < _MOST_SLOW_SOLVES:
        gradient = here.gradient * scale
        plain = here.curvature * squares
        curvature = plain + extra if uses_extra else plain
        below = (lower - x) / scale
        above = (upper - x) / scale
        room = np.where(gradient > 0, -below, above)
        free = movable & (room > 0)
        step = _within_bounds(gradient, curvature, radius, below, above, free)
        length = np.sqrt(step @ step)
        by_plain = -step @ (gradient + plain @ step / 2)
        by_extra = by_plain - step @ extra @ step / 2
        predicted = by_extra if uses_extra else by_plain
        if not length > _LEAST_RADIUS:
            converged = True
            break
        moved = np.where(step <= below, lower, np.where(step >= above, upper, x + step * scale))
        moved = np.where(free, moved, x)
        there = objective(moved)
        evaluations += 1
        slow += there.status == Status.TOO_MANY_STEPS
        gain = here.value - there.value
        if not gain > _POOR * abs(predicted):
            radius = _SHRINK * length
        elif gain > _GOOD * predicted:
            radius = max(radius, _GROW * length)
        if np.isfinite(gain):
            uses_extra = abs(gain - by_extra) < abs(gain - by_plain)
        if gain > 0:
            change = there.gradient * scale - gradient
            extra = _revised(extra, step, change, there.curvature * squares)
            x = moved
            here = there
        idle = 0 if max(gain, predicted) > tolerance else idle + 1
        if idle == _PATIENCE:
            converged = True
            break
        recent.append(here.value)
        if recent[0] - here.value < crawl:
            break
    value, gradient, curvature, status, steps = here
    return Optimum(x, value, gradient, curvature, evaluations, converged, status, steps)
