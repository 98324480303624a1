"""`net.ode_term()` under diffrax's own `diffeqsolve`, against closed forms."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrn

NET = jaxrn.parse("0 -> X @ a; X -> 0 @ b; 2 Y -> 0 @ b / 2; a = 3; b = 2 * c; c = 0.4; Y = 1")
TSIT5 = diffrax.Tsit5()
CONTROL = diffrax.PIDController(rtol=1e-9, atol=1e-11)


def final(net, solver=TSIT5, end=2.0, control=CONTROL, **options):
    start = jnp.array(list(net.initial.values()))
    solution = diffrax.diffeqsolve(
        net.ode_term(), solver, 0, end, 0.01, start, stepsize_controller=control, **options
    )
    return solution.ys[0]


def exact(c, y, t=2.0):
    return jnp.array([-1.5 / c * jnp.expm1(-2 * c * t), y / (1 + 2 * c * y * t)])


@pytest.mark.parametrize(
    ("solver", "adjoint", "differentiate"),
    [
        (TSIT5, diffrax.RecursiveCheckpointAdjoint(), jax.grad),
        (diffrax.Bosh3(), diffrax.DirectAdjoint(), jax.jacfwd),
        (TSIT5, diffrax.BacksolveAdjoint(), jax.grad),
        (diffrax.Kvaerno5(), diffrax.ForwardMode(), jax.jacfwd),
    ],
    ids=["checkpoints", "direct", "backsolve", "forward and implicit"],
)
def test_gradients_in_a_parameter_and_a_start(solver, adjoint, differentiate):
    def total(p):
        states = final(NET.replace(c=p[0], Y=p[1]), solver, adjoint=adjoint)
        return states.sum(), states

    point = jnp.array([0.3, 1.5])
    slopes, states = jax.jit(differentiate(total, has_aux=True))(point)
    np.testing.assert_allclose(states, exact(*point), rtol=1e-6)
    np.testing.assert_allclose(slopes, jax.grad(lambda p: exact(*p).sum())(point), rtol=1e-5)


def test_the_implicit_adjoint_differentiates_a_steady_state():
    net = jaxrn.parse("0 -> X @ a; 2 X -> 0 @ 0.5; a = 1")  # which settles at √a
    settled = diffrax.Event(diffrax.steady_state_event(rtol=1e-7, atol=1e-7))

    def steady(a):
        options = {"event": settled, "adjoint": diffrax.ImplicitAdjoint()}
        return final(net.replace(a=a), end=np.inf, **options)[0]

    assert jax.jit(jax.value_and_grad(steady))(9.0) == pytest.approx((3, 1 / 6), rel=1e-6)


def test_a_pulse_is_felt_at_jump_ts():
    net = jaxrn.parse("0 -> X @ 1000 * (50 < t < 50.001)")
    control = diffrax.ClipStepSizeController(CONTROL, jump_ts=jnp.array([50, 50.001]))
    assert final(net, end=100.0, control=control)[0] == pytest.approx(1, rel=1e-6)


def test_events_and_a_state_of_the_wrong_shape_are_refused():
    with pytest.raises(jaxrn.UnsupportedError, match="miss this model's events"):
        NET.extend("when t >= 1: X = 0").ode_term()
    with pytest.raises(jaxrn.JaxrnError, match="vector of the 2 species"):
        NET.ode_term().vf(0.0, jnp.ones(3), None)
