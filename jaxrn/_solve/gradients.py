"""The gradient of one number in reverse mode, as the shortcut that `in_forward_mode` takes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .pullback import pullback
from .tangents import Perturbed, Valued


def value_and_slopes(
    function: Valued, perturbed: Perturbed, args: PyTree
) -> tuple[Float[Array, ""], list[Array], PyTree]:
    """The value, its derivative in each perturbed leaf, and the extras."""
    moving = perturbed.select(args)
    value, pull, extras = pullback(lambda moved: function(perturbed.insert(args, moved)), moving)
    (slopes,) = pull(jnp.where(jnp.isfinite(value), 1.0, 0.0))
    return value, slopes, extras


def joined(value: Float[Array, ""], slopes: list[Array]) -> Float[Array, " entry"]:
    """The value and then its slopes, which are zero where it is not finite."""
    flat = jnp.concatenate([jnp.ravel(slope) for slope in slopes])
    return jnp.append(value, jnp.where(jnp.isfinite(value), flat, 0.0))


def one_at_a_time(function: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    """Under `vmap`, as `map_batch` does. A batched loop would copy its whole tape at each step."""
    if jax.default_backend() == "cpu":
        return jax.custom_batching.sequential_vmap(function)
    return function
