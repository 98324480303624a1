"""Where one compiled loop over the lanes ends, and the next begins."""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

_Arrays = TypeVar("_Arrays")
_DROPS_BARRIERS = jax.__version_info__ < (0, 12)  # on a CPU, before it fuses
# `once` suits many lanes: a loop on float32 alone has vectors twice as long. `fused` suits one.
Staging: TypeAlias = Callable[[Array], Array]


def fused(values: _Arrays) -> _Arrays:
    return values


def once(values: _Arrays) -> _Arrays:
    """The same values, kept in memory. XLA would otherwise copy their work into each user."""
    if not (_DROPS_BARRIERS and jax.default_backend() == "cpu"):
        return jax.lax.optimization_barrier(values)
    # Nothing is fused across a loop, even one that never runs.
    never = jax.lax.optimization_barrier(jnp.asarray(False))
    return jax.lax.while_loop(lambda _: never, lambda x: jax.tree.map(jnp.negative, x), values)
