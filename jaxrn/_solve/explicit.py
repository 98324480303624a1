"""diffrax's Tsit5, with a step for one `ODETerm` alone.

diffrax's own step does the same arithmetic. It serves every Runge-Kutta method, so it takes longer
to trace, and it compiles small programs of its own on the way.
"""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jaxtyping import Array, PyTree

from .._arrays import Numeric, rows
from .diffrax_solvers import Step

_TABLEAU = diffrax.Tsit5.tableau
_STAGES = _TABLEAU.num_stages
_LOWER = [np.zeros(0), *_TABLEAU.a_lower]
_WEIGHTS = np.array([np.pad(row, (0, _STAGES - len(row))) for row in _LOWER])
_NODES = np.append(0.0, _TABLEAU.c)


def _combined(weights: Numeric, stages: Array) -> Array:
    return jnp.tensordot(weights, stages, axes=1, precision=jax.lax.Precision.HIGHEST)


class Explicit(diffrax.Tsit5):
    """The last stage is at the step's end, so its slope is kept as the next step's first."""

    def init(self, terms: PyTree, t0: Numeric, t1: Numeric, y0: PyTree, args: PyTree) -> PyTree:
        return jnp.asarray(True), jax.tree.map(jnp.zeros_like, y0)

    def step(
        self,
        terms: PyTree,
        t0: Numeric,
        t1: Numeric,
        y0: PyTree,
        args: PyTree,
        solver_state: PyTree,
        made_jump: Numeric,
    ) -> Step:
        has_no_slope, slope = solver_state
        is_fresh = unvmap_any(has_no_slope)  # so that a batch shares the loop over stages
        slope = jax.tree.map(lambda kept: jnp.where(is_fresh, 0.0, kept), slope)
        h = t1 - t0

        def written(ks: PyTree, slope: PyTree, i: Numeric) -> PyTree:
            return jax.tree.map(
                lambda k, f: jax.lax.dynamic_update_index_in_dim(k, h * f, i, 0), ks, slope
            )

        def stage(carry: PyTree) -> PyTree:
            i, _, _, ks = carry
            weights, node = rows(_WEIGHTS, i), rows(_NODES, i)
            y = jax.tree.map(lambda y, k: y + _combined(weights, k), y0, ks)
            slope = terms.vf(jnp.where(node == 1, t1, t0 + node * h), y, args)
            return i + 1, y, slope, written(ks, slope, i)

        blank = jax.tree.map(lambda y: jnp.zeros((_STAGES, *y.shape)), y0)
        first = (jnp.where(is_fresh, 0, 1), y0, slope, written(blank, slope, 0))
        _, y1, slope, ks = jax.lax.while_loop(lambda carry: carry[0] < _STAGES, stage, first)
        error = jax.tree.map(lambda k: _combined(_TABLEAU.b_error, k), ks)
        return y1, error, {"k": ks}, (False, slope), diffrax.RESULTS.successful
