"""The width of a mode, by differences along ever better axes."""

import numpy as np
from jaxtyping import Float

from .evaluator import Evaluator

Square = Float[np.ndarray, "fitted fitted"]
_STEPS = (1e-4, 0.05)  # of each round of differences, in the sd that the last one found
_WIDE_STEP = 1.75  # in posterior standard deviations
_WIDE_ROUNDS = 4
_MOST_CHANGE = 16  # of a curvature, in one round
_LEAST_CURVATURE = 0.1  # where the prior's spread is 1
_REACH = 3.0  # standard deviations, at which a Gaussian's potential has risen by `_RISE`
_RISE = _REACH**2 / 2
_CUSP_RISE = _RISE / 3  # even a Cauchy density rises by more
_CUSP_ROUNDS = 12


def _from_gradients(evaluate: Evaluator, z: np.ndarray, factor: Square, step: float) -> Square:
    results = evaluate(z + step * np.concatenate([np.zeros((1, len(z))), factor.T, -factor.T]))
    usable = np.isfinite(results.potential[1:]).reshape(2, -1, 1)
    sides = results.gradient[1:].reshape(2, len(z), -1)
    # Where one side is impossible, the difference is taken from the centre.
    up, down = np.where(usable, sides, results.gradient[0])
    return (up - down) @ factor / (step * np.maximum(usable.sum(axis=0), 1))


def _from_values(evaluate: Evaluator, z: np.ndarray, factor: Square) -> Square:
    """Over the whole width of the mode, where ripples are small beside the rise."""
    axes = factor.T
    i, j = np.triu_indices(len(z), 1)
    moves = _WIDE_STEP * np.concatenate(
        [axes, (axes[i] + axes[j]) / np.sqrt(2), (axes[i] - axes[j]) / np.sqrt(2)]
    )
    heights = evaluate(z + np.concatenate([np.zeros((1, len(z))), moves, -moves])).potential
    bends = (heights[1:] - heights[0]).reshape(2, -1).sum(axis=0) / _WIDE_STEP**2
    bends = np.clip(np.nan_to_num(bends, nan=np.inf), 0, _MOST_CHANGE)
    hessian = np.diag(bends[: len(z)])
    hessian[i, j] = hessian[j, i] = np.subtract(*bends[len(z) :].reshape(2, -1)) / 2
    return hessian


def _refined(factor: Square, hessian: Square, spread: np.ndarray) -> Square:
    """From the Hessian along the factor's axes. A flat direction gets a few prior widths."""
    inverse = np.linalg.inv(factor / spread[:, None])
    curvatures, axes = np.linalg.eigh(
        np.nan_to_num(inverse.T @ (hessian + hessian.T) @ inverse / 2)
    )
    return spread[:, None] * axes / np.sqrt(np.maximum(np.abs(curvatures), _LEAST_CURVATURE))


def _past_cusps(evaluate: Evaluator, z: np.ndarray, factor: Square, spread: np.ndarray) -> Square:
    """Widen each axis along which the mode is a cusp, as under a Laplace prior."""

    def rises(factor: Square) -> Float[np.ndarray, " fitted"]:
        moves = _REACH * np.concatenate([np.zeros((1, len(z))), factor.T, -factor.T])
        heights = evaluate(z + moves).potential
        return (heights[1:] - heights[0]).reshape(2, -1).mean(axis=0)

    cusps = rises(factor) < _CUSP_RISE
    for _ in range(_CUSP_ROUNDS if cusps.any() else 0):
        wanted = np.sqrt(_RISE / np.clip(rises(factor), _RISE / 16, 4 * _RISE))
        room = _LEAST_CURVATURE**-0.5 / np.linalg.norm(factor / spread[:, None], axis=0)
        factor = factor * np.where(cusps, np.minimum(wanted, room), 1.0)
    return factor


def laplace_factor(
    evaluate: Evaluator, z: np.ndarray, scale: np.ndarray, spread: np.ndarray
) -> Square:
    """A square root of the inverse Hessian. `scale` is a safe step, and `spread` the prior's."""
    factor = np.diag(scale)
    for step in _STEPS:
        factor = _refined(factor, _from_gradients(evaluate, z, factor, step), spread)
    if not evaluate.model.likelihood.has_ripples:
        return _past_cusps(evaluate, z, factor, spread)
    # This surface has ripples, and the curvature of one says nothing of the posterior's width.
    for _ in range(_WIDE_ROUNDS):
        curvatures, axes = np.linalg.eigh(_from_values(evaluate, z, factor))
        factor = _refined(factor, axes * np.maximum(curvatures, 1 / _MOST_CHANGE) @ axes.T, spread)
    return factor
