"""Tells early that an explicit solve is stiff, so that "auto" wastes few steps on it.

Tsit5's last two stages share a time, so their difference estimates the Jacobian's largest
eigenvalue for free (Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.2).
"""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._arrays import Numeric
from .settings import explicit_budget
from .system import Flag, Vector

# Of the step times that eigenvalue. Stability ends near 3.5, and a mode that is followed gives 0.1.
_STRAINED = 1.0
_LONG_STRAIN = 20  # steps
# A stiff solve with cheap linear algebra costs about this share of the explicit solver's budget.
_CHEAP_SHARE = 0.2
_MOST_CHEAP_COMPONENTS = 30

_TABLEAU = diffrax.Tsit5.tableau
_BETWEEN_LAST_STATES = _TABLEAU.b_sol - np.pad(_TABLEAU.a_lower[-2], (0, 2))


def _excess(stages: Float[Array, "stage component ..."], size: Vector) -> Float[Array, ""]:
    """Above zero if the step times the estimated eigenvalue is above `_STRAINED`."""
    weights = jnp.where(size > 0, 1 / size, 0.0).reshape(-1, *[1] * (stages.ndim - 2))
    slopes = jnp.abs(stages[-1] - stages[-2])
    states = jnp.abs(sum(w * stage for w, stage in zip(_BETWEEN_LAST_STATES, stages, strict=True)))
    return jnp.sum(weights * (slopes - _STRAINED * states))


def strain_after(strain: Int[Array, ""], stages: PyTree, size: Vector) -> Int[Array, ""]:
    """A count that rises with each step that a fast mode holds back, and falls with any other.

    Sensitivities count too, since they alone show the fast modes of a state at rest.
    """
    is_strained = sum(_excess(leaf, size) for leaf in jax.tree.leaves(stages)) > 0
    return jnp.clip(strain + jnp.where(is_strained, 1, -1), 0, _LONG_STRAIN)


def is_stiff(
    strain: Int[Array, ""], steps_left: Float[Array, ""], intervals: Numeric, components: int
) -> Flag:
    """Whether starting again with the stiff solver would cost less than the steps that are left."""
    share = _CHEAP_SHARE if components <= _MOST_CHEAP_COMPONENTS else 1.0
    return (strain >= _LONG_STRAIN) & (steps_left > share * explicit_budget(intervals))
