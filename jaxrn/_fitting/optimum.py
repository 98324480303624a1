"""Multi-start L-BFGS, with all starts in step, in NumPy.

So all starts share the one compiled evaluator, and each stops as soon as it has converged.
optax's directions took longer to compile than a small model's whole search takes to run.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Int

from .._sharing.ledger import each, workers
from .._sharing.tasks import Task
from .evaluator import Evaluator

_MEMORY = 12  # steps
_LONGEST_STEP = 1.0  # in prior standard deviations
_BACKTRACK = 0.25
_SUFFICIENT_GAIN = 1e-4  # Armijo's share of the expected gain (Nocedal and Wright, 2006)
_PATIENCE = 5  # rounds without progress, after which a start has converged

Vectors = Float[np.ndarray, "start fitted"]


class _Memory:
    """Each start's last steps, and the changes of its gradient over them. The newest is first."""

    def __init__(self, starts: int, size: int) -> None:
        self.pairs = np.zeros((_MEMORY, 2, starts, size))

    def add(self, moved: Bool[np.ndarray, " start"], steps: Vectors, changes: Vectors) -> None:
        self.pairs[1:, :, moved] = self.pairs[:-1, :, moved]
        self.pairs[0][:, moved] = steps[moved], changes[moved]
        # L-BFGS needs positive curvature along every step that it remembers.
        self.pairs[:, :, moved & ~(np.sum(steps * changes, axis=1) > 0)] = 0.0

    def directions(self, slopes: Vectors) -> Vectors:
        """By the two-loop recursion (Nocedal and Wright, 2006)."""

        def dot(one: np.ndarray, other: np.ndarray) -> np.ndarray:
            return np.einsum("...i,...i", one, other)[..., None]

        steps, changes = self.pairs.swapaxes(0, 1)
        curvatures = dot(steps, changes)
        is_known = curvatures > 0
        weighted = self.pairs / np.where(is_known, curvatures, np.inf)[:, None]
        direction = -slopes
        shares = []
        for step, change in zip(weighted[:, 0], changes, strict=True):
            shares.append(dot(step, direction))
            direction -= shares[-1] * change
        newest = curvatures[0] / dot(changes[0], changes[0])
        direction *= np.where(is_known[0], newest, 1 / np.maximum(np.sqrt(dot(slopes, slopes)), 1))
        for i in reversed(range(_MEMORY)):
            direction += (shares[i] - dot(weighted[i, 1], direction)) * steps[i]
        return np.where(np.isfinite(direction), direction, 0.0)


def descend(
    evaluate: Evaluator,
    zs: Float[np.ndarray, "start fitted"],
    scale: Float[np.ndarray, " fitted"],
    horizons: Float[np.ndarray, " start"],
    rounds: int,
    tolerance: float,
    tick: Callable[[], object],
) -> Float[np.ndarray, "start fitted"]:
    """Each start after at most `rounds` evaluations. One whose horizon is NaN stays where it is."""
    count = min(workers(), len(zs))
    groups = np.array_split(np.arange(len(zs)), count)

    def of_group(group: Int[np.ndarray, " some"], task: Task) -> Vectors:
        own_tick = tick if group is groups[0] else lambda: None
        limits = rounds, tolerance
        return _descended(evaluate, zs[group], scale, horizons[group], *limits, own_tick, task)

    given = (evaluate.subject, zs, scale, horizons, rounds, tolerance)
    return np.concatenate(each("descent", of_group, groups, count, given))


def _descended(
    evaluate: Evaluator,
    zs: Vectors,
    scale: Float[np.ndarray, " fitted"],
    horizons: Float[np.ndarray, " start"],
    rounds: int,
    tolerance: float,
    tick: Callable[[], object],
    task: Task,
) -> Vectors:
    """No start has any effect on another, so they may be grouped at will."""
    points = zs / scale
    active = ~np.isnan(horizons)

    def measure(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        heights = np.full(len(points), np.inf)
        slopes = np.zeros_like(points)
        result = evaluate(points[active] * scale, horizons[active])
        heights[active] = result.potential
        slopes[active] = result.gradient * scale
        return np.where(np.isfinite(slopes).all(axis=1), heights, np.inf), np.nan_to_num(slopes)

    if not active.any():
        return points * scale
    heights, slopes = measure(points)
    active &= np.isfinite(heights)
    memory = _Memory(*points.shape)
    moved = active.copy()
    steps = np.zeros_like(points)
    idle = np.zeros(len(points), int)
    state = (0, points, heights, slopes, active, moved, steps, idle, memory.pairs)
    first, points, heights, slopes, active, moved, steps, idle, memory.pairs = task.resumed(state)
    for done in range(first, rounds):
        task.pause((done, points, heights, slopes, active, moved, steps, idle, memory.pairs))
        if not active.any():
            break
        with np.errstate(all="ignore"):  # far from the data, a gradient's square may overflow
            proposed = memory.directions(slopes)
            lengths = np.linalg.norm(proposed, axis=1, keepdims=True) / _LONGEST_STEP
        steps = np.where(moved[:, None], proposed / np.maximum(lengths, 1.0), _BACKTRACK * steps)
        new_heights, new_slopes = measure(points + steps)
        expected = -np.sum(slopes * steps, axis=1)
        with np.errstate(invalid="ignore"):
            gain = heights - new_heights
        moved = active & (gain > _SUFFICIENT_GAIN * np.abs(expected))
        memory.add(moved, steps, new_slopes - slopes)
        idle = np.where(np.where(moved, gain, expected) > tolerance, 0, idle + 1)
        points[moved] += steps[moved]
        heights[moved] = new_heights[moved]
        slopes[moved] = new_slopes[moved]
        active &= idle < _PATIENCE
        tick()
    return points * scale
