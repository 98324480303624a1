"""The states of a jump process that can be reached within a box of counts."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from .._errors import JaxrnError

MAX_STATES = 2_000_000


class StateSpace(NamedTuple):
    counts: Int[np.ndarray, "state species"]  # the start comes first
    sources: Int[np.ndarray, "reaction state"]  # where each reaction comes from; `state` if nowhere
    exits: Int[
        np.ndarray, "reaction state"
    ]  # the wall it leaves by: 2i below species i, 2i + 1 above; -1 if none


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
    levels, seen = [start[None]], set(_rows(start[None]).tolist())
    while len(levels[-1]):
        frontier = levels[-1][:, None]
        found = (frontier + changes)[np.all(frontier >= needs, axis=-1)]
        found = found[np.all((low <= found) & (found <= high), axis=-1)]
        fresh = {row: i for i, row in enumerate(_rows(found).tolist()) if row not in seen}
        seen.update(fresh)
        levels.append(found[list(fresh.values())])
        if len(seen) > MAX_STATES or len(levels) > MAX_STATES // 10:
            raise JaxrnError(
                f"The master equation needs over the limit of {MAX_STATES:,} states, or "
                f"{MAX_STATES // 10:,} in a line. "
                "Lower size or shorten the times, or use simulate(method='ssa')."
            )
    counts = np.concatenate(levels)
    rows, order = _rows(counts), np.argsort(_rows(counts))
    sources = np.full((len(changes), len(counts)), len(counts))
    exits = np.full_like(sources, -1)
    for j, (change, need) in enumerate(zip(changes, needs, strict=True)):
        after, able = counts + change, np.all(counts >= need, axis=1)
        walls = np.stack([after < low, after > high], axis=-1).reshape(len(counts), -1)
        leaves, stays = able & walls.any(axis=1), np.flatnonzero(able & ~walls.any(axis=1))
        exits[j, leaves] = walls[leaves].argmax(axis=1)
        sources[j, order[np.searchsorted(rows[order], _rows(after[stays]))]] = stays
    return StateSpace(counts, sources, exits)
