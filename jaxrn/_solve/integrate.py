"""Differentiable integration: a derivative solves the sensitivity equations beside the state."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._errors import warn
from .output import Report
from .settings import ODE
from .stepping import march
from .system import Legs, System, of_primal
from .tangents import Perturbed, no_tangent, push

_CURVED_THRESHOLD = "A second derivative misses how the time of an event on the state curves."
_LEAST_LENGTH = 1e-100  # an input below this counts as zero, which has no relative change


def _primal(pair: tuple[PyTree, PyTree] | None) -> PyTree:
    return None if pair is None else pair[0]


def _with_sensitivities(system: System, perturbed: Perturbed) -> System:
    """The system whose state is (y, dy/dθ), and whose arguments are (args, directions of θ)."""

    def lifted(
        function: Callable[..., PyTree], both: tuple[PyTree, PyTree], *state: PyTree
    ) -> tuple[PyTree, PyTree]:
        """`function(*state, args)`, and its derivative along each direction."""
        args, directions = both
        primals = tuple(_primal(pair) for pair in state)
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
        return system.may_miss(i, s0, s1, _primal(leg), both[0])

    def crossed(i: Array, s: Array, y: PyTree, leg: PyTree, both: PyTree) -> Array:
        assert system.crossed is not None
        return system.crossed(i, s, y[0], _primal(leg), both[0])

    return system._replace(
        span=lambda i, leg, both: system.span(i, _primal(leg), both[0]),
        start=lambda both: lifted(system.start, both),
        field=at_a_point(system.field),
        visit=visit,
        may_miss=None if system.may_miss is None else may_miss,
        crossed=None if system.crossed is None else crossed,
        fire=None if system.fire is None else at_a_point(system.fire),
        legs=None if system.legs is None else lifted_legs(system.legs),
        jacobian=of_primal(system.jacobian),
        depth=system.depth + 1,
        caveats=() if system.fire is None else (_CURVED_THRESHOLD,),
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def integrate(system: System, ode: ODE, args: PyTree) -> tuple[PyTree, Report]:
    """The output of each interval, differentiable in `args` in both modes and to any order."""
    return march(system, ode, args)


def _integrate_jvp(
    system: System, ode: ODE, primals: tuple[PyTree], tangents: tuple[PyTree]
) -> tuple[tuple[PyTree, Report], tuple[PyTree, Report]]:
    (args,) = primals
    perturbed = Perturbed.among(tangents[0])
    for caveat in system.caveats:
        warn(caveat)
    # Relative changes of each input give sensitivities in the state's own units.
    lengths = jax.lax.stop_gradient(jnp.abs(perturbed.flat(args)))
    lengths = jnp.where((lengths > _LEAST_LENGTH) & (lengths < jnp.inf), lengths, 1.0)
    lifted = _with_sensitivities(system, perturbed)
    (outputs, slopes), report = integrate(lifted, ode, (args, perturbed.basis(args, lengths)))
    direction = perturbed.flat(tangents[0]) / lengths

    def along(slope: Array) -> Array:
        reached = (jnp.arange(len(slope)) < report.reached).reshape(-1, *[1] * (slope.ndim - 1))
        return jnp.sum(jnp.where(reached, slope, 0.0) * direction, axis=-1)

    return (outputs, report), (jax.tree.map(along, slopes), no_tangent(report))


integrate.defjvp(_integrate_jvp, symbolic_zeros=True)
