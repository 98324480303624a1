"""The one driver of every method: batches of lanes, over cores, devices and hosts."""

import functools
import os
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from .._errors import JaxrnError
from .._network.network import Network
from .._runtime import WIDE_VECTORS, cores, tuned_jit
from .._status import ADVICE, Status
from .._threads import Devices, in_threads
from .kernel import Job, Kernel, Paths, ResumableKernel, lanes_of

_STRETCH_SECONDS = 0.2
_BATCH_BYTES = {"cpu": 2**26}
_ACCELERATOR_BYTES, _ACCELERATOR_LANES = 2**29, 2**16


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
    fitting = _BATCH_BYTES.get(platform, _ACCELERATOR_BYTES) // (8 * values_per_path)
    most = max(1, min(kernel._cpu_lanes if on_cpu else _ACCELERATOR_LANES, fitting))
    workers = threads * devices
    lanes = -(-paths // (workers * -(-paths // (workers * most))))
    lanes = (
        min(-(-lanes // 16) * 16, most) if lanes > 8 else lanes
    )  # few sizes, so few compilations
    return Plan(
        (lanes if batch_size is None else -(-min(batch_size, paths) // devices)) * devices,
        threads,
        devices,
    )


def require_memory(values: int, advice: str) -> None:
    limits = (
        [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")] if hasattr(os, "sysconf") else []
    )
    try:
        with open("/sys/fs/cgroup/memory.max") as container:
            limits.append(int(container.read()))
    except (OSError, ValueError):
        pass
    if limits and 8 * values > 0.6 * min(limits):
        raise JaxrnError(
            f"The result needs {8e-9 * values:,.1f} GB, over the memory limit of "
            f"{0.6e-9 * min(limits):.1f} GB "
            f"(60% of this machine's). {advice}"
        )


def _across(
    devices: Devices,
    function: Callable[..., Paths],
    job: Job,
    paths: Paths | None = None,
    *shared: Any,
) -> Paths:
    """`function(job, paths, *shared)` with the lanes split over the local devices."""
    if len(devices) == 1:
        return function(job, paths, *shared)
    split, whole = PartitionSpec("lanes"), PartitionSpec()
    net = jax.tree.map(lambda leaf: split if np.ndim(leaf) else whole, job.net)
    specs = (Job(net, whole, whole, split, whole), split, *[whole] * len(shared))
    mesh = Mesh(np.array(devices), ("lanes",))
    return jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)(
        job, paths, *shared
    )


def _start(kernel: Kernel, devices: Devices, job: Job) -> Paths:
    return _across(devices, lambda job, _: kernel._start(job), job)


def _resume(
    kernel: ResumableKernel, devices: Devices, job: Job, paths: Paths, budget: Any
) -> Paths:
    return _across(devices, kernel._resume, job, paths, budget)


def _finish(kernel: ResumableKernel, devices: Devices, job: Job, paths: Paths) -> Paths:
    return _across(devices, kernel._finish, job, paths)


@functools.partial(jax.jit, static_argnums=0)
def whole(kernel: Kernel, job: Job) -> Paths:
    """All the lanes to their end in one program, for use under a JAX transformation."""
    paths = kernel._start(job)
    if isinstance(kernel, ResumableKernel):
        paths = kernel._finish(job, kernel._resume(job, paths, np.iinfo(np.int64).max))
    return paths._replace(memory=None)


def _one_lane(job: Job, paths: Paths, lane: int) -> tuple[Network, Any]:
    return lanes_of(jax.device_get(job.net), lane), jax.tree.map(
        lambda leaf: np.asarray(leaf)[lane], paths.memory
    )


def _failure(kernel: Kernel, job: Job, paths: Paths, lane: int, status: Status) -> JaxrnError:
    net, memory = _one_lane(job, paths, lane)
    ts, ids = np.asarray(job.ts), np.asarray(job.ids)
    subject = f"Path {ids[lane]}" if kernel._random or ids.any() else "The solve"
    before = ts[min(np.asarray(paths.reached)[lane], len(ts) - 1)]
    return JaxrnError(
        f"{subject} failed before t = {before:g}: "
        f"{ADVICE[status]}.{kernel._culprit(net, memory, status)}"
    )


def _raise_if_failed(kernel: Kernel, job: Job, paths: Paths) -> None:
    status = np.asarray(paths.status)
    for lane in np.flatnonzero(status)[:1]:
        raise _failure(kernel, job, paths, lane, Status(int(status[lane])))


def stretch(
    kernel: ResumableKernel, devices: Devices, job: Job, paths: Paths, budget: int
) -> tuple[Paths, float]:
    """The batch after about `budget` more steps in each lane, and the seconds that took."""
    began = time.perf_counter()
    paths = jax.block_until_ready(
        tuned_jit(_resume, 2, **WIDE_VECTORS)(kernel, devices, job, paths, budget)
    )
    return paths, time.perf_counter() - began


def begin(kernel: Kernel, devices: Devices, job: Job) -> Paths:
    return tuned_jit(_start, 2, **WIDE_VECTORS)(kernel, devices, job)


def _run_batch(
    kernel: Kernel,
    devices: Devices,
    job: Job,
    stop: threading.Event,
    report: Callable[[float], object],
) -> Paths:
    paths = begin(kernel, devices, job)
    if isinstance(kernel, ResumableKernel):
        budget, next_look = 2000, 1e6
        while not stop.is_set():
            paths, seconds = stretch(kernel, devices, job, paths, budget)
            _raise_if_failed(kernel, job, paths)
            reached, events = np.asarray(paths.reached), np.asarray(paths.events)
            if reached.min() == len(job.ts):
                break
            report(reached.mean() / len(job.ts))
            budget = int(np.clip(budget * _STRETCH_SECONDS / seconds, 100, 16 * budget))
            busiest = int(np.argmax(events * (reached < len(job.ts))))
            if events[busiest] > next_look:
                next_look, (net, memory) = 4 * events[busiest], _one_lane(job, paths, busiest)
                if status := kernel._foresee(net, np.asarray(job.ts), memory):
                    raise _failure(kernel, job, paths, busiest, status)
        paths = tuned_jit(_finish, 2)(kernel, devices, job, paths)
    _raise_if_failed(kernel, job, paths)
    return jax.device_get(paths._replace(memory=None))


def batches(
    kernel: Kernel, job: Job, ids: range, plan: Plan, devices: Devices, bar: Any
) -> Iterator[Paths]:
    """The paths with these ids, in order, a batch at a time. `job.ids` is ignored."""
    shared = job._replace(
        tables=jax.device_put(job.tables)
        if plan.devices == 1 and job.tables is not None
        else job.tables
    )
    lock = threading.Lock()

    def run(first: int, stop: threading.Event) -> Paths:
        count, shown = min(plan.lanes, ids.stop - first), 0

        def report(share: float) -> None:
            nonlocal shown
            with lock:
                bar.update(int(share * count) - shown)
            shown = int(share * count)

        chosen = np.minimum(
            first + np.arange(plan.lanes), ids.stop - 1
        )  # spare lanes repeat the last path
        paths = _run_batch(
            kernel,
            devices[: plan.devices],
            shared._replace(net=lanes_of(job.net, chosen), ids=chosen),
            stop,
            report,
        )
        report(1.0)
        return jax.tree.map(lambda array: array[:count], paths)

    firsts = ids[:: plan.lanes]
    if len(firsts) == 1:
        yield run(firsts[0], threading.Event())
    else:
        yield from in_threads(run, firsts, plan.threads)
