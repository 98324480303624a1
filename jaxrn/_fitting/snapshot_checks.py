"""Posterior predictive checks of snapshots: the cells against as many from each fitted law."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from .._errors import JaxrnError
from .laws import Law, fitted_laws, samples_of
from .posterior import Posterior

_BAND = (0.05, 0.95)
_POWERS = np.arange(4)
_LAWS_AT_ONCE = 24
_LEAST_MASS = 0.5  # of a law on its grid, below which the grid does not stand for it

Sums = Float[np.ndarray, "*draw power"]


def _sums(law: Law, rng: np.random.Generator) -> tuple[Sums, Sums, float]:
    """Power sums of the real and the new cells' residuals; and how many real ones are in the band.

    A residual is in standard deviations of the fitted law, so that times and experiments pool.
    """
    masses = law.masses + np.finfo(float).tiny  # a stray draw may have none on the grid
    masses /= masses.sum(axis=1, keepdims=True)
    points = np.clip(law.points, *law.limits)
    pooled = masses.mean(axis=0)
    mean = pooled @ points
    sd = np.sqrt(pooled @ (points - mean) ** 2) or 1.0
    weights = law.sample.weights
    real = weights @ ((law.values - mean) / sd)[:, None] ** _POWERS
    counts = rng.multinomial(round(weights.sum()), masses)
    new = counts @ ((points - mean) / sd)[:, None] ** _POWERS
    cumulative = np.cumsum(pooled)
    if law.step:
        band = law.points[np.searchsorted(cumulative, _BAND)] + np.array([-1, 1]) * law.step / 4
    else:
        band = np.interp(_BAND, cumulative, law.edges[1:])
    low, high = np.clip(band, *law.limits)
    return real, new, float(weights @ ((law.values >= low) & (law.values <= high)))


def _features(sums: Sums) -> dict[str, np.ndarray]:
    _, mean, second, third = np.moveaxis(sums / sums[..., :1], -1, 0)
    sd = np.sqrt(np.maximum(second - mean**2, 0.0))
    skew = (third - 3 * mean * second + 2 * mean**3) / np.where(sd > 0, sd, 1.0) ** 3
    return {"mean": mean, "sd": sd, "skew": skew}


def _require_mass(law: Law, name: str) -> None:
    if law.masses.sum(axis=1).mean() < _LEAST_MASS:
        raise JaxrnError(
            f"The fitted law of '{name}' at time {law.sample.rows.times[0]:g} is far from the "
            f"data, or far narrower, so the model does not fit them. See fit.plot()."
        )


def snapshot_check(posterior: Posterior, draws: int, rng: np.random.Generator) -> pd.DataFrame:
    experiments = posterior.study.experiments
    found: dict[str, list[tuple[Sums, Sums, float]]] = {}
    for number in range(len(experiments)):
        samples = samples_of(experiments, number)
        for first in range(0, len(samples), _LAWS_AT_ONCE):
            for law in fitted_laws(posterior, samples[first : first + _LAWS_AT_ONCE], draws):
                name = experiments.observations[law.sample.column].name
                _require_mass(law, name)
                found.setdefault(name, []).append(_sums(law, rng))
    rows = {}
    for name, parts in found.items():
        real, new, within = (np.sum(part, axis=0) for part in zip(*parts, strict=True))
        rows[name] = {"within 90%": float(within / real[0])}
        simulated = _features(new)
        for feature, value in _features(real).items():
            # A tie counts for a half.
            signs = np.where(np.isclose(simulated[feature], value), 0, simulated[feature] - value)
            rows[name][f"p {feature}"] = float(np.mean(np.sign(signs) + 1) / 2)
    table = pd.DataFrame.from_dict(rows, orient="index")
    table.attrs["method"] = table.columns.name = posterior.likelihood.name
    return table
