"""ArviZ, in both of its major versions, and the plain-word warnings about a fit."""

import importlib
import sys
import tempfile
import warnings
from collections.abc import Mapping
from types import ModuleType

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from .._errors import listing
from .._status import ADVICE, Status
from .diagnostics import Diagnostics, diagnosed
from .modes import Mode
from .sizing import Losses

# The first two are the thresholds of Vehtari et al. (2021).
_MOST_R_HAT = 1.01
_LEAST_ESS = 100
_FEWEST_DRAWS = 8  # for any diagnostic of a chain
_MOST_SATURATED = 0.1  # the share of trajectories that may hit the longest
_LEAST_RIVAL_MASS = 0.01
_TRUNCATION = "truncation"


def _arviz_without_cache() -> ModuleType:
    """ArviZ 0.23 writes to the user's cache folder on import, and fails if it cannot."""
    from unittest import mock

    sys.modules.pop("arviz.preview", None)  # left behind by the import that failed
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch("platformdirs.user_cache_dir", return_value=folder),
    ):
        return importlib.import_module("arviz")


def arviz() -> ModuleType:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # ArviZ 0.23 announces version 1 on import
        try:
            return importlib.import_module("arviz")
        except OSError:
            return _arviz_without_cache()


def inference_data(groups: dict[str, xr.Dataset]) -> xr.DataTree:
    library = arviz()
    return (
        library.InferenceData(**groups)
        if library.__version__.startswith("0.")
        else xr.DataTree.from_dict(groups)
    )


def summarise(
    samples: dict[str, Float[np.ndarray, "chain draw"]], from_chains: bool
) -> pd.DataFrame:
    rows = {}
    for name, draws in samples.items():
        low, median, high = np.quantile(draws, [0.05, 0.5, 0.95])
        row = {
            "mean": draws.mean(),
            "sd": draws.std(ddof=min(1, draws.size - 1)),
            "5%": low,
            "50%": median,
            "95%": high,
        }
        if from_chains:
            row |= dict.fromkeys(Diagnostics._fields, np.nan)
        if from_chains and draws.shape[1] >= _FEWEST_DRAWS and np.ptp(draws) > 0:
            row |= diagnosed(draws)._asdict()
        rows[name] = row
    return pd.DataFrame.from_dict(rows, orient="index")


def sampler_warnings(
    samples: dict[str, Float[np.ndarray, "chain draw"]],
    statistics: dict[str, np.ndarray],
    longest: int,
) -> list[str]:
    if not statistics:
        return []
    messages = []
    total = statistics["lp"].size
    summary = summarise(samples, from_chains=True)
    if diverged := int(np.sum(statistics.get("diverging", 0))):
        messages.append(
            f"{diverged} of {total} draws diverged, so the sampler may have missed part of the "
            f"posterior. Try target_accept=0.95, or narrower priors."
        )
    unmixed = summary[~(summary.r_hat <= _MOST_R_HAT)]
    if len(unmixed):
        messages.append(
            f"The chains disagree about {listing(unmixed.index)} (R-hat up to "
            f"{unmixed.r_hat.max():.3f}, above {_MOST_R_HAT}), "
            "so do not trust this posterior yet. Raise warmup and draws, or fix values that the "
            "data cannot identify."
        )
    elif summary.ess_bulk.min() < _LEAST_ESS:
        messages.append(
            f"The draws of {summary.ess_bulk.idxmin()} are worth only "
            f"{summary.ess_bulk.min():.0f} independent ones. Raise draws."
        )
    if np.mean(statistics.get("n_steps", np.zeros(1)) >= longest) > _MOST_SATURATED:
        messages.append(
            "The sampler often hit its longest trajectory: the data may identify only a "
            "combination of values."
        )
    return messages


def rival_warnings(
    modes: list[Mode], zs: Float[np.ndarray, "draw fitted"], names: list[str]
) -> list[str]:
    """A mode that holds over 1% as much mass as the best, and that no draw came near.

    `names` are the shared values, by which alone the modes are told apart.
    """
    shared = len(names)
    zs = zs[:, :shared]
    modes = [mode._replace(z=mode.z[:shared]) for mode in modes]
    messages = []
    for mode in modes[1:]:
        best = modes[0]
        distances = np.linalg.norm(np.linalg.solve(mode.factor, (zs - mode.z).T), axis=0)
        share = np.exp(mode.log_mass - best.log_mass)
        if share > _LEAST_RIVAL_MASS and np.mean(distances < np.sqrt(len(names)) + 2) < share / 20:
            apart = np.argsort(-np.abs(mode.z - best.z) / np.linalg.norm(best.factor, axis=1))[:4]
            where = listing(
                f"{names[i]} = {mode.values[i]:.4g} (not {best.values[i]:.4g})" for i in apart
            )
            messages.append(
                f"The posterior has a rival mode at {where}, with about {share:.2g} times the "
                f"mass of the one reported. The draws leave it out. Use priors that exclude one, "
                f"or data that tell them apart."
            )
    return messages


def truncation_groups(
    losses: Losses, by_chain: tuple[int, int], description: str
) -> dict[str, xr.Dataset]:
    """The mass that is lost at each draw, and the bound on what that costs the log likelihood."""
    axes = {"chain": np.arange(by_chain[0]), "draw": np.arange(by_chain[1])}
    arrays = {"lost_mass": losses.lost_mass, "error": losses.errors.sum(axis=1)}
    by_draw = {name: (tuple(axes), array.reshape(by_chain)) for name, array in arrays.items()}
    return {_TRUNCATION: xr.Dataset(by_draw, axes, {"box": description})}


def truncation_lines(groups: dict[str, xr.Dataset]) -> list[str]:
    """A line for a fit whose likelihood was truncated."""
    if _TRUNCATION not in groups:
        return []
    group = groups[_TRUNCATION]
    return [
        f"Truncated to {group.attrs['box']}. At any draw, the lost mass is at most "
        f"{float(group['lost_mass'].max()):.2g}, and the log likelihood's error at most "
        f"{float(group['error'].max()):.2g}."
    ]


def failure_warnings(status: np.ndarray, advice: Mapping[Status, str] = ADVICE) -> list[str]:
    """`status` is that of solves at points scattered closely about the draws."""
    failed = status[status != Status.OK]
    if not len(failed):
        return []
    return [
        f"The solve failed at {len(failed)} of {len(status)} points tried around the posterior, "
        f"and the fit counts such values as impossible. Most often, "
        f"{advice[Status(int(np.bincount(failed).argmax()))]}."
    ]
