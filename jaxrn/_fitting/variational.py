"""`method="svi"`: the full-rank Gaussian with the greatest evidence lower bound.

It is sought from Laplace's, with the gradient of Roeder, Wu and Duvenaud (2017), which has no noise
at an exact fit. optax steps on the search's compiled evaluator, where NumPyro's `SVI` would compile
the gradient again: docs/benchmarks.md has the difference.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Float

from .._arrays import Numeric
from .._progress import progress_bar
from .evaluator import Evaluator
from .laplace import gaussian_outcome, polished
from .model import Model
from .modes import Mode
from .request import Outcome, Request

_STEPS = 400
_DRAWS_PER_STEP = 8
_ADAM = optax.chain(
    optax.clip_by_global_norm(20.0), optax.adam(optax.cosine_decay_schedule(0.06, _STEPS))
)


class _Guide(NamedTuple):
    """A Gaussian in the coordinates that whiten Laplace's."""

    shift: Float[Numeric, " fitted"]
    entries: Float[Numeric, "fitted fitted"]  # of the triangular factor; logs on the diagonal

    @property
    def factor(self) -> Float[np.ndarray, "fitted fitted"]:
        entries = np.asarray(self.entries)
        return np.tril(entries, -1) + np.diag(np.exp(np.diag(entries)))


@jax.jit
def _stepped(
    guide: _Guide, gradient: _Guide, memory: optax.OptState
) -> tuple[_Guide, optax.OptState]:
    change, memory = _ADAM.update(gradient, memory)
    return optax.apply_updates(guide, change), memory


def _gradient(evaluate: Evaluator, mode: Mode, guide: _Guide, rng: np.random.Generator) -> _Guide:
    """Of minus the bound, from antithetic pairs of draws."""
    factor = guide.factor
    half = rng.normal(size=(_DRAWS_PER_STEP // 2, len(mode.z)))
    normals = np.concatenate([half, -half])
    whitened = np.asarray(guide.shift) + normals @ factor.T
    results = evaluate(mode.z + whitened @ mode.factor.T)
    slopes = results.gradient @ mode.factor - np.linalg.solve(factor.T, normals.T).T
    is_usable = np.isfinite(results.potential + slopes.sum(axis=1))
    slopes = np.where(is_usable[:, None], slopes, 0.0)
    by_entry = np.tril(slopes.T @ normals) / len(normals)
    by_entry[np.diag_indices(len(factor))] *= np.diag(factor)
    return _Guide(slopes.mean(axis=0), by_entry)


def _optimised(
    evaluate: Evaluator, mode: Mode, rng: np.random.Generator, tick: Callable[[], object]
) -> Mode:
    guide = _Guide(np.zeros_like(mode.z), np.zeros_like(mode.factor))
    memory = _ADAM.init(guide)
    for _ in range(_STEPS):
        guide, memory = _stepped(guide, _gradient(evaluate, mode, guide, rng), memory)
        tick()
    centre = mode.z + mode.factor @ np.asarray(guide.shift)
    return mode._replace(z=centre, factor=mode.factor @ guide.factor)


def by_variational(model: Model, request: Request) -> Outcome:
    evaluate, (best, *rivals) = request.modes(model)
    best = polished(evaluate, best)
    with progress_bar(_STEPS, "Optimising", "step", request.progress) as bar:
        fitted = _optimised(evaluate, best, request.rng, bar.update)
    return gaussian_outcome(evaluate, fitted, [best, *rivals], request)
