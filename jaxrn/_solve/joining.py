"""Joins a large network's loose numbers into vectors before a solve, so that no step does."""

from collections.abc import Callable

import jax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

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
