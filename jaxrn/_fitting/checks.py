"""Posterior predictive checks: how real data compare with new data from the fit."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from .._arrays import key_words
from .._errors import listing
from .posterior import Posterior
from .snapshot_checks import snapshot_check

_BAND = (0.05, 0.95)
Cells = Float[np.ndarray, "draw experiment time"]


def _features(cells: Cells, seen: Bool[np.ndarray, "experiment time"]) -> dict[str, np.ndarray]:
    features = {"mean": cells[:, seen].mean(axis=1), "sd": cells[:, seen].std(axis=1)}
    steps = [np.diff(cells[:, number, row], axis=1) for number, row in enumerate(seen)]
    jumps = np.concatenate(steps, axis=1)
    if jumps.size:
        features["roughness"] = np.abs(jumps).mean(axis=1)
    return features


def _checked_column(values: Float[np.ndarray, "experiment time"], new: Cells) -> dict[str, float]:
    seen = ~np.isnan(values)
    low, high = np.quantile(new[:, seen], _BAND, axis=0)
    row = {"within 90%": float(np.mean((values[seen] >= low) & (values[seen] <= high)))}
    simulated = _features(new, seen)
    for feature, real in _features(values[None], seen).items():
        # A tie counts for a half.
        row[f"p {feature}"] = float(np.mean(np.sign(simulated[feature] - real) + 1) / 2)
    return row


def predictive_check(posterior: Posterior, draws: int, rng: np.random.Generator) -> pd.DataFrame:
    experiments = posterior.study.experiments
    if experiments.are_snapshots:
        return snapshot_check(posterior, draws, rng)
    runs = [
        posterior.predict(times, draws, number, key_words(int(rng.integers(2**63))))
        for number, times in enumerate(experiments.rows.times)
    ]
    paths = min(len(run.ys) for run in runs)
    rows = {}
    for column, observation in enumerate(experiments.observations):
        values = experiments.rows.values[..., column]
        if not np.isnan(values).all():
            new = np.stack([run.observed[observation.name][:paths] for run in runs], axis=1)
            # New data are censored where the real ones were.
            sides = experiments.rows.censoring.get(observation.name, 0.0)
            new = np.where(sides * (new - values) > 0, values, new)
            rows[observation.name] = _checked_column(values, new)
    table = pd.DataFrame.from_dict(rows, orient="index")
    table.attrs["method"] = table.columns.name = listing(dict.fromkeys(r.method for r in runs))
    return table
