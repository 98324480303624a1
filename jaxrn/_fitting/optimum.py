"""Multi-start L-BFGS. optax gives each direction; the line search runs in NumPy.

So all starts share the one compiled evaluator, and each stops as soon as it has converged.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float

from .._runtime import tuned_jit
from .._solve.stepping import select
from .evaluator import Evaluator

_LBFGS = optax.scale_by_lbfgs(memory_size=12)
_LONGEST_STEP = 1.0  # in prior standard deviations
_BACKTRACK = 0.25
_SUFFICIENT_GAIN = 1e-4  # Armijo's share of the expected gain (Nocedal and Wright, 2006)
_PATIENCE = 5  # rounds without progress, after which a start has converged


def _directions(
    memory: optax.OptState,
    points: Float[Array, "start fitted"],
    gradients: Float[Array, "start fitted"],
    moved: Bool[Array, " start"],
    forget: Bool[Array, " start"],
) -> tuple[Float[Array, "start fitted"], optax.OptState]:
    def one(
        memory: optax.OptState, point: Array, gradient: Array, moved: Array, forget: Array
    ) -> tuple[Array, optax.OptState]:
        ascent, updated = _LBFGS.update(gradient, select(forget, _LBFGS.init(point), memory), point)
        return -jnp.asarray(ascent), select(moved, updated, memory)

    return jax.vmap(one)(memory, points, gradients, moved, forget)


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
        return zs
    heights, slopes = measure(points)
    active &= np.isfinite(heights)
    shapes = jax.eval_shape(jax.vmap(_LBFGS.init), points)
    memory = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    moved = active.copy()
    forget = active.copy()
    steps = np.zeros_like(points)
    idle = np.zeros(len(points), int)
    for _ in range(rounds):
        if not active.any():
            break
        proposed, memory = tuned_jit(_directions, xla_backend_optimization_level=0)(
            memory, points, slopes, moved, forget
        )
        lengths = np.maximum(
            np.linalg.norm(np.asarray(proposed), axis=1, keepdims=True) / _LONGEST_STEP, 1.0
        )
        steps = np.where(moved[:, None], np.asarray(proposed) / lengths, _BACKTRACK * steps)
        new_heights, new_slopes = measure(points + steps)
        expected = -np.sum(slopes * steps, axis=1)
        with np.errstate(invalid="ignore"):
            gain = heights - new_heights
        moved = active & (gain > _SUFFICIENT_GAIN * np.abs(expected))
        # L-BFGS needs positive curvature along every step that it remembers.
        forget = np.sum((new_slopes - slopes) * steps, axis=1) <= 0
        idle = np.where(np.where(moved, gain, expected) > tolerance, 0, idle + 1)
        points[moved] += steps[moved]
        heights[moved] = new_heights[moved]
        slopes[moved] = new_slopes[moved]
        active &= idle < _PATIENCE
        tick()
    return points * scale
