"""`Task`: how long work stops when asked, and saves its state now and then."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError

from jaxtyping import PyTree

from .checkpoint import Checkpoint

_SAVE_SECONDS = 2.0
_MOST_SAVING_SHARE = 0.02  # of the time, so a large state or a slow disk is saved less often


class Task:
    """Without a checkpoint it saves nothing. `tick` is told of each advance."""

    def __init__(
        self,
        checkpoint: Checkpoint | None,
        name: str,
        stop: threading.Event,
        tick: Callable[[int], object] = lambda _: None,
    ) -> None:
        self.stop = stop
        self._checkpoint = checkpoint
        self._name = name
        self._tick = tick
        self._done = 0
        self._due = time.monotonic() + _SAVE_SECONDS

    def resumed(self, otherwise: PyTree = None) -> PyTree:
        """The state that was last saved."""
        state = None if self._checkpoint is None else self._checkpoint.read(self._name)
        return otherwise if state is None else state

    def report(self, done: int) -> None:
        self._tick(done - self._done)
        self._done = done

    def is_due(self) -> bool:
        return self._checkpoint is not None and time.monotonic() >= self._due

    def save(self, state: PyTree | Callable[[], PyTree], name: str | None = None) -> None:
        """A state that is costly to gather may be given as a function."""
        if self._checkpoint is None:
            return
        began = time.monotonic()
        self._checkpoint.write(name or self._name, state() if callable(state) else state)
        now = time.monotonic()
        self._due = now + max(_SAVE_SECONDS, (now - began) / _MOST_SAVING_SHARE)

    def pause(self, state: PyTree | Callable[[], PyTree]) -> None:
        """A point that the work could resume from. It ends here if it is no longer wanted."""
        is_stopped = self.stop.is_set()
        if is_stopped or self.is_due():
            self.save(state)
        if is_stopped:
            raise CancelledError
