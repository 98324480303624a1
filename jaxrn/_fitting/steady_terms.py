"""Each cell's log likelihood at each draw, with the noise of a few particles taken out.

A filter that looks ahead is steady in its total, and not in the parts. Leave-one-out would read
their noise as a flexible model. But the true terms are smooth in the fitted values, so a regression
over the draws finds them.
"""

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from .estimates import Estimate, estimate
from .model import Model

_REPEATS = 24
_TOLERATED_NOISE = 0.5  # the variances of all terms, half of which leave-one-out loses
_DRAWS_PER_FEATURE = 10

Terms = Float[np.ndarray, "draw experiment time column"]


def _features(draws: Estimate) -> Float[np.ndarray, "draw feature"] | None:
    """The richest set that the distinct draws can bear, if any."""
    most = len(np.unique(draws.z, axis=0)) // _DRAWS_PER_FEATURE
    size = draws.z.shape[1]
    if most <= size:
        return None
    zs, values = ((x - x.mean(0)) / (x.std(0) + 1e-300) for x in (draws.z, draws.values))
    i, j = np.triu_indices(size) if size * (size + 5) // 2 < most else np.diag_indices(size)
    return np.column_stack([np.ones(len(zs)), zs, zs[:, i] * zs[:, j], values])[:, :most]


def regressed(terms: Terms, features: Float[np.ndarray, "draw feature"]) -> Terms:
    """Over the chain, exp(−the sum of a series' later terms) is unbiased: so that is matched."""
    cells = terms.reshape(*terms.shape[:2], -1)
    earlier = -np.cumsum(cells[..., ::-1], axis=-1)[..., ::-1].reshape(len(terms), -1)
    fitted = features @ np.linalg.lstsq(features, earlier, rcond=1e-8)[0]
    fitted += logsumexp(earlier - fitted, axis=0) - np.log(len(terms))
    return np.diff(fitted.reshape(cells.shape), append=0.0).reshape(terms.shape)


def steady_terms(model: Model, draws: Estimate, rng: np.random.Generator) -> Terms:
    """The terms as they are, if they are steady already or the draws are too few."""
    features = _features(draws)
    if features is None:
        return draws.terms
    repeats = [estimate(model, draws.z[-1], rng) for _ in range(_REPEATS)]
    found = [draws.terms[-1], *(each.terms for each in repeats if np.isfinite(each.density))]
    is_steady = len(found) > 1 and np.var(found, axis=0).sum() < _TOLERATED_NOISE
    return draws.terms if is_steady else regressed(draws.terms, features)
