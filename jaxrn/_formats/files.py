"""Reading bytes and text within limits, and writing without ever damaging an earlier file."""

import codecs
import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

from .._errors import JaxrnError, closest
from .notes import note

PathLike: TypeAlias = str | os.PathLike[str]
MAX_FILE_BYTES = 200_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def as_path(path: PathLike) -> Path:
    if not isinstance(path, (str, os.PathLike)):
        raise JaxrnError(f"Expected a file's path; got {type(path).__name__}.")
    return Path(path).expanduser()


def read_bytes(path: PathLike, limit: int = MAX_FILE_BYTES) -> bytes:
    path = as_path(path)
    try:
        with path.open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > limit
            content = b"" if too_large else file.read(limit + 1)
    except FileNotFoundError:
        match = closest(path.name, os.listdir(path.parent)) if path.parent.is_dir() else None
        hint = f" Did you mean {path.with_name(match)}?" if match else ""
        raise JaxrnError(f"There is no file {str(path)!r:.200}.{hint}") from None
    except (OSError, ValueError) as fault:
        raise JaxrnError(
            f"Cannot read {str(path)!r:.200}: {getattr(fault, 'strerror', fault)}."
        ) from None
    if too_large or len(content) > limit:
        raise JaxrnError(f"{path} is over the limit of {limit // 10**6} MB.")
    return content


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:2000]
    if head.count(0) > len(head) / 4:  # UTF-16 with no mark
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def decode(content: bytes, source: str, encoding: str | None = None) -> str:
    """The text, by its byte-order mark, as UTF-8, or failing those as Windows-1252."""
    chosen = encoding or _marked_encoding(content)
    try:
        text = content.decode(chosen or "utf-8")
    except LookupError:
        raise JaxrnError(
            f"Unknown encoding '{encoding}'. Try one such as 'utf-8' or 'cp1251'."
        ) from None
    except UnicodeError:
        if chosen:
            raise JaxrnError(f"{source} is not valid {chosen} text. Save it as UTF-8.") from None
        # Code pages agree on digits and plain letters, so only the spelling of a name can be off.
        text = content.decode("cp1252", errors="replace")
        uncommented = (line.partition("#")[0] for line in text.splitlines())
        if any(
            character.isalpha() and not character.isascii()
            for line in uncommented
            for character in line
        ):
            note(
                f"{source} is not UTF-8, and was read as Windows-1252. If names look wrong, give "
                f"encoding=."
            )
    if "\0" in text.rstrip("\0"):
        raise JaxrnError(f"{source} is not a text file.")
    return text.lstrip("\ufeff").rstrip("\0\x1a")


def require_writable(path: PathLike) -> Path:
    """Fail now, and not after a long run, if nothing can be written at `path`."""
    path = as_path(path)
    folder = (
        next(parent for parent in path.absolute().parents if parent.exists()) if path.name else path
    )
    if path.is_dir():
        raise JaxrnError(f"Cannot write {path}: it is a folder. Give a file's name.")
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise JaxrnError(f"Cannot write {path}: {folder} is not a folder that you can write to.")
    return path


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path to write, and move it onto `path` only once it is whole."""
    path = require_writable(path).resolve()
    if path.exists() and not path.is_file():
        raise JaxrnError(f"Cannot write {path}: it is not an ordinary file.")
    scratch = path.with_name(f".{secrets.token_hex(6)}.partial{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, scratch)
        scratch.replace(path)
    except OSError as fault:
        raise JaxrnError(f"Cannot write {path}: {fault.strerror or fault}.") from None
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()
