"""A checkpoint: a folder with a manifest that says whose it is, and a file for each piece."""

import contextlib
import json
import os
import time
from collections.abc import Mapping
from numbers import Integral, Real
from pathlib import Path
from typing import NamedTuple, TypeAlias

import jax
from jaxtyping import PyTree

from .. import __version__
from .._errors import JaxrnError, listing
from .._formats.files import PathLike, as_path, replacing
from .digests import digest
from .halts import Halt
from .records import decoded, encoded

Parts: TypeAlias = Mapping[str, object]  # all that a job's result depends on, under users' names

FORMAT_VERSION = 1
MANIFEST = "jaxrn-checkpoint.json"
_SUFFIX = ".piece"
_SCRATCH = ".*.partial.*"  # what `replacing` leaves behind if it is killed
_STALE_SECONDS = 600
_DIGESTED = "digest "
_ELSEWHERE = "Give another checkpoint path, or delete this one to start again."


def _summarised(part: object) -> str:
    """A setting as it would be written, and anything larger as its digest."""
    if part is None or isinstance(part, str):
        return str(part)
    if isinstance(part, Real):
        return str(int(part) if isinstance(part, Integral) else float(part))
    return _DIGESTED + digest(part)


class Identity(NamedTuple):
    """Jobs that agree in this give the same result."""

    kind: str
    seed: int | None
    parts: dict[str, str]

    @classmethod
    def of(cls, kind: str, seed: int | None, parts: Parts) -> "Identity":
        versions = {"jaxrn's version": __version__, "JAX's version": jax.__version__}
        return cls(kind, seed, {name: _summarised(part) for name, part in parts.items()} | versions)

    def differences(self, saved: "Identity") -> list[str]:
        own, other = ({**job.parts, "key": str(job.seed)} for job in (self, saved))
        return [
            name if part.startswith(_DIGESTED) else f"{name} ({other.get(name)} then, {part} now)"
            for name, part in own.items()
            if part != other.get(name)
        ]


def _holds_other_files(folder: Path) -> bool:
    return any(not entry.match(_SCRATCH) for entry in folder.iterdir())


def _saved_identity(folder: Path) -> Identity | None:
    """None where a checkpoint may be begun."""
    manifest = folder / MANIFEST
    try:
        if not folder.exists() or (folder.is_dir() and not _holds_other_files(folder)):
            return None
        if not manifest.is_file():
            raise JaxrnError(
                f"{folder} holds something that is not a checkpoint, and was left as it is. Give "
                f"the path of a new or empty folder."
            )
        saved = json.loads(manifest.read_bytes())
        if saved["format"] != FORMAT_VERSION:
            raise JaxrnError(
                f"The checkpoint {folder} has format {saved['format']!r:.20}, and this jaxrn reads "
                f"format {FORMAT_VERSION}. Resume it with the jaxrn that wrote it. {_ELSEWHERE}"
            )
        seed = None if saved["seed"] is None else int(saved["seed"])
        return Identity(str(saved["kind"]), seed, dict(saved["parts"]))
    except OSError as fault:
        raise JaxrnError(f"Cannot read the checkpoint {folder}: {fault.strerror}.") from None
    except (KeyError, TypeError, ValueError):
        raise JaxrnError(
            f"{manifest} is damaged, so it is not known whose checkpoint this is. {_ELSEWHERE}"
        ) from None


def saved_seed(path: PathLike | None) -> int | None:
    """The seed of the run that began this checkpoint, if one did."""
    saved = None if path is None else _saved_identity(as_path(path))
    return None if saved is None else saved.seed


class Checkpoint:
    """Any thread or process may read and write it, since a piece is replaced whole."""

    def __init__(self, path: PathLike, job: Identity) -> None:
        self._folder = as_path(path)
        self._job = digest(job)
        saved = _saved_identity(self._folder)
        if saved is None:
            manifest = json.dumps({"format": FORMAT_VERSION, **job._asdict()}, indent=2)
            self._write(MANIFEST, manifest.encode())
        elif saved.kind != job.kind:
            raise JaxrnError(
                f"The checkpoint {self._folder} is from {saved.kind:.40}, and not from {job.kind}. "
                f"Give each its own path."
            )
        elif differences := job.differences(saved):
            raise JaxrnError(
                f"The checkpoint {self._folder} is from a call that differs in: "
                f"{listing(differences)}. Repeat that call to resume it. {_ELSEWHERE}"
            )
        for scratch in self._folder.glob(_SCRATCH):
            with contextlib.suppress(OSError):
                if scratch.stat().st_mtime < time.time() - _STALE_SECONDS:
                    scratch.unlink()

    def _write(self, file: str, content: bytes) -> None:
        try:
            with replacing(self._folder / file) as scratch:
                scratch.write_bytes(content)
        except (JaxrnError, OSError) as fault:
            raise Halt(
                f"The checkpoint could not be saved. {fault} What it already holds is safe: free "
                f"some space or mend the path, and repeat the call to resume."
            ) from None

    def write(self, name: str, tree: PyTree) -> None:
        self._write(name + _SUFFIX, encoded(tree, self._job + name))

    def read(self, name: str) -> PyTree | None:
        """None if the piece is missing or damaged."""
        try:
            record = (self._folder / (name + _SUFFIX)).read_bytes()
        except OSError:
            return None
        return decoded(record, self._job + name)

    def remove(self, name: str) -> None:
        with contextlib.suppress(OSError):
            os.unlink(self._folder / (name + _SUFFIX))

    def names(self, prefix: str) -> list[str]:
        return [piece.stem for piece in self._folder.glob(f"{prefix}*{_SUFFIX}")]
