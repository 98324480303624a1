"""Trees of arrays as bytes. Reading runs no code, and finds any damage.

A record is a SHA-256 sum, a line of JSON with the tree's layout, and its arrays in NumPy's format.
"""

import hashlib
import io
import json
import sys
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import PyTree

_SUM_BYTES = hashlib.sha256().digest_size


def _layout(tree: PyTree, arrays: list[np.ndarray]) -> PyTree:
    """For JSON. The tree's arrays are appended to `arrays`."""
    if isinstance(tree, np.ndarray | np.generic | jax.Array):
        arrays.append(np.asarray(tree))
        return {"scalar" if isinstance(tree, np.generic) else "array": []}
    if tree is None or isinstance(tree, bool | int | float | str):
        return tree
    if isinstance(tree, dict):
        return {"dict": [_layout(item, arrays) for item in tree.items()]}
    if not isinstance(tree, list | tuple):
        raise TypeError(f"A record cannot hold a {type(tree).__name__}.")
    children = [_layout(child, arrays) for child in tree]
    if hasattr(tree, "_fields"):
        return {f"{type(tree).__module__}:{type(tree).__name__}": children}
    return {"list" if isinstance(tree, list) else "tuple": children}


def _tree(layout: PyTree, arrays: Iterator[np.ndarray]) -> PyTree:
    if not isinstance(layout, dict):
        return layout
    ((kind, inner),) = layout.items()
    if kind in ("array", "scalar"):
        return next(arrays) if kind == "array" else next(arrays)[()]
    children = [_tree(child, arrays) for child in inner]
    if plain := {"dict": dict, "list": list, "tuple": tuple}.get(kind):
        return plain(children)
    module, _, name = kind.partition(":")
    named = vars(sys.modules[module])[name]
    if not issubclass(named, tuple) or len(named._fields) != len(children):
        raise TypeError(f"{kind} is not the named tuple that was saved.")
    return tuple.__new__(named, children)


def _sum(subject: str, content: bytes | memoryview) -> bytes:
    running = hashlib.sha256(subject.encode())
    running.update(content)
    return running.digest()


def encoded(tree: PyTree, subject: str) -> bytes:
    """`subject` says what the record is of. It can be read only as that."""
    arrays: list[np.ndarray] = []
    stream = io.BytesIO()
    stream.write(json.dumps(_layout(tree, arrays)).encode() + b"\n")
    for array in arrays:
        np.lib.format.write_array(stream, array, allow_pickle=False)
    content = stream.getbuffer()
    return _sum(subject, content) + content


def decoded(record: bytes, subject: str) -> PyTree | None:
    """None if the record is damaged, or is of something else."""
    if _sum(subject, memoryview(record)[_SUM_BYTES:]) != record[:_SUM_BYTES]:
        return None
    stream = io.BytesIO(record)
    stream.seek(_SUM_BYTES)

    def arrays() -> Iterator[np.ndarray]:
        while True:
            yield np.lib.format.read_array(stream, allow_pickle=False)

    try:
        return _tree(json.loads(stream.readline()), arrays())
    except (AttributeError, KeyError, TypeError, ValueError):
        return None
