"""A fit's draws as ArviZ's groups."""

import re

import numpy as np
import xarray as xr
from jaxtyping import Float

from .._language.statements import Prior
from .._network.structure import Structure
from .._observation.grouping import grouping_of
from .._observation.study import Study
from .priors import each_priors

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


def axis_of(prior: Prior, structure: Structure) -> str:
    """The name of an `each` value's axis: its column's, as far as ArviZ and NetCDF allow."""
    name = re.sub(r"\W", "_", str(prior.by))
    taken = {"chain", "draw", *(each.name for each in structure.priors)}
    return f"{name} label" if name in taken else name


def posterior_group(
    samples: dict[str, Float[np.ndarray, "chain draw ..."]], study: Study
) -> xr.Dataset:
    structure = study.net._structure
    chains, draws = next(iter(samples.values())).shape[:2]
    coordinates = {"chain": np.arange(chains), "draw": np.arange(draws)}
    axes: dict[str, tuple[str, ...]] = dict.fromkeys(samples, ("chain", "draw"))
    for prior in each_priors(structure):
        axis = axis_of(prior, structure)
        axes[prior.name] += (axis,)
        coordinates[axis] = np.array(grouping_of(study, prior).labels)
    return xr.Dataset({name: (axes[name], each) for name, each in samples.items()}, coordinates)


def scalar_draws(posterior: xr.Dataset) -> dict[str, Float[np.ndarray, "chain draw"]]:
    """The draws of each single number. Those of an `each` value are named as in `ka[3]`."""
    rows = {}
    for name, draws in posterior.items():
        values = draws.to_numpy()
        if draws.ndim == 2:
            rows[str(name)] = values
            continue
        for group, label in enumerate(draws[draws.dims[2]].to_numpy()):
            rows[f"{name}[{label}]"] = values[..., group]
    return rows


def as_groups(
    posterior: xr.Dataset,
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
        "posterior": posterior,
        "log_likelihood": xr.Dataset({"y": ((*axes, "cell"), pointwise)}, axes | cells),
        "observed_data": xr.Dataset({"y": ("cell", rows.values[experiment, row, column])}, cells),
    }
    if statistics:
        groups["sample_stats"] = by_draw(statistics)
    return groups
