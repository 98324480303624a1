"""A linearly implicit diffrax solver for stiff networks: no Newton iteration, one inverse a step.

The coefficients are those of Rodas5P (Steinebach, BIT Numerical Mathematics 63, 2023). With
J = ∂f/∂y, stage i solves

    (I / γh − J) kᵢ = f(t + nodeᵢ h, y + Σ aᵢⱼ kⱼ) + Σ cᵢⱼ kⱼ / h + dᵢ h ∂f/∂t.

The step ends at the last stage's state plus its k, and that k is the error estimate.
"""

from collections.abc import Callable
from typing import ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._arrays import Numeric, matmul
from .diffrax_solvers import Step

_GAMMA = 0.21193756319429014
_LAST = [
    -7.502846399306121,
    2.561846144803919,
    -11.627539656261098,
    -0.18268767659942256,
    0.030198172008377946,
]
_STATE_WEIGHTS = [
    [],
    [3.0],
    [2.849394379747939, 0.45842242204463923],
    [-6.954028509809101, 2.489845061869568, -10.358996098473584],
    [2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641],
    _LAST,
    [*_LAST, 1.0],
    [*_LAST, 1.0, 1.0],
]
_SLOPE_WEIGHTS = [
    [],
    [-14.155112264123755],
    [-17.97296035885952, -2.859693295451294],
    [147.12150275711716, -1.41221402718213, 71.68940251302358],
    [165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306],
    [
        24.854864614690072,
        -3.0009227002832186,
        47.4931110020768,
        5.5814197821558125,
        -0.6610691825249471,
    ],
    [
        30.91273214028599,
        -3.1208243349937974,
        77.79954646070892,
        34.28646028294783,
        -19.097331116725623,
        -28.087943162872662,
    ],
    [
        37.80277123390563,
        -3.2571969029072276,
        112.26918849496327,
        66.9347231244047,
        -40.06618937091002,
        -54.66780262877968,
        -9.48861652309627,
    ],
]
_NODES = np.array(
    [0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1, 1, 1]
)
_TIME_WEIGHTS = np.array(
    [
        _GAMMA,
        -0.42387512638858027,
        -0.3384627126235924,
        1.8046452872882734,
        2.325825639765069,
        0,
        0,
        0,
    ]
)
_STAGES = len(_NODES)
_A, _C = (
    np.array([row + [0.0] * (_STAGES - len(row)) for row in rows])
    for rows in (_STATE_WEIGHTS, _SLOPE_WEIGHTS)
)

# Up to this size, plain arithmetic beats a LAPACK call and keeps the loop in one kernel.
_SMALL = 16


def inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """By Gauss–Jordan elimination with partial pivoting, if the matrix is small."""
    n = len(matrix)
    if n > _SMALL:
        return jnp.linalg.inv(matrix)
    rows = jnp.arange(n)

    def eliminate(k: Array, table: Array) -> Array:
        best = jnp.argmax(jnp.where(rows >= k, jnp.abs(table[:, k]), -1.0))
        pivot = table[best] / table[best, k]
        swapped = jnp.where((rows == best)[:, None], table[k], table)
        return jnp.where((rows == k)[:, None], pivot, swapped - swapped[:, k][:, None] * pivot)

    beside_identity = jnp.concatenate([matrix, jnp.eye(n)], axis=1)
    return jax.lax.fori_loop(0, n, eliminate, beside_identity)[:, n:]


class Rosenbrock(diffrax.AbstractAdaptiveSolver):
    """Order 5 with an embedded order 4, L-stable.

    The state is a vector, or a vector nested `depth` times with its sensitivities. The whole
    Jacobian is then block triangular with the vector's own on the diagonal, so one small inverse
    and `depth` sweeps solve each stage exactly.
    """

    term_structure: ClassVar[type] = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., diffrax.LocalLinearInterpolation]] = (
        diffrax.LocalLinearInterpolation
    )
    depth: int = 0

    def order(self, terms: diffrax.ODETerm) -> int:
        return 5

    def init(
        self, terms: diffrax.ODETerm, t0: Numeric, t1: Numeric, y0: PyTree, args: PyTree
    ) -> None:
        return None

    def func(self, terms: diffrax.ODETerm, t0: Numeric, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: diffrax.ODETerm,
        t0: Numeric,
        t1: Numeric,
        y0: PyTree,
        args: PyTree,
        solver_state: None,
        made_jump: Numeric,
    ) -> Step:
        h = t1 - t0
        (vector, *sensitivities), layout = jax.tree.flatten(y0)

        def field(t: Array, y: PyTree) -> PyTree:
            return terms.vf(t, y, args)

        def own_field(vector: Array) -> Array:
            y = jax.tree.unflatten(layout, [vector, *sensitivities])
            return jax.tree.leaves(field(t0, y))[0]

        jacobian = jax.jacfwd(own_field)(vector)
        block_inverse = inverse(jnp.eye(len(vector)) / (_GAMMA * h) - jacobian)
        _, drift_in_time = jax.jvp(lambda t: field(t, y0), (t0,), (jnp.ones_like(t0),))

        def corrected(k: Array, right: Array, pushed: Array) -> Array:
            residual = right + pushed - k / (_GAMMA * h)
            return k + matmul(block_inverse, residual)

        def solve(right: PyTree) -> PyTree:
            """Each sweep makes one more level of sensitivities exact."""
            k = jax.tree.map(lambda r: matmul(block_inverse, r), right)
            for _ in range(self.depth):
                _, pushed = jax.jvp(lambda y: field(t0, y), (y0,), (k,))
                k = jax.tree.map(corrected, k, right, pushed)
            return k

        def combined(weights: Array, stages: Array) -> Array:
            return matmul(weights[None], stages)[0]

        def stage(i: Array, ks: PyTree) -> PyTree:
            a, c, node, d = (jnp.asarray(table)[i] for table in (_A, _C, _NODES, _TIME_WEIGHTS))
            state = jax.tree.map(lambda y, k: y + combined(a, k), y0, ks)
            slope = field(t0 + node * h, state)
            right = jax.tree.map(
                lambda f, k, ft: f + combined(c, k) / h + h * d * ft, slope, ks, drift_in_time
            )
            return jax.tree.map(
                lambda k, new: jax.lax.dynamic_update_index_in_dim(k, new, i, 0), ks, solve(right)
            )

        blank = jax.tree.map(lambda y: jnp.zeros((_STAGES, *y.shape)), y0)
        ks = jax.lax.fori_loop(0, _STAGES, stage, blank)
        y1 = jax.tree.map(lambda y, k: y + combined(_A[-1], k) + k[-1], y0, ks)
        error = jax.tree.map(lambda k: k[-1], ks)
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful
