"""Runs a job's tasks over cores, devices and hosts, and does none whose result is known.

A task is a function of its inputs alone, and is named by their digest. So its result can come from
an earlier run's checkpoint or from another host, and a job resumes by running again from the top.
Hosts claim tasks one by one and wait for none to arrive, so one that is alone does them all.
"""

import contextlib
import contextvars
import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from typing import Generic, NamedTuple, TypeVar

import jax

from .._formats.files import PathLike
from .._threads import ContextExecutor, Devices
from .checkpoint import Checkpoint, Identity, Parts
from .digests import digest
from .halts import Halt, reporting_halts
from .records import decoded, encoded
from .rooms import POLL_SECONDS, Room, has_other_hosts, host_count
from .tasks import Task

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_WATCH_SECONDS = 0.25
_UNFINISHED = "-so-far"


class _Ledger(NamedTuple):
    checkpoint: Checkpoint | None = None
    room: Room | None = None
    devices: Devices = ()

    @property
    def is_kept(self) -> bool:
        return self.checkpoint is not None or self.room is not None


_BLANK = _Ledger()
_LEDGER = contextvars.ContextVar("ledger", default=_BLANK)


@contextlib.contextmanager
def _room_for(job: Identity) -> Iterator[Room]:
    """The last to leave clears it. A host that enters just then only finds less done."""
    room = Room(f"job/{digest(job)}")
    try:
        with room:
            yield room
    finally:
        with contextlib.suppress(Halt):
            if not room.present():
                room.remove()


@contextlib.contextmanager
def keeping(
    kind: str, seed: int | None, parts: Parts, path: PathLike | None, devices: Devices
) -> Iterator[None]:
    """Within this, `each` shares its tasks with all runs of the same job."""
    with reporting_halts(), contextlib.ExitStack() as stack:
        ledger = _Ledger(devices=devices)
        if path is not None or has_other_hosts():
            job = Identity.of(kind, seed, parts)
            checkpoint = None if path is None else Checkpoint(path, job)
            room = stack.enter_context(_room_for(job)) if has_other_hosts() else None
            ledger = _Ledger(checkpoint, room, devices)
        stack.callback(_LEDGER.reset, _LEDGER.set(ledger))
        yield


class _Round(Generic[_Item, _Result]):
    """The tasks of one call of `each`, as the worker threads see them."""

    def __init__(
        self, ledger: _Ledger, name: str, work: Callable[[_Item, Task], _Result], devices: Devices
    ) -> None:
        self.stop = threading.Event()
        self._checkpoint, self._room, _ = ledger
        self._name = name
        self._work = work
        # The first is the default already, and naming it would compile everything again.
        self._devices = itertools.cycle([None, *devices[1:]])
        self._thread = threading.local()

    def task(self, index: int, tick: Callable[[int], object]) -> Task:
        return Task(self._checkpoint, f"{self._name}-{index}{_UNFINISHED}", self.stop, tick)

    def _computed(self, item: _Item, task: Task) -> _Result:
        if not hasattr(self._thread, "device"):
            self._thread.device = next(self._devices)
        device = self._thread.device
        _LEDGER.set(_BLANK)  # in this task's own copy of the context
        with contextlib.nullcontext() if device is None else jax.default_device(device):
            result = self._work(item, task)
        if self.stop.is_set():  # so the work may have been cut short
            raise CancelledError
        return result

    def _saved(self, name: str, result: _Result) -> _Result:
        if self._checkpoint is not None:
            self._checkpoint.write(name, result)
            self._checkpoint.remove(name + _UNFINISHED)
        return result

    def obtain(self, index: int, item: _Item, task: Task, waits: bool) -> _Result | None:
        """None if another host is at it, unless this one `waits`."""
        name = f"{self._name}-{index}"
        known = None if self._checkpoint is None else self._checkpoint.read(name)

        def own() -> _Result:
            return self._saved(name, self._computed(item, task)) if known is None else known

        room = self._room
        if room is None:
            return own()
        claim = f"claim/{name}"
        while not room.put_if_first(claim, b"%d" % room.rank):
            if known is not None:
                return known
            owner = room.get(claim)
            has_owner = owner is None or int(owner) in room.present()
            if (record := room.get(f"result/{name}")) is not None:
                result = decoded(record, name)
                return own() if result is None else self._saved(name, result)
            if not has_owner:  # it met an error, or was interrupted
                room.remove(claim)
            elif not waits or self.stop.wait(POLL_SECONDS):
                return None
        try:
            result = own()
            room.put(f"result/{name}", encoded(result, name))
        except BaseException:
            with contextlib.suppress(Halt):
                room.remove(claim)
            raise
        return result


def _turns(room: Room | None, count: int) -> tuple[list[int], int]:
    """The order in which this host tries the tasks, and its fair share of them."""
    hosts = [0] if room is None else sorted({room.rank, *room.present()})
    place = 0 if room is None else hosts.index(room.rank)
    own = range(place, count, len(hosts))
    others = [index for index in reversed(range(count)) if index not in own]
    return [*own, *others], -(-count // len(hosts))


def each(
    label: str,
    work: Callable[[_Item, Task], _Result],
    items: Sequence[_Item],
    threads: int,
    given: object,
    *,
    tick: Callable[[int], object] = lambda _: None,
    length: int = 1,
    seen: Callable[[_Result], object] = lambda _: None,
) -> list[_Result]:
    """`work(item, task)` for each item.

    Args:
        label: Names the tasks' files.
        work: Gives a tree of arrays, and not None. It may be skipped, so it must change nothing,
            and draw from no generator that is used afterwards.
        items: One for each task.
        threads: How many to run at once. There is at least one for each device.
        given: All that the results depend on, besides the items.
        tick: Told of progress, which comes to `length` for each task.
        length: What a task that reports its progress counts up to.
        seen: Shown each result as it comes.
    """
    ledger = _LEDGER.get()
    name = f"{label}-{digest((given, items))}" if ledger.is_kept else label
    order, share = _turns(ledger.room, len(items))
    # More threads would claim the tasks of a host that is a moment behind.
    threads = max(min(max(threads, len(ledger.devices)), share), 1)
    shared = _Round(ledger, name, work, ledger.devices[:threads])
    results: dict[int, _Result] = {}
    running: dict[Future[_Result | None], tuple[int, Task]] = {}
    waiting = [(index, False) for index in reversed(order)]
    lock = threading.Lock()

    def advance(count: int) -> None:
        with lock:
            tick(count)

    def obtain(index: int, task: Task, waits: bool) -> _Result | None:
        return shared.obtain(index, items[index], task, waits)

    pool = ContextExecutor(threads)
    try:
        while waiting or running:
            while waiting and len(running) < 2 * threads:
                index, waits = waiting.pop()
                task = shared.task(index, advance)
                running[pool.submit(obtain, index, task, waits)] = index, task
            for future in wait(running, _WATCH_SECONDS, FIRST_COMPLETED).done:
                index, task = running.pop(future)
                if (result := future.result()) is None:
                    waiting.insert(0, (index, True))
                    continue
                results[index] = result
                seen(result)
                task.report(length)
            if ledger.room is not None:
                ledger.room.require_all_alive()
            advance(0)  # keeps a bar's clock going
    finally:
        shared.stop.set()
        pool.abandon()
    return [results[index] for index in range(len(items))]


def workers() -> int:
    """How many devices and hosts there are to keep busy."""
    ledger = _LEDGER.get()
    return max(len(ledger.devices), 1) * (1 if ledger.room is None else host_count())
