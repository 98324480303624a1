"""Reverse mode for code that was written for forward mode.

`jax.vjp` differs from `jax.jvp` in two ways. It cannot reverse a `while_loop`. And it multiplies
the slope of a branch that was not taken by zero, so `where(x > 0, log(x), 0)` gives NaN at zero.
Here the linearised program is transposed with other rules for those operations.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive, jaxpr_as_fun, primitives
from jax.flatten_util import ravel_pytree
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from .._arrays import Numeric

_DIRECTIONS_AT_ONCE = 256  # through a loop, which bounds the memory
_INNER_PROGRAMS = ("jaxpr", "call_jaxpr", "branches")  # of `jit`, `scan` and `cond`


def _absorbed(cotangent: Array, product: Array) -> Array:
    return jnp.where(cotangent == 0, 0.0, product)


def _summed_to(shape: tuple[int, ...], array: Array) -> Array:
    """The transpose of broadcasting."""
    if not shape:
        return jnp.sum(array)
    axes = tuple(axis for axis, length in enumerate(shape) if length != array.shape[axis])
    return jnp.sum(array, axis=axes, keepdims=True) if axes else array


def _scaling_transposed(
    scale: Callable[[Array, Array], Array], cotangent: Array, *operands: Numeric, **_: object
) -> list[Array | None]:
    if isinstance(cotangent, ad.Zero):
        return [None, None]
    is_linear = [ad.is_undefined_primal(operand) for operand in operands]
    linear, factor = operands if is_linear[0] else operands[::-1]
    pulled = _summed_to(linear.aval.shape, _absorbed(cotangent, scale(cotangent, factor)))
    return [pulled if flag else None for flag in is_linear]


def _loop_transposed(
    cotangents: Sequence[Array], *operands: Numeric, **params: object
) -> list[Array | None]:
    """Runs the loop forwards along each of its linear inputs."""
    blanks = [jnp.zeros(o.aval.shape) if ad.is_undefined_primal(o) else None for o in operands]
    flat, unravel = ravel_pytree(blanks)
    if not flat.size or all(isinstance(cotangent, ad.Zero) for cotangent in cotangents):
        return [None] * len(operands)

    def along(axis: Array) -> Numeric:
        direction = unravel(jnp.where(jnp.arange(flat.size) == axis, 1.0, 0.0))
        inputs = (o if d is None else d for o, d in zip(operands, direction, strict=True))
        pairs = zip(cotangents, primitives.while_p.bind(*inputs, **params), strict=True)
        return sum(jnp.sum(_absorbed(c, c * end)) for c, end in pairs if not isinstance(c, ad.Zero))

    batches = -(-flat.size // _DIRECTIONS_AT_ONCE)
    axes = np.arange(batches * -(-flat.size // batches)).reshape(batches, -1)
    return unravel(jax.lax.map(jax.vmap(along), axes).ravel()[: flat.size])


def _stand_in(original: Primitive, transposed: Callable[..., list[Array | None]]) -> Primitive:
    """The same operation with another transpose."""

    def batched(operands: Sequence[Array], axes: Sequence[int | None], **params: object) -> PyTree:
        results = jax.vmap(functools.partial(original.bind, **params), tuple(axes))(*operands)
        return results, jax.tree.map(lambda _: 0, results)

    primitive = Primitive(f"reversible_{original.name}")
    primitive.multiple_results = original.multiple_results
    primitive.def_impl(original.bind)
    primitive.def_effectful_abstract_eval(original.abstract_eval)
    mlir.register_lowering(primitive, mlir.lower_fun(original.bind, original.multiple_results))
    batching.primitive_batchers[primitive] = batched
    ad.primitive_transposes[primitive] = transposed
    return primitive


_STAND_INS = {
    original: _stand_in(original, transposed)
    for original, transposed in (
        (primitives.mul_p, functools.partial(_scaling_transposed, jnp.multiply)),
        (primitives.div_p, functools.partial(_scaling_transposed, jnp.divide)),
        (primitives.while_p, _loop_transposed),
    )
}


def _with_stand_ins(program: Numeric) -> Numeric:
    """A program, open or closed, or a tuple of them."""

    def replaced(equation: JaxprEqn) -> JaxprEqn:
        if equation.primitive in _STAND_INS:
            return equation.replace(primitive=_STAND_INS[equation.primitive])
        params = equation.params
        inner = {name: _with_stand_ins(params[name]) for name in _INNER_PROGRAMS if name in params}
        return equation.replace(params=params | inner) if inner else equation

    if isinstance(program, tuple):
        return tuple(map(_with_stand_ins, program))
    if isinstance(program, Jaxpr):
        return program.replace(eqns=list(map(replaced, program.eqns)))
    return ClosedJaxpr(_with_stand_ins(program.jaxpr), program.consts)


def pullback(
    function: Callable[..., tuple[PyTree, PyTree]], *primals: PyTree
) -> tuple[PyTree, Callable[[PyTree], tuple[PyTree, ...]], PyTree]:
    """As `jax.vjp(function, *primals, has_aux=True)`, for trees of floats."""
    value, linear, extras = jax.linearize(function, *primals, has_aux=True)
    program = jaxpr_as_fun(_with_stand_ins(jax.make_jaxpr(linear)(*primals)))

    def pull(cotangent: PyTree) -> tuple[PyTree, ...]:
        transposed = jax.linear_transpose(lambda *t: program(*jax.tree.leaves(t)), *primals)
        return transposed(jax.tree.leaves(cotangent))

    return value, pull, extras
