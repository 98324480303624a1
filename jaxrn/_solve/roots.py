"""The one root finder: Newton's method with safeguards, on optimistix, differentiated implicitly.

A problem is a subclass of `Equations`. It gives its residual and its test of convergence, and may
damp or limit the steps, which `optimistix.Newton` cannot: that only clips them to a fixed box.
"""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._arrays import matmul
from .dense import inverse

Vector: TypeAlias = Float[Array, " unknown"]
Matrix: TypeAlias = Float[Array, "unknown unknown"]
Flag: TypeAlias = Bool[Array, ""]


class Trial(NamedTuple):
    """One iteration: the equations linearised at `point`, and where that led."""

    earlier: Int[Array, ""]  # how many iterations came before
    point: Vector
    residual: Vector
    jacobian: Matrix
    step: Vector  # as proposed, before any limit
    after: Vector
    peak: Vector  # the largest size that each unknown has had


class Equations(eqx.Module):
    """As many equations as unknowns. A root is differentiable in the fields."""

    max_steps: ClassVar[int] = 100

    @abc.abstractmethod
    def residual(self, point: Vector) -> Vector:
        """Zero at a root. It must be differentiable in forward mode."""

    @abc.abstractmethod
    def has_converged(self, trial: Trial) -> Flag: ...

    def step(self, residual: Vector, jacobian: Matrix, earlier: Int[Array, ""]) -> Vector:
        """Newton's step, −J⁻¹ f."""
        return -matmul(inverse(jacobian), residual)

    def moved(self, point: Vector, step: Vector) -> Vector:
        """The next point. A subclass may stop short, to stay where its equations hold."""
        return point + step

    def is_hopeless(self, trial: Trial) -> Flag:
        """Whether to give up early. A point that is not finite always ends the search."""
        return jnp.asarray(False)


class Root(NamedTuple):
    """`value` is where the search ended, converged or not. Only it has derivatives."""

    value: Vector
    converged: Flag
    last: Trial


class _Progress(NamedTuple):
    trial: Trial
    converged: Flag
    hopeless: Flag


class _GuardedNewton(optx.AbstractRootFinder):
    """Follows the rules of the `Equations` that it receives as `args`."""

    # optimistix requires these of a solver, but `Equations.has_converged` takes their place.
    rtol: float = 0.0
    atol: float = 0.0
    norm: Callable[[PyTree], Array] = optx.max_norm

    def init(self, fn: Callable, y: Vector, *_: object) -> _Progress:
        unknown = jnp.full_like(y, jnp.nan)
        trial = Trial(jnp.asarray(-1), y, unknown, jnp.outer(unknown, unknown), unknown, y, abs(y))
        return _Progress(trial, converged=jnp.asarray(False), hopeless=jnp.asarray(False))

    def step(
        self, fn: Callable, y: Vector, args: Equations, options: dict, state: _Progress, _: object
    ) -> tuple[Vector, _Progress, None]:
        def twice(point: Vector) -> tuple[Vector, Vector]:
            residual, _ = fn(point, args)
            return residual, residual

        jacobian, residual = jax.jacfwd(twice, has_aux=True)(y)
        earlier = state.trial.earlier + 1
        step = args.step(residual, jacobian, earlier)
        after = args.moved(y, step)
        peak = jnp.maximum(state.trial.peak, abs(after))
        trial = Trial(earlier, y, residual, jacobian, step, after, peak)
        return after, _Progress(trial, args.has_converged(trial), args.is_hopeless(trial)), None

    def terminate(
        self, fn: Callable, y: Vector, args: Equations, options: dict, state: _Progress, _: object
    ) -> tuple[Flag, optx.RESULTS]:
        return state.converged | state.hopeless, optx.RESULTS.successful  # type: ignore[return-value]

    def postprocess(self, fn: Callable, y: Vector, *_: object) -> tuple[Vector, None, dict]:
        return y, None, {}


def _residual(point: Vector, equations: Equations) -> Vector:
    return equations.residual(point)


def _jacobian(point: Vector, equations: Equations) -> Matrix:
    return jax.jacfwd(_residual)(point, equations)


def find_root(equations: Equations, guess: Vector) -> Root:
    """Search from `guess`. This never raises, so that one failure cannot spoil a `vmap`."""
    fixed, guess = jax.lax.stop_gradient((equations, guess))
    solution: optx.Solution = optx.root_find(
        _residual, _GuardedNewton(), guess, fixed, max_steps=equations.max_steps, throw=False
    )
    last, converged, hopeless = solution.state
    value = with_derivatives(equations, solution.value, last.jacobian)
    return Root(value, converged & ~hopeless, last)


def _push_forward(
    function: Callable[..., Array], primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    """`jax.jvp`, in which a leaf whose tangent is None is a constant and costs nothing."""
    is_constant = jax.tree.map(lambda leaf: leaf is None, tangents, is_leaf=lambda t: t is None)
    constant, varying = eqx.partition(primals, is_constant)
    return jax.jvp(lambda part: function(*eqx.combine(part, constant)), (varying,), (tangents,))


@eqx.filter_custom_jvp
def _known_jacobian(root: Vector, equations: Equations, jacobian: Matrix) -> Matrix:
    """Spares first derivatives a second Jacobian, and leaves higher ones exact."""
    return jacobian


@_known_jacobian.def_jvp
def _known_jacobian_jvp(primals: tuple, tangents: tuple) -> tuple[Matrix, Matrix]:
    return _push_forward(_jacobian, primals[:2], tangents[:2])


@eqx.filter_custom_jvp
def _implicit(equations: Equations, root: Vector, jacobian: Matrix | None) -> Vector:
    return root


@_implicit.def_jvp
def _implicit_jvp(primals: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    """f(y(θ), θ) = 0 gives dy = −J⁻¹ (∂f/∂θ) dθ.

    `optimistix.ImplicitAdjoint` has the same rule, but raises where J is singular or NaN, as it is
    for any member of a batch that has no root.
    """
    equations, _, known = primals
    root = _implicit(*primals)  # so that this rule can itself be differentiated
    if known is None:
        jacobian = _jacobian(root, equations)
    else:
        jacobian = _known_jacobian(root, equations, known)
    _, push = _push_forward(_residual, (root, equations), (None, tangents[0]))
    return root, -matmul(inverse(jacobian), push)


def with_derivatives(equations: Equations, root: Vector, jacobian: Matrix | None = None) -> Vector:
    """A known root as a function of the equations' fields, in either mode and to any order.

    Give the residual's `jacobian` there if it is at hand and costly.
    """
    return _implicit(equations, *jax.lax.stop_gradient((root, jacobian)))
