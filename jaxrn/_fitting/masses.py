"""Revises the sampler's whitening, from a chain's draws and the gradients at them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .trajectory import Whitening

_PRIOR_DRAWS = 3  # what the whitening so far is worth
_DOUBT = 2.5  # standard errors, by which a revision of a variance falls short of the estimate
_EFFECTIVE_SHARE = 0.5  # of NUTS's draws, for a variance
_MOST_CHANGE = 100.0  # of a variance in one revision, since a stuck chain shows none
_LEAST_EIGENVALUE = 1e-12  # as a share of the greatest

Sample = Float[np.ndarray, "draw fitted"]
Square = Float[np.ndarray, "fitted fitted"]


class Revision(NamedTuple):
    whitening: Whitening
    change: float  # the greatest factor by which it stretches or shrinks any direction
    misfit: float  # 1 for a Gaussian, whose gradient is linear, and more for any other posterior


def _power(matrix: Square, exponent: float) -> Square:
    values, axes = np.linalg.eigh(matrix)
    return axes * np.maximum(values, _LEAST_EIGENVALUE * values[-1]) ** exponent @ axes.T


def _covariance(one: Sample, other: Sample) -> Square:
    scatter = (one - one.mean(axis=0)).T @ other + _PRIOR_DRAWS * np.eye(one.shape[1])
    return scatter / (len(one) + _PRIOR_DRAWS)


def _dense(whitening: Whitening, draws: Sample, slopes: Sample) -> Revision:
    """The geometric mean of the draws' covariance and the inverse of the gradients', as in nutpie.

    Their sampling errors cancel as far as the posterior is Gaussian, so few draws are enough.
    """
    of_draws, of_slopes = _covariance(draws, draws), _covariance(slopes, slopes)
    root, inverse_root = _power(of_slopes, 0.5), _power(of_slopes, -0.5)
    stretch = inverse_root @ _power(root @ of_draws @ root, 0.25)
    change = np.exp(np.abs(np.log(np.linalg.svd(stretch).S)).max())
    correlations = _power(of_draws, -0.5) @ _covariance(draws, slopes) @ inverse_root
    misfit = 1 / np.linalg.svd(correlations).S.min()
    return Revision(whitening._replace(factor=whitening.factor @ stretch), change, misfit)


def _diagonal(whitening: Whitening, draws: Sample, slopes: Sample) -> Revision:
    """For a model with random effects, where a dense matrix would cost the square of the subjects.

    The frames have made most coordinates standard already, so estimates of hundreds of variances
    would only add noise, and halve the step. So one changes only as far as the draws show it must.
    """
    change = np.log(np.clip(draws.var(axis=0), 1 / _MOST_CHANGE, _MOST_CHANGE))
    doubt = _DOUBT * np.sqrt(2 / (_EFFECTIVE_SHARE * len(draws)))
    stretch = np.exp((change - np.clip(change, -doubt, doubt)) / 2)
    shared, residuals = np.split(stretch, [len(whitening.factor)])
    return Revision(
        Whitening(whitening.factor * shared, whitening.widths * residuals),
        max(stretch.max(), 1 / stretch.min()),
        np.max(draws.std(axis=0) * slopes.std(axis=0)),
    )


def revised(whitening: Whitening, zs: Sample, gradients: Sample) -> Revision:
    factor, widths = map(np.asarray, whitening)
    shared = len(factor)
    centred = zs - zs.mean(axis=0)
    draws = np.hstack(
        [np.linalg.solve(factor, centred[:, :shared].T).T, centred[:, shared:] / widths]
    )
    slopes = np.hstack([gradients[:, :shared] @ factor, gradients[:, shared:] * widths])
    return (_diagonal if len(widths) else _dense)(whitening, draws, slopes)
