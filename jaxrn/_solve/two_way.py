"""A linear map that has one program for its value and another for its transpose.

`jax.custom_vjp` would give up forward mode, and `jax.custom_derivatives.linear_call` cannot be
batched. Neither program is traced unless it is used.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Self, TypeAlias

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from .._arrays import Numeric, map_batch

# (the values that the map depends on, a vector) -> its image
_Program: TypeAlias = Callable[[Sequence[Array], Sequence[Array]], Sequence[Array]]
_Shapes: TypeAlias = list[tuple[int, ...]]


def _each(
    program: _Program, axes: Sequence[int | None], mapping: Callable[..., Sequence[Array]]
) -> _Program:
    """The program over a first axis, which each vector has and the known values may have."""

    def mapped(known: Sequence[Array], vector: Sequence[Array]) -> Sequence[Array]:
        def one(own: Sequence[Array | None], vector: Sequence[Array]) -> Sequence[Array]:
            return program([k if o is None else o for k, o in zip(known, own, strict=True)], vector)

        own = [None if axis is None else k for k, axis in zip(known, axes, strict=True)]
        return mapping(one, own, vector)

    return mapped


def _at_once(function: Callable[..., Sequence[Array]], *batches: PyTree) -> Sequence[Array]:
    return jax.vmap(function)(*batches)


@dataclasses.dataclass(frozen=True, eq=False)
class _Map:
    plain: _Program  # JAX can differentiate and transpose this one
    quick: _Program | None  # the same result, in less time
    quick_transposed: _Program | None
    known: int  # how many operands come before the vector
    inputs: _Shapes
    outputs: _Shapes
    worth: float  # the most vectors for which `quick` beats `plain`, whose work they share

    def __call__(self, *operands: Array) -> Sequence[Array]:
        return (self.quick or self.plain)(operands[: self.known], operands[self.known :])

    def transposed(self) -> Self:
        def plain(known: Sequence[Array], vector: Sequence[Array]) -> Sequence[Array]:
            zeros = [jnp.zeros(shape) for shape in self.inputs]
            return jax.vjp(lambda v: list(self.plain(known, v)), zeros)[1](list(vector))[0]

        return type(self)(
            plain,
            self.quick_transposed,
            self.quick,
            self.known,
            self.outputs,
            self.inputs,
            self.worth,
        )

    def batched(self, size: int, axes: Sequence[int | None]) -> Self:
        is_shared = all(axis is None for axis in axes)
        worth = self.worth / max(size, 1) if is_shared else self.worth

        def in_turn(program: _Program | None) -> _Program | None:
            return None if program is None or worth < 1 else _each(program, axes, map_batch)

        return type(self)(
            _each(self.plain, axes, _at_once),
            in_turn(self.quick),
            in_turn(self.quick_transposed),
            self.known,
            [(size, *shape) for shape in self.inputs],
            [(size, *shape) for shape in self.outputs],
            worth,
        )


def _evaluate(*operands: Array, linear: _Map) -> Sequence[Array]:
    return linear(*operands)


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Numeric], *, linear: _Map
) -> tuple[Sequence[Array], Sequence[Array]]:
    moving = {k: t for k, t in enumerate(tangents) if not isinstance(t, ad.Zero)}

    def plain(moved: dict[int, Array]) -> Sequence[Array]:
        operands = [moved.get(k, primal) for k, primal in enumerate(primals)]
        return linear.plain(operands[: linear.known], operands[linear.known :])

    return jax.jvp(plain, ({k: primals[k] for k in moving},), (moving,))


def _transpose(cotangents: Sequence[Numeric], *operands: Numeric, linear: _Map) -> list[Numeric]:
    known, vector = operands[: linear.known], operands[linear.known :]
    filled = map(ad.instantiate_zeros, cotangents)
    pulled = _linear_p.bind(*known, *filled, linear=linear.transposed())
    wanted = (p if ad.is_undefined_primal(v) else None for p, v in zip(pulled, vector, strict=True))
    return [*(None for _ in known), *wanted]


def _batch(
    operands: Sequence[Array], axes: Sequence[int | None], *, linear: _Map
) -> tuple[Sequence[Array], list[int]]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    known = [o if axis is None else jnp.moveaxis(o, axis, 0) for o, axis in pairs[: linear.known]]
    vector = [
        jnp.broadcast_to(o, (size, *jnp.shape(o))) if axis is None else jnp.moveaxis(o, axis, 0)
        for o, axis in pairs[linear.known :]
    ]
    results = _linear_p.bind(*known, *vector, linear=linear.batched(size, axes[: linear.known]))
    return results, [0] * len(results)


_linear_p = Primitive("two_way_linear")
_linear_p.multiple_results = True
_linear_p.def_impl(_evaluate)
_linear_p.def_abstract_eval(
    lambda *_, linear: [jax.core.ShapedArray(s, jnp.result_type(float)) for s in linear.outputs]
)
mlir.register_lowering(_linear_p, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_linear_p] = _jvp
ad.primitive_transposes[_linear_p] = _transpose
batching.primitive_batchers[_linear_p] = _batch


def two_way(
    forwards: Callable[[PyTree, list[Array]], PyTree],
    backwards: Callable[[PyTree, PyTree], list[Array]],
    known: PyTree,
    vector: list[Array],
    like: PyTree,
    worth: float,
) -> PyTree:
    """`forwards(known, vector)`, whose transpose in the vector is `backwards(known, cotangent)`.

    Args:
        forwards: Linear in the vector. It also serves for every higher derivative.
        backwards: It need not be differentiable.
        known: Every traced value that the two depend on.
        vector: Arrays of floats.
        like: Has the shapes of the result.
        worth: For more cotangents than this at once, `forwards` is transposed instead.
    """
    leaves, layout = jax.tree.flatten(known)
    results, result_layout = jax.tree.flatten(like)
    as_known = functools.partial(jax.tree.unflatten, layout)
    as_result = functools.partial(jax.tree.unflatten, result_layout)
    linear = _Map(
        plain=lambda k, v: jax.tree.leaves(forwards(as_known(k), list(v))),
        quick=None,
        quick_transposed=lambda k, c: backwards(as_known(k), as_result(c)),
        known=len(leaves),
        inputs=[jnp.shape(leaf) for leaf in vector],
        outputs=[jnp.shape(leaf) for leaf in results],
        worth=worth,
    )
    return as_result(_linear_p.bind(*leaves, *vector, linear=linear))
