"""Shares an ensemble among the processes of `jax.distributed`. With one process it does nothing."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from .._errors import JaxrnError

_Result = TypeVar("_Result")
_MESSAGE_BYTES = 2000


def _gathered(tree: Any) -> list[Any]:
    from jax.experimental import multihost_utils

    stacked = multihost_utils.process_allgather(tree)
    return [jax.tree.map(lambda leaf, i=i: leaf[i], stacked) for i in range(jax.process_count())]


def agreed(key: np.ndarray) -> np.ndarray:
    """The first process's key, so that a fresh seed is the same everywhere."""
    return key if jax.process_count() == 1 else _gathered(key)[0]


def share(paths: int) -> int:
    return -(-paths // jax.process_count())


def on_every_host(work: Callable[[range], _Result], paths: int) -> list[_Result]:
    """Each process's `work(ids)`, whose arrays must have the same shapes on all of them.

    An error on one process is raised on all, so that none is left waiting.
    """
    if jax.process_count() == 1:
        return [work(range(paths))]
    first, message = jax.process_index() * share(paths), b""
    try:
        result = work(range(min(first, paths), min(first + share(paths), paths)))
    except JaxrnError as fault:
        message = str(fault).encode()[:_MESSAGE_BYTES]
    for found in _gathered(np.frombuffer(message.ljust(_MESSAGE_BYTES, b"\0"), np.uint8)):
        if found.any():
            raise JaxrnError(found.tobytes().rstrip(b"\0").decode(errors="ignore"))
    return _gathered(result)
