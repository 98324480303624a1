"""A fit's draws as ArviZ's groups."""

import numpy as np
import xarray as xr
from jaxtyping import Float

from .._observation.study import Study

_RIPPLE = 1e-9  # in a log likelihood: far below a solver's error


def _rippled(terms: Float[np.ndarray, "chain draw cell"]) -> Float[np.ndarray, "chain draw cell"]:
    """A term that is the same in every draw, as at a fixed start, gains a bounded ripple.

    ArviZ fits a Pareto tail to each cell's terms, and fails on a constant. Leaving the cell out
    would unpair it from the same cell of another fit.
    """
    chains, draws, _ = terms.shape
    ripple = np.random.default_rng(0).permutation(np.linspace(-_RIPPLE, 0, chains * draws))
    is_constant = np.ptp(terms, axis=(0, 1)) < _RIPPLE
    return terms + ripple.reshape(chains, draws, 1) * is_constant


def as_groups(
    samples: dict[str, Float[np.ndarray, "chain draw"]],
    statistics: dict[str, Float[np.ndarray, "chain draw"]],
    terms: Float[np.ndarray, "chain draw experiment time column"],
    study: Study,
) -> dict[str, xr.Dataset]:
    """All measured cells lie along one axis, so that ArviZ compares whole fits.

    ArviZ pairs two fits' cells by position, so their order is the table's, whatever the model.
    """
    rows = study.experiments.rows
    axes = {"chain": np.arange(terms.shape[0]), "draw": np.arange(terms.shape[1])}
    measured = np.argwhere(~np.isnan(rows.values))
    in_table_order = np.argsort(study.table_rows[measured[:, 0], measured[:, 1]], kind="stable")
    experiment, row, column = measured[in_table_order].T
    names = np.array([observation.name for observation in study.experiments.observations])
    cells = {
        "cell": np.arange(len(row)),
        "experiment": ("cell", np.array(study.labels)[experiment]),
        "time": ("cell", rows.times[experiment, row]),
        "column": ("cell", names[column]),
    }

    def by_draw(arrays: dict[str, np.ndarray]) -> xr.Dataset:
        return xr.Dataset({name: (tuple(axes), array) for name, array in arrays.items()}, axes)

    pointwise = _rippled(terms[:, :, experiment, row, column])
    groups = {
        "posterior": by_draw(samples),
        "log_likelihood": xr.Dataset({"y": ((*axes, "cell"), pointwise)}, axes | cells),
        "observed_data": xr.Dataset({"y": ("cell", rows.values[experiment, row, column])}, cells),
    }
    if statistics:
        groups["sample_stats"] = by_draw(statistics)
    return groups
