"""The exceptions and the warning that jaxrn raises."""

import difflib
import sys
import warnings
from collections.abc import Iterable
from numbers import Integral, Real
from types import FrameType


class JaxrnError(Exception):
    """A mistake in a model, a data set or an argument, or a computation that failed."""


class UnsupportedError(JaxrnError):
    """A feature that the chosen method or reader lacks."""


class UnknownNameError(JaxrnError, KeyError):
    """A look-up by a name that does not exist. A `KeyError` too, so mappings behave."""

    __str__ = JaxrnError.__str__


class JaxrnWarning(UserWarning):
    """A result that was returned but may mislead."""


def warn(message: str) -> None:
    """Warn, pointing at the caller's line and not at ours."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "jaxrn":
        level, frame = level + 1, frame.f_back
    warnings.warn(message, JaxrnWarning, stacklevel=level)


def closest(name: str, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    by_folded = {candidate.casefold(): candidate for candidate in known}
    matches = difflib.get_close_matches(str(name)[:200].casefold(), by_folded, n=1, cutoff=cutoff)
    return by_folded[matches[0]] if matches else None


def listing(names: Iterable[object], most: int = 12) -> str:
    names = [str(name) for name in names]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    known = list(known)
    if match := closest(name, known):
        return f"Did you mean '{match}'?"
    return f"Choose from: {listing(known)}." if known else "There are none to choose from."


def require_choice(what: str, value: object, choices: Iterable[str]) -> None:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise JaxrnError(f"Unknown {what} {value!r}. {suggestion(str(value), choices)}")


def require_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise JaxrnError(f"{name} must be a whole number, at least {least}; got {value!r}.")


def require_positive(name: str, value: object, below: float = float("inf")) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < below:
        bound = "" if below == float("inf") else f" below {below:g}"
        raise JaxrnError(f"{name} must be a positive number{bound}; got {value!r}.")


def species_index(name: str, species: tuple[str, ...]) -> int:
    if name not in species:
        raise UnknownNameError(f"There is no species '{name}'. {suggestion(name, species)}")
    return species.index(name)
