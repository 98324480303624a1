"""Snapshots in fewer rows, whose weighted log likelihood is exactly that of all the cells.

Where a row's log density is quadratic in its Gaussian columns, the sum over cells depends only on
their number, mean and covariance. A few weighted rows with those statistics then stand for them
all, and a likelihood reads these as it would any others.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays import is_traced, namespace
from .._language.statements import Observation
from .._noise.normal import Normal
from .._noise.table import NOISE
from .experiment import Experiment, Experiments, Rows
from .snapshots import distinct_rows, padded_rows


class _Weighted(NamedTuple):
    rows: Rows  # with each row's place among the distinct times, in place of its time
    weights: Float[np.ndarray, " row"]

    def only(self, chosen: np.ndarray) -> "_Weighted":
        return jax.tree.map(lambda leaf: leaf[chosen], self)


def _joined(parts: list[_Weighted]) -> _Weighted:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def _kinds(rows: Rows) -> tuple[Int[np.ndarray, " distinct"], Int[np.ndarray, " row"]]:
    return distinct_rows(np.column_stack(jax.tree.leaves(rows)))


def _by_column(table: _Weighted, observations: tuple[Observation, ...]) -> _Weighted:
    """A row for each distinct value of each column, whose other cells are empty."""
    parts = []
    for column, observation in enumerate(observations):
        values = np.where(np.arange(len(observations)) == column, table.rows.values, np.nan)
        censoring = {
            name: sides if name == observation.name else np.zeros_like(sides)
            for name, sides in table.rows.censoring.items()
        }
        rows = table.rows._replace(values=values, censoring=censoring)
        firsts, kinds = _kinds(rows)
        distinct = jax.tree.map(lambda leaf: leaf[firsts], rows)  # noqa: B023
        parts.append(_Weighted(distinct, np.bincount(kinds, table.weights)))
    return _joined(parts)


def _sigma_points(
    values: Float[np.ndarray, "row column"], weights: Float[np.ndarray, " row"]
) -> Float[np.ndarray, "point column"]:
    """Two points for each column, which have the weighted mean and covariance of the values."""
    mean = np.average(values, axis=0, weights=weights)
    deviations = (values - mean) * np.sqrt(weights / weights.sum())[:, None]
    root = np.linalg.qr(deviations, mode="r")  # rootᵀ root is the covariance
    return mean + np.sqrt(len(mean)) * np.concatenate([root, -root])


def _stand_ins(
    group: _Weighted, columns: Int[np.ndarray, " gaussian"], gaussians: dict[int, Normal]
) -> _Weighted:
    values = [gaussians[column].to_line(group.rows.values[:, column]) for column in columns]
    points = _sigma_points(np.column_stack(values), group.weights)
    rows = group.only(np.zeros(len(points), int)).rows
    for column, own in zip(columns, points.T, strict=True):
        rows.values[:, column] = gaussians[column].from_line(own)
    return _Weighted(rows, np.full(len(points), group.weights.sum() / len(points)))


def _quadratic_cells(
    rows: Rows, observations: tuple[Observation, ...], gaussians: dict[int, Normal]
) -> Bool[np.ndarray, "row column"]:
    """The tail of a censored Gaussian cell is not quadratic in the values beside it."""
    is_quadratic = ~np.isnan(rows.values) & np.isin(range(len(observations)), list(gaussians))
    for column in gaussians:
        if (sides := rows.censoring.get(observations[column].name)) is not None:
            is_quadratic[sides != 0] = False
    return is_quadratic


def _by_statistics(table: _Weighted, observations: tuple[Observation, ...]) -> _Weighted:
    """Rows that differ only in their Gaussian values give way to stand-ins, if those are fewer."""
    noises = (NOISE[observation.family] for observation in observations)
    gaussians = {column: noise for column, noise in enumerate(noises) if isinstance(noise, Normal)}
    is_quadratic = _quadratic_cells(table.rows, observations, gaussians)
    others = table.rows._replace(values=np.where(is_quadratic, np.inf, table.rows.values))
    firsts, kinds = _kinds(others)
    sizes = np.bincount(kinds)
    widths = is_quadratic[firsts].sum(axis=1)
    is_worthwhile = (widths > 0) & (sizes > 2 * widths)
    order = np.argsort(kinds, kind="stable")
    ends = np.cumsum(sizes)
    parts = [table.only(~is_worthwhile[kinds])]
    for kind in np.flatnonzero(is_worthwhile):
        group = table.only(order[ends[kind] - sizes[kind] : ends[kind]])
        parts.append(_stand_ins(group, np.flatnonzero(is_quadratic[firsts[kind]]), gaussians))
    return _joined(parts)


def _condensed(experiment: Experiment, has_independent_columns: bool) -> _Weighted:
    snapshots = experiment.snapshots
    assert snapshots is not None
    rows = experiment.rows._replace(times=snapshots.moments)
    table = _Weighted(rows, np.asarray(snapshots.weights)).only(snapshots.weights > 0)
    if has_independent_columns:
        table = _by_column(table, experiment.observations)
    table = _by_statistics(table, experiment.observations)
    return table.only(np.argsort(table.rows.times, kind="stable"))


def condensed(experiments: Experiments, name: str, has_independent_columns: bool) -> Experiments:
    """For the likelihood of this name alone. If nothing is gained, the very same experiments."""
    snapshots = experiments.stacked.snapshots
    if snapshots is None or is_traced(experiments.rows.untimed()):
        return experiments
    tables = [_condensed(experiments[i], has_independent_columns) for i in range(len(experiments))]
    rows, weights = padded_rows([own.rows for own in tables], [own.weights for own in tables])
    if weights.size >= snapshots.weights.size:
        return experiments
    moments = rows.times
    times = namespace(snapshots.times).take_along_axis(snapshots.times, moments, axis=1)
    stacked = dataclasses.replace(
        experiments.stacked,
        rows=rows._replace(times=times),
        snapshots=snapshots._replace(moments=moments, weights=weights),
        condensed_for=name,
    )
    return dataclasses.replace(experiments, stacked=stacked)
