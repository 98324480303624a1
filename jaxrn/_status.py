"""How a computation ended. Kernels return these codes, and eager calls turn them into errors."""

from enum import IntEnum
from typing import Any

import jax
import numpy as np


class Status(IntEnum):
    """How a solve or a path ended. Each member equals its integer, and compares with arrays."""

    OK = 0
    TOO_MANY_STEPS = 1
    BLEW_UP = 2
    INVALID_VALUE = 3
    NEGATIVE_RATE = 4
    BAD_PROPENSITY = 5
    COUNT_LIMIT = 6
    EVENT_LIMIT = 7
    TOO_STIFF = 8
    LEFT_REFERENCES = 9
    BAD_EVENT = 10
    NO_STEADY_STATE = 11
    QUEUE_FULL = 12
    BAD_WAIT = 13


class StatusArray(np.ndarray):
    """A result's `status`: integers, one for each path, that also know their names."""

    @property
    def name(self) -> str | np.ndarray:
        """The name of the `Status`, or an array of names if there are several paths."""
        names = np.array([status.name for status in Status])[np.asarray(self)]
        return names if self.ndim else str(names)

    def __getitem__(self, index: Any) -> "StatusArray":
        return np.asarray(super().__getitem__(index)).view(StatusArray)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        """What is computed from statuses, such as a comparison or a sum, is no status."""
        return np.asarray(array)[()]

    def __hash__(self) -> int:  # type: ignore[override]
        """One status is a dictionary key, as its integer is. An array of them is not."""
        return hash(np.asarray(self)[()])

    def __repr__(self) -> str:
        if self.dtype.kind not in "iu" or not np.isin(np.asarray(self), list(Status)).all():
            return repr(np.asarray(self))  # a copy that was cast or written to
        if self.ndim == 0:
            return repr(Status(int(self)))
        return f"StatusArray({np.array2string(np.asarray(self.name), separator=', ')})"

    def __str__(self) -> str:
        return str(np.asarray(self))


class StatusField:
    """A result's `status` field, which reads as a `StatusArray` wherever its values are known.

    The names are attached on reading, since JAX rebuilds a result from bare arrays.
    """

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, result: object, codes: Any) -> None:
        vars(result)[self._name] = codes

    def __get__(self, result: object, owner: type | None = None) -> Any:
        if result is None or self._name not in vars(result):
            raise AttributeError(self._name)  # which tells dataclasses that there is no default
        codes = vars(result)[self._name]
        if isinstance(codes, jax.Array):
            is_known = not isinstance(codes, jax.core.Tracer) and codes.is_fully_addressable
        else:  # a tree may hold anything in a leaf's place
            is_known = isinstance(codes, (np.ndarray, np.generic))
        if is_known and codes.dtype.kind in "iu" and not isinstance(codes, StatusArray):
            # Kept, since `equinox.tree_at` finds a leaf by its identity.
            vars(result)[self._name] = np.asarray(codes).view(StatusArray)
        return vars(result)[self._name]


class WithStatus:
    """The base of a result that declares `status: StatusField`."""

    status = StatusField()


ADVICE = {
    Status.TOO_MANY_STEPS: (
        "it ran out of steps. Raise max_steps or rtol in jaxrn.ODE(...), keep the default solver, "
        "which handles stiffness, or look for a rate that switches back and forth"
    ),
    Status.BLEW_UP: (
        "the solution blows up, or a rate stops being a number. Shorten the times, or look for "
        "unchecked growth, a division by zero, the logarithm of a negative number, or events that "
        "never stop firing"
    ),
    Status.INVALID_VALUE: (
        "a rate constant, start, size or noise parameter is out of range, or the times are out "
        "of order. Check the values and the priors' ranges"
    ),
    Status.NEGATIVE_RATE: (
        "a rate became negative, so the noise is undefined. Write a reversible law as two reactions"
    ),
    Status.BAD_PROPENSITY: (
        "a propensity is negative or not a finite number, or a Python rate law jumps in time. "
        "Write a reversible law as two reactions, and a pulse in model text"
    ),
    Status.COUNT_LIMIT: "a count passed the limit of 9e15. Look for unchecked growth",
    Status.EVENT_LIMIT: (
        "it needs more events than the limit. Look for unchecked growth, lower size, use an "
        "approximate method, or raise the limit, as in jaxrn.SSA(max_events=1e11)"
    ),
    Status.LEFT_REFERENCES: (
        "it went so far from every reference that the phase-corrected LNA broke down. "
        "Use method='ssa' or 'cle'"
    ),
    Status.BAD_EVENT: (
        "an event made a count negative or not a number, or events set one another off without "
        "end. Bound the value, as in max(A - 5, 0)"
    ),
    Status.NO_STEADY_STATE: (
        "there is no steady state for 'start steady' or a time of inf. Look for a cycle, growth, "
        "an unstable equilibrium, noise that nothing holds back, or a rate that never stops "
        "changing with time. Use an early t0 or a late finite time instead"
    ),
    Status.QUEUE_FULL: (
        "more events were waiting at once than the queue holds. Raise the limit, as in "
        "jaxrn.ODE(max_pending=1000)"
    ),
    Status.BAD_WAIT: (
        "an event's delay is negative or not a number, its priority is not a number, or events "
        "set one another off without end. Bound the delay, as in 'after max(d, 0)'"
    ),
    Status.TOO_STIFF: (
        "it needs more steps than the limit, since the model is stiff or grows without bound. "
        "Use method='ssa' or 'lna', or raise max_steps or tolerance in jaxrn.CLE(...)"
    ),
}
