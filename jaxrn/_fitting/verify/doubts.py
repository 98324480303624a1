"""Each reason not to believe a weighted sample, in plain words."""

import numpy as np

from ..._errors import listing
from .exact import MOST_DOUBTED_SHARE
from .importance import FEWEST_EFFECTIVE, Sample
from .mixtures import Points
from .weights import MOST_ERROR, MOST_PARETO_K, estimates

_MOST_FAILED_SHARE = 0.01


def resampling_errors(sample: Sample, draws: Points) -> np.ndarray:
    """How far equally weighted draws stray from the weighted means and sds, in sd."""
    weighted = sample.estimates
    plain = estimates(draws, np.full(len(draws), 1 / len(draws)))
    with np.errstate(all="ignore"):
        gaps = np.abs([plain.mean - weighted.mean, plain.sd - weighted.sd]) / weighted.sd
    return np.nan_to_num(gaps.max(axis=0), nan=np.inf)


def _about_weights(sample: Sample, draws: Points, names: list[str], exact: str) -> list[str]:
    advice = f"Raise evaluations, or fit with likelihood='{exact}'."
    if sample.effective < FEWEST_EFFECTIVE:
        return [
            f"The {len(sample)} points that were weighed are worth only {sample.effective:.0f} "
            f"draws, where {FEWEST_EFFECTIVE} are needed. {advice}"
        ]
    if sample.has_heavy_tail:
        return [
            f"A few points carry too much of the weight (Pareto k is above {MOST_PARETO_K}), so "
            f"part of the exact posterior may be unexplored. {advice}"
        ]
    errors = np.maximum(sample.estimates.errors, resampling_errors(sample, draws))
    if unsettled := [name for name, error in zip(names, errors, strict=True) if error > MOST_ERROR]:
        return [
            f"The exact mean or sd of {listing(unsettled)} did not settle, which points to a long "
            f"tail. Raise evaluations, or narrow the prior."
        ]
    if not sample.is_settled:
        return [f"{len(sample)} points were too few to find where the tails end. {advice}"]
    return []


def doubts_about(
    sample: Sample, draws: Points, names: list[str], exact: str, rng: np.random.Generator
) -> list[str]:
    doubts = _about_weights(sample, draws, names, exact)
    if sample.doubted_share > MOST_DOUBTED_SHARE:
        doubts.append(
            f"The master equation lost too much mass over {sample.doubted_share:.1%} of the "
            f"posterior, and its truncation can grow no more. Give likelihood='particle'."
        )
    if (failed := sample.failed_share(rng)) > _MOST_FAILED_SHARE:
        doubts.append(
            f"The '{exact}' likelihood could not be computed over about {failed:.0%} of the "
            f"posterior, which was counted as impossible. Narrow the priors to exclude values at "
            f"which the model blows up."
        )
    return doubts
