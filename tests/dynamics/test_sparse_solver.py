"""The stiff solver's sparse algebra against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

import jaxrn
from jaxrn._kinetics.sparsity import Pattern
from jaxrn._solve.dense import inverse
from jaxrn._solve.elimination import plan_for
from jaxrn._solve.stage_matrix import sparse_solver


def pattern_of(matrix):
    return Pattern(*np.nonzero(matrix))


def solved(jacobian, shift, right):
    pattern = pattern_of(jacobian)
    solve = jax.jit(lambda entries: sparse_solver(shift, pattern, entries, len(right))(right))
    return solve(jacobian[pattern.rows, pattern.columns])


@pytest.mark.parametrize(
    ("size", "density", "has_head", "has_tail"),
    [(40, 0.05, True, False), (90, 0.06, True, True), (40, 1.0, False, True)],
)
def test_solutions_and_their_reverse_derivatives(size, density, has_head, has_tail):
    rng = np.random.default_rng(size)
    jacobian = rng.normal(size=(size, size)) * (rng.random((size, size)) < density)
    pattern, right, weights = pattern_of(jacobian), *rng.normal(size=(2, size, 3))
    plan = plan_for(pattern, size)
    assert (plan.head > 0, plan.tail > 0) == (has_head, has_tail)

    @jax.jit
    def both(*inputs):
        x, pull = jax.vjp(lambda s, e, b: sparse_solver(s, pattern, e, size)(b), *inputs)
        return x, *pull(weights)

    found = both(4.0, jacobian[pattern.rows, pattern.columns], right)
    factors = splu(csc_array(4 * np.eye(size) - jacobian))
    x, adjoint = factors.solve(right), factors.solve(weights, "T")
    expected = x, -np.sum(adjoint * x), (adjoint @ x.T)[pattern.rows, pattern.columns], adjoint
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-11)


def test_a_hub_is_eliminated_last_and_so_fills_nothing():
    arrow = np.eye(500)
    arrow[0] = arrow[:, 0] = 1
    plan = plan_for(pattern_of(arrow), 500)
    assert (len(plan.sources), len(plan.updates), plan.tail) == (1498, 499, 0)


def test_a_vanishing_pivot_gives_no_number_in_any_units():
    jacobian = np.array([[1.0, 1e-9], [1e9, 0.0]])
    pattern, right = pattern_of(jacobian), np.array([1e-9, 3.0])
    entries = jacobian[pattern.rows, pattern.columns]
    solve = jax.jit(jax.vmap(lambda shift: sparse_solver(shift, pattern, entries, 2)(right)))
    zero, tiny, sound = solve(np.array([1, 1 + 1e-13, 1.01]))
    assert np.isnan(zero).all() and np.isnan(tiny).all()
    np.testing.assert_allclose(sound, np.linalg.solve(1.01 * np.eye(2) - jacobian, right), 1e-12)


def test_the_inverse_of_a_matrix_with_an_empty_diagonal():
    matrix = np.random.default_rng(0).normal(size=(43, 43)) * (1 - np.eye(43))
    np.testing.assert_allclose(jax.jit(inverse)(matrix), np.linalg.inv(matrix), atol=1e-10)


TIERS = 10
CASCADE = "A0 = 1; k = 10; when A0 < 0.01: A0 = A0 + 1; A0 -> 0 @ 30;" + ";".join(
    f"A{i - 1} + K{i} <-> C{i} @ 1000, 100; C{i} -> A{i - 1} + A{i} @ k; A{i} -> K{i} @ 2; K{i} = 1"
    for i in range(1, TIERS + 1)
)


def cascade_by_radau(k, end):
    def field(t, y):
        active, idle, bound = np.split(y, [TIERS + 1, 2 * TIERS + 1])
        binding = 1000 * active[:-1] * idle - 100 * bound
        freed = np.append(k * bound - binding, 0)
        made = np.append(-30 * active[0], k * bound - 2 * active[1:])
        return np.concatenate([freed + made, 2 * active[1:] - binding, binding - k * bound])

    def runs_low(t, y):
        return y[0] - 0.01

    runs_low.terminal, runs_low.direction = True, -1
    t, y = 0.0, np.repeat([1.0, 0, 1, 0], [1, TIERS, TIERS, TIERS])
    while t < end:
        leg = solve_ivp(field, (t, end), y, "Radau", events=runs_low, rtol=1e-9, atol=1e-12)
        t, y = leg.t[-1], leg.y[:, -1] + leg.status * np.eye(len(y))[0]
    return y[: TIERS + 1]


def test_a_stiff_cascade_with_an_event_and_its_sensitivity():
    net = jaxrn.parse(CASCADE)

    def active(k):
        run = jaxrn.simulate(net.replace(k=k), [0.3])
        return jnp.stack([run[f"A{i}"][0] for i in range(TIERS + 1)])

    value, slope = jax.jit(lambda k: jax.jvp(active, (k,), (1.0,)))(10.0)
    below, above = cascade_by_radau(9.999, 0.3), cascade_by_radau(10.001, 0.3)
    np.testing.assert_allclose(value, (below + above) / 2, rtol=1e-5, atol=1e-10)
    np.testing.assert_allclose(slope, (above - below) / 0.002, rtol=1e-4, atol=1e-8)


def test_an_infinite_slope_does_not_hold_a_species_still():
    net = jaxrn.parse("0 -> X @ 1; X -> 0 @ rate(acos(1 - X))")
    exact = solve_ivp(lambda t, x: 1 - np.arccos(1 - x), (0, 1), [0], rtol=1e-11, atol=1e-14)
    run = jaxrn.simulate(net, [1.0], jaxrn.ODE(solver="stiff"))
    assert run["X"][0] == pytest.approx(exact.y[0, -1], rel=1e-6)
