"""Differentiable integration: by sensitivities that are solved beside the state, or an adjoint."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._errors import warn
from .adjoint import Adjoint
from .output import Report
from .settings import ODE, adjoint_advantage, forwards
from .stepping import march
from .system import Legs, System, of_primal, vector_of
from .tangents import Perturbed, no_tangent, primal_of, push
from .two_way import two_way

_CURVED_THRESHOLD = "A second derivative misses how the time of an event on the state curves."


def _with_sensitivities(system: System, perturbed: Perturbed) -> System:
    """The system whose state is (y, dy/dθ), and whose arguments are (args, directions of θ)."""

    def lifted(
        function: Callable[..., PyTree], both: tuple[PyTree, PyTree], *state: PyTree
    ) -> tuple[PyTree, PyTree]:
        """`function(*state, args)`, and its derivative along each direction."""
        args, directions = both
        primals = tuple(primal_of(pair) for pair in state)
        tangents = tuple(None if pair is None else pair[1] for pair in state)
        return push(
            lambda moving, *y: function(*y, perturbed.insert(args, moving)),
            (perturbed.select(args), *primals),
            (directions, *tangents),
        )

    def visit(i: Array, y: PyTree, both: PyTree) -> tuple[PyTree, PyTree]:
        (state, output), (state_slopes, output_slopes) = lifted(
            functools.partial(system.visit, i), both, y
        )
        return (state, state_slopes), (output, output_slopes)

    def at_a_point(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        return lambda i, s, y, leg, both: lifted(functools.partial(function, i, s), both, y, leg)

    def lifted_legs(legs: Legs) -> Legs:
        def arrive(i: Array, y: PyTree, leg: PyTree, both: PyTree) -> tuple[PyTree, PyTree]:
            (y, leg), (y_slopes, leg_slopes) = lifted(
                functools.partial(legs.arrive, i), both, y, leg
            )
            return (y, y_slopes), (leg, leg_slopes)

        status = legs.status
        return Legs(
            lambda both: lifted(legs.first, both),
            lambda i, leg, both: lifted(functools.partial(legs.following, i), both, leg),
            arrive,
            lambda leg: legs.is_last(leg[0]),
            None if status is None else lambda leg: status(leg[0]),
        )

    def may_miss(i: Array, s0: Array, s1: Array, leg: PyTree, both: PyTree) -> Array:
        assert system.may_miss is not None
        return system.may_miss(i, s0, s1, primal_of(leg), both[0])

    def crossed(i: Array, s: Array, y: PyTree, leg: PyTree, both: PyTree) -> Array:
        assert system.crossed is not None
        return system.crossed(i, s, y[0], primal_of(leg), both[0])

    unpadded = system.unpadded
    return system._replace(
        time_left=lambda i, leg, both: system.time_left(i, primal_of(leg), both[0]),
        extent=lambda i, leg, both: lifted(functools.partial(system.extent, i), both, leg),
        start=lambda both: lifted(system.start, both),
        field=at_a_point(system.field),
        visit=visit,
        may_miss=None if system.may_miss is None else may_miss,
        crossed=None if system.crossed is None else crossed,
        fire=None if system.fire is None else at_a_point(system.fire),
        unpadded=None if unpadded is None else lambda both: unpadded(both[0]),
        legs=None if system.legs is None else lifted_legs(system.legs),
        jacobian=of_primal(system.jacobian),
        depth=system.depth + 1,
        caveats=() if system.fire is None else (_CURVED_THRESHOLD,),
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def integrate(system: System, ode: ODE, args: PyTree) -> tuple[PyTree, Report]:
    """The output of each interval, differentiable in `args` in both modes and to any order."""
    return march(system, ode, args)


def _by_sensitivities(
    system: System, ode: ODE, perturbed: Perturbed, args: PyTree, moves: list[Array]
) -> tuple[PyTree, Report, PyTree]:
    """The outputs, the report, and the outputs' tangents when the perturbed leaves move."""
    lengths = perturbed.lengths(args)
    lifted = _with_sensitivities(system, perturbed)
    both = (args, perturbed.basis(args, lengths))
    (outputs, slopes), report = integrate(lifted, forwards(ode), both)
    direction = jnp.concatenate([jnp.ravel(move) for move in moves]) / lengths
    slopes = _zeroed_from(report.reached, slopes)
    return outputs, report, jax.tree.map(lambda s: jnp.sum(s * direction, axis=-1), slopes)


def _zeroed_from(first: Array, outputs: PyTree) -> PyTree:
    def zeroed(output: Array) -> Array:
        is_kept = jnp.arange(len(output)) < first
        return jnp.where(is_kept.reshape(-1, *[1] * (output.ndim - 1)), output, 0.0)

    return jax.tree.map(zeroed, outputs)


def _either_way(
    system: System, ode: ODE, perturbed: Perturbed, args: PyTree, moves: list[Array], worth: float
) -> tuple[PyTree, Report, PyTree]:
    """As `_by_sensitivities`, but the tangents' transpose is the adjoint."""
    adjoint = Adjoint(system, _with_sensitivities(system, perturbed), ode, perturbed)
    if ode._is_recorded:
        (outputs, report), recording = adjoint.recorded(args)
    else:  # a tape would be kept for each member of a batch, or of the caller's loop
        (outputs, report), recording = integrate(system, forwards(ode), args), None

    def tangents(known: PyTree, moves: list[Array]) -> PyTree:
        args, reached, _ = known
        _, own, moved = _by_sensitivities(system, ode, perturbed, args, moves)
        # The sensitivities may fail where the state alone did not.
        scale = jnp.where(own.reached < reached, jnp.nan, 1.0)
        return jax.tree.map(lambda tangent: scale * tangent, _zeroed_from(reached, moved))

    def cotangents(known: PyTree, pulled: PyTree) -> list[Array]:
        args, reached, recording = known
        return adjoint.gradient(args, recording, _zeroed_from(reached, pulled))

    known = (args, report.reached, recording)
    return outputs, report, two_way(tangents, cotangents, known, moves, outputs, worth)


def _integrate_jvp(
    system: System, ode: ODE, primals: tuple[PyTree], tangents: tuple[PyTree]
) -> tuple[tuple[PyTree, Report], tuple[PyTree, Report]]:
    (args,) = primals
    perturbed = Perturbed.among(tangents[0])
    moves = perturbed.select(tangents[0])
    for caveat in system.caveats:
        warn(caveat)
    components = vector_of(jax.eval_shape(system.start, args)).size
    worth = adjoint_advantage(ode, perturbed.count(args), components)
    if worth < 1:
        outputs, report, moved = _by_sensitivities(system, ode, perturbed, args, moves)
    else:
        outputs, report, moved = _either_way(system, ode, perturbed, args, moves, worth)
    return (outputs, report), (moved, no_tangent(report))


integrate.defjvp(_integrate_jvp, symbolic_zeros=True)
