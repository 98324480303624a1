"""Joins a large network's loose numbers into vectors before a solve, so that no step does."""

from collections.abc import Callable

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from .._network.numbers import Numbers
from .tangents import Perturbed

_MOST_LOOSE = 4


def _is_crowded(node: object) -> bool:
    return isinstance(node, Numbers) and len(node.loose) > _MOST_LOOSE and node.are_single


def _crowded(tree: PyTree) -> list[Numbers]:
    return list(filter(_is_crowded, jax.tree.leaves(tree, is_leaf=_is_crowded)))


def _joined(args: PyTree, perturbed: list[list[str]]) -> PyTree:
    """The perturbed numbers have a vector apart, so that no other costs a sensitivity."""
    names = iter(perturbed)

    def join(node: PyTree) -> PyTree:
        if not _is_crowded(node):
            return node
        rest = node.joined(next(names, ()))
        return rest.joined(rest.loose)

    return jax.tree.map(join, args, is_leaf=_is_crowded)


def with_perturbed_joined(
    args: PyTree, perturbed: Perturbed
) -> tuple[PyTree, Perturbed, Callable[[list[Array]], list[Array]]]:
    """The joined arguments, which of their leaves move, and what takes their slopes apart again."""
    if not _crowded(args):
        return args, perturbed, lambda slopes: slopes
    leaves, layout = jax.tree.flatten(args)
    marks = jax.tree.unflatten(
        layout, [np.full(np.shape(leaf), k in perturbed.positions) for k, leaf in enumerate(leaves)]
    )
    names = [[name for name, mark in numbers.loose.items() if mark] for numbers in _crowded(marks)]
    joined_marks = jax.tree.leaves(_joined(marks, names))
    moving = Perturbed(tuple(k for k, mark in enumerate(joined_marks) if mark.any()))

    def join(moved: list[Array]) -> list[Array]:
        return moving.select(_joined(perturbed.insert(args, moved), names))

    _, take_apart = jax.vjp(join, perturbed.select(args))
    return _joined(args, names), moving, lambda slopes: take_apart(slopes)[0]


def with_numbers_joined(function: Callable[[PyTree], PyTree], args: PyTree) -> PyTree:
    """`function(args)`, for a function that closes over no traced value."""
    if not _crowded(args):
        return function(args)

    @jax.custom_jvp
    def call(args: PyTree) -> PyTree:
        return function(_joined(args, []))

    def rule(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
        (args,), (moves,) = primals, tangents
        perturbed = Perturbed.among(moves)
        names = [
            [name for name, move in numbers.loose.items() if not isinstance(move, SymbolicZero)]
            for numbers in _crowded(moves)
        ]
        return jax.jvp(
            lambda moving: function(_joined(perturbed.insert(args, moving), names)),
            (perturbed.select(args),),
            (perturbed.select(moves),),
        )

    call.defjvp(rule, symbolic_zeros=True)
    return call(args)
