"""When timed events fire, and the derivatives in their times, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrn
from jaxrn._solve.caveats import derivative_caveats

COUNTED = """
    A + B + C + D + E + F + G + H -> 0 @ 0; size = 10
    due = 0; late = 12; lag = 1e9; tenth = 0.1; odd = 1
    when t >= due: A = A + 1, due = due + 12, lag = t + 6
    when t > late: B = B + 1, late = late + 12
    when t >= lag: C = C + 1
    when mod(t, 12) < 1: D = D + 1
    when mod(t, 12) == 0 and t > 0: E = E + 1
    when floor(t / 6) > odd: F = F + 1, odd = odd + 2
    when t >= tenth and tenth < 0.35: G = G + 1, tenth = tenth + 0.1
    when t^2 >= 12 * late: H = H + 1
"""


@pytest.mark.parametrize("method", ["ode", "ssa", "tau"])
def test_counters_and_periods_fire_alike_in_every_method(method):
    run = jaxrn.simulate(jaxrn.parse(COUNTED), [0, 0.3, 12, 18, 24, 50], method, key=0)
    expected = {
        "A": [1, 1, 2, 2, 3, 5],
        "B": [0, 0, 0, 1, 1, 4],
        "C": [0, 0, 1, 2, 2, 4],
        "D": [1, 1, 2, 2, 3, 5],
        "E": [0, 0, 1, 1, 2, 4],
        "F": [0, 0, 1, 1, 2, 4],
        "G": [0, 3, 3, 3, 3, 3],
        "H": [0, 0, 1, 2, 2, 2],
    }
    assert {name: run[name].round(9).tolist() for name in expected} == expected


def test_the_lna_takes_a_reset_on_a_counter():
    net = jaxrn.parse("0 -> C @ r; r = 1; due = 7; when t > due: C = 0, due = due + 7")
    ts, since = [7.0, 10.0, 14.0, 15.0], np.array([7, 3, 7, 1])
    np.testing.assert_allclose(jaxrn.moments(net, ts).cov[:, 0, 0], since, 1e-7)
    rates = np.array([1e8, 3e8])
    run = jaxrn.simulate(net.replace(r=rates), ts, "lna", 2, key=0)
    np.testing.assert_allclose(run["C"], np.outer(rates, since), 1e-3)


def test_likelihoods_read_the_state_after_a_counted_event():
    net = jaxrn.parse("""
        A -> 0 @ 0; A = 100; next = 12; observe y ~ Normal(A, 2)
        when t >= next: A = A + 1000, next = next + 12
    """)
    data = {"t": [12.0, 24.0], "y": [1101.0, 2098.0]}
    expected = stats.norm.logpdf([1, -2], 0, 2).sum()
    assert jaxrn.log_likelihood(net, data, "lna") == pytest.approx(expected)
    assert jaxrn.log_likelihood(net, data, "particle", key=0) == pytest.approx(expected)


def test_a_jump_method_refuses_an_equality_that_it_would_pass():
    with pytest.raises(jaxrn.UnsupportedError, match="without landing"):
        jaxrn.simulate(jaxrn.parse("A -> 0 @ 1; when sin(t) == 0.5: A = 1"), [1.0], "ssa", key=0)


SWITCHED = "0 -> X @ 4 * (t >= T) + 2 * (t >= U); X -> 0 @ 0.5; T = 3; U = 3\n"


@pytest.mark.parametrize(("T", "U"), [(3, 3), (3, 1), (0, 0), (0, 5)])
def test_switches_at_an_output_the_start_the_end_or_one_another(T, U):
    ts = np.array([0.0, 3.0, 5.0])
    result = jaxrn.sensitivity(jaxrn.parse(SWITCHED).replace(T=T, U=U), ts, params=["T", "U"])
    for name, time, rate in ("T", T, 4), ("U", U, 2):
        expected = -rate * np.exp(-0.5 * (ts - time)) * (ts > time)
        np.testing.assert_allclose(result[name][:, 0], expected, 1e-6, 1e-12)


def test_information_and_langevin_paths_follow_a_switch_at_an_output():
    net = jaxrn.parse(SWITCHED + "observe y ~ Normal(X, 1); size = 1e12")
    slopes = np.array([-4, -2]) / np.e
    information = jaxrn.fisher_information(net, [3.0, 5.0], "ode", ["T", "U"])
    np.testing.assert_allclose(information.matrix, np.outer(slopes, slopes), 1e-6)
    end = lambda T: jaxrn.simulate(net.replace(T=T), [3.0, 5.0], "cle", key=0).ys[-1, 0]
    assert jax.grad(end)(3.0) == pytest.approx(slopes[0], 0.01)


@pytest.mark.parametrize("times", [(3, 3, 3), (0, 0, 0), (5, 3, 3), (1, 5, 1)])
def test_doses_at_an_output_the_start_the_end_or_one_another(times):
    net = jaxrn.parse("""
        X -> 0 @ 0.5; 0 -> X @ 4 * (t >= S); T = 3; U = 3; S = 3
        when t >= 3: X = X + 1
        when t >= T: X = X + 10
        when t >= U: X = X + 20
    """).replace(dict(zip("TUS", times, strict=True)))
    ts = np.array([3.0, 5.0])
    result = jaxrn.sensitivity(net, ts, params=list("TUS"))
    for name, time, scale in zip("TUS", times, (5, 10, -4), strict=True):
        expected = scale * np.exp(-0.5 * (ts - time)) * (ts >= time)
        np.testing.assert_allclose(result[name][:, 0], expected, 1e-6, 1e-9)


def test_an_output_at_the_start_does_not_move_with_an_event_there():
    net = jaxrn.parse("G -> C @ 1; G = 1; T = 0; when t >= T: G = G + 10")

    def product(T, t0, ts):
        return jaxrn.simulate(net.replace(T=T, t0=t0), ts)["C"]

    by_event, by_start, by_output = jax.jacfwd(product, (0, 1, 2))(0.0, 0.0, np.array([0, 0, 1.0]))
    np.testing.assert_allclose(by_event, [0, 0, -10 / np.e], 1e-6, 1e-12)
    np.testing.assert_allclose(by_start, [-1, -1, -1 / np.e], 1e-6)
    np.testing.assert_allclose(by_output, np.diag([11, 11, 11 / np.e]), 1e-6, 1e-7)


def test_a_second_measurement_at_the_start_follows_the_first():
    net = jaxrn.parse("""
        0 -> X @ 1; T = 9; observe y ~ Normal(X, 1)
        when t >= T: X = 0
    """)
    ys = np.array([2.0, 3.0])
    solved = lambda t0: jaxrn.log_likelihood(net.replace(t0=t0), {"t": [0.0, 0.0], "y": ys}, "lna")
    exact = lambda t0: jax.scipy.stats.multivariate_normal.logpdf(
        ys, -t0 * np.ones(2), np.eye(2) - t0
    )
    np.testing.assert_allclose(jax.grad(solved)(0.0), jax.grad(exact)(0.0), 1e-6)


def test_an_event_that_is_set_off_moves_with_its_cause():
    net = jaxrn.parse("""
        B -> C @ 1; D -> E @ 1; A -> 0 @ 0; T = 1; U = 1; V = 1
        when t >= T: A = 2
        when t >= U: A = A
        when A > 1: B = 10
        when A > where(t < V, 100, -1): D = 5
    """)
    result = jaxrn.sensitivity(net, [2.0], params=list("TUV"))
    slopes = [[result[name][0, net.species.index(s)] for name in "TUV"] for s in "CE"]
    np.testing.assert_allclose(slopes, np.array([[-10, 0, 0], [0, 0, -5]]) / np.e, 1e-6, 1e-7)


def test_the_lna_likelihood_moves_with_a_period_and_with_tied_doses():
    net = jaxrn.parse("""
        X -> 0 @ 0.5; due = 2; period = 2; T = 4; observe y ~ Normal(X, 1)
        when t >= due: X = X + 10, due = due + period
        when t >= T: X = X + 20
    """)

    def solved(p):
        moved = net.replace(due=p[0], period=p[1], T=p[2])
        return jaxrn.log_likelihood(moved, {"t": [7.0], "y": [9.0]}, "lna")

    def exact(p):
        kept = jnp.exp(-0.5 * (7 - jnp.append(p[0] + p[1] * np.arange(3), p[2])))
        doses = np.array([10, 10, 10, 20])
        return jax.scipy.stats.norm.logpdf(9, doses @ kept, (doses @ (kept - kept**2) + 1) ** 0.5)

    p = np.array([2.0, 2.0, 4.0])
    np.testing.assert_allclose(jax.grad(solved)(p), jax.grad(exact)(p), 1e-6)


def test_second_derivatives_in_tied_times_under_the_stiff_solver():
    net = jaxrn.parse("""
        X -> 0 @ 0.5; T = 3; U = 3
        when t >= T: X = X + 10
        when t >= U: X = X + 20
    """)

    def end(times):
        moved = net.replace(T=times[0], U=times[1])
        return jaxrn.simulate(moved, [3.0, 5.0], jaxrn.ODE(solver="stiff")).ys[-1, 0]

    curvature = jax.hessian(end)(np.array([3.0, 3.0]))
    np.testing.assert_allclose(curvature, np.diag([2.5, 5]) / np.e, 1e-5, 1e-7)


def test_a_threshold_that_a_timed_switch_moves():
    net = jaxrn.parse("""
        0 -> X @ 1; Y -> 0 @ 0.5; T = 3
        when X > where(t < T, 100, 1): Y = 10
    """)
    assert jaxrn.sensitivity(net, [5.0], params=["T"])["T"][0, 1] == pytest.approx(5 / np.e, 1e-6)


def test_a_moving_jump_is_warned_of_on_every_call():
    net = jaxrn.parse("0 -> X @ where(X < where(t < 9, L, 0), 3, 1); L = 3")
    for _ in range(2):
        with pytest.warns(jaxrn.JaxrnWarning, match="t < 9.*misses the movement"):
            jaxrn.sensitivity(net, [5.0])
        with pytest.warns(jaxrn.JaxrnWarning, match="t < 9.*misses the movement"):
            jaxrn.fisher_information(net.extend("observe y ~ Normal(X, 1)"), [5.0], "ode")
    flagged = jaxrn.parse("0 -> X @ 2 * (on > 0); on = 0; when t >= 1: on = 1")
    assert derivative_caveats(flagged._structure) == []
    stepped = jaxrn.parse("0 -> X @ 1; when floor(X) >= 2: X = 0")
    assert "floor(X) >= 2" in derivative_caveats(stepped._structure)[0]


def written_out(count):
    doses = (f"when t >= {k / 8}: X = X + {k % 7}" for k in range(count))
    return jaxrn.parse("\n".join(["X -> 0 @ 0.5", *doses]))


@pytest.mark.parametrize("method", ["ode", "lna", "ssa"])
def test_the_program_does_not_grow_with_the_events(method):
    def lines(count):
        run = jax.jit(lambda net: jaxrn.simulate(net, [1.0, 60.0], method, key=0).ys)
        return str(run.trace(written_out(count)).jaxpr).count(" = ")

    assert lines(400) < 1.05 * lines(10)


def test_four_hundred_doses_add_up():
    k = np.arange(400)
    expected = (k % 7) @ np.exp(-0.5 * (50 - k / 8))
    assert jaxrn.simulate(written_out(400), [50.0]).ys[0, 0] == pytest.approx(expected, 1e-7)
