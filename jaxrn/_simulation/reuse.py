"""Fits an ensemble to the shapes of code that is compiled already, or that will serve again."""

from collections.abc import Generator, Iterable
from typing import NamedTuple

import jax
import numpy as np

from .._network.network import Network, per_path_names
from .._padding import is_room_for, repeating_last, room_for, shapes_used
from .ensemble import LANE_MULTIPLE, Plan, ceil_div
from .kernel import Job, Kernel, Paths

_MOST_WORK = 2.0  # of the planned batches', counting spare lanes
_MOST_SPLIT = 8  # of a planned batch, since each part has a fixed cost


class Shape(NamedTuple):
    times: int
    lanes: int


def shape_for(
    kernel: Kernel, job: Job, paths: int, plan: Plan, may_borrow: bool, has_set_lanes: bool
) -> Shape:
    """Room for the times, in batches of the planned size; or a compiled shape that is near enough.

    Unless it `may_borrow`, the shape depends on this call alone.
    """
    planned = plan.lanes
    if not isinstance(job.net, Network):
        return Shape(len(job.ts), planned)
    sizes = (len(job.ts), kernel._spare_row_cost(len(job.net.species)), paths)
    own = Shape(room_for(*sizes), planned)
    used = shapes_used((kernel, job.net._structure, *per_path_names(job.net), plan.devices))

    def work(lanes: int) -> int:
        """The lanes that the busiest thread runs."""
        return ceil_div(paths, lanes * plan.threads) * lanes

    def will_do(shape: Shape) -> bool:
        times, lanes = shape
        rounds_alike = lanes % LANE_MULTIPLE == planned % LANE_MULTIPLE == 0
        is_quick = work(lanes) <= _MOST_WORK * work(planned) and lanes * _MOST_SPLIT >= planned
        is_exact = rounds_alike or not kernel._rounds_by_batch
        lanes_will_do = lanes == planned or (is_quick and is_exact and not has_set_lanes)
        return lanes_will_do and is_room_for(times, *sizes)

    if may_borrow and own not in used:
        near = filter(will_do, tuple(used))
        own = min(near, key=lambda s: (work(s.lanes), -s.lanes, s.times), default=own)
    used.add(own)
    return own


def padded(job: Job, room: int) -> Job:
    """The job, with its last time repeated to fill the room."""
    if not isinstance(job.net, Network):
        return job
    are_times = isinstance(job.tables, jax.Array | np.ndarray)  # see `times_to_run`
    return job._replace(
        ts=repeating_last(job.ts, room),
        tables=repeating_last(job.tables, room) if are_times else job.tables,
        count_of_times=len(job.ts),
    )


def regrouped(batches: Iterable[Paths], size: int) -> Generator[Paths, None, None]:
    """The same paths in batches of this size, on which a summary's rounding depends."""
    held: list[Paths] = []
    for batch in batches:
        held.append(batch)
        while sum(len(part.ys) for part in held) >= size:
            joined = _joined(held)
            yield jax.tree.map(lambda array: array[:size], joined)
            held = [jax.tree.map(lambda array: array[size:], joined)]
    if any(len(part.ys) for part in held):
        yield _joined(held)


def _joined(parts: list[Paths]) -> Paths:
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *a: np.concatenate(a), *parts)
