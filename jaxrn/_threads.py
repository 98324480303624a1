"""Runs compiled work on several cores. XLA releases the GIL, so threads are enough."""

import collections
import contextlib
import contextvars
import functools
import itertools
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar

import jax

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_Arguments = ParamSpec("_Arguments")
_Setter = Callable[[Any], contextlib.AbstractContextManager[Any]]
Devices = tuple[jax.Device, ...]
_QUEUED_PER_THREAD = 4
_ABANDONED = contextvars.ContextVar[tuple[threading.Event, ...]]("abandoned", default=())


@functools.cache
def _options() -> list[Any]:
    """JAX's options that a `with` block can set. Their class is not public."""
    return [option for option in vars(jax).values() if isinstance(option, type(jax.enable_x64))]


def _jax_settings() -> dict[_Setter, object]:
    """This thread's value for each of JAX's context managers."""
    settings: dict[_Setter, object] = {option: option.value for option in _options()}
    settings[jax.disable_jit] = jax.config.jax_disable_jit
    if jax.sharding.get_abstract_mesh().empty:
        return settings
    return settings | {jax.set_mesh: jax.sharding.get_mesh()}


def in_this_context(work: Callable[[], _Result]) -> Callable[[], _Result]:
    """`work` for another thread to run, in the contexts of this one.

    JAX's contexts are per thread, so a plain worker would ignore `with jax.enable_x64(True)`.
    """
    wanted = _jax_settings()

    def in_context() -> _Result:
        own = _jax_settings()
        with contextlib.ExitStack() as stack:
            for setter, value in wanted.items():
                if own.get(setter) != value:
                    stack.enter_context(setter(value))
            return work()

    return functools.partial(contextvars.copy_context().run, in_context)


def is_abandoned() -> bool:
    """Whether this thread works for a pool whose owner no longer wants its results."""
    return any(event.is_set() for event in _ABANDONED.get())


class ContextExecutor(ThreadPoolExecutor):
    """Runs each task in the contexts of the thread that submits it."""

    def __init__(self, threads: int) -> None:
        super().__init__(threads)
        self._abandoned = threading.Event()

    def submit(
        self,
        work: Callable[_Arguments, _Result],
        /,
        *arguments: _Arguments.args,
        **keywords: _Arguments.kwargs,
    ) -> Future[_Result]:
        def task() -> _Result:
            _ABANDONED.set((*_ABANDONED.get(), self._abandoned))
            return work(*arguments, **keywords)

        return super().submit(in_this_context(task))

    def abandon(self) -> None:
        self._abandoned.set()
        self.shutdown(cancel_futures=True)

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None:
            self.shutdown()
        else:
            self.abandon()


def _chosen_devices() -> Devices:
    mesh = jax.sharding.get_mesh()
    default = jax.config.jax_default_device
    if not mesh.empty and mesh.local_devices:
        return tuple(mesh.local_devices)
    if default is None or isinstance(default, str):
        return tuple(jax.local_devices(backend=default))
    return (default,)


@contextlib.contextmanager
def workspace() -> Iterator[Devices]:
    """For work driven from Python: this host's devices, or those that the caller's contexts chose.

    The caller's mesh is set aside, since such work places its own arrays. So are JAX's traps for
    NaN and infinity, which it uses as markers and reports by a `Status`.
    """
    devices = _chosen_devices()
    with jax.debug_nans(False), jax.debug_infs(False), contextlib.ExitStack() as stack:
        if not jax.sharding.get_abstract_mesh().empty:
            stack.enter_context(jax.set_mesh(None))
            stack.enter_context(jax.default_device(devices[0]))
        yield devices


def in_threads(
    work: Callable[[_Item, threading.Event], _Result],
    items: Iterable[_Item],
    threads: int,
) -> Iterator[_Result]:
    """`work(item, stop)` for each item, in order, with few results held at once.

    An error or Ctrl-C sets `stop`, which long work should watch.
    """
    stop = threading.Event()
    waiting = iter(items)
    pool = ContextExecutor(threads)
    try:
        first = itertools.islice(waiting, _QUEUED_PER_THREAD * threads)
        futures = collections.deque(pool.submit(work, item, stop) for item in first)
        while futures:
            result = futures.popleft().result()
            with contextlib.suppress(StopIteration):
                futures.append(pool.submit(work, next(waiting), stop))
            yield result
    finally:
        stop.set()
        pool.abandon()
