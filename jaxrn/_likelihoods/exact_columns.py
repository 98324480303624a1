"""What an exact measurement contributes to a Kalman filter: the mass of one individual's cell."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._kinetics.kinetics import Kinetics
from .._language.expression import Call, Expression, Name
from .._language.statements import Observation
from .._network.structure import SIZE, Structure
from .._noise.base import Scalar
from .._noise.exact import log_mass

_WHOLE = 1e-9  # the relative rounding error in a whole number of cells


def _is_weighted_sum(structure: Structure, node: Expression) -> bool:
    """Whether this adds up amounts, each times a constant."""
    if isinstance(node, Name):
        lets = {let.name: let.expression for let in structure.lets}
        if node.name in lets:
            return _is_weighted_sum(structure, lets[node.name])
        return node.name in structure.amounts
    if not isinstance(node, Call):
        return False
    varying = [a for a in node.arguments if not structure.is_constant(a)]
    is_linear = (
        (node.operation == "+" and len(varying) == len(node.arguments))
        or (node.operation == "*" and len(varying) == 1)
        or (node.operation == "/" and structure.is_constant(node.arguments[1]))
    )
    return is_linear and all(_is_weighted_sum(structure, a) for a in varying)


def _has_fitted_cell(structure: Structure, expression: Expression) -> bool:
    constants = structure.inputs(expression).difference(structure.species)
    sources = structure.with_sources([*constants, SIZE])
    return any(prior.name in sources for prior in structure.priors)


def exact_term(
    observation: Observation,
    kinetics: Kinetics,
    t: Scalar,
    x: Float[Array, " species"],
    y: Scalar,
    mean: Scalar,
    variance: Scalar,
) -> tuple[Scalar, Scalar]:
    """The term of `y`, and its cell: the least change that one individual makes in the column.

    A value that is no whole number of cells is not a count, and neither is one whose cell is being
    fitted. Its term is the mass over the cell's width, or else the widest cell would always win.
    """
    structure = kinetics.written
    (expression,) = observation.expressions
    slopes = jax.jacfwd(lambda x: jnp.asarray(kinetics.evaluate([expression], t, x)[0]))(x)
    steps = jnp.where((slopes != 0) & ~structure.signed, jnp.abs(slopes), np.inf)
    least = steps[jnp.argmin(steps)]
    cell = jnp.where(least < np.inf, least, 1.0) / kinetics.constants[SIZE]
    is_tally = _is_weighted_sum(structure, expression) & jnp.all(slopes >= 0)
    count = y / cell
    mass = log_mass(count, mean / cell, variance / cell**2, is_tally)

    is_whole = jnp.abs(count - jnp.round(count)) <= _WHOLE * jnp.abs(count)
    is_count = is_whole & (not _has_fitted_cell(structure, expression))
    # Any change in the cell leaves the whole numbers, so the slope is always the density's.
    width = jnp.log(cell) - jnp.where(is_count, jax.lax.stop_gradient(jnp.log(cell)), 0.0)
    return jnp.minimum(mass, 0.0) - jnp.where(y == 0, 0.0, width), cell
