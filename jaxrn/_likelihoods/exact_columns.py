"""What an exact measurement contributes to a Kalman filter: the mass of one individual's cell."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._kinetics.kinetics import Kinetics
from .._language.expression import Call, Expression, Name
from .._language.statements import Observation
from .._network.structure import SIZE, Structure
from .._noise import tails
from .._noise.base import Scalar, Tail, last_count_below
from .._noise.exact import cleared, log_mass
from .._noise.forecasts import either, kept_positive, matched_tail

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


class _Cell(NamedTuple):
    """The least change that one individual makes in a column."""

    width: Scalar
    is_tally: Bool[Array, ""]  # whether the column is a sum that cannot be negative
    has_individuals: Bool[Array, ""]
    is_fitted: bool

    @classmethod
    def of(
        cls, observation: Observation, kinetics: Kinetics, t: Scalar, x: Float[Array, " species"]
    ) -> "_Cell":
        structure = kinetics.written
        (expression,) = observation.expressions
        slopes = jax.jacfwd(lambda x: jnp.asarray(kinetics.evaluate([expression], t, x)[0]))(x)
        steps = jnp.where((slopes != 0) & ~structure.signed, jnp.abs(slopes), np.inf)
        least = steps[jnp.argmin(steps)]
        return cls(
            width=jnp.where(least < np.inf, least, 1.0) / kinetics.constants[SIZE],
            is_tally=_is_weighted_sum(structure, expression) & jnp.all(slopes >= 0),
            has_individuals=least < np.inf,
            is_fitted=_has_fitted_cell(structure, expression),
        )


def whole_step(observation: Observation, kinetics: Kinetics) -> float:
    """What one individual adds to the column, or zero if its values are not counts."""
    cell = _Cell.of(observation, kinetics, kinetics.t0, jnp.ones(len(kinetics.starts)))
    return float(cell.width) if cell.has_individuals and not cell.is_fitted else 0.0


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
    cell, is_tally, _, is_fitted = _Cell.of(observation, kinetics, t, x)
    count = y / cell
    mass = log_mass(count, mean / cell, variance / cell**2, is_tally)

    is_whole = jnp.abs(count - jnp.round(count)) <= _WHOLE * jnp.abs(count)
    is_count = is_whole & (not is_fitted)
    # Any change in the cell leaves the whole numbers, so the slope is always the density's.
    width = jnp.log(cell) - jnp.where(is_count, jax.lax.stop_gradient(jnp.log(cell)), 0.0)
    return jnp.minimum(mass, 0.0) - jnp.where(y == 0, 0.0, width), cell


def exact_tail(
    observation: Observation,
    kinetics: Kinetics,
    t: Scalar,
    x: Float[Array, " species"],
    limit: Scalar,
    side: Scalar,
    mean: Scalar,
    variance: Scalar,
) -> tuple[Tail, Scalar]:
    """The tail of a censored cell, and the bound between the values that it has and those it lacks.

    For a count, the bound lies midway between two whole numbers of cells. Any other column is
    Gaussian, and is cut at the limit.
    """
    cell = _Cell.of(observation, kinetics, t, x)
    limit = cleared(limit, side)
    count = limit / cell.width
    is_whole = jnp.abs(count - jnp.round(count)) <= _WHOLE * (1 + jnp.abs(count))
    is_count = (cell.is_tally | is_whole) & cell.has_individuals & (not cell.is_fitted)
    k = last_count_below(count, side)
    bound = jnp.where(is_count, (k + 0.5) * cell.width, limit)
    spread = variance / cell.width**2
    counts = matched_tail(k, side, kept_positive(mean / cell.width, spread), spread, 1.0)
    tally = Tail(counts.log_probability, counts.mean * cell.width, counts.variance * cell.width**2)
    gaussian = tails.normal(bound, side, mean, jnp.sqrt(variance))
    return either(is_count & cell.is_tally, tally, gaussian), bound
