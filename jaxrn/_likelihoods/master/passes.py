"""One pass through an experiment from one start: a filter for a series, or the law of each cell."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._kinetics.long_run import as_read
from ..._network.structure import Structure
from ..._observation.experiment import Rows
from ..._status import Status
from .evolution import Evolution, Progress
from .law import Law, counts_of, marginal
from .readings import Reader, Reading
from .starts import Start
from .uniformisation import DEPTH_TO_SPARE

FIRST_DEPTH = 36.0  # as in `uniformised`
_GREATEST_DEPTH = 700.0  # where float64 ends
_MOST_AT_ONCE = 2**17  # rows times states, of snapshots


class Passed(NamedTuple):
    reading: Reading
    # For each row, the mass whose loss it must answer for, and the log of what that may cost.
    lost: Float[Array, "row axis"]
    log_cost: Float[Array, " row"]
    lost_mass: Float[Array, ""]
    means: Float[Array, "stop species"]  # counts
    statuses: Int[Array, " stop"]
    steps: Int[Array, ""]


def _mean_counts(evolution: Evolution, law: Law) -> Float[Array, " species"]:
    law = jax.lax.stop_gradient(law)
    return jnp.stack([jnp.sum(law.p * n) for n in counts_of(evolution.box, law)])


class Stop(NamedTuple):
    """A row of a series, with how to get there."""

    row: Rows
    time: Float[Array, "*row"]
    is_long_run: Array
    resets: Array  # whether counters of firings begin again on the way


def stops_of(evolution: Evolution, rows: Rows) -> Stop:
    structure = evolution.process.kinetics.written
    times, is_long_run = evolution.stops(jnp.asarray(rows.times))
    closes = jnp.zeros(len(times), bool) if rows.closes is None else rows.closes
    read = rows._replace(times=as_read(structure, rows.times))
    return Stop(read, times, is_long_run, jnp.append(False, closes[:-1]))


def predicted(evolution: Evolution, reader: Reader, progress: Progress, stop: Stop) -> Progress:
    """From the law given one row to that at the next."""
    structure = evolution.process.kinetics.written
    if (fenced := reader.fence(stop.row)) is not None:
        evolution = evolution._replace(fence=fenced[1])
    counts = counts_of(evolution.box, progress.law)
    for name in structure.counters:
        i = structure.index[name]
        counts[i] = jnp.where(stop.resets, 0.0, counts[i])
    if structure.counters or any(axis.width <= axis.cap for axis in evolution.box.axes):
        progress = evolution.moved_to(progress, counts)
    return evolution.reached(progress, stop.time, stop.is_long_run)


def filtered(reader: Reader, progress: Progress, row: Rows) -> tuple[Progress, Reading]:
    law = progress.law
    p, reading = reader.read(law, law.p.reshape(reader.box.shape), row)
    return progress._replace(law=law._replace(p=p.ravel())), reading


def through_series(evolution: Evolution, reader: Reader, start: Start) -> Passed:
    def visit(progress: Progress, stop: Stop) -> tuple[Progress, tuple]:
        progress = predicted(evolution, reader, progress, stop)
        mean = _mean_counts(evolution, progress.law)
        given, reading = filtered(reader, progress, stop.row)
        following = given._replace(lost=jnp.zeros_like(given.lost))
        return following, (reading, progress.lost, mean, progress.status)

    stops = stops_of(evolution, reader.experiment.rows)
    last, (reading, lost, means, statuses) = jax.lax.scan(visit, evolution.begun(start), stops)
    # Paths that are lost now might have explained this row, or any later one.
    log_cost = jax.lax.cummax(reading.bounded(), reverse=True)
    lost_mass = jnp.sum(jnp.where(log_cost[:, None] > -np.inf, lost, 0.0))
    return Passed(reading, lost, log_cost, lost_mass, means, statuses, last.steps)


def stays_steady(structure: Structure) -> bool:
    """Whether the law of an unmeasured cell is the same at every time."""
    steady = structure.steady
    is_left_alone = not structure.events and not structure.depends_on_time
    return steady is not None and not steady.settings and is_left_alone


def through_snapshots(evolution: Evolution, reader: Reader, start: Start) -> Passed:
    """The terms are those of one cell of each row."""
    box = evolution.box
    structure = evolution.process.kinetics.written
    rows = reader.experiment.rows
    snapshots = reader.experiment.snapshots
    assert snapshots is not None

    def summary(progress: Progress) -> tuple[Law, Array, Array, Array]:
        seen = progress.law._replace(p=marginal(box, progress.law.p, reader.axes))
        return seen, progress.lost, _mean_counts(evolution, progress.law), progress.status

    def visit(progress: Progress, stop: tuple[Array, Array]) -> tuple[Progress, tuple]:
        progress = evolution.moved_to(progress, counts_of(box, progress.law))
        progress = evolution.reached(progress, *stop)
        return progress, summary(progress)

    last = evolution.begun(start)
    if stays_steady(structure):
        found = jax.tree.map(lambda leaf: leaf[None], summary(last))
    else:
        last, found = jax.lax.scan(visit, last, evolution.stops(jnp.asarray(snapshots.times)))
    laws, lost, means, statuses = found
    is_one_law = len(lost) == 1
    moments = jnp.zeros_like(snapshots.moments) if is_one_law else snapshots.moments

    def one(cell: tuple[Rows, Array]) -> Reading:
        row, moment = cell
        law = jax.tree.map(lambda leaf: leaf[0 if is_one_law else moment], laws)
        return reader.read(law, law.p, row)[1]

    if reader.counted_axes() is None:
        cells = rows._replace(times=as_read(structure, rows.times)), moments
        batch = max(_MOST_AT_ONCE // laws.p[0].size, 1)
        reading = jax.lax.map(one, cells, batch_size=min(batch, len(moments)))
    else:
        reading = reader.looked_up(laws.origin, laws.p, moments, rows.values)
    log_cost = reading.bounded() + jnp.log(snapshots.weights)
    return Passed(reading, lost[moments], log_cost, jnp.sum(last.lost), means, statuses, last.steps)


def deep_enough(through: Callable[[Array], Passed]) -> Passed:
    """`through(depth)`, done again with longer sums if a row lies far out in a tail."""

    def again(carry: tuple[Passed, Array, Array]) -> tuple[Passed, Array, Array]:
        _, _, depth = carry
        passed = through(depth)
        wanted = jnp.minimum(jnp.max(passed.reading.surprise) + DEPTH_TO_SPARE, _GREATEST_DEPTH)
        is_short = (wanted > depth) & jnp.all(passed.statuses == Status.OK)
        return passed, is_short, wanted + 1

    depth = jnp.asarray(FIRST_DEPTH, float)
    through = jax.jit(through)  # so that it is traced once
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(through, depth))
    return jax.lax.while_loop(lambda carry: carry[1], again, (blank, jnp.asarray(True), depth))[0]
