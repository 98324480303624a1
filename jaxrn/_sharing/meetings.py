"""A step that every host takes, after which each waits to hear how the others fared."""

import contextlib
import itertools
import time
from collections.abc import Callable, Iterator

from .._errors import JaxrnError
from .halts import Halt
from .rooms import POLL_SECONDS, RESUME, Room

_WATCH_SECONDS = 1.0
_FIRST_POLL_SECONDS = 1e-3
_numbers = itertools.count()


class _Elsewhere(Halt):
    """Another host's fault, which the rest can see for themselves."""


def described(fault: BaseException) -> str:
    return str(fault) if isinstance(fault, JaxrnError | Halt) else repr(fault)


def _finished(room: Room, hosts: int) -> bool:
    """Whether every host has. It raises if one never will."""
    exited = room.exited()
    notes = room.by_rank("note")
    for rank, note in sorted(notes.items()):
        if note:
            raise _Elsewhere(f"On host {rank}: {note.decode()}")
    if len(notes) == hosts:
        return True
    if absent := [rank for rank in exited if rank not in notes]:
        raise _Elsewhere(
            f"Host {absent[0]} has ended its program without making this call. Its own output may "
            f"say why. {RESUME}"
        )
    room.require_all_alive()
    return False


@contextlib.contextmanager
def meeting(hosts: int) -> Iterator[Callable[[], None]]:
    """Yields a function for long work to call, which raises once another host has failed."""
    number = next(_numbers)
    next_look = time.monotonic() + _WATCH_SECONDS

    def watch() -> None:
        nonlocal next_look
        if time.monotonic() > next_look:
            next_look = time.monotonic() + _WATCH_SECONDS
            _finished(room, hosts)

    with Room(f"meeting/{number}") as room:
        try:
            yield watch
        except _Elsewhere:
            raise
        except BaseException as fault:
            with contextlib.suppress(Halt):
                room.put(f"note/{room.rank}", described(fault).encode(errors="replace"))
            raise
        room.put(f"note/{room.rank}", b"")
        pause = _FIRST_POLL_SECONDS
        while not _finished(room, hosts):
            time.sleep(pause)
            pause = min(2 * pause, POLL_SECONDS)
    Room(f"meeting/{number - 1}").remove()  # everyone has left it
