"""The root finder, and the steady states that it polishes."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxrn
from jaxrn._kinetics.kinetics import Kinetics
from jaxrn._solve.roots import Equations, find_root
from jaxrn._solve.steady import Balance, steady_state


class SquareRoot(Equations):
    of: jax.Array

    def residual(self, point):
        return point**2 - self.of

    def has_converged(self, trial):
        return jnp.all(abs(trial.step) < 1e-12)


def test_a_batch_has_two_derivatives_even_if_one_member_has_no_root():
    search = lambda a: find_root(SquareRoot(a), jnp.ones(1))
    value = lambda a: search(a).value[0]
    orders = lambda a: (value(a), jax.grad(value)(a), jax.hessian(value)(a), search(a).converged)
    *numbers, converged = jax.jit(jax.vmap(orders))(np.array([4.0, -3.0, np.nan]))
    np.testing.assert_allclose(np.array(numbers)[:, 0], [2, 1 / 4, -1 / 32], rtol=1e-10)
    assert converged.tolist() == [True, False, False]


def test_a_steady_state_keeps_its_total_and_a_short_first_step_follows_the_flow():
    net = jaxrn.parse("S + I -> 2 I @ k; I -> S @ 1; S = 0.7; I = 0.3; k = 4")

    def infected(values, first_step):
        kinetics = Kinetics.of(net.replace(S=values[0], k=values[1]))
        state, is_steady = steady_state(Balance(kinetics, first_step), kinetics.start)
        return state[1], (state[1], is_steady)

    both = jax.jit(jax.vmap(jax.jacfwd(infected, has_aux=True), (None, 0)))
    slopes, (levels, is_steady) = both(np.array([0.7, 4.0]), np.array([0.1, np.inf]))
    assert is_steady.all()
    # The stable level is the total less 1 / k. Newton's own steps find the saddle at zero.
    np.testing.assert_allclose(levels, [1 - 1 / 4, 0])
    np.testing.assert_allclose(slopes, [[1, 1 / 16], [0, 0]], atol=1e-12)
