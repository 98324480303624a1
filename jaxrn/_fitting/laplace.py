"""`method="map"`: draws from the Gaussian that matches the posterior at its mode."""

import numpy as np

from .._errors import JaxrnError
from .evaluator import Evaluation, Evaluator
from .model import Model
from .modes import Mode
from .request import Outcome, Request, likelihood_warnings
from .sizing import losses_at

_NEWTON_STEPS = 4
_FAR = "The posterior is far from Gaussian"
# Past any of these, a Gaussian is said not to be like the posterior.
_LEAST_EFFECTIVE_SHARE = 0.03
_LEAST_POSSIBLE_SHARE = 0.98
_MOST_SHIFT = 0.5  # in sd, besides three standard errors


def polished(evaluate: Evaluator, mode: Mode) -> Mode:
    """The mode after Newton's steps, since the search stops as soon as a sampler could start."""
    for _ in range(_NEWTON_STEPS):
        whitened_gradient = mode.slopes(evaluate(mode.z[None]).gradient[0])
        z = mode.z - mode.offsets(whitened_gradient)
        there = evaluate(z[None])
        if not there.potential[0] < mode.potential:
            break
        mode = mode._replace(z=z, values=there.values[0], potential=float(there.potential[0]))
    return mode


def gaussian_outcome(
    evaluate: Evaluator, gaussian: Mode, modes: list[Mode], request: Request
) -> Outcome:
    """Draws, and a warning if importance weights show that the posterior is not like them."""
    count = request.draws
    half = request.rng.normal(size=(-(-count // 2), len(gaussian.z)))
    normals = request.rng.permutation(np.concatenate([half, -half]))[:count]
    zs = gaussian.z + gaussian.offsets(normals)
    results = evaluate(zs)
    possible = np.isfinite(results.potential)
    if not possible.any():
        raise JaxrnError("No draw near the mode can explain the data. Use method='nuts'.")

    log_weights = np.sum(normals**2, axis=1) / 2 - results.potential
    weights = np.exp(log_weights - log_weights.max())
    effective = weights.sum() ** 2 / np.sum(weights**2)
    shift = np.abs(weights @ normals).max() / weights.sum()
    messages = []
    if (
        effective < _LEAST_EFFECTIVE_SHARE * count
        or shift > _MOST_SHIFT + 3 / np.sqrt(count)
        or possible.mean() < _LEAST_POSSIBLE_SHARE
    ):
        messages.append(
            f"{_FAR}: weighted towards it, these {count} draws are "
            f"worth {effective:.0f}, and {np.sum(~possible)} were impossible. Trust only the "
            f"centre, or use method='nuts'."
        )
    substitutes = request.rng.choice(np.flatnonzero(possible), count)
    kept = np.where(possible, np.arange(count), substitutes)
    at = Evaluation(*(field[kept] for field in results))
    messages += likelihood_warnings(evaluate.model, at)
    likelihood = evaluate.model.likelihood
    losses = losses_at(evaluate, zs[kept], at, request.pool)
    return Outcome(1, zs[kept], at.values, at.terms, {}, modes, likelihood, messages, losses)


def by_laplace(model: Model, request: Request) -> Outcome:
    evaluate, (best, *rivals) = request.modes(model)
    best = polished(evaluate, best)
    outcome = gaussian_outcome(evaluate, best, [best, *rivals], request)
    if not best.narrowed:
        return outcome
    message = (
        f"{_FAR}: it bends away along {best.narrowed} of its "
        f"{len(best.z)} axes, as where the data fix only a combination of values. These draws stay "
        f"near the optimum, so they understate the uncertainty. Use fit.profile, or method='nuts'."
    )
    others = [text for text in outcome.messages if not text.startswith(_FAR)]
    return outcome._replace(messages=[message, *others])
