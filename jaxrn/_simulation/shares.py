"""An ensemble's result: each host gathers its share of the batches, and saves it as it goes."""

import abc
import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, UInt32

from .._arrays import Tensor, is_traced, under_transformation
from .._errors import JaxrnError
from .._patience import showing_compilation
from .._progress import counting
from .._sharing.checkpoint import Checkpoint
from .._sharing.halts import Halt
from .._sharing.tasks import Task
from .._threads import workspace
from . import ensemble, hosts, reuse
from .kernel import Job, Kernel, Paths
from .summary import Tally

_SUMMARY_ARRAYS = 8  # of one path's size, held while two tallies merge
_Strain = Float[np.ndarray, " 3"]


def _strain_of(batch: Paths) -> _Strain:
    if batch.strain is None:
        return np.zeros(3)
    return np.asarray(np.sum(np.asarray(batch.strain), axis=0, dtype=float))


class _Share(abc.ABC):
    """Batches are added in order, so the result does not depend on where a run was stopped."""

    def __init__(self, ids: range, checkpoint: Checkpoint | None) -> None:
        self.ids = ids
        self._checkpoint = checkpoint

    @abc.abstractmethod
    def gaps(self) -> Iterator[range]:
        """Take in what is saved, and yield each run of paths that is not, to be added."""

    @abc.abstractmethod
    def add(self, batch: Paths) -> None:
        """It takes effect in one assignment, since Ctrl-C may come at any line."""

    @abc.abstractmethod
    def save(self, task: Task) -> None: ...

    @abc.abstractmethod
    def result(self) -> tuple[Paths | Tally, _Strain]: ...


class _Tallied(_Share):
    def __init__(self, ids: range, checkpoint: Checkpoint | None, shape: tuple[int, int]) -> None:
        super().__init__(ids, checkpoint)
        self._name = f"summary-{ids.start}"
        saved = None if checkpoint is None else checkpoint.read(self._name)
        self._state: tuple[Tally, _Strain] = saved or (Tally.empty(shape), np.zeros(3))

    def gaps(self) -> Iterator[range]:
        if rest := self.ids[int(self._state[0].paths) :]:
            yield rest

    def add(self, batch: Paths) -> None:
        tally, strain = self._state
        self._state = tally.merged(Tally.of(batch.ys, batch.events)), strain + _strain_of(batch)

    def save(self, task: Task) -> None:
        task.save(self._state, self._name)

    def result(self) -> tuple[Tally, _Strain]:
        return self._state


class _Kept(_Share):
    """Each piece holds the paths since the last, and is named for its first."""

    def __init__(
        self,
        ids: range,
        checkpoint: Checkpoint | None,
        shape: tuple[int, int, int],
        counts_events: bool,
    ) -> None:
        super().__init__(ids, checkpoint)
        self._ys = np.zeros(shape)
        self._events = np.zeros(shape[0], int) if counts_events else None
        # Rows that are saved, and rows that are filled, with the strain in each.
        self._saved = self._filled = (0, np.zeros(3))

    def _fill(self, ys: Tensor, events: Tensor | None, strain: _Strain) -> None:
        first, earlier = self._filled
        rows = slice(first, first + len(ys))
        self._ys[rows] = ys
        if self._events is not None:
            self._events[rows] = events
        self._filled = rows.stop, earlier + strain

    def gaps(self) -> Iterator[range]:
        checkpoint = self._checkpoint
        names = set() if checkpoint is None else set(checkpoint.names("paths-"))
        numbers = (name.removeprefix("paths-") for name in names)
        firsts = [int(number) for number in numbers if number.isdecimal()]
        while rest := self.ids[self._filled[0] :]:
            name = f"paths-{rest.start}"
            piece = checkpoint.read(name) if checkpoint and name in names else None
            if piece is None:
                later = (first for first in firsts if first > rest.start)
                yield range(rest.start, min([rest.stop, *later]))
            else:
                self._fill(*piece)
                self._saved = self._filled

    def add(self, batch: Paths) -> None:
        self._fill(batch.ys, batch.events, _strain_of(batch))

    def save(self, task: Task) -> None:
        (first, earlier), (stop, strain) = self._saved, self._filled
        if stop > first:
            events = None if self._events is None else self._events[first:stop]
            task.save((self._ys[first:stop], events, strain - earlier), f"paths-{self.ids[first]}")
            self._saved = stop, strain

    def result(self) -> tuple[Paths, _Strain]:
        count, times, _ = self._ys.shape
        paths = Paths(self._ys, np.zeros(count, np.int32), np.full(count, times), self._events)
        return paths, self._filled[1]


def _as_first_planned(plan: ensemble.Plan, ids: range, checkpoint: Checkpoint) -> ensemble.Plan:
    """Rounding depends on the size of a batch, and that on the cores, which may have changed."""
    name = f"lanes-{ids.start}"
    lanes = checkpoint.read(name)
    if lanes is None:
        checkpoint.write(name, plan.lanes)
        return plan
    return plan._replace(lanes=lanes, devices=1 if lanes % plan.devices else plan.devices)


def _fill_gap(
    share: _Share, gap: range, batches: Iterator[Paths], checkpoint: Checkpoint | None
) -> None:
    task = Task(checkpoint, "", threading.Event())
    added = gap[:0]

    def save() -> None:
        share.save(task)
        if checkpoint is not None:
            ensemble.forget_batches(checkpoint, added)

    try:
        for batch in batches:
            share.add(batch)
            added = gap[: len(added) + len(batch.ys)]
            if task.is_due():
                save()
    except BaseException:
        with contextlib.suppress(Halt):
            save()
        raise
    save()


def _run_share(
    kernel: Kernel,
    job: Job,
    team: hosts.Team,
    paths: int,
    width: int,
    keep: str,
    batch_size: int | None,
    progress: bool,
    checkpoint: Checkpoint | None,
    watch: Callable[[], object],
) -> Paths | Tally:
    """The part of the ensemble that falls to this host."""
    shape = (len(job.ts), width)
    most = team.share(paths)
    ids = team.own_ids(paths)
    values_per_path = len(job.ts) * width
    ensemble.require_memory(
        values_per_path * (paths if keep == "paths" else _SUMMARY_ARRAYS),
        "Use fewer paths or times, or keep='summary'.",
    )
    share: _Share = (
        _Kept(ids, checkpoint, (most, *shape), kernel._counts_events)
        if keep == "paths"
        else _Tallied(ids, checkpoint, shape)
    )
    with (
        workspace() as devices,
        showing_compilation(progress),
        counting(len(ids), "Simulating", "path", progress and paths > 1) as advance,
    ):
        plan = ensemble.plan(
            kernel, most, values_per_path, batch_size, devices[0].platform, len(devices)
        )
        if checkpoint is not None:
            plan = _as_first_planned(plan, ids, checkpoint)
        # A checkpoint holds batches as they run, so their shape cannot depend on earlier calls.
        may_borrow = checkpoint is None
        room, lanes = reuse.shape_for(kernel, job, most, plan, may_borrow, batch_size is not None)
        job = reuse.padded(job, room)
        as_run = plan._replace(lanes=lanes)

        def tick(count: int) -> None:
            advance(count)
            watch()

        shown = ids.start
        for gap in share.gaps():
            tick(gap.start - shown)
            shown = gap.stop
            batches = ensemble.batches(kernel, job, gap, as_run, devices, tick, checkpoint)
            with contextlib.closing(batches):
                is_as_planned = as_run == plan or keep == "paths"
                grouped = batches if is_as_planned else reuse.regrouped(batches, plan.lanes)
                _fill_gap(share, gap, grouped, checkpoint)
    result, strain = share.result()
    kernel._review(strain)
    return result


def run_ensemble(
    kernel: Kernel,
    job: Job,
    team: hosts.Team,
    paths: int,
    width: int,
    keep: str = "paths",
    batch_size: int | None = None,
    progress: bool = True,
    checkpoint_for: Callable[[UInt32[Tensor, " 2"]], Checkpoint] | None = None,
) -> tuple[Any, UInt32[Tensor, " 2"]]:
    """The `Paths` or their `Tally`, and the key that was used. `width` is the size of a state."""
    if is_traced(job) or under_transformation():
        if keep == "summary" or checkpoint_for is not None:
            option = "keep='summary'" if keep == "summary" else "checkpoint="
            raise JaxrnError(
                f"{option} runs batches from Python, so not under a JAX transformation."
            )
        return ensemble.whole(kernel, job._replace(ids=np.arange(paths))), job.key
    job = job._replace(key=team.agreed(np.asarray(job.key)))
    with team.failing_together() as watch:
        checkpoint = None if checkpoint_for is None else checkpoint_for(job.key)
        own = _run_share(
            kernel, job, team, paths, width, keep, batch_size, progress, checkpoint, watch
        )
    if team.size == 1:
        return own, job.key
    parts: list[Any] = team.gathered(own)
    if keep == "summary":
        return functools.reduce(Tally.merged, parts), job.key
    return jax.tree.map(lambda *arrays: np.concatenate(arrays)[:paths], *parts), job.key
