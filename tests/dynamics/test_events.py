import jax
import numpy as np
import pytest
from scipy import stats

import jaxrn

TIMES = np.array([0.0, 1.0, 2.0, 3.0])
DOSED = "A -> 0 @ k; k = 0.5; A = 10; dose = 5; T = 1; when t >= T: A = A + dose\n"


def dosed(k, dose, T, start=10):
    return start * np.exp(-k * TIMES) + (TIMES >= T) * dose * np.exp(-k * (TIMES - T))


def test_a_dose_and_its_gradients_even_at_an_output_time():
    result = jaxrn.sensitivity(jaxrn.parse(DOSED), TIMES)
    np.testing.assert_allclose(result.value[:, 0], dosed(0.5, 5, 1), 1e-7)
    np.testing.assert_allclose(result["dose"][:, 0], dosed(0.5, 1, 1, 0), 1e-7)
    np.testing.assert_allclose(result["T"][:, 0], 0.5 * dosed(0.5, 5, 1, 0), 1e-7)


@pytest.mark.parametrize("method", ["ode", "ssa", "tau"])
def test_when_exactly_events_fire(method):
    net = jaxrn.parse("""
        A + B + C + D -> 0 @ 0; k = 1; n = 0; first = 0; second = 0
        when t >= 0: A = 1
        when t > 1: B = 1, k = -2
        when t == 2: C = C + 1
        when t == 2: C = C + 2, first = C, second = before(C)
        when k < 0: D = 7
        when mod(t + 0.3, 0.4) < 0.001: n = n + 1
    """)
    run = jaxrn.simulate(net, TIMES, method, key=0)
    assert net.params["k"] == 1
    expected = {
        "A": [1, 1, 1, 1],
        "B": [0, 0, 1, 1],
        "C": [0, 0, 3, 3],
        "D": [0, 0, 7, 7],
        "k": [1, 1, -2, -2],
    }
    expected |= {"first": [0, 0, 1, 1], "second": [0, 0, 0, 0], "n": [0, 3, 5, 8]}
    assert {name: run[name].tolist() for name in expected} == expected


def test_a_threshold_on_the_state_and_its_gradients():
    net = jaxrn.parse("X -> 2 X @ k; k = 1; X = 1; top = 2; when X >= top: X = 0.5 + t / 10")

    def exact(k, top):
        now, x = 0.0, 1.0
        while (then := now + np.log(top / x) / k) < 4:
            now, x = then, 0.5 + then / 10
        return x * np.exp(k * (4 - now))

    value, slopes = jax.value_and_grad(lambda p: jaxrn.simulate(net.replace(p), [4.0]).ys[0, 0])(
        dict(net.params)
    )
    assert value == pytest.approx(exact(1, 2), 1e-6)
    assert slopes["k"] == pytest.approx((exact(1 + 1e-6, 2) - exact(1 - 1e-6, 2)) / 2e-6, 1e-6)
    assert slopes["top"] == pytest.approx((exact(1, 2 + 1e-6) - exact(1, 2 - 1e-6)) / 2e-6, 1e-6)


@pytest.mark.parametrize("method", ["ssa", "tau"])
def test_jump_methods_reset_at_a_threshold(method):
    net = jaxrn.parse("0 -> X @ 7; laps = 0; when X >= 5: X = 0, laps = laps + 1")
    run = jaxrn.simulate(net, [3.0], method, 4000, 0)
    total = run["X"] + 5 * run["laps"]
    assert run["X"].max() == 4 and total.mean() == pytest.approx(21, abs=0.25)


def test_the_lna_and_its_likelihood_carry_noise_through_events():
    net = jaxrn.parse(DOSED + "when t >= 2.5: A = A / 2; observe y ~ Normal(A, 0.1)")
    p = np.exp(-0.5 * np.array([2.5, 1.5, 0.5]))
    mean, variance = np.array([10, 5]) @ p[:2] / 2, np.array([10, 5]) @ (p * (1 - p))[:2] / 4
    mean, variance = mean * p[2], variance * p[2] ** 2 + mean * p[2] * (1 - p[2])
    assert jaxrn.moments(net, TIMES).cov[-1, 0, 0] == pytest.approx(variance, 1e-6)
    assert jaxrn.simulate(net, [2.0, 3.0], "lna", 8000, 0).ys[:, -1].var() == pytest.approx(
        variance, 0.05
    )
    density = jax.jit(
        jax.value_and_grad(
            lambda T: jaxrn.log_likelihood(net.replace(T=T), {"t": [3.0], "y": [3.0]}, "lna")
        )
    )
    value, slope = density(1.0)
    assert value == pytest.approx(stats.norm.logpdf(3, mean, (variance + 0.01) ** 0.5), 1e-6)
    assert slope == pytest.approx(float(density(1.001)[0] - density(0.999)[0]) / 0.002, 1e-4)


def test_a_rate_rule_may_go_negative():
    run = jaxrn.simulate(jaxrn.parse("x' = v; v' = -x; x = -1"), TIMES)
    np.testing.assert_allclose(run["x"], -np.cos(TIMES), 1e-6)


@pytest.mark.parametrize(
    ("lines", "call", "message"),
    [
        ("when t > 1: AA = 1", None, "Did you mean 'A'"),
        ("when t > 1: size = 1", None, "not 'size'"),
        ("when t > 1: A = 1, A = 2", None, "twice"),
        ("A' = 1", None, "cannot also have a rate rule"),
        ("when A == 1: A = 2", "ode", "without landing"),
        ("when A < 1: A = 2", "lna", "only timed events"),
        ("when t > 1: A = 2", "cle", "does not support events"),
        ("when t > 1: A = 2", "pclna", "does not support events"),
        ("when t > 1: A = 0.4", "ssa", "size"),
        ("when t > 1: A = A - 99", "ssa", "negative"),
        ("x' = 1", "ssa", "rate rule"),
        ("swap: A <-> B @ net(A - B)", "lna", "swap"),
    ],
)
def test_what_cannot_be_done_is_named(lines, call, message):
    with pytest.raises(jaxrn.JaxrnError, match=message):
        jaxrn.simulate(jaxrn.parse(f"A -> 0 @ 1; A = 10; {lines}"), TIMES, call, key=0)


@pytest.mark.parametrize(
    "analyse",
    [
        jaxrn.equilibria,
        lambda net: jaxrn.master_equation(net, TIMES),
        lambda net: jaxrn.polar(net, TIMES, [1, 1]),
    ],
)
def test_analyses_never_ignore_an_event(analyse):
    with pytest.raises(jaxrn.UnsupportedError, match="events"):
        analyse(jaxrn.parse("A -> B @ 1; A = 10; when A < 1: A = 10"))
