"""Derivatives computed in forward mode and offered to both modes.

An adaptive loop cannot be reversed without a tape. So a custom rule computes the derivative with
respect to each input that is really perturbed, and the output's tangent is a plain linear map of
those, which JAX can transpose.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, PyTree


class Perturbed(NamedTuple):
    """Which leaves of an argument tree carry a tangent."""

    positions: tuple[int, ...]

    @classmethod
    def among(cls, tangents: PyTree) -> "Perturbed":
        leaves = jax.tree.leaves(tangents)
        return cls(tuple(i for i, leaf in enumerate(leaves) if not isinstance(leaf, SymbolicZero)))

    def select(self, tree: PyTree) -> list[Array]:
        leaves = jax.tree.leaves(tree)
        return [jnp.asarray(leaves[i]) for i in self.positions]

    def flat(self, tree: PyTree) -> Float[Array, " direction"]:
        return jnp.concatenate([jnp.ravel(leaf) for leaf in self.select(tree)])

    def insert(self, tree: PyTree, moving: list[Array]) -> PyTree:
        leaves, definition = jax.tree.flatten(tree)
        for position, leaf in zip(self.positions, moving, strict=True):
            leaves[position] = leaf
        return jax.tree.unflatten(definition, leaves)

    def basis(
        self, tree: PyTree, lengths: Float[Array | np.ndarray, " direction"]
    ) -> list[Float[Array | np.ndarray, "... direction"]]:
        """For each perturbed leaf, its share of directions along the axes with these lengths."""
        shares = []
        first = 0
        for leaf in self.select(tree):
            rows = np.eye(leaf.size, len(lengths), first).reshape(*leaf.shape, len(lengths))
            shares.append(rows * lengths)
            first += leaf.size
        return shares


def push(
    function: Callable[..., PyTree], primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]
) -> tuple[PyTree, PyTree]:
    """`jax.jvp` for many directions at once, which lie along each tangent's last axis."""

    def along(*direction: PyTree) -> tuple[PyTree, PyTree]:
        return jax.jvp(function, primals, direction)

    return jax.vmap(along, in_axes=-1, out_axes=(None, -1))(*tangents)


def no_tangent(tree: PyTree) -> PyTree:
    def zero(leaf: Array) -> Array | np.ndarray:
        inexact = jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
        return jnp.zeros_like(leaf) if inexact else np.zeros(jnp.shape(leaf), jax.dtypes.float0)

    return jax.tree.map(zero, tree)


def in_forward_mode(
    function: Callable[[PyTree], tuple[Array, PyTree]],
) -> Callable[[PyTree], tuple[Array, PyTree]]:
    """Make `function(args) -> (value, extras)` differentiable in both modes, to any order.

    Where the value is not finite, its derivative is zero and never NaN.
    """

    @jax.custom_jvp
    def wrapped(args: PyTree) -> tuple[Array, PyTree]:
        return function(args)

    def rule(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
        perturbed = Perturbed.among(tangents[0])
        direction = perturbed.flat(tangents[0])

        def with_slopes(args: PyTree) -> tuple[Array, PyTree]:
            """The value and then its slopes, along one last axis."""

            def moved(moving: list[Array]) -> tuple[Array, PyTree]:
                return function(perturbed.insert(args, moving))

            def along(moves: PyTree) -> tuple[Array, Array, PyTree]:
                return jax.jvp(moved, (perturbed.select(args),), (moves,), has_aux=True)

            basis = perturbed.basis(args, np.ones(direction.size))
            value, slopes, extras = jax.vmap(along, in_axes=-1, out_axes=(None, -1, None))(basis)
            value = value[..., None]
            slopes = jnp.where(jnp.isfinite(value), slopes, 0.0)
            return jnp.concatenate([value, slopes], axis=-1), extras

        # Wrapped in turn, so that a second derivative takes this rule too.
        both, extras = in_forward_mode(with_slopes)(primals[0])
        value, slopes = both[..., 0], both[..., 1:]
        return (value, extras), (jnp.sum(slopes * direction, axis=-1), no_tangent(extras))

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
