"""One side of a profile: a coordinate is stepped away from the optimum, and the rest follow."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._sharing.tasks import Task
from ..trust_region import Bounds, Mask, Optimum, Vector

# Heights are in sd: the root of twice the fall in log likelihood, which is nearly linear.
_WANTED_RISE = 0.3
_MOST_RISE = 0.8  # more may mean that the others have lost their valley
_OVERSHOOT = 1.15  # past the interval's end, so that a plot shows the crossing
_END_TOLERANCE = 0.005
_MOST_REFINEMENTS = 6
_MOST_GROWTH = 2.0
_LONGEST_STEP = 0.5  # these three are in the coordinate's scale
_SHORTEST_STEP = 1e-7
_FIRST_STEP = 0.1
_MOST_POINTS = 200
BETTER = 0.02  # in the log likelihood: a point that beats the optimum by so much replaces it


class Terrain(NamedTuple):
    """Minus the log likelihood. `minimise` holds the masked coordinates."""

    height: Callable[[Vector], float]
    minimise: Callable[[Vector, Mask], Optimum]
    bounds: Bounds


class Side(NamedTuple):
    points: list[Optimum]  # outwards from the optimum, which is left out
    end: float | None  # of the interval; None if the data set none within reach
    has_failed: bool = False  # the walk could go no further, so it is not known whether they do


class Walk:
    def __init__(self, terrain: Terrain, best: Optimum, index: int, cutoff: float) -> None:
        """`cutoff` is the interval's half-width in sd."""
        self._terrain = terrain
        self._best = best
        self._index = index
        self._cutoff = cutoff
        self._scale = terrain.bounds.scale[index]

    def _sds(self, point: Optimum) -> float:
        return float(np.sqrt(2 * max(point.value - self._best.value, 0.0)))

    def _position(self, point: Optimum) -> float:
        return float(point.x[self._index])

    def _at(self, position: float, near: Optimum, other: Optimum | None) -> Optimum:
        """From `near`, or from the line through the two points if that is better."""
        bounds = self._terrain.bounds
        is_held = np.arange(len(near.x)) == self._index
        guesses = [near.x]
        if other is not None:
            gap = self._position(other) - self._position(near)
            along = near.x + (position - self._position(near)) / gap * (other.x - near.x)
            guesses.append(np.clip(along, bounds.lower, bounds.upper))
        starts = [np.where(is_held, position, guess) for guess in guesses]
        return self._terrain.minimise(min(starts, key=self._terrain.height), is_held)

    def _first_step(self) -> float:
        """By the curvature with the others held, which can only understate the width."""
        bend = self._best.curvature[self._index, self._index]
        longest = _FIRST_STEP * self._scale
        return min(_WANTED_RISE / np.sqrt(bend), longest) if bend > 0 else longest

    def _crossing(self, inside: Optimum, outside: Optimum) -> float:
        """By false position."""
        for _ in range(_MOST_REFINEMENTS):
            share = (self._cutoff - self._sds(inside)) / (self._sds(outside) - self._sds(inside))
            position = (1 - share) * self._position(inside) + share * self._position(outside)
            if position in (self._position(inside), self._position(outside)):
                break
            point = self._at(position, inside, outside)
            miss = self._sds(point) - self._cutoff
            if not _END_TOLERANCE < abs(miss) < np.inf:
                break
            inside, outside = (inside, point) if miss > 0 else (point, outside)
        return position

    def _side(self, path: list[Optimum], has_failed: bool = False) -> Side:
        last_inside = max(i for i, point in enumerate(path) if self._sds(point) <= self._cutoff)
        if last_inside == len(path) - 1:
            return Side(path[1:], None, has_failed)
        return Side(path[1:], self._crossing(*path[last_inside : last_inside + 2]))

    def towards(self, limit: float, task: Task) -> Side:
        """It also ends at a point that is better than the optimum."""
        origin = self._position(self._best)
        first, path, step = task.resumed((0, [self._best], self._first_step()))
        for tried in range(first, _MOST_POINTS):
            task.pause((tried, path, step))
            last = path[-1]
            left = limit - self._position(last)
            is_done = not left or self._sds(last) > _OVERSHOOT * self._cutoff
            if is_done or last.value < self._best.value - BETTER:
                return self._side(path)
            position = limit if abs(left) <= step else self._position(last) + np.sign(left) * step
            point = self._at(position, last, path[-2] if len(path) > 1 else None)
            rise = self._sds(point) - self._sds(last)
            if rise > _MOST_RISE and step > _SHORTEST_STEP * self._scale:
                step = min(step, abs(left)) / (2 * _MOST_GROWTH)
                continue
            if not np.isfinite(point.value):
                break
            path.append(point)
            longest = _LONGEST_STEP * max(self._scale, abs(position - origin))
            step = min(step * _WANTED_RISE / max(rise, _WANTED_RISE / _MOST_GROWTH), longest)
        return self._side(path, has_failed=True)
