"""Array helpers that work on concrete and traced values alike."""

import secrets
from collections.abc import Callable, Sequence
from numbers import Integral
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree, UInt32

from ._errors import JaxrnError
from ._runtime import keep_compiled_code

keep_compiled_code()  # here, since all that computes imports this file, and `import jaxrn` does not

# A Python, NumPy or JAX value. Their operators' stubs disagree, so no union of them checks.
Numeric: TypeAlias = Any
Tensor: TypeAlias = np.ndarray | Array
Times: TypeAlias = Sequence[float] | Float[Tensor, " time"]
Seed: TypeAlias = int | Array | np.ndarray | None
_Result = TypeVar("_Result")
_MOST_FUSED_PRODUCTS = 512
_MAPPING_TRACES = ("BatchTrace", "ShardMapTrace")  # by name, since JAX does not export them


def is_traced(*trees: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*values: object) -> ModuleType:
    """NumPy where it will do, since each eager JAX operation is compiled on first use."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def as_float(value: object, what: str) -> Numeric:
    """A float64 array with no weak type, so that how a number was written never recompiles."""
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    try:
        array = np.asarray(value)
        if array.dtype.kind in "biuf" or (array.dtype.kind == "O" and value is not None):
            return array.astype(float)
    except (TypeError, ValueError, OverflowError):
        pass
    raise JaxrnError(f"{what} must be numeric; got {value!r:.80}.")


def stack(values: Any, axis: int = 0) -> Numeric:
    xp = namespace(*values)
    return xp.stack(xp.broadcast_arrays(*values), axis=axis) if len(values) else np.zeros(0)


def matmul(
    a: Float[Tensor, "rows inner"], b: Float[Tensor, "inner ..."]
) -> Float[Array, "rows ..."]:
    """`a @ b` over b's first axis. Small products are plain arithmetic, which XLA fuses."""
    products = a.size * (b.size // max(b.shape[0], 1))
    if products > _MOST_FUSED_PRODUCTS:
        return jnp.tensordot(a, b, axes=1)
    columns = jnp.reshape(a, a.shape + (1,) * (b.ndim - 1))
    return jnp.sum(columns * b[None], axis=1)


def rows(table: ArrayLike, *index: ArrayLike) -> Array:
    """`table[index]` for an index known to be in range, which spares a tight loop the checks."""
    return jnp.asarray(table).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _runs_once_for_many(inputs: PyTree) -> bool:
    """Whether one pass of Python stands for many calls: under `jit` or `vmap`, but not `grad`."""
    with jax.extend.core.take_current_trace() as trace:
        is_mapped = type(trace).__name__ in _MAPPING_TRACES
    tracers = [leaf for leaf in jax.tree.leaves(inputs) if is_traced(leaf)]
    return is_mapped or under_transformation() or is_traced(concrete(tracers))


def key_words(key: Seed, *inputs: PyTree) -> UInt32[Any, " 2"]:
    """The two words of a threefry key, from an integer, a JAX key, or fresh entropy.

    `inputs` are the caller's other arguments, which may show that JAX is transforming it.
    """
    if key is None:
        if _runs_once_for_many(inputs):
            raise JaxrnError(
                "Under jit, vmap or a JAX loop, a random result needs key=. Without one, every "
                "call would repeat the same noise."
            )
        key = secrets.randbits(63)
    if isinstance(key, Integral) and not isinstance(key, bool):
        return np.array(divmod(int(key) % 2**64, 2**32), dtype=np.uint32)
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        if key.shape == ():
            words = jax.random.key_data(key)
            return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)
    elif isinstance(key, (jax.Array, np.ndarray)) and key.dtype.kind in "iu":
        if key.shape == (2,) and key.dtype == np.uint32:
            return key
        if key.dtype == np.uint32 and key.shape == jax.eval_shape(jax.random.PRNGKey, 0).shape:
            # A raw key of another generator.
            return key_words(jax.random.wrap_key_data(jnp.asarray(key)))
        if key.shape == ():
            wide = key.astype(np.uint64)
            return stack([wide >> np.uint64(32), wide]).astype(np.uint32)
    raise JaxrnError(f"key must be an integer or one JAX key; got {key!r:.80}.")


def seed_of(words: UInt32[Tensor, " 2"]) -> int:
    """The integer that `key_words` turns into these words."""
    return int(words[0]) * 2**32 + int(words[1])


def map_batch(function: Callable[..., _Result], *batches: PyTree) -> _Result:
    """`jax.vmap` of an adaptive solve, run in the way that suits the platform.

    On a CPU one solve is a single tight loop, while a batch waits for its slowest member and falls
    out of the cache. So there the members run in turn, which is faster and linear in their number.
    """
    if jax.default_backend() == "cpu":
        return jax.lax.map(lambda member: function(*member), batches)
    return jax.vmap(function)(*batches)


def under_transformation() -> bool:
    """Whether `jit` or a loop is tracing, so that even concrete inputs give traced results."""
    return is_traced(jax.device_put(np.zeros(())))


def concrete(tree: PyTree) -> PyTree:
    """The tree with values in place of tracers where they are known, as under a bare `grad`."""

    def known(leaf: object) -> object:
        value = leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else leaf
        return leaf if value is None else np.asarray(value)

    return jax.tree.map(known, tree)


def untraced(function: Callable[..., _Result], *arguments: object) -> _Result:
    """Call `function` on concrete arguments now, even while `jit` is tracing the caller."""
    with jax.core.eval_context():
        return function(*arguments)
