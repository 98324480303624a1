"""How much the rates' own dependence on time varies within a step, so no pulse is stepped over."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._language.expression import TIME, Expression, Name, rewrite
from .._network.structure import Structure
from .intervals import Interval, bounds
from .kinetics import Kinetics
from .ranges import ranges
from .triggers import triggers

_TINY = 1e-300  # keeps the share of a forcing that never changes from being 0 / 0


@functools.lru_cache(maxsize=64)
def forcings(structure: Structure) -> tuple[Expression, ...]:
    """The largest parts of the rates and conditions that vary with time and not with the state."""
    found: dict[Expression, None] = {}

    def collect(node: Expression) -> Expression | None:
        if TIME in structure.inputs(node) and not structure.uses_state(node):
            found[node] = None
            return node
        return None

    lets = [let.expression for let in structure.lets if let.name in structure.rate_inputs]
    laws = (channel.law for channel in structure.channels)
    for expression in (*laws, *lets, *triggers(structure).watched):
        rewrite(expression, collect)
    return tuple(node for node in found if node != Name(TIME))


def variation(
    kinetics: Kinetics, step: Interval, run: Interval
) -> tuple[Float[Array, " forcing"], Float[Array, " forcing"]]:
    """Each forcing's range within the step, and its change from end to end.

    Both are shares of its range over the whole run.
    """
    structure = kinetics.structure
    scope = kinetics.scope(step[0], kinetics.starts)

    def range_over(times: Interval) -> Float[Array, " forcing"]:
        if kinetics.written.is_large:
            low, high = ranges(kinetics, structure, forcings(structure), times, kinetics.start)
            return high - low
        found = bounds(structure, forcings(structure), scope, times)
        return jnp.stack([high - low for low, high in found])

    def value_at(t: Array) -> Float[Array, " forcing"]:
        return jnp.asarray(kinetics.vector(forcings(structure), t, kinetics.start))

    within, overall = range_over(step), range_over(run)
    before, after = map(value_at, step)
    # An unbounded forcing is measured against its present size.
    overall = jnp.where(overall < np.inf, overall, jnp.abs(before) + jnp.abs(after)) + _TINY
    return within / overall, jnp.abs(after - before) / overall
