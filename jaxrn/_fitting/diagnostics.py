"""Effective sample sizes and R-hat, after Vehtari et al. (2021).

They equal ArviZ's, which takes longer to import than a small model takes to sample.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

_TAILS = (0.05, 0.95)
_BLOM = 3 / 8  # the offset of a rank

Chains = Float[np.ndarray, "chain draw"]


class Diagnostics(NamedTuple):
    ess_bulk: float
    ess_tail: float
    r_hat: float


def _halves(chains: Chains) -> Chains:
    half = chains.shape[1] // 2
    return np.concatenate([chains[:, :half], chains[:, -half:]])


def _normal_scores(chains: Chains) -> Chains:
    _, places, counts = np.unique(chains.ravel(), return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return ndtri((ranks - _BLOM) / (chains.size + 1 - 2 * _BLOM))[places].reshape(chains.shape)


def _variances(chains: Chains) -> tuple[np.floating, np.floating]:
    """Within a chain, and of the posterior."""
    within = chains.var(axis=1, ddof=1).mean()
    return within, within * (1 - 1 / chains.shape[1]) + chains.mean(axis=1).var(ddof=1)


def _effective_size(chains: Chains) -> float:
    """Sums the autocorrelations in pairs, while those are positive and falling (Geyer, 1992)."""
    if np.ptp(chains) == 0:
        return chains.size
    length = chains.shape[1]
    spectra = np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * length)
    covariances = np.fft.irfft(np.mean(np.abs(spectra) ** 2, axis=0))[:length] / length
    within, whole = _variances(chains)
    correlations = np.append(1.0, 1 - (within - covariances[1:]) / whole)
    pairs = correlations[: (length - 1) // 2 * 2].reshape(-1, 2).sum(axis=1)
    last = np.argmax(np.append(pairs[:-1] <= 0, True))
    rest = correlations[2 * last] if pairs[last] >= 0 else max(correlations[2 * last], 0)
    time = 2 * np.minimum.accumulate(pairs[:last]).sum() - 1 + rest
    return float(chains.size / max(time, 1 / np.log10(chains.size)))


def _r_hat(chains: Chains) -> float:
    """The worse of those for the location and for the scale."""
    folded = np.abs(chains - np.median(chains))
    both = (_variances(_normal_scores(each)) for each in (chains, folded))
    with np.errstate(divide="ignore", invalid="ignore"):  # a chain may never have moved
        return float(np.sqrt(max(whole / within for within, whole in both)))


def diagnosed(chains: Chains) -> Diagnostics:
    """For 8 draws or more. A lone chain's R-hat compares its quarters."""
    if np.isnan(chains).any():
        return Diagnostics(np.nan, np.nan, np.nan)
    halves = _halves(chains)
    tails = ((halves <= edge).astype(float) for edge in np.quantile(chains, _TAILS))
    return Diagnostics(
        _effective_size(_normal_scores(halves)),
        min(map(_effective_size, tails)),
        _r_hat(halves if len(chains) > 1 else _halves(halves)),
    )
