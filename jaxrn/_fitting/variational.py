"""`method="svi"`: the full-rank Gaussian with the greatest evidence lower bound.

The residuals of random effects are independent in it, since their frames hold the correlations.

It is sought from Laplace's, with the gradient of Roeder, Wu and Duvenaud (2017), which has no noise
at an exact fit. optax steps on the search's compiled evaluator, where NumPyro's `SVI` would compile
the gradient again: docs/benchmarks.md has the difference.
"""

import copy
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Float, PyTree

from .._arrays import Numeric
from .._progress import progress_bar
from .._sharing.ledger import each
from .._sharing.tasks import Task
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
    entries: Float[Numeric, "shared shared"]  # of the triangular factor; logs on the diagonal
    log_widths: Float[Numeric, " residual"]

    @property
    def factor(self) -> Float[np.ndarray, "shared shared"]:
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
    shared, residuals = np.split(normals, [len(factor)], axis=1)
    widths = np.exp(np.asarray(guide.log_widths))
    whitened = np.asarray(guide.shift) + np.hstack([shared @ factor.T, residuals * widths])
    results = evaluate(mode.z + mode.offsets(whitened))
    of_guide = np.hstack([np.linalg.solve(factor.T, shared.T).T, residuals / widths])
    slopes = mode.slopes(results.gradient) - of_guide
    is_usable = np.isfinite(results.potential + slopes.sum(axis=1))
    slopes = np.where(is_usable[:, None], slopes, 0.0)
    by_entry = np.tril(slopes[:, : len(factor)].T @ shared) / len(normals)
    by_entry[np.diag_indices(len(factor))] *= np.diag(factor)
    by_width = np.mean(slopes[:, len(factor) :] * residuals, axis=0) * widths
    return _Guide(slopes.mean(axis=0), by_entry, by_width)


def _descended(
    evaluate: Evaluator, mode: Mode, rng: np.random.Generator, task: Task
) -> tuple[_Guide, PyTree]:
    """The best guide, and the state in which the search would leave the generator."""
    rng = copy.deepcopy(rng)
    guide = _Guide(np.zeros_like(mode.z), np.zeros_like(mode.factor), np.zeros_like(mode.widths))
    blank = (0, guide, _ADAM.init(guide), rng.bit_generator.state)
    done, guide, memory, rng.bit_generator.state = task.resumed(blank)
    while done < _STEPS:
        guide, memory = _stepped(guide, _gradient(evaluate, mode, guide, rng), memory)
        done += 1
        task.report(done)
        task.pause((done, guide, memory, rng.bit_generator.state))
    return guide, rng.bit_generator.state


def _optimised(
    evaluate: Evaluator, mode: Mode, rng: np.random.Generator, tick: Callable[[int], object]
) -> Mode:
    descend = functools.partial(_descended, evaluate, mode)
    given = (evaluate.model, mode)
    ((guide, state),) = each("guide", descend, [rng], 1, given, tick=tick, length=_STEPS)
    rng.bit_generator.state = state
    centre = mode.z + mode.offsets(np.asarray(guide.shift))
    widths = mode.widths * np.exp(np.asarray(guide.log_widths))
    return mode._replace(z=centre, factor=mode.factor @ guide.factor, widths=widths)


def by_variational(model: Model, request: Request) -> Outcome:
    evaluate, (best, *rivals) = request.modes(model)
    best = polished(evaluate, best)
    with progress_bar(_STEPS, "Optimising", "step", request.progress) as bar:
        fitted = _optimised(evaluate, best, request.rng, bar.update)
    return gaussian_outcome(evaluate, fitted, [best, *rivals], request)
