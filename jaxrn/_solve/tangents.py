"""Derivatives computed in one mode and offered to both.

A custom rule computes the derivative with respect to each input that is really perturbed. The
output's tangent is a plain linear map of those, which JAX can transpose.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, PyTree

_LEAST_LENGTH = 1e-100  # an input below this counts as zero, which has no relative change
Valued: TypeAlias = Callable[[PyTree], tuple[Array, PyTree]]  # args -> a value, and extras


def primal_of(pair: tuple[PyTree, PyTree] | None) -> PyTree:
    return None if pair is None else pair[0]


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

    def unflat(self, tree: PyTree, flat: Float[Array, " direction"]) -> list[Array]:
        leaves = self.select(tree)
        parts = jax.lax.split(flat, [leaf.size for leaf in leaves])
        return [part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True)]

    def count(self, tree: PyTree) -> int:
        return sum(leaf.size for leaf in self.select(tree))

    def lengths(self, tree: PyTree) -> Float[Array, " direction"]:
        """Relative changes of each input, which give sensitivities in the state's own units."""
        sizes = jax.lax.stop_gradient(jnp.abs(self.flat(tree)))
        return jnp.where((sizes > _LEAST_LENGTH) & (sizes < jnp.inf), sizes, 1.0)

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
    function: Valued,
    shortcut: Callable[[PyTree, Perturbed], Valued | None] = lambda args, perturbed: None,
    evaluate: Valued | None = None,
) -> Valued:
    """Make `function(args) -> (value, extras)` differentiable in both modes, to any order.

    Where the value is not finite, its derivative is zero and never NaN.

    Args:
        function: It must be differentiable in forward mode.
        shortcut: May give a quicker function for the first derivative, which returns the value and
            then its slopes along one axis. That one is never differentiated.
        evaluate: What to call in place of `function` where no derivative is taken.
    """

    @jax.custom_jvp
    def wrapped(args: PyTree) -> tuple[Array, PyTree]:
        return (evaluate or function)(args)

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
        both, extras = in_forward_mode(with_slopes, evaluate=shortcut(primals[0], perturbed))(
            primals[0]
        )
        value, slopes = both[..., 0], both[..., 1:]
        return (value, extras), (jnp.sum(slopes * direction, axis=-1), no_tangent(extras))

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
