"""Long compilation that shows itself, and that Ctrl-C can leave.

The compiler heeds no signal. So it runs in a thread of its own, which the caller may leave.
"""

import atexit
import contextlib
import contextvars
import functools
import gc
import io
import logging
import os
import sys
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import CancelledError, Future, wait
from typing import ParamSpec, TypeVar

import jax

from ._arrays import is_traced, under_transformation
from ._progress import stopwatch
from ._threads import in_this_context, is_abandoned

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_QUIET_SECONDS = 4.0  # a small model compiles within this
_POLL_SECONDS = 0.1
_KINDS_REMEMBERED = 256
_INTERRUPTED = 130  # the shell's exit status for Ctrl-C
_IS_SHOWN = contextvars.ContextVar("is_shown", default=True)
_display = threading.Lock()  # several threads may be waiting, and one line speaks for all
_left_running: list[threading.Thread] = []


@contextlib.contextmanager
def showing_compilation(is_shown: bool) -> Iterator[None]:
    token = _IS_SHOWN.set(is_shown)
    try:
        yield
    finally:
        _IS_SHOWN.reset(token)


def wait_for(outcome: Future[_Result]) -> _Result:
    began = time.monotonic()
    with contextlib.ExitStack() as stack:
        watch = None
        while not wait([outcome], _POLL_SECONDS).done:
            if is_abandoned():
                raise CancelledError
            is_due = _IS_SHOWN.get() and time.monotonic() > began + _QUIET_SECONDS
            if watch is None and is_due and _display.acquire(blocking=False):
                stack.callback(_display.release)
                watch = stack.enter_context(stopwatch("Compiling, once for this model"))
            if watch is not None:
                watch.update(0)
    return outcome.result()


def patiently(work: Callable[[], _Result]) -> _Result:
    """`work()`, which compiles. If interrupted, it finishes unseen, and serves the next call."""
    outcome: Future[_Result] = Future()
    in_context = in_this_context(work)

    def run() -> None:
        try:
            outcome.set_result(in_context())
        except BaseException as fault:
            outcome.set_exception(fault)

    thread = threading.Thread(target=run, daemon=True)
    try:
        thread.start()
        return wait_for(outcome)
    finally:
        if not outcome.done():
            _left_running.append(thread)


@functools.cache
def patient(compiled: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """A jitted function whose first eager call for each kind of argument is made `patiently`."""

    # Kinds are compared whole: a layout's hash leaves out the model's structure.
    @functools.lru_cache(_KINDS_REMEMBERED)
    def has_compiled(kind: Hashable) -> threading.Event:
        return threading.Event()

    def call(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        leaves, layout = jax.tree.flatten((arguments, keywords))
        if is_traced(leaves) or under_transformation():
            return compiled(*arguments, **keywords)
        known = has_compiled((layout, *map(_kind_of, leaves)))
        if known.is_set():
            return compiled(*arguments, **keywords)
        result = patiently(lambda: compiled(*arguments, **keywords))
        known.set()
        return result

    return call


def _kind_of(leaf: Hashable) -> Hashable:
    """An array's shape, or a static argument itself."""
    return () if isinstance(leaf, int | float) else getattr(leaf, "shape", leaf)


def leave_if_compiling() -> None:
    """End an interrupted program now. Python's own shutdown would crash under the compiler."""
    if not any(thread.is_alive() for thread in _left_running):
        return
    logging.shutdown()
    for stream in gc.get_objects():
        if issubclass(type(stream), io.IOBase):
            with contextlib.suppress(Exception):
                stream.flush()
    os._exit(_INTERRUPTED)


@atexit.register
def _at_exit() -> None:
    if isinstance(getattr(sys, "last_value", None), KeyboardInterrupt):
        leave_if_compiling()
    for thread in _left_running:
        thread.join()
