"""Makes any adaptive diffrax solver step one `ODETerm`, as the loop in `stepping` expects."""

from typing import TypeAlias

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._errors import JaxrnError

Solver: TypeAlias = diffrax.AbstractSolver
# y, its error, what an interpolation needs, the solver's memory, and whether the step worked
Step: TypeAlias = tuple[PyTree, PyTree, dict[str, PyTree], PyTree, PyTree]
_EXPLICIT_AND_IMPLICIT = diffrax.MultiTerm[tuple[diffrax.AbstractTerm, diffrax.AbstractTerm]]
_NEGLIGIBLE = 1e-4  # of the tolerance


def _all_implicit(term: diffrax.AbstractTerm) -> diffrax.AbstractTerm:
    nothing = diffrax.ODETerm(lambda t, y, args: jax.tree.map(jnp.zeros_like, y))
    return diffrax.MultiTerm(nothing, term)


class _ImplicitPart(diffrax.AbstractAdaptiveSolver):
    """An implicit-explicit solver, such as KenCarp4, with the whole field in its implicit part."""

    solver: Solver
    term_structure = diffrax.AbstractTerm
    interpolation_cls = diffrax.LocalLinearInterpolation  # never used: steps end at the outputs

    def order(self, terms: PyTree) -> int | None:
        return self.solver.order(_all_implicit(terms))

    def init(self, terms: PyTree, *arguments: PyTree, **keywords: PyTree) -> PyTree:
        return self.solver.init(_all_implicit(terms), *arguments, **keywords)

    def step(self, terms: PyTree, *arguments: PyTree, **keywords: PyTree) -> Step:
        return self.solver.step(_all_implicit(terms), *arguments, **keywords)

    def func(self, terms: PyTree, *arguments: PyTree, **keywords: PyTree) -> PyTree:
        return self.solver.func(_all_implicit(terms), *arguments, **keywords)


def require_usable(solver: object) -> None:
    if isinstance(solver, type) and issubclass(solver, diffrax.AbstractSolver):
        raise JaxrnError(f"solver must be an instance: write {solver.__name__}().")
    if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise JaxrnError(
            "solver must estimate its own error, as diffrax.Dopri8() and diffrax.Kvaerno5() do."
        )
    inner: Solver = solver
    while isinstance(inner, diffrax.AbstractWrappedSolver):
        inner = inner.solver
    name = type(inner).__name__
    if inner.term_structure not in (diffrax.AbstractTerm, diffrax.ODETerm, _EXPLICIT_AND_IMPLICIT):
        raise JaxrnError(
            f"{name} solves stochastic or partitioned equations, and the rate equations are one "
            f"ODE. Use a solver such as diffrax.Dopri8() or diffrax.Kvaerno5()."
        )
    if isinstance(inner, diffrax.LeapfrogMidpoint):
        raise JaxrnError(f"{name} needs steps of one size. Use a solver such as diffrax.Dopri8().")


def _correction_size(correction: PyTree) -> Float[Array, ""]:
    """The root mean square of a root finder's correction, in units of the tolerance.

    After an exact first guess, as on a linear model, the corrections are rounding noise. That does
    not shrink, which diffrax would take for divergence, so here it counts as none.
    """
    entries = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(correction)])
    size = jnp.sqrt(jnp.mean(entries**2))
    return jnp.where(size < _NEGLIGIBLE, 0.0, size)


def adapted(solver: Solver, rtol: float, atol: float) -> Solver:
    """The solver with the tolerances that `diffeqsolve` would hand down to its root finder."""
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return eqx.tree_at(lambda s: s.solver, solver, adapted(solver.solver, rtol, atol))
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        solver = eqx.tree_at(
            lambda s: (s.root_finder.rtol, s.root_finder.atol, s.root_finder.norm),
            solver,
            (rtol, atol, _correction_size),
        )
    return _ImplicitPart(solver) if solver.term_structure == _EXPLICIT_AND_IMPLICIT else solver
