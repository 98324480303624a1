"""From optima within bounds to Gaussians in the sampler's coordinates."""

import numpy as np
from jaxtyping import Float

from .boxed import BoxedEvaluator
from .curvature import laplace_factor
from .modes import Mode, is_connected
from .trust_region import Bounds, Optimum, Square, Vector, minimise

_LOGISTIC_SD = np.pi / np.sqrt(3)  # of the logit of a uniform share
_POLISH_TOLERANCE = 1e-4
_POLISH_EVALUATIONS = 200
_MOST_EXAMINED = 8
_MOST_MODES = 4
_NEGLIGIBLE = 10  # above the best optimum, in logs
_REACH = 2.0  # in sd
_RISE = _REACH**2 / 2  # of a Gaussian's potential there
_MOST_EXCESS = 4  # how many times a Gaussian's rise the potential may have
_NARROWING_ROUNDS = 12
_NARROWING_RANGE = (0.1, 0.7)  # in one round
_JOINT_DRAWS = 16


def _narrowed(
    evaluate: BoxedEvaluator, z: Vector, potential: float, factor: Square, rng: np.random.Generator
) -> tuple[Square, int]:
    """Shorten the axes that run off a curved ridge, and count them.

    The curvature is next to zero along such a ridge, and a straight step as long as that allows
    lands where nothing fits. Off a parabola, the potential rises as the fourth power.
    """

    def rises(offsets: Float[np.ndarray, "point fitted"]) -> Float[np.ndarray, " point"]:
        return evaluate(z + offsets).potential - potential

    lengths = np.ones(len(z))
    suspects = np.arange(len(z))
    for _ in range(_NARROWING_ROUNDS):
        moves = _REACH * (factor * lengths).T[suspects]
        sides = rises(np.concatenate([moves, -moves])).reshape(2, -1)
        # A wall on one side alone, such as a failed solve, is not a ridge.
        rise = np.where(np.isinf(sides).any(axis=0), sides.min(axis=0), sides.mean(axis=0))
        is_steep = rise > _MOST_EXCESS * _RISE
        suspects = suspects[is_steep]
        if not len(suspects):
            break
        lengths[suspects] *= np.clip((_RISE / rise[is_steep]) ** (1 / 4), *_NARROWING_RANGE)
    is_narrowed = lengths < 1
    normals = rng.normal(size=(_JOINT_DRAWS, len(z)))
    for _ in range(_NARROWING_ROUNDS if is_narrowed.any() else 0):
        # Axes that are harmless alone may not be so together.
        if np.median(rises(normals @ (factor * lengths).T)) < _MOST_EXCESS * len(z) / 2:
            break
        widths = np.linalg.norm(factor, axis=0) * lengths
        lengths *= np.minimum(widths.max() / 2 / widths, 1.0)
    return factor * lengths, int(np.sum(lengths < 1))


def _gaussian(evaluate: BoxedEvaluator, found: Optimum, rng: np.random.Generator) -> Mode:
    z = found.x
    model = evaluate.model
    if model.likelihood.knows_noise_arguments(model.experiments):
        bends, axes = np.linalg.eigh(found.curvature)
        factor = axes / np.sqrt(np.maximum(bends, _LOGISTIC_SD**-2))
    else:
        spread = np.full(len(z), _LOGISTIC_SD)
        factor = laplace_factor(evaluate, z, spread, spread)
    factor, narrowed = _narrowed(evaluate, z, found.value, factor, rng)
    values = evaluate(z[None]).values[0]
    return Mode(z, factor, values, found.value, found.steps, narrowed=narrowed)


def _polished(evaluate: BoxedEvaluator, end: Optimum) -> Optimum:
    """The nearest mode of the logits, which is off any bound and central on any ridge."""
    everywhere = np.full(len(end.x), np.inf)
    bounds = Bounds(-everywhere, everywhere, np.ones(len(end.x)))
    for z in evaluate.logits_near(end.x):
        found = minimise(evaluate.local, z, bounds, None, _POLISH_TOLERANCE, _POLISH_EVALUATIONS)
        if found.value < np.inf:
            break
    return found


def modes_from(
    evaluate: BoxedEvaluator, ends: list[Optimum], rng: np.random.Generator
) -> list[Mode]:
    """The best optimum's mode, and then those of separate optima that could matter."""
    ends = sorted(ends, key=lambda end: end.value)
    examined: list[Vector] = []
    modes: list[Mode] = []
    for end in ends:
        is_enough = len(examined) == _MOST_EXAMINED or len(modes) == _MOST_MODES
        if is_enough or end.value > ends[0].value + _NEGLIGIBLE:
            break
        if any(evaluate.are_close(end.x, other) for other in examined):
            continue
        examined.append(end.x)
        found = _polished(evaluate, end)
        if found.value == np.inf:
            continue
        if not any(is_connected(evaluate, mode, found.x, found.value) for mode in modes):
            modes.append(_gaussian(evaluate, found, rng))
    return modes
