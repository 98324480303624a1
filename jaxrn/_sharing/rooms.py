"""Where hosts meet: a folder of `jax.distributed`'s key-value store, with a pulse for each host.

Unlike a collective operation, nothing here blocks, so a host that waits can notice another's death.
"""

import atexit
import collections
import contextlib
import itertools
import threading
from collections.abc import Iterator
from typing import Protocol, Self, cast

import jax
from jax._src.distributed import global_state  # JAX has no public way to its store

from .halts import Halt

POLL_SECONDS = 0.05
_BEAT_SECONDS = 1.0
# Counted and not timed, so that hosts which were suspended together do not mourn each other.
_MOST_MISSED_BEATS = 30
_EXITED = "jaxrn/exited"
RESUME = "Start the job again. With a checkpoint, it resumes."


class _Store(Protocol):
    def key_value_set_bytes(self, key: str, value: bytes, allow_overwrite: bool = ...) -> None: ...
    def key_value_try_get_bytes(self, key: str) -> bytes: ...
    def key_value_dir_get_bytes(self, key: str) -> list[tuple[str, bytes]]: ...
    def key_value_delete(self, key: str) -> None: ...


def _store() -> _Store:
    return cast(_Store, global_state.client)


def host_count() -> int:
    return 1 if global_state.client is None else global_state.num_processes


def has_other_hosts() -> bool:
    return host_count() > 1


@contextlib.contextmanager
def _reaching_the_coordinator(*harmless: str) -> Iterator[None]:
    """`harmless` are the codes of the errors to pass over."""
    try:
        yield
    except jax.errors.JaxRuntimeError as fault:
        if not str(fault).startswith(harmless):
            reason = str(fault).partition("\n")[0]
            raise Halt(f"Host 0, the coordinator, does not answer ({reason}). {RESUME}") from None


@atexit.register
def _announce_exit() -> None:
    """JAX's own handler runs later, and waits minutes for hosts that may be waiting for this."""
    if has_other_hosts():
        with contextlib.suppress(Halt), _reaching_the_coordinator():
            key = f"{_EXITED}/{global_state.process_id}"
            _store().key_value_set_bytes(key, b"", allow_overwrite=True)


class Room:
    """A host is present from entering it to leaving it."""

    def __init__(self, name: str) -> None:
        self._client = _store()
        self._folder = f"jaxrn/{name}"
        self.rank: int = global_state.process_id
        self._has_left = threading.Event()
        self._pulse = threading.Thread(target=self._keep_pulse, daemon=True)
        self._fault: str | None = None

    def put(self, key: str, value: bytes) -> None:
        with _reaching_the_coordinator():
            self._client.key_value_set_bytes(f"{self._folder}/{key}", value, allow_overwrite=True)

    def put_if_first(self, key: str, value: bytes) -> bool:
        with _reaching_the_coordinator("ALREADY_EXISTS"):
            self._client.key_value_set_bytes(f"{self._folder}/{key}", value)
            return True
        return False

    def get(self, key: str) -> bytes | None:
        with _reaching_the_coordinator("NOT_FOUND"):
            return self._client.key_value_try_get_bytes(f"{self._folder}/{key}")
        return None

    def remove(self, key: str = "") -> None:
        """The key and all under it. By default, all that the room holds."""
        with _reaching_the_coordinator():
            self._client.key_value_delete(f"{self._folder}/{key}".rstrip("/"))

    def _by_rank(self, folder: str) -> dict[int, bytes]:
        with _reaching_the_coordinator():
            entries = self._client.key_value_dir_get_bytes(folder)
        return {int(key.rpartition("/")[2]): value for key, value in entries}

    def by_rank(self, key: str) -> dict[int, bytes]:
        """What each host has put at `key/rank`."""
        return self._by_rank(f"{self._folder}/{key}")

    def present(self) -> list[int]:
        return sorted(self.by_rank("pulse"))

    def exited(self) -> list[int]:
        """The hosts whose programs have ended."""
        return sorted(self._by_rank(_EXITED))

    def require_all_alive(self) -> None:
        if self._fault is not None:
            raise Halt(self._fault)

    def _keep_pulse(self) -> None:
        missed: collections.Counter[tuple[int, bytes]] = collections.Counter()
        try:
            for beat in itertools.count(1):
                if self._has_left.wait(_BEAT_SECONDS):
                    return
                self.put(f"pulse/{self.rank}", b"%d" % beat)
                pulses = self.by_rank("pulse").items()
                missed = collections.Counter({pulse: missed[pulse] + 1 for pulse in pulses})
                for (rank, _), count in missed.items():
                    if count > _MOST_MISSED_BEATS:
                        self._fault = (
                            f"Host {rank} has been silent for "
                            f"{_MOST_MISSED_BEATS * _BEAT_SECONDS:g} s, and is taken to have died. "
                            f"{RESUME}"
                        )
        except Halt as halt:
            self._fault = str(halt)

    def __enter__(self) -> Self:
        self.put(f"pulse/{self.rank}", b"0")
        self._pulse.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._has_left.set()
        self._pulse.join()
        with contextlib.suppress(Halt):
            self.remove(f"pulse/{self.rank}")
