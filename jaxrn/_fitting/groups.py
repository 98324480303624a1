"""A fit's draws as ArviZ's groups."""

import re

import numpy as np
import xarray as xr
from jaxtyping import Float

from .._language.statements import Prior
from .._likelihoods.base import Likelihood
from .._network.structure import Structure
from .._observation.grouping import grouping_of
from .._observation.study import Study
from .pointwise import row_terms
from .priors import each_priors

_RIPPLE = 1e-9  # in a log likelihood: far below a solver's error
MOST_POINTWISE = 20_000_000  # draws times cells of snapshots: 160 MB

Terms = Float[np.ndarray, "chain draw experiment time column"]
Axes = dict[str, np.ndarray]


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


def _of_series(terms: Terms, study: Study, axes: Axes) -> dict[str, xr.Dataset]:
    """All measured cells lie along one axis, so that ArviZ compares whole fits."""
    rows = study.experiments.rows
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
    pointwise = _rippled(terms[:, :, experiment, row, column])
    return {
        "log_likelihood": xr.Dataset({"y": ((*axes, "cell"), pointwise)}, axes | cells),
        "observed_data": xr.Dataset({"y": ("cell", rows.values[experiment, row, column])}, cells),
    }


def _of_distinct_rows(
    terms: Terms, posterior: xr.Dataset, study: Study, likelihood: Likelihood
) -> Float[np.ndarray, "chain draw experiment row"]:
    """The fit's own terms, unless those are sums or are of stand-ins for the rows."""
    experiments = study.experiments
    are_whole = terms.shape[2:] == experiments.rows.values.shape
    if are_whole and likelihood.condensed(experiments) is experiments:
        return terms.sum(axis=-1)
    draws = {str(name): np.concatenate(each.to_numpy()) for name, each in posterior.items()}
    found, _ = row_terms(likelihood, study, experiments, draws)
    return found.reshape(*terms.shape[:2], *found.shape[1:])


def _of_snapshots(
    terms: Terms, posterior: xr.Dataset, study: Study, likelihood: Likelihood, axes: Axes
) -> dict[str, xr.Dataset]:
    """A point is a whole row, since one cell's columns are not independent."""
    rows = study.experiments.rows
    snapshots = study.experiments.stacked.snapshots
    assert snapshots is not None
    assert study.places is not None
    experiment, entry = np.nonzero(study.table_rows >= 0)
    row = study.places[experiment, entry]
    order = np.argsort(study.data.row_numbers[study.table_rows[experiment, entry]], kind="stable")
    order = order[~np.isnan(rows.values[experiment[order], row[order]]).all(axis=-1)]
    experiment, row = experiment[order], row[order]
    cells = {
        "cell": np.arange(len(row)),
        "experiment": ("cell", np.array(study.labels)[experiment]),
        "time": ("cell", rows.times[experiment, row]),
    }
    columns = {"column": [observation.name for observation in study.experiments.observations]}
    values = {"y": (("cell", "column"), rows.values[experiment, row])}
    groups = {"observed_data": xr.Dataset(values, cells | columns)}
    if terms.shape[0] * terms.shape[1] * len(row) <= MOST_POINTWISE:
        of_all = _of_distinct_rows(terms, posterior, study, likelihood)[:, :, experiment, row]
        pointwise = _rippled(of_all / snapshots.weights[experiment, row])
        groups["log_likelihood"] = xr.Dataset({"y": ((*axes, "cell"), pointwise)}, axes | cells)
    return groups


def as_groups(
    posterior: xr.Dataset,
    statistics: dict[str, Float[np.ndarray, "chain draw"]],
    terms: Terms,
    study: Study,
    likelihood: Likelihood,
) -> dict[str, xr.Dataset]:
    """ArviZ pairs two fits' points by position, so they follow the table, whatever the model."""
    axes = {"chain": np.arange(terms.shape[0]), "draw": np.arange(terms.shape[1])}
    groups = {"posterior": posterior}
    if study.experiments.are_snapshots:
        groups |= _of_snapshots(terms, posterior, study, likelihood, axes)
    else:
        groups |= _of_series(terms, study, axes)
    if statistics:
        by_draw = {name: (tuple(axes), array) for name, array in statistics.items()}
        groups["sample_stats"] = xr.Dataset(by_draw, axes)
    return groups
