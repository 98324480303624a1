"""Faults of the machines, which end a job whatever it was trying."""

import contextlib
from collections.abc import Iterator

from .._errors import JaxrnError


class Halt(Exception):
    """Not a `JaxrnError`, which a method may take as a reason to try another way."""


@contextlib.contextmanager
def reporting_halts() -> Iterator[None]:
    try:
        yield
    except Halt as halt:
        raise JaxrnError(str(halt)) from None
