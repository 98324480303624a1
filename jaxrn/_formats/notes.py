"""The reader's warnings, which are raised at once and also kept with the table."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

from .._errors import warn

_NOTES: ContextVar[list[str] | None] = ContextVar("notes", default=None)


def note(message: str) -> None:
    if (notes := _NOTES.get()) is not None:
        notes.append(message)
    warn(message)


@contextlib.contextmanager
def taking_notes() -> Iterator[list[str]]:
    notes: list[str] = []
    token = _NOTES.set(notes)
    try:
        yield notes
    finally:
        _NOTES.reset(token)
