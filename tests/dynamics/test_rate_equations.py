import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxrn
from jaxrn._kinetics.kinetics import Kinetics
from jaxrn._solve.rosenbrock import Rosenbrock

ROBERTSON = "A -> B @ k; 2 B -> B + C @ 3e7; B + C -> A + C @ 1e4; A = 1; k = 0.04"


def by_scipy(net, ts, atol):
    kinetics, changes = Kinetics.of(net), net.stoichiometry
    field = lambda t, x: changes @ np.array(kinetics.rate_terms(t, x))
    return solve_ivp(
        field, (0, ts[-1]), list(net.initial.values()), "LSODA", ts, rtol=1e-11, atol=atol
    ).y.T


def test_starts_hold_at_t0():
    run = jaxrn.simulate(
        jaxrn.parse("X -> 0 @ 0.5; X = 100; t0 = -2; let half = X / 2"), [-2, -1.9, -1, -1, 5]
    )
    np.testing.assert_allclose(run["X"], [100, 95.12, 60.65, 60.65, 3.02], atol=0.005)
    np.testing.assert_allclose(run["half"], run["X"] / 2)
    assert list(run.to_pandas().columns) == ["time", "X", "half"]


@pytest.mark.core
def test_robertson_matches_the_published_values():
    ys = jaxrn.simulate(jaxrn.parse(ROBERTSON), [40, 1e11]).ys
    # Hairer and Wanner's figures, and the Test Set for IVP Solvers (Mazzia and Magherini).
    np.testing.assert_allclose(
        ys,
        [
            [0.7158270687, 9.185534765e-6, 0.2841637457],
            [2.083340150e-8, 8.333360770e-14, 0.9999999792],
        ],
        rtol=1e-6,
    )


@pytest.mark.parametrize(
    ("name", "end", "atol"),
    [("nfkb", 2e4, 1e-16), pytest.param("vilar", 60, 1e-11, marks=pytest.mark.slow)],
)
def test_stiff_catalogue_models_match_scipy(name, end, atol):
    net, ts = getattr(jaxrn.models, name)(), np.linspace(0, end, 7)
    np.testing.assert_allclose(
        jaxrn.simulate(net, ts).ys, by_scipy(net, ts, atol), rtol=2e-5, atol=100 * atol
    )


@pytest.mark.parametrize(("a", "b"), [(1e-9, 1e-9), (1e9, 1e9), (1e9, 1e-9)])
def test_any_units(a, b):
    net = jaxrn.parse("2 A -> 0 @ 0.5 / a; B -> 0 @ 8; a = 1; A = a").replace(a=a, B=b)
    ts = np.array([0.5, 3])
    np.testing.assert_allclose(
        jaxrn.simulate(net, ts).ys, np.stack([a / (1 + ts), b * np.exp(-8 * ts)], 1), rtol=1e-6
    )


def test_a_long_chain_from_zero_matches_the_poisson_distribution():
    from scipy.stats import poisson

    net = jaxrn.parse("X0 = 1\n" + "\n".join(f"X{i} -> X{i + 1} @ 1" for i in range(60)))
    np.testing.assert_allclose(
        jaxrn.simulate(net, [20.0]).ys[0, :50], poisson(20).pmf(np.arange(50)), rtol=1e-6
    )


@pytest.mark.core
def test_new_values_do_not_recompile(compilations):
    net = jaxrn.models.brusselator()
    jaxrn.simulate(net, [1, 2])
    before = compilations()
    for other in (
        net.replace(b=2),
        net.replace(A=np.float32(1), size=5, t0=-1),
        jaxrn.parse(net.to_text()),
    ):
        jaxrn.simulate(other, (3.0, 4.0))
    assert compilations() == before


@pytest.mark.parametrize("differentiate", [jax.grad, jax.jacfwd])
def test_an_exponent_has_a_gradient_though_its_base_starts_at_zero(differentiate):
    net = jaxrn.parse("0 -> A @ 1; 0 -> P @ A^n / (1 + A^n); n = 2")
    slope = differentiate(lambda n: jaxrn.simulate(net.replace(n=n), [1.0])["P"][0])(2.0)
    assert slope == pytest.approx(-0.0652837, abs=1e-7)


def test_sensitivities_are_accurate_even_at_an_equilibrium():
    net = jaxrn.parse("0 -> X @ a; X -> 0 @ b; a = 6; b = 3; X = 2")
    slopes = jax.jit(jax.grad(lambda net: jaxrn.simulate(net, [5.0]).ys[0, 0]))(net)
    assert slopes.params["a"] == pytest.approx((1 - np.exp(-15)) / 3, rel=1e-6)


def test_second_derivatives_and_derivatives_in_time():
    net = jaxrn.parse("X -> 0 @ k; k = 1; X = 1")
    decay = lambda p: jaxrn.simulate(net.replace(k=p[0]), p[1:], jaxrn.ODE(solver="explicit")).ys[
        0, 0
    ]
    point = jnp.array([0.7, 2.0])
    np.testing.assert_allclose(
        jax.jit(jax.hessian(decay))(point),
        jax.hessian(lambda p: jnp.exp(-p[0] * p[1]))(point),
        rtol=1e-6,
    )


@pytest.mark.core
def test_stiff_gradient_matches_finite_differences():
    net = jaxrn.parse(ROBERTSON)
    final = jax.jit(jax.value_and_grad(lambda k: jaxrn.simulate(net.replace(k=k), [1e3])["A"][0]))
    assert final(0.04)[1] == pytest.approx(
        float(final(0.04001)[0] - final(0.03999)[0]) / 2e-5, rel=1e-5
    )


@pytest.mark.core
def test_a_short_pulse_is_felt_and_its_edges_have_gradients():
    net = jaxrn.parse(
        "let since = t - on; 0 -> X @ 1000 * (0 < since < width); X -> 0 @ 0.01; on = 50; width = "
        "0.001"
    )
    exact = lambda p: 1e5 * jnp.exp(-0.01 * (100 - p[0])) * jnp.expm1(0.01 * p[1])
    ours = lambda p: jaxrn.simulate(net.replace(on=p[0], width=p[1]), [100.0]).ys[0, 0]
    point = jnp.array([50, 0.001])
    for got, expected in zip(
        jax.jit(jax.value_and_grad(ours))(point), jax.value_and_grad(exact)(point), strict=True
    ):
        np.testing.assert_allclose(got, expected, rtol=1e-6)


def test_a_blow_up_is_an_error_when_eager_and_a_status_when_traced():
    net = jaxrn.parse("2 X -> 3 X @ k; X = 1; k = 2")
    with pytest.raises(jaxrn.JaxrnError, match="before t = 1.*blows up"):
        jaxrn.simulate(net, [0.25, 1])
    run = jax.vmap(lambda k: jaxrn.simulate(net.replace(k=k), [0.25, 1]))(
        jnp.array([0.5, 2.0, -1.0])
    )
    assert (run.status != 0).tolist() == [False, True, True]
    np.testing.assert_allclose(run["X"], [[8 / 7, 2], [2, np.nan], [np.nan, np.nan]], rtol=1e-6)


def test_a_negative_amount_is_reported():
    with pytest.warns(jaxrn.JaxrnWarning, match="X falls to -2"):
        jaxrn.simulate(jaxrn.parse("X -> 0 @ rate(5); X = 3"), [1])


@pytest.mark.parametrize("ts", [[], [2, 1], [-1, 1], [np.nan], [[1]], "soon", 3.0])
def test_bad_times(ts):
    with pytest.raises(jaxrn.JaxrnError, match="ts "):
        jaxrn.simulate(jaxrn.models.sir(), ts)


@pytest.mark.parametrize("solver", [diffrax.Dopri8(), diffrax.Kvaerno5()])
def test_other_diffrax_solvers(solver):
    run = jaxrn.simulate(jaxrn.parse("2 X -> 0 @ 0.5; X = 1"), [3.0], jaxrn.ODE(solver=solver))
    assert run.ys[0, 0] == pytest.approx(0.25, rel=1e-6)


def test_rosenbrock_has_order_five():
    term = diffrax.ODETerm(lambda t, y, _: -(y**2) * jnp.cos(t))

    @jax.jit
    def error(h):
        y = Rosenbrock().step(term, 0.3 + 0 * h, 0.3 + h, jnp.ones(1), None, None, False)[0]
        return abs(y[0] - 1 / (1 + jnp.sin(0.3 + h) - np.sin(0.3)))

    assert 5.5 < np.log2(error(0.05) / error(0.025)) < 7


@pytest.mark.parametrize(("method", "rtol"), [("ode", 1e-5), ("cle", 0.01)])
def test_narrow_spikes_and_trains_of_pulses_are_not_stepped_over(method, rtol):
    net = jaxrn.parse(
        "size = 1e12; 0 -> S @ 1000 * exp(-(1000 * (t - 7.3))^2); 0 -> T @ 100 * (mod(t + 0.5, 3) "
        "< 0.01)"
    )
    np.testing.assert_allclose(
        jaxrn.simulate(net, [10.0], method).ys, [[np.sqrt(np.pi), 3]], rtol=rtol
    )


def test_the_explicit_step_is_diffraxs():
    net = jaxrn.parse("A + B -> 2 B @ 1 + sin(t); B -> 0 @ 0.3; A = 1; B = 0.1")
    solvers = ("explicit", diffrax.Tsit5(scan_kind="lax"))
    ours, theirs = (jaxrn.simulate(net, [1, 9], jaxrn.ODE(1e-3, solver=s)).ys for s in solvers)
    np.testing.assert_allclose(ours, theirs, rtol=1e-13)
