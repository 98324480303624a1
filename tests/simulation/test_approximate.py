import jax
import numpy as np
import pytest
from scipy import stats

import jaxrn
from jaxrn._simulation import randomness


def test_poisson_draws_at_every_scale():
    means = np.array([0, 0.3, 9.9, 10, 47, 1e6, 1e9, 1e14])
    lanes = randomness.streams(np.zeros(2, np.uint32), np.arange(20000))
    draws = np.asarray(jax.jit(jax.vmap(lambda stream: randomness.poisson(stream, means)))(lanes))
    assert not draws[:, 0].any()
    for column, mean in zip(draws.T[1:], means[1:], strict=True):
        oracle = stats.poisson(mean) if mean < 100 else stats.norm(mean, mean**0.5)
        marks = np.floor(oracle.ppf([0.01, 0.2, 0.5, 0.8, 0.99]))
        np.testing.assert_allclose(
            np.mean(column[:, None] <= marks, axis=0), oracle.cdf(marks), atol=0.012
        )


def test_huge_leaps_have_poisson_variance():
    run = jaxrn.simulate(jaxrn.parse("0 -> A @ 1e6; 0 -> B @ 1e9"), [1.0], "tau", 4096, key=0)
    np.testing.assert_allclose(run.counts[:, 0].var(axis=0), [1e6, 1e9], rtol=0.08)


@pytest.mark.parametrize("method", ["tau", "cle", "lna"])
def test_the_variance_at_a_steady_state_of_large_counts(method):
    counts = jaxrn.simulate(
        jaxrn.parse("0 -> X @ 1; X -> 0 @ 1; X = 1; size = 1e6"), [5.0], method, 4096, key=0
    ).counts
    assert counts.mean() == pytest.approx(1e6, abs=60) and counts.var() == pytest.approx(
        1e6, rel=0.08
    )


@pytest.mark.parametrize(
    ("method", "tolerances"), [(jaxrn.TauLeap, (0.6, 0.05)), (jaxrn.CLE, (2.0, 0.25))]
)
def test_errors_shrink_with_the_tolerance(method, tolerances):
    net = jaxrn.parse("X -> 0 @ 1; X = 1e9")
    coarse, fine = (
        abs(
            jaxrn.simulate(net, [5.0], method(tolerance), 64, key=0).ys.mean() / (1e9 * np.exp(-5))
            - 1
        )
        for tolerance in tolerances
    )
    assert fine < coarse / 10 and fine < 0.02


@pytest.mark.parametrize("method", ["tau", "cle"])
def test_near_zero_nothing_goes_negative_and_totals_hold(method):
    net = jaxrn.parse("X <-> Y @ 5, 0.1; 0 -> Z @ X^2.5; X = 2; Y = 28")
    run = jaxrn.simulate(net, np.linspace(0, 5, 11), method, 128, key=0)
    assert run.ys.min() == 0
    np.testing.assert_allclose(run["X"] + run["Y"], 30)


def test_langevin_noise_follows_the_rate_midway_through_a_step():
    net = jaxrn.parse("X -> 0 @ 1; X = 1e6")
    counts = jaxrn.simulate(net, [0.25], jaxrn.CLE(dt=0.25), 20000, key=0).counts
    left = np.exp(-0.25)
    assert counts.var() == pytest.approx(1e6 * left * (1 - left), rel=0.05)  # 11% more at the start


def test_lna_paths_have_the_right_covariance_across_times():
    run = jaxrn.simulate(jaxrn.parse("A -> B @ 1; A = 1000"), [0.5, 0.5, 1.0], "lna", 20000, key=0)
    early, late = np.exp(-0.5), np.exp(-1)
    expected = 1000 * np.array(
        [[early * (1 - early), late * (1 - early)], [late * (1 - early), late * (1 - late)]]
    )
    np.testing.assert_allclose(np.cov(run["A"][:, 1:].T), expected, rtol=0.04)
    np.testing.assert_allclose(run["A"] + run["B"], 1000)


@pytest.mark.parametrize("method", ["cle", "lna"])
def test_path_gradients_match_finite_differences(method):
    net = jaxrn.models.brusselator()
    energy = lambda b: (
        jaxrn.simulate(net.replace(b=b), [1.0, 3.0], method, 8, key=0).ys ** 2
    ).mean()
    both = jax.jit(jax.value_and_grad(energy))
    assert float(both(2.3)[1]) == pytest.approx(
        float(both(2.30001)[0] - both(2.29999)[0]) / 2e-5, rel=1e-4
    )


def test_langevin_paths_feel_a_short_pulse():
    counts = jaxrn.simulate(
        jaxrn.parse("0 -> X @ 1e9 * (5 < t < 5.00001)"), [10.0], "cle", 1024, key=0
    ).counts
    assert counts.mean() == pytest.approx(1e4, abs=12) and counts.std() == pytest.approx(
        100, rel=0.1
    )
