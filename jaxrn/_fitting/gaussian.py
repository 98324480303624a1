"""Gaussian approximations to the posterior: Laplace's, and a variational one."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
from jaxtyping import Float

from .._errors import JaxrnError
from .modes import Mode
from .target import Evaluation, Evaluator

VARIATIONAL_STEPS, _DRAWS_PER_STEP = 400, 8
_ADAM = optax.chain(
    optax.clip_by_global_norm(20.0),
    optax.adam(optax.cosine_decay_schedule(0.06, VARIATIONAL_STEPS)),
)


def polished(evaluate: Evaluator, mode: Mode) -> Mode:
    """The mode after Newton's steps, since the search stops as soon as a sampler could start."""
    for _ in range(4):
        z = mode.z - mode.factor @ (evaluate(mode.z[None]).gradient[0] @ mode.factor)
        if not (there := evaluate(z[None])).potential[0] < mode.potential:
            break
        mode = mode._replace(z=z, values=there.values[0], potential=float(there.potential[0]))
    return mode


@jax.jit
def _stepped(point: Any, gradient: Any, memory: Any) -> tuple[Any, Any]:
    change, memory = _ADAM.update(gradient, memory)
    return optax.apply_updates(point, change), memory


def variational(
    evaluate: Evaluator, mode: Mode, rng: np.random.Generator, tick: Callable[[], object]
) -> Mode:
    """The full-rank Gaussian with the greatest evidence lower bound, sought from Laplace's.

    The gradient is that of Roeder, Wu and Duvenaud (2017), which has no noise at an exact fit.
    """
    rank = len(mode.z)

    def triangle(free: Float[Any, "fitted fitted"]) -> Float[np.ndarray, "fitted fitted"]:
        return np.tril(free, -1) + np.diag(np.exp(np.diag(free)))

    point: Any = (np.zeros(rank), np.zeros((rank, rank)))
    memory = _ADAM.init(point)
    for _ in range(VARIATIONAL_STEPS):
        shift, scale = np.asarray(point[0]), triangle(np.asarray(point[1]))
        normals = rng.normal(size=(_DRAWS_PER_STEP // 2, rank))
        normals = np.concatenate([normals, -normals])
        results = evaluate(mode.z + (shift + normals @ scale.T) @ mode.factor.T)
        slopes = results.gradient @ mode.factor - np.linalg.solve(scale.T, normals.T).T
        slopes = np.where(np.isfinite(results.potential + slopes.sum(axis=1))[:, None], slopes, 0.0)
        by_entry = np.tril(slopes.T @ normals) / len(normals)
        by_entry[np.diag_indices(rank)] *= np.diag(scale)
        point, memory = _stepped(point, (slopes.mean(axis=0), by_entry), memory)
        tick()
    shift, free = map(np.asarray, point)
    return mode._replace(z=mode.z + mode.factor @ shift, factor=mode.factor @ triangle(free))


def draw(
    evaluate: Evaluator, gaussian: Mode, count: int, rng: np.random.Generator
) -> tuple[Float[np.ndarray, "draw fitted"], Evaluation, list[str]]:
    """Draws, and a warning if importance weights show that the posterior is not like them."""
    normals = rng.normal(size=(-(-count // 2), len(gaussian.z)))
    normals = rng.permutation(np.concatenate([normals, -normals]))[:count]
    zs = gaussian.z + normals @ gaussian.factor.T
    results = evaluate(zs)
    possible = np.isfinite(results.potential)
    if not possible.any():
        raise JaxrnError("No draw near the mode can explain the data. Use method='nuts'.")
    logs = np.sum(normals**2, axis=1) / 2 - results.potential
    weights = np.exp(logs - logs.max())
    share = weights.sum() ** 2 / np.sum(weights**2) / count
    moved = np.abs(weights @ normals).max() / weights.sum()
    messages = []
    if share < 0.03 or moved > 0.5 + 3 / np.sqrt(count) or possible.mean() < 0.98:
        messages.append(
            f"The posterior is far from Gaussian: weighted towards it, these {count} draws are "
            f"worth {share * count:.0f}, and {np.sum(~possible)} were impossible. Trust only the "
            f"centre, or use method='nuts'."
        )
    kept = np.where(possible, np.arange(count), rng.choice(np.flatnonzero(possible), count))
    return zs[kept], Evaluation(*(field[kept] for field in results)), messages
