"""A folder of compiled code that outlives the program, and that is never taken on trust.

JAX names each program by a hash of its code, options and versions. Its own store writes in place,
keeps a damaged entry for ever, and under zstd has no checksum. This one takes its place.
"""

import contextlib
import functools
import hashlib
import os
import platform
import stat
import tempfile
from dataclasses import dataclass
from pathlib import Path

from ._errors import warn

_SUFFIX = ".compiled"
_SEAL_BYTES = hashlib.sha256().digest_size
_CPU_DESCRIPTION = Path("/proc/cpuinfo")
_CPU_MODEL = ("vendor_id", "cpu family", "model", "CPU implementer", "CPU part")
_CPU_FEATURES = ("flags", "Features")  # on x86 and on ARM
_WITHOUT_WAITING = getattr(os, "O_NONBLOCK", 0)  # in case the name is a pipe's


@functools.cache
def _machine() -> str:
    """What compiled code relies on. Where the CPU's features are unknown, the host stands in."""
    lines: list[str] = []
    with contextlib.suppress(OSError, UnicodeError), _CPU_DESCRIPTION.open() as description:
        lines = list(iter(lambda: description.readline().strip(), ""))  # of the first core
    fields = {name.strip(): value for name, _, value in (line.partition(":") for line in lines)}
    is_known = any(name in fields for name in _CPU_FEATURES)
    cpu = [fields.get(name) for name in _CPU_MODEL + _CPU_FEATURES]
    return repr((platform.system(), platform.machine(), cpu if is_known else platform.node()))


def _is_private(status: os.stat_result) -> bool:
    """Whether only this user can have written it. Windows keeps that in a profile's own rules."""
    if not hasattr(os, "geteuid"):
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _seal(path: Path, code: bytes) -> bytes:
    """It covers the name too, so that one program's entry cannot pass for another's."""
    return hashlib.sha256(path.name.encode() + code).digest()


@dataclass(frozen=True)
class CodeCache:
    """`get` and `put`, as JAX calls them. Whatever goes wrong, the code is only compiled again."""

    folder: Path
    most_bytes: int

    def _entry(self, key: str) -> Path:
        name = hashlib.sha256(f"{key} {_machine()}".encode()).hexdigest()
        return self.folder / f"{name}{_SUFFIX}"

    def get(self, key: str) -> bytes | None:
        path = self._entry(key)
        try:
            with open(path, "rb", opener=lambda p, how: os.open(p, how | _WITHOUT_WAITING)) as file:
                # The open file is checked, since the folder may have been swapped for another.
                status = os.fstat(file.fileno())
                if not (stat.S_ISREG(status.st_mode) and _is_private(status)):
                    return None
                seal = file.read(_SEAL_BYTES)
                code = file.read()
        except OSError:
            return None
        if seal != _seal(path, code):
            return None
        with contextlib.suppress(OSError):
            os.utime(path)  # what was used last is dropped last
        return code

    def put(self, key: str, code: bytes) -> None:
        """Add or replace an entry in one step, so that no reader sees a part of it."""
        path = self._entry(key)
        room = self.most_bytes - _SEAL_BYTES - len(code)
        if room < 0:
            return
        with contextlib.suppress(OSError):
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._shrink_to(room)
            # With the suffix, a draft that a killed writer left is dropped in its turn.
            descriptor, draft = tempfile.mkstemp(_SUFFIX, "draft-", self.folder)
            try:
                with open(descriptor, "wb") as file:
                    file.write(_seal(path, code) + code)
                os.replace(draft, path)
            finally:
                Path(draft).unlink(missing_ok=True)

    def _shrink_to(self, room: int) -> None:
        entries = []
        for path in self.folder.glob(f"*{_SUFFIX}"):
            with contextlib.suppress(OSError):  # another process may have dropped it
                status = path.stat()
                entries.append((status.st_mtime, status.st_size, path))
        for _, size, path in sorted(entries, reverse=True):
            room -= size
            if room < 0:
                path.unlink(missing_ok=True)


@functools.cache
def is_safe(folder: Path) -> bool:
    """Whether the folder is this user's alone, or is yet to be made. What it holds is run."""
    try:
        status = folder.stat()
    except OSError:
        return True
    if _is_private(status):
        return True
    warn(
        f"Compiled code is not kept between runs, since another user can write to {folder}. Make "
        f"it yours alone (chmod 700), or name another folder in JAXRN_CACHE_DIR."
    )
    return False
