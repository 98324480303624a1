"""Work for the core that is idle while a fit's gradient compiles."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator

from .._patience import patiently, showing_compilation
from .._solve.settings import ODE
from .._threads import ContextExecutor

_WAITING = contextvars.ContextVar[list[Callable[[ODE], object]] | None]("waiting", default=None)


@contextlib.contextmanager
def meanwhile(work: Callable[[ODE], object]) -> Iterator[None]:
    """Run `work` on another thread, once `compiling_begins`. Until then it would delay tracing.

    It is given the fit's solver. It must only prepare for what comes later: it may never
    run, and its faults are dropped.
    """

    def unseen(ode: ODE) -> None:
        with showing_compilation(False):
            patiently(lambda: work(ode))

    with ContextExecutor(1) as pool:
        token = _WAITING.set([lambda ode: pool.submit(unseen, ode)])
        try:
            yield
        finally:
            _WAITING.reset(token)


def compiling_begins(ode: ODE) -> None:
    if waiting := _WAITING.get():
        waiting.pop()(ode)
