"""Numerical cores whose faults an end-to-end solve can hide, each against its own oracle."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import jaxrn
from jaxrn._equations.transitions import transitions
from jaxrn._kinetics.counts import JumpProcess
from jaxrn._kinetics.kinetics import Kinetics
from jaxrn._solve.dense import inverse
from jaxrn._solve.rosenbrock import Rosenbrock

EXPLICIT = jaxrn.ODE(solver="explicit")


def test_propensities_count_distinct_reactants_and_scale_with_size():
    net = jaxrn.parse("2 A + B -> 0 @ 3; B -> A @ rate(B^2); size = 10")
    found = JumpProcess.of(net).propensities(0.0, [np.float64(5), np.float64(4)])
    assert found == pytest.approx([3 * 5 * 4 * 4 / 10**2, 10 * 0.4**2])


def test_the_inverse_pivots():
    matrix = np.array([[0, 2, 1], [1e-20, 1, 3], [4, 1, 0]])
    np.testing.assert_allclose(jax.jit(inverse)(matrix), np.linalg.inv(matrix), atol=1e-14)


def test_a_stiff_step_carries_sensitivities_as_its_own_derivative():
    def field(y):
        return -(y**2) * y[::-1]

    def step(depth, slope, y):
        term = diffrax.ODETerm(lambda t, y, _: slope(y))
        return Rosenbrock(depth).step(term, jnp.zeros(()), 0.5, y, None, None, False)[0]

    y, direction = jnp.array([1.0, 2.0]), jnp.array([0.3, -1.0])
    _, carried = jax.jit(lambda: step(1, lambda y: jax.jvp(field, y[:1], y[1:]), (y, direction)))()
    _, expected = jax.jit(lambda: jax.jvp(lambda y: step(0, field, y), (y,), (direction,)))()
    np.testing.assert_allclose(carried, expected, rtol=1e-10)


def test_a_step_whose_error_is_too_large_is_taken_again():
    # A smooth solve seldom rejects a step. Here each stair is met without warning.
    run = jaxrn.simulate(jaxrn.parse("0 -> C @ 1; 0 -> X @ floor(C); X = 1"), [10.5], EXPLICIT)
    assert run["X"][0] == pytest.approx(1 + sum(range(10)) + 10 / 2, rel=2e-5)


def test_moments_and_propagator_of_a_chain_too_long_to_unroll():
    rates = np.arange(1.0, 6.0)
    net = jaxrn.parse("X0 = 1;" + ";".join(f"X{i} -> X{i + 1} @ {i + 1}" for i in range(5)))
    net = net.extend("X5 -> 0 @ 0.5")
    move = expm(0.7 * (np.diag(rates, -1) - np.diag([*rates, 0.5])))
    step, _ = jax.jit(lambda: transitions(EXPLICIT, Kinetics.of(net), np.array([0.7])))()
    p = move[:, 0]  # one individual, so its place is multinomial
    np.testing.assert_allclose(step.propagator[0], move, atol=1e-8)
    np.testing.assert_allclose(step.noise[0], np.diag(p) - np.outer(p, p), atol=1e-8)
