"""Digests that are the same in every process for equal values, which Python's `hash` is not."""

import dataclasses
import hashlib
import re
from collections.abc import Callable
from numbers import Number

import jax
import numpy as np
from jaxtyping import PyTreeDef

from .._language.expression import Call
from .._network.tables import Lookup

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
_HEX_DIGITS = 32


def _computation(function: Callable[..., object], arguments: int) -> str:
    """What a user's function computes, with the numbers that it closes over."""
    return jax.jit(lambda *values: function(*values)).lower(*np.ones(arguments)).as_text()


def _opened(value: object) -> tuple[bytes, list[object]]:
    """What a value says by itself, and the values inside it."""
    kind = type(value).__name__.encode()
    if value is None:
        return kind, []
    if isinstance(value, str):
        return b"text" + value.encode(errors="backslashreplace"), []
    if isinstance(value, bytes):
        return kind + value, []
    if isinstance(value, Number | np.ndarray | np.generic | jax.Array):
        array = np.asarray(value)
        if array.dtype.hasobject:  # such as a generator's state, of 128 bits
            return repr(array.tolist()).encode(), []
        return f"{array.dtype}{array.shape}".encode() + array.tobytes(), []
    if isinstance(value, np.random.Generator):
        return kind, [value.bit_generator.state]
    if isinstance(value, Call) and not isinstance(value.operation, str | Lookup):
        return kind, [_computation(value.operation, len(value.arguments)), *value.arguments]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = dataclasses.fields(value)
        return kind, [getattr(value, field.name) for field in fields if field.compare]
    if isinstance(value, dict):  # in its own order, where JAX would sort it
        return b"mapping", list(value.items())
    if isinstance(value, list | tuple):
        return b"sequence", list(value)
    if isinstance(value, set | frozenset):
        return b"set", list(sorted(map(digest, value)))
    layout: PyTreeDef
    children, layout = jax.tree.flatten(value, is_leaf=lambda node: node is not value)
    if (node := layout.node_data()) is not None:
        return kind, [node[1], *children]
    return _ADDRESS.sub("", repr(value)).encode(), []


def digest(value: object) -> str:
    """Of numbers, text, arrays, and any containers, dataclasses and JAX trees of them."""
    running = hashlib.sha256()
    pending = [value]
    while pending:
        own, inner = _opened(pending.pop())
        running.update(f"{len(own)},{len(inner)}:".encode() + own)
        pending += inner
    return running.hexdigest()[:_HEX_DIGITS]
