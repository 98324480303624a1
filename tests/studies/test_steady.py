"""`start steady` and a time of inf, against closed forms, SciPy and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxrn
from jaxrn.results import Status

INF = np.inf

# Poisson at every time, with a mean that goes from low / g to k / g.
STEP = """
-> A @ k
A -> @ g
k = 12; g = 0.5; low = 2
start steady with k = low
observe y ~ Normal(A, 1.5)
"""
STEP_TIMES = np.array([0.0, 1.0, INF])


def step_mean(ts, k=12.0, g=0.5, low=2.0):
    return k / g + (low - k) / g * np.exp(-g * np.asarray(ts))


def step_cov(ts, **values):
    """The earlier variance, decayed. Two times of inf read one state."""
    early, late = np.minimum.outer(ts, ts), np.maximum.outer(ts, ts)
    lag = np.subtract(late, early, out=np.zeros(late.shape), where=late > early)
    return step_mean(early, **values) * np.exp(-values.get("g", 0.5) * lag)


def test_moments_and_their_gradients_from_rest_to_the_long_run():
    net = jaxrn.parse(STEP)
    found = jaxrn.moments(net, STEP_TIMES)
    np.testing.assert_allclose(found.mean[:, 0], step_mean(STEP_TIMES), rtol=1e-7)
    np.testing.assert_allclose(found.cov[:, 0, 0], step_mean(STEP_TIMES), rtol=1e-7)

    def variances(values):
        return jaxrn.moments(net.replace(low=values[0], g=values[1]), STEP_TIMES).cov[:, 0, 0]

    exact = optimize.approx_fprime([2.0, 0.5], lambda v: step_mean(STEP_TIMES, low=v[0], g=v[1]))
    slopes = jax.jacrev(variances)(jnp.array([2.0, 0.5]))
    np.testing.assert_allclose(slopes, exact, rtol=1e-5, atol=1e-6)


@pytest.mark.slow
def test_a_conserved_pair_is_binomial_and_follows_its_total():
    net = jaxrn.parse(
        "A <-> B @ f, r\nf = 2 * s; s = 3; r = 3; A = n; n = 20\nstart steady with s = 1"
    )
    found = jaxrn.moments(net, [0.0])
    np.testing.assert_allclose(found.mean[0], [12, 8], rtol=1e-10)
    np.testing.assert_allclose(found.cov[0], 4.8 * np.array([[1, -1], [-1, 1]]), rtol=1e-10)
    slopes = jaxrn.sensitivity(net, [0.0, INF], params=["n", "r", "s"])
    np.testing.assert_allclose(slopes["n"][:, 1], [2 / 5, 6 / 9], rtol=1e-8)
    np.testing.assert_allclose(slopes["r"][:, 1], [-40 / 25, -120 / 81], rtol=1e-8)
    np.testing.assert_allclose(slopes["s"][:, 1], [0, 120 / 81], atol=1e-8)


def test_a_switch_rests_where_its_starts_lead():
    net = jaxrn.parse("x' = -(x - 1) * (x - 2) * (x - 4)\nx = 0\nstart steady")
    run = jaxrn.simulate(net.replace(x=np.array([0, 1.99, 2, 2.01, 9])), [0.0], paths=5)
    np.testing.assert_allclose(run["x"][:, 0], [1, 1, 2, 4, 4], rtol=1e-10)


def test_the_final_size_of_an_epidemic_and_its_gradient():
    net = jaxrn.parse("S + I -> 2 I @ b\nI -> R @ 1\nS = 0.99; I = 0.01; b = 2")
    left = optimize.brentq(lambda s: s - 0.99 * np.exp(-2 * (1 - s)), 0, 0.5, xtol=1e-14)
    found = jaxrn.sensitivity(net, [INF], params=["b"])
    np.testing.assert_allclose(found.value[0], [left, 0, 1 - left], rtol=1e-7)
    np.testing.assert_allclose(found["b"][0, 0], -left * (1 - left) / (1 - 2 * left), rtol=1e-6)


def test_an_absent_species_does_not_invade_at_rest():
    net = jaxrn.parse("""
        -> S @ 1; S -> @ 0.01; S + I -> 2 I @ 0.5; I -> R @ 3; R -> @ 0.01
        start steady
        when t >= 1: I = 1
    """)
    run = jaxrn.simulate(net, [0.0, INF])
    np.testing.assert_allclose(run.ys, [[100, 0, 0], [6, 0.94 / 3, 94]], rtol=1e-8)


def test_stimuli_doses_inputs_and_counters_stay_out_of_the_rest():
    net = jaxrn.parse("""
        make: -> A @ u + v + gain + 5 * (t >= 0) + L + sqrt(t) * (t < 0)
        A + L -> A + L @ 1
        A -> @ 1
        input u; input v linear
        gain = 1; L = 7
        when given(amt): A = A + amt
        when t >= 100: gain = 0
        let made = fired(make)
        start steady with u = 0.5, gain = 0.25, L = 0
    """)
    table = {"time": [0, 50], "u": [3, 4], "v": [2, 2], "amt": [10, 0]}
    run = jaxrn.simulate(net, [0.0, 1.0], inputs=table)
    np.testing.assert_allclose(run["A"], [12.75, 18 - 5.25 / np.e], rtol=1e-7)
    np.testing.assert_allclose(run["made"], [0, 18], rtol=1e-7)
    with pytest.raises(jaxrn.JaxrnError, match="no value at a time of inf"):
        jaxrn.simulate(net, [INF], inputs=table)


def test_the_long_run_comes_after_every_dose_schedule_and_input():
    net = jaxrn.parse("""
        A <-> B @ u, 1 + (t > 500)
        input u linear
        when given(amt): A = A + amt
        every 10 from 5 until 95: B = B + 1
    """)
    table = {"time": [0, 300], "u": [1, 6], "amt": [2, 4]}
    found = jaxrn.moments(net, [1.0, INF, INF], inputs=table)
    np.testing.assert_allclose(found.mean[1:], [[4, 12]] * 2, rtol=1e-8)
    np.testing.assert_allclose(found.cov[1:, 0, 0], 3, rtol=1e-8)


def test_no_steady_state_is_an_error_or_a_status():
    net = jaxrn.models.brusselator().extend("start steady\nobserve y ~ Normal(A, 1)")
    with pytest.raises(jaxrn.JaxrnError, match="no steady state"):
        jaxrn.simulate(net, [0.0])
    growing = jaxrn.parse(STEP).replace(g=0.0)
    assert jax.jit(lambda n: jaxrn.moments(n, STEP_TIMES).status)(growing) == Status.NO_STEADY_STATE
    data = {"time": [0.0], "y": [4.0]}
    density = jax.value_and_grad(lambda g: jaxrn.log_likelihood(growing.replace(g=g), data))
    assert density(0.0) == (-INF, 0)
    assert density(0.5)[0] == pytest.approx(stats.norm.logpdf(0, scale=1.5))


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("every 1: A = 0", "no end"),
        ("-> A @ 9\nwhen A > 5: A = 0", "no steady state"),
        ("due = 1\nwhen t >= due: due = due + 1", "no telling when"),
        ("-> A @ 1 + sin(t)", "no steady state"),
    ],
)
def test_what_never_ends_has_no_long_run(line, reason):
    with pytest.raises(jaxrn.JaxrnError, match=reason):
        jaxrn.simulate(jaxrn.parse(f"A -> @ 1\n{line}"), [INF])


def test_only_the_ode_watches_for_an_event_on_the_way_to_its_long_run():
    net = jaxrn.parse("-> A @ k; A -> @ 1; k = 9; when A > 5: k = 2")
    assert jaxrn.simulate(net, [INF])["A"] == pytest.approx(2)
    with pytest.raises(jaxrn.UnsupportedError, match="no telling when"):
        jaxrn.simulate(net, [INF], "ssa")


@pytest.mark.parametrize(
    "use",
    [
        lambda net: net.ode_term(),
        lambda net: jaxrn.polar(net, [1.0]),
        lambda net: jaxrn.predict_cost(net, 1.0),
        lambda net: jaxrn.simulate(net, [1.0], "pclna"),
        lambda net: jaxrn.sensitivity(net, [1.0], method="ssa"),
        lambda net: jaxrn.log_likelihood(net, {"time": [1.0], "y": [1.0]}, "pclna"),
        lambda net: jaxrn.equilibria(net.extend("start steady with A = 3")),
    ],
)
def test_nothing_ignores_a_steady_start(use):
    with pytest.raises(jaxrn.JaxrnError, match="start steady"):
        use(jaxrn.parse(STEP))


@pytest.mark.slow
def test_fisher_information_is_that_of_the_joint_gaussian():
    ts = np.array([0.0, 1.0, INF, INF])

    def slopes(function):
        moves = [{"k": 12 + 1e-5}, {"g": 0.5 + 1e-7}, {"low": 2 + 1e-5}]
        return [
            (function(ts, **m) - function(ts)) / h
            for m, h in zip(moves, [1e-5, 1e-7, 1e-5], strict=True)
        ]

    precision = np.linalg.inv(step_cov(ts) + 1.5**2 * np.eye(4))
    means, covs = np.array(slopes(step_mean)), precision @ np.array(slopes(step_cov))
    exact = means @ precision @ means.T + np.einsum("iab,jba->ij", covs, covs) / 2
    found = jaxrn.fisher_information(jaxrn.parse(STEP), ts, params=["k", "g", "low"])
    np.testing.assert_allclose(found.matrix, exact, rtol=1e-4)


@pytest.mark.parametrize(
    "method", ["ssa", "lna", *(pytest.param(m, marks=pytest.mark.slow) for m in ("tau", "cle"))]
)
def test_random_paths_have_the_poisson_moments(method):
    size, paths = 5, 256
    net = jaxrn.parse(STEP).replace(size=size)
    ts = np.append(STEP_TIMES, INF)
    run = jaxrn.simulate(net, ts, method, paths, key=1)
    cov = step_cov(ts) / size
    sd = np.sqrt(np.diag(cov))
    assert np.all(abs(run["A"].mean(axis=0) - step_mean(ts)) < 4 * sd / np.sqrt(paths))
    assert np.all(abs(np.cov(run["A"].T) - cov) < 4 * np.outer(sd, sd) * np.sqrt(2 / paths))
    np.testing.assert_allclose(run["A"][:, -1], run["A"][:, -2])


def test_the_master_equation_begins_from_the_poisson_law():
    ts = STEP_TIMES[:2]
    found = jaxrn.master_equation(jaxrn.parse(STEP), ts, limits={"A": 50})
    exact = stats.poisson.pmf(np.arange(51), step_mean(ts)[:, None])
    np.testing.assert_allclose(found.marginal("A"), exact, atol=1e-7)


# One experiment reads the long run twice, and the other not at all.
ROWS = {
    "experiment": ["a", "a", "a", "a", "b", "b"],
    "time": [0.0, 1.0, INF, INF, 0.0, 2.0],
    "y": [5.0, 10.0, 20.0, 21.0, 3.0, 18.0],
}


def gaussian_likelihood(intrinsic, g=0.5):
    total = 0.0
    for rows in (slice(0, 4), slice(4, 6)):
        ts = np.array(ROWS["time"][rows])
        cov = intrinsic * step_cov(ts, g=g) + 1.5**2 * np.eye(len(ts))
        total += stats.multivariate_normal.logpdf(ROWS["y"][rows], step_mean(ts, g=g), cov)
    return total


def test_the_ode_likelihood_of_rows_at_inf_and_its_gradient():
    net = jaxrn.parse(STEP)
    value, slope = jax.value_and_grad(lambda g: jaxrn.log_likelihood(net.replace(g=g), ROWS))(0.5)
    below, exact, above = (gaussian_likelihood(False, 0.5 + h) for h in (-1e-6, 0, 1e-6))
    np.testing.assert_allclose([value, slope], [exact, (above - below) / 2e-6], rtol=1e-6)


def test_rows_at_inf_read_one_stationary_state_within_the_filtered_totals():
    """The total is random, from births before t = 1, and then the first row teaches it."""
    net = jaxrn.parse(
        "-> A @ 30 * (t < 1)\nA <-> B @ 1, 3\nobserve y ~ Normal(A + w * B, 1)\nw = 0"
    )
    data = {"time": [2.0, INF, INF], "y": [35.0, 25.0, 27.0], "w": [1.0, 0.0, 0.0]}
    total = 30 + 30 / 31 * 5
    variance = 0.75**2 * 30 / 31 + total * 0.75 * 0.25
    exact = stats.norm.logpdf(35, 30, np.sqrt(31))
    exact += stats.multivariate_normal.logpdf([25, 27], [0.75 * total] * 2, variance + np.eye(2))
    assert jaxrn.log_likelihood(net, data, "lna") == pytest.approx(exact, rel=1e-7)


def test_the_particle_filter_from_rest_to_the_long_run():
    counts = np.arange(100)[:, None]
    likelihoods = stats.norm.pdf([5.0, 20.0, 21.0], counts, 1.5)
    exact = np.log(stats.poisson.pmf(counts.T, 4) @ likelihoods[:, 0])
    exact += np.log(stats.poisson.pmf(counts.T, 24) @ likelihoods[:, 1:].prod(axis=1))
    data = {"time": [0.0, INF, INF], "y": [5.0, 20.0, 21.0]}
    found = jaxrn.log_likelihood(jaxrn.parse(STEP), data, "particle", key=0, particles=2048)
    assert found == pytest.approx(exact[0], abs=0.2)
