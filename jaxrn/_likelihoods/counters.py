"""Counters of firings, which begin again from zero after each row of data."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Numeric
from .._equations.lna import MomentEquations
from .._network.structure import Structure
from .._observation.experiment import Rows


def kept_after(row: Rows, structure: Structure) -> Float[Numeric, " species"]:
    """Zero for each counter that the row resets, and one for the rest of the state."""
    if row.closes is None:
        return np.ones(len(structure.species))
    return jnp.where(row.closes & np.isin(structure.species, structure.counters), 0.0, 1.0)


def reset_moments(
    row: Rows, structure: Structure, mean: Float[Array, " species"], v: Float[Array, "free free"]
) -> tuple[Float[Array, " species"], Float[Array, "free free"]]:
    """A counter that begins again is known exactly. It is in no conservation law."""
    if row.closes is None:
        return mean, v
    kept = kept_after(row, structure)
    free = kept[MomentEquations(structure).free]
    return mean * kept, v * free * free[:, None]
