"""The one driver of every method: batches of lanes, over cores, devices and hosts."""

import contextlib
import functools
import os
import threading
import time
from collections.abc import Callable, Generator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree

from .._arrays import Tensor
from .._errors import JaxrnError
from .._network.network import Network, packed
from .._patience import patient
from .._runtime import WIDE_VECTORS, cores, tuned_jit
from .._sharing.checkpoint import Checkpoint
from .._sharing.tasks import Task
from .._status import ADVICE, Status
from .._threads import Devices, in_threads
from .kernel import Job, Kernel, Paths, ResumableKernel, by_lane, lanes_of

_VALUE_BYTES = 8
_CPU_BATCH_BYTES = 2**26
_ACCELERATOR_BATCH_BYTES = 2**29
_ACCELERATOR_LANES = 2**16
# Batches in these multiples are whole vectors to the processor, so each rounds as the others do.
LANE_MULTIPLE = 16
_MEMORY_SHARE = 0.6
# A batch returns to Python this often, to report progress and to notice Ctrl-C.
_STRETCH_SECONDS = 0.2
_FIRST_BUDGET = 2000  # steps in a stretch
_LEAST_BUDGET = 100
_MOST_BUDGET_GROWTH = 16
_UNFINISHED = "batch-"  # and its first path, names the piece that holds a batch's state
_FIRST_LOOK_AHEAD = 1e6  # events, after which a kernel is asked whether the path can finish


def ceil_div(count: int, size: int) -> int:
    return -(-count // size)


class Plan(NamedTuple):
    lanes: int  # in one batch, over all local devices
    threads: int
    devices: int


def plan(
    kernel: Kernel,
    paths: int,
    values_per_path: int,
    batch_size: int | None,
    platform: str,
    devices: int,
) -> Plan:
    """Equal batches that fit a CPU's cache or fill an accelerator, and keep every worker busy."""
    on_cpu = platform == "cpu"
    devices = devices if paths >= devices else 1
    threads = max(cores() // devices, 1) if on_cpu else 1
    batch_bytes = _CPU_BATCH_BYTES if on_cpu else _ACCELERATOR_BATCH_BYTES
    fitting = batch_bytes // (_VALUE_BYTES * values_per_path)
    most = max(1, min(kernel._cpu_lanes if on_cpu else _ACCELERATOR_LANES, fitting))
    workers = threads * devices
    rounds = ceil_div(paths, workers * most)
    lanes = ceil_div(paths, workers * rounds)
    if lanes > LANE_MULTIPLE // 2:  # few batch sizes, so few compilations
        lanes = min(ceil_div(lanes, LANE_MULTIPLE) * LANE_MULTIPLE, most)
    elif lanes > 1 and kernel._rounds_by_batch:  # so no other size can stand in
        lanes = min(LANE_MULTIPLE // 2, most)
    if batch_size is not None:
        lanes = ceil_div(min(batch_size, paths), devices)
    return Plan(lanes * devices, threads, devices)


def _memory_bytes() -> float:
    """The machine's memory or its container's, whichever is less."""
    limits = [np.inf]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def require_memory(values: int, advice: str) -> None:
    needed = _VALUE_BYTES * values
    allowed = _MEMORY_SHARE * _memory_bytes()
    if needed > allowed:
        raise JaxrnError(
            f"The result needs {needed / 1e9:,.1f} GB, over the memory limit of "
            f"{allowed / 1e9:.1f} GB ({_MEMORY_SHARE:.0%} of this machine's). {advice}"
        )


def _across(
    devices: Devices,
    function: Callable[..., Paths],
    job: Job,
    paths: Paths | None = None,
    *shared: int,
) -> Paths:
    """`function(job, paths, *shared)` with the lanes split over the local devices."""
    if len(devices) == 1:
        return function(job, paths, *shared)
    split = PartitionSpec("lanes")
    whole = PartitionSpec()
    net = by_lane(job.net, lambda _: split, lambda _: whole)
    by_field: tuple[PyTree, ...] = (net, whole, whole, split, whole, whole)
    specs = (Job(*by_field), split, *[whole] * len(shared))
    mesh = Mesh(np.array(devices), ("lanes",))
    sharded = jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return sharded(job, paths, *shared)


def _start(kernel: Kernel, devices: Devices, job: Job) -> Paths:
    return _across(devices, lambda job, _: kernel._start(job), job)


def _resume(
    kernel: ResumableKernel, devices: Devices, job: Job, paths: Paths, budget: int
) -> Paths:
    return _across(devices, kernel._resume, job, paths, budget)


def _finish(kernel: ResumableKernel, devices: Devices, job: Job, paths: Paths) -> Paths:
    return _across(devices, kernel._finish, job, paths)


def _packed(job: Job) -> Job:
    return job._replace(net=packed(job.net)) if isinstance(job.net, Network) else job


def whole(kernel: Kernel, job: Job) -> Paths:
    """All the lanes to their end in one program, for use under a JAX transformation."""
    return _whole(kernel, _packed(job))


@functools.partial(jax.jit, static_argnums=0)
def _whole(kernel: Kernel, job: Job) -> Paths:
    paths = kernel._start(job)
    if isinstance(kernel, ResumableKernel):
        paths = kernel._finish(job, kernel._resume(job, paths, np.iinfo(np.int64).max))
    return paths._replace(memory=None)


def _one_lane(job: Job, paths: Paths, lane: int) -> tuple[Network, PyTree]:
    memory = jax.tree.map(lambda leaf: np.asarray(leaf)[lane], paths.memory)
    return lanes_of(jax.device_get(job.net), lane), memory


def _failure(kernel: Kernel, job: Job, paths: Paths, lane: int, status: Status) -> JaxrnError:
    net, memory = _one_lane(job, paths, lane)
    ts = np.asarray(job.ts)
    ids = np.asarray(job.ids)
    subject = f"Path {ids[lane]}" if kernel._random or ids.any() else "The solve"
    before = ts[min(np.asarray(paths.reached)[lane], len(ts) - 1)]
    return JaxrnError(
        f"{subject} failed before t = {before:g}: "
        f"{ADVICE[status]}.{kernel._culprit(net, memory, status)}"
    )


def _raise_if_failed(kernel: Kernel, job: Job, paths: Paths) -> None:
    status = np.asarray(paths.status)
    if status.any():
        lane = int(np.flatnonzero(status)[0])
        raise _failure(kernel, job, paths, lane, Status(int(status[lane])))


def stretch(
    kernel: ResumableKernel, devices: Devices, job: Job, paths: Paths, budget: int
) -> tuple[Paths, float]:
    """The batch after about `budget` more steps in each lane, and the seconds that took."""
    began = time.perf_counter()
    paths = jax.block_until_ready(
        patient(tuned_jit(_resume, 2, **WIDE_VECTORS))(kernel, devices, job, paths, budget)
    )
    return paths, time.perf_counter() - began


def begin(kernel: Kernel, devices: Devices, job: Job) -> Paths:
    return patient(tuned_jit(_start, 2, **kernel._start_options(job.net)))(kernel, devices, job)


def _raise_if_hopeless(kernel: ResumableKernel, job: Job, paths: Paths, lane: int) -> None:
    net, memory = _one_lane(job, paths, lane)
    status = kernel._foresee(net, np.asarray(job.ts), memory)
    if status != Status.OK:
        raise _failure(kernel, job, paths, lane, status)


def _in_stretches(
    kernel: ResumableKernel,
    devices: Devices,
    job: Job,
    paths: Paths,
    task: Task,
    report: Callable[[float], object],
) -> Paths:
    budget = _FIRST_BUDGET
    next_look = _FIRST_LOOK_AHEAD
    leaves, layout = jax.tree.flatten(paths)
    paths = jax.tree.unflatten(layout, task.resumed(leaves))
    while True:
        paths, seconds = stretch(kernel, devices, job, paths, budget)
        _raise_if_failed(kernel, job, paths)
        reached = np.asarray(paths.reached)
        if reached.min() == len(job.ts):
            break
        report(np.minimum(reached / (job.count_of_times or len(job.ts)), 1).mean())
        wanted = budget * _STRETCH_SECONDS / seconds
        budget = int(np.clip(wanted, _LEAST_BUDGET, _MOST_BUDGET_GROWTH * budget))
        events = np.where(reached < len(job.ts), np.asarray(paths.events), 0)
        if events.max() > next_look:
            next_look = 4 * events.max()
            _raise_if_hopeless(kernel, job, paths, int(events.argmax()))
        task.pause(jax.tree.leaves(paths))
    return tuned_jit(_finish, 2)(kernel, devices, job, paths)


def _mended(paths: Paths, again: Paths) -> Paths:
    """Only the lanes that failed change, so that no path depends on its batch."""
    has_failed = np.asarray(paths.status) != Status.OK

    def chosen(old: Tensor, new: Tensor) -> np.ndarray:
        return np.where(has_failed.reshape(-1, *[1] * (old.ndim - 1)), new, old)

    return jax.tree.map(chosen, paths, again)


def _run_batch(
    kernel: Kernel,
    devices: Devices,
    job: Job,
    task: Task,
    report: Callable[[float], object],
) -> Paths:
    first, *others = kernel._attempts(job.net)
    paths = begin(first, devices, job)
    for other in others:
        if np.asarray(paths.status).any():
            paths = _mended(paths, begin(other, devices, job))
    if isinstance(kernel, ResumableKernel):
        paths = _in_stretches(kernel, devices, job, paths, task, report)
    _raise_if_failed(kernel, job, paths)
    return jax.device_get(paths._replace(memory=None))


def forget_batches(checkpoint: Checkpoint, ids: range) -> None:
    """Remove the saved states of the batches that begin among these paths."""
    for name in checkpoint.names(_UNFINISHED):
        first = name.removeprefix(_UNFINISHED)
        if first.isdecimal() and int(first) in ids:
            checkpoint.remove(name)


def batches(
    kernel: Kernel,
    job: Job,
    ids: range,
    plan: Plan,
    devices: Devices,
    tick: Callable[[int], object],
    checkpoint: Checkpoint | None,
) -> Generator[Paths, None, None]:
    """The paths with these ids, in order, a batch at a time. `job.ids` is ignored."""
    job = _packed(job)
    if plan.devices == 1 and job.tables is not None:
        job = job._replace(tables=jax.device_put(job.tables))  # once, for all batches
    lock = threading.Lock()

    def run(first: int, stop: threading.Event) -> Paths:
        count = min(plan.lanes, ids.stop - first)
        task = Task(checkpoint, f"{_UNFINISHED}{first}", stop, tick)

        def report(share: float) -> None:
            with lock:
                task.report(int(share * count))

        # Spare lanes repeat the last path.
        chosen = np.minimum(first + np.arange(plan.lanes), ids.stop - 1)
        batch = job._replace(net=lanes_of(job.net, chosen), ids=chosen)
        paths = _run_batch(kernel, devices[: plan.devices], batch, task, report)
        report(1.0)
        paths = paths._replace(ys=paths.ys[:, : job.count_of_times])
        return jax.tree.map(lambda array: array[:count], paths)

    firsts = ids[:: plan.lanes]
    if len(firsts) == 1:
        yield run(firsts[0], threading.Event())
    else:
        yield from in_threads(run, firsts, plan.threads)
