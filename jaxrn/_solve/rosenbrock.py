"""A linearly implicit diffrax solver for stiff networks: no Newton iteration, one matrix a step.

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
from jaxtyping import Array, PyTree

from .._arrays import Numeric, matmul
from .diffrax_solvers import Step
from .stage_matrix import Linear, dense_solver, sparse_solver
from .system import vector_of
from .terms import SparseTerm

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


def _finite(slopes: Array) -> Array:
    """An infinite slope would hold its component still. Left out, it only shortens the step."""
    return jnp.where(jnp.isfinite(slopes), slopes, 0.0)


def _stage_solver(
    terms: diffrax.ODETerm, t: Numeric, y: PyTree, args: PyTree, shift: Array
) -> Linear:
    """Solves with shift·I − J, where J is the Jacobian of the vector without its sensitivities."""
    (vector, *sensitivities), layout = jax.tree.flatten(y)
    if isinstance(terms, SparseTerm):
        return sparse_solver(shift, terms.pattern, _finite(terms.entries(t, y)), len(vector))

    def own_field(vector: Array) -> Array:
        return vector_of(terms.vf(t, jax.tree.unflatten(layout, [vector, *sensitivities]), args))

    return dense_solver(shift, _finite(jax.jacfwd(own_field)(vector)))


def _nested_solve(
    solve: Linear, field: Callable[[PyTree], PyTree], y: PyTree, right: PyTree
) -> PyTree:
    """Forward substitution: each leaf of y is driven only by derivatives of a lower order."""
    leaves, layout = jax.tree.flatten(y)
    rights = jax.tree.leaves(right)
    orders = [place.bit_count() for place in range(len(leaves))]  # as y is nested in pairs

    def moved(lower: dict[int, Array]) -> list[Array]:
        merged = [lower.get(place, leaf) for place, leaf in enumerate(leaves)]
        return jax.tree.leaves(field(jax.tree.unflatten(layout, merged)))

    known = {0: solve(rights[0])}
    for order in range(1, max(orders) + 1):
        _, pushed = jax.jvp(moved, ({place: leaves[place] for place in known},), (known,))
        places = [place for place, own in enumerate(orders) if own == order]
        known |= {place: solve(rights[place] + pushed[place]) for place in places}
    return jax.tree.unflatten(layout, [known[place] for place in range(len(leaves))])


class Rosenbrock(diffrax.AbstractAdaptiveSolver):
    """Order 5 with an embedded order 4, L-stable.

    The state is a vector, or a vector nested `depth` times with its sensitivities. The whole
    Jacobian is then block triangular with the vector's own on the diagonal, so factorising
    that one block solves each stage exactly.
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

        def field(t: Array, y: PyTree) -> PyTree:
            return terms.vf(t, y, args)

        solve = _stage_solver(terms, t0, y0, args, 1 / (_GAMMA * jnp.asarray(h)))
        _, drift_in_time = jax.jvp(lambda t: field(t, y0), (t0,), (jnp.ones_like(t0),))

        def combined(weights: Array, stages: Array) -> Array:
            return matmul(weights[None], stages)[0]

        def stage(i: Array, ks: PyTree) -> PyTree:
            a, c, node, d = (jnp.asarray(table)[i] for table in (_A, _C, _NODES, _TIME_WEIGHTS))
            state = jax.tree.map(lambda y, k: y + combined(a, k), y0, ks)
            slope = field(t0 + node * h, state)
            right = jax.tree.map(
                lambda f, k, ft: f + combined(c, k) / h + h * d * ft, slope, ks, drift_in_time
            )
            solved = _nested_solve(solve, lambda y: field(t0, y), y0, right)
            return jax.tree.map(
                lambda k, new: jax.lax.dynamic_update_index_in_dim(k, new, i, 0), ks, solved
            )

        blank = jax.tree.map(lambda y: jnp.zeros((_STAGES, *y.shape)), y0)
        ks = jax.lax.fori_loop(0, _STAGES, stage, blank)
        y1 = jax.tree.map(lambda y, k: y + combined(_A[-1], k) + k[-1], y0, ks)
        error = jax.tree.map(lambda k: k[-1], ks)
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful
