"""A table whose rows are different cells, as its distinct times and its distinct rows."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from .._arrays import Numeric, is_traced, namespace
from .._errors import JaxrnError, UnsupportedError
from .._formats.data import Data, matching_name, require_uncensored
from .._formats.input_tables import Source
from .._network.structure import Structure
from .experiment import Experiment, Rows, Snapshots

_MANY_REPLICATES = 20  # rows at one time: more than one path is likely to be measured


class Merged(NamedTuple):
    stacked: Experiment
    places: Int[np.ndarray, "experiment row"]  # the distinct row that each row has become


def require_snapshot_support(structure: Structure, data: Data) -> None:
    if structure.counted_reactions:
        raise UnsupportedError(
            f"'fired({structure.counted_reactions[0]})' counts from one row to the next, but in "
            f"snapshots each cell has one row. To count from t0, add a species to that reaction's "
            f"products, and observe it."
        )
    if is_traced(data.times):
        raise JaxrnError("The times of snapshots cannot be traced. Give them as a NumPy array.")
    if not data.has_times and structure.steady is None:
        raise JaxrnError(
            f"{data.source} has no time column, so the cells must be at steady state. Add 'start "
            f"steady' to the model. Or add a column 'time', or name the time column with time= "
            f"(--time)."
        )


def distinct_rows(
    table: Float[np.ndarray, "row key"],
) -> tuple[Int[np.ndarray, " distinct"], Int[np.ndarray, " row"]]:
    """The first row of each kind, in sorted order, and each row's kind. NaN equals NaN."""
    order = np.lexsort(table.T[::-1])
    before, after = table[order[:-1]], table[order[1:]]
    is_same = (before == after) | (np.isnan(before) & np.isnan(after))
    begins = np.append(True, ~is_same.all(axis=1))
    kinds = np.empty(len(table), int)
    kinds[order] = np.cumsum(begins) - 1
    return order[begins], kinds


def _padded(arrays: Sequence[Numeric], fill: float | None = None) -> Numeric:
    """Stacked, with the shorter ones ending in `fill`, or else in their last entry."""
    xp = namespace(*arrays)
    longest = max(map(len, arrays))

    def lengthened(array: Numeric) -> Numeric:
        widths = [(0, longest - len(array))] + [(0, 0)] * (array.ndim - 1)
        if fill is None:
            return xp.pad(array, widths, mode="edge")
        return xp.pad(array, widths, constant_values=fill)

    return xp.stack([lengthened(array) for array in arrays])


def padded_rows(
    rows: Sequence[Rows], weights: Sequence[Float[np.ndarray, " row"]]
) -> tuple[Rows, Float[np.ndarray, "experiment row"]]:
    """Several experiments' rows and weights, the shorter ending in empty rows of no weight."""
    joined = jax.tree.map(lambda *own: _padded(own), *rows)
    joined = joined._replace(
        values=_padded([own.values for own in rows], np.nan),
        censoring={
            name: _padded([own.censoring[name] for own in rows], 0.0) for name in joined.censoring
        },
    )
    return joined, np.asarray(_padded(weights, 0.0))


def _with_weighted_rows(
    stacked: Experiment, rows: Sequence[Rows], weights: Sequence[Float[np.ndarray, " row"]]
) -> Experiment:
    joined, padded = padded_rows(rows, weights)
    times, moments = zip(*(np.unique(own.times, return_inverse=True) for own in rows), strict=True)
    snapshots = Snapshots(_padded(times), _padded(moments), padded)
    return dataclasses.replace(stacked, rows=joined, snapshots=snapshots)


def merged(stacked: Experiment, lengths: Int[np.ndarray, " experiment"]) -> Merged:
    """Each experiment's first `lengths` rows, with those that are alike made one."""
    places = np.zeros(stacked.rows.times.shape, int)
    rows = []
    weights = []
    for number, length in enumerate(lengths):
        own = jax.tree.map(lambda leaf: leaf[number, :length], stacked.rows)  # noqa: B023
        if is_traced(own):
            firsts = kinds = np.arange(length)
        else:
            firsts, kinds = distinct_rows(np.column_stack(jax.tree.leaves(own)))
        places[number, :length] = kinds
        rows.append(jax.tree.map(lambda leaf: leaf[firsts], own))  # noqa: B023
        weights.append(np.bincount(kinds).astype(float))
    return Merged(_with_weighted_rows(stacked, rows, weights), places)


def at_start(stacked: Experiment, t0: Numeric) -> Experiment:
    """Snapshots without times are taken at t0."""
    assert stacked.snapshots is not None
    starts = namespace(t0).reshape(t0, (-1, 1))
    return dataclasses.replace(
        stacked,
        rows=stacked.rows._replace(times=stacked.rows.times + starts),
        snapshots=stacked.snapshots._replace(times=stacked.snapshots.times + starts),
    )


def once_a_time(source: Source, structure: Structure) -> Source:
    """A dose or an input belongs to the experiment, however many of its cells' rows repeat it."""
    data = source.data
    columns = dict(data.columns)
    for name in (*(each.name for each in structure.table_inputs), *structure.dose_columns):
        heading = matching_name(name, columns)
        if heading is None or is_traced(columns[heading]):
            continue
        require_uncensored(data, heading)
        if not data.has_times and name in structure.dose_columns:
            raise JaxrnError(f"The doses in '{heading}' need times. Add a column 'time'.")
        values = columns[heading] = columns[heading].copy()
        for rows in source.filled(heading):
            repeats = np.flatnonzero(data.times[rows[1:]] == data.times[rows[:-1]]) + 1
            differing = repeats[values[rows[repeats]] != values[rows[repeats - 1]]]
            if len(differing):
                fault = (
                    "cells of one experiment share their doses and inputs, but this differs from "
                    "another at the same time. Label each treatment in an 'experiment' column."
                )
                raise data.error(rows[differing[0]], heading, fault)
            values[rows[repeats]] = np.nan
    return source._replace(data=dataclasses.replace(data, columns=columns))


def doubts_of_replicates(data: Data, rows: Rows) -> list[str]:
    """Whether a table that is read as series looks like snapshots."""
    if is_traced(rows):
        return []
    lag = _MANY_REPLICATES - 1
    is_measured = ~np.isnan(rows.values).all(axis=-1)
    is_crowded = (rows.times[:, lag:] == rows.times[:, :-lag]) & is_measured[:, lag:]
    if not is_crowded.any():
        return []
    return [
        f"{data.source} has {_MANY_REPLICATES} or more rows at time "
        f"{rows.times[:, lag:][is_crowded][0]:g}, which are taken to measure one and the same "
        f"path. If each row is a different cell, give read_data(..., snapshots=True) (--snapshots)."
    ]
