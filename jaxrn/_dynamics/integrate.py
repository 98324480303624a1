"""Differentiable integration: a derivative solves the sensitivity equations beside the state."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._errors import warn
from .settings import ODE
from .stepping import Report, System, march
from .tangents import Perturbed, no_tangent, push

_CURVED_THRESHOLD = "A second derivative misses how the time of an event on the state curves."


def _with_sensitivities(system: System, perturbed: Perturbed) -> System:
    """The system whose state is (y, dy/dθ), and whose arguments are (args, directions of θ)."""

    def lifted(function: Callable[..., PyTree], both: tuple[PyTree, PyTree], *state: PyTree) -> Any:
        args, directions = both
        primals, tangents = (tuple(pair[k] for pair in state) for k in (0, 1))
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

    may_miss, crossed, fire = system.may_miss, system.crossed, system.fire
    return system._replace(
        span=lambda i, both: system.span(i, both[0]),
        start=lambda both: lifted(system.start, both),
        field=lambda i, s, y, both: lifted(functools.partial(system.field, i, s), both, y),
        visit=visit,
        may_miss=may_miss and (lambda i, s0, s1, both: may_miss(i, s0, s1, both[0])),
        crossed=crossed and (lambda i, s, y, both: crossed(i, s, y[0], both[0])),
        fire=fire and (lambda i, s, y, both: lifted(functools.partial(fire, i, s), both, y)),
        depth=system.depth + 1,
        caveats=() if fire is None else (_CURVED_THRESHOLD,),
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def integrate(system: System, ode: ODE, args: PyTree) -> tuple[PyTree, Report]:
    """The output of each interval, differentiable in `args` in both modes and to any order."""
    return march(system, ode, args)


def _integrate_jvp(
    system: System, ode: ODE, primals: tuple[PyTree], tangents: tuple[PyTree]
) -> Any:
    (args,), perturbed = primals, Perturbed.among(tangents[0])
    for caveat in system.caveats:
        warn(caveat)
    # Relative changes of each input give sensitivities in the state's own units.
    lengths = jax.lax.stop_gradient(jnp.abs(perturbed.flat(args)))
    lengths = jnp.where((lengths > 1e-100) & (lengths < jnp.inf), lengths, 1.0)
    lifted = _with_sensitivities(system, perturbed)
    (outputs, slopes), report = integrate(lifted, ode, (args, perturbed.basis(args, lengths)))
    direction = perturbed.flat(tangents[0]) / lengths

    def along(slope: Array) -> Array:
        reached = (jnp.arange(len(slope)) < report.reached).reshape(-1, *[1] * (slope.ndim - 1))
        return jnp.sum(jnp.where(reached, slope, 0.0) * direction, axis=-1)

    return (outputs, report), (jax.tree.map(along, slopes), no_tangent(report))


integrate.defjvp(_integrate_jvp, symbolic_zeros=True)
