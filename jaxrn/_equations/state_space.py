"""The states of a jump process that can be reached within a box of counts."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from .._errors import JaxrnError

MAX_STATES = 2_000_000
_MAX_LEVELS = MAX_STATES // 10  # each level of the search is a pass of Python


class StateSpace(NamedTuple):
    counts: Int[np.ndarray, "state species"]  # the start comes first
    sources: Int[np.ndarray, "reaction state"]  # where each reaction comes from; `state` if nowhere
    # the wall it leaves by: 2i below species i, 2i + 1 above; -1 if none
    exits: Int[np.ndarray, "reaction state"]


def _rows(counts: np.ndarray) -> np.ndarray:
    """Each row as one sortable, hashable value."""
    return np.ascontiguousarray(counts).view(f"V{counts.shape[1] * counts.itemsize}").ravel()


def reachable(
    start: Int[np.ndarray, " species"],
    changes: Int[np.ndarray, "reaction species"],
    needs: Int[np.ndarray, "reaction species"],
    low: Int[np.ndarray, " species"],
    high: Int[np.ndarray, " species"],
) -> StateSpace:
    """`needs` holds the counts without which each reaction cannot fire."""
    levels = [start[None]]  # breadth first: the states that are so many reactions from the start
    seen = set(_rows(start[None]).tolist())
    while len(levels[-1]):
        frontier = levels[-1][:, None]
        found = (frontier + changes)[np.all(frontier >= needs, axis=-1)]
        found = found[np.all((low <= found) & (found <= high), axis=-1)]
        fresh = {row: i for i, row in enumerate(_rows(found).tolist()) if row not in seen}
        seen.update(fresh)
        levels.append(found[list(fresh.values())])
        if len(seen) > MAX_STATES or len(levels) > _MAX_LEVELS:
            raise JaxrnError(
                f"The master equation needs over the limit of {MAX_STATES:,} states, or "
                f"{_MAX_LEVELS:,} in a line. "
                "Lower size or shorten the times, or use simulate(method='ssa')."
            )
    counts = np.concatenate(levels)
    rows = _rows(counts)
    order = np.argsort(rows)
    sources = np.full((len(changes), len(counts)), len(counts))
    exits = np.full_like(sources, -1)
    for j, (change, need) in enumerate(zip(changes, needs, strict=True)):
        after = counts + change
        able = np.all(counts >= need, axis=1)
        walls = np.stack([after < low, after > high], axis=-1).reshape(len(counts), -1)
        is_outside = walls.any(axis=1)
        leaves = able & is_outside
        stays = np.flatnonzero(able & ~is_outside)
        exits[j, leaves] = walls[leaves].argmax(axis=1)
        targets = order[np.searchsorted(rows[order], _rows(after[stays]))]
        sources[j, targets] = stays
    return StateSpace(counts, sources, exits)
