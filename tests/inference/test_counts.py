"""Counts under the Kalman filters, against SciPy and the exact process."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrn
from jaxrn._noise.base import Belief
from jaxrn._noise.exact import log_mass
from jaxrn._noise.table import NOISE

DAYS = np.arange(1.0, 31.0)
DYING = np.r_[63, 35, 24, 12, 9, 4, 3, 2, 1, np.zeros(21)]
COUNTS = np.arange(400.0)
FIXED, MOVING = False, True


def lessons(family, mean, variance, moving, *arguments):
    belief = Belief(*map(np.float64, (mean, variance)), moving)
    one = lambda y: NOISE[family].lesson(y, belief, *map(np.float64, arguments))
    return jax.jit(jax.vmap(one))(COUNTS)


@pytest.mark.parametrize(
    ("family", "hidden", "moving", "arguments", "emission"),
    [
        ("Poisson", stats.gamma(3, scale=2), (MOVING,), (6,), stats.poisson.pmf),
        (
            "Binomial",
            stats.beta(4, 12, scale=20),
            (FIXED, MOVING),
            (20, 0.25),
            lambda y, mean: stats.binom.pmf(y, 20, mean / 20),
        ),
    ],
)
def test_conjugate_updates_match_quadrature(family, hidden, moving, arguments, emission):
    mean, variance = hidden.stats()
    found = lessons(family, mean, variance, moving, *arguments)
    grid = np.linspace(0, hidden.isf(1e-30), 20001)
    for y in (0, 1, 7, 15):
        joint = hidden.pdf(grid) * emission(y, grid) * grid[1]
        centre = np.average(grid, weights=joint)
        expected = np.log(joint.sum()), centre, np.average((grid - centre) ** 2, weights=joint)
        term, gain, narrowing = (field[y] for field in found)
        got = term, mean + variance * gain * (y - mean), variance - variance**2 * narrowing
        np.testing.assert_allclose(got, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("family", "moving", "arguments", "variance"),
    [
        ("NegativeBinomial2", (MOVING, FIXED), (4, 2), 9 + 4 + (4**2 + 9) / 2),
        ("NegativeBinomial", (MOVING, FIXED), (4, 0.5), 9 + 4 / 0.5),
    ],
)
def test_an_overdispersed_count_obeys_the_law_of_total_variance(
    family, moving, arguments, variance
):
    law = np.exp(lessons(family, 4, 9, moving, *arguments).log_probability)
    assert [law @ COUNTS, law @ (COUNTS - 4) ** 2] == pytest.approx([4, variance])


def test_a_thinned_negative_binomial_total_is_updated_exactly():
    total, p = stats.nbinom(3, 0.2), 0.4
    mean, variance = p * total.mean(), p**2 * total.var()
    found = lessons("Binomial", mean, variance, (MOVING, FIXED), total.mean(), p)
    for y in (0, 2, 11):
        joint = total.pmf(COUNTS) * stats.binom.pmf(y, COUNTS, p)
        centre = np.average(p * COUNTS, weights=joint)
        assert found.log_probability[y] == pytest.approx(np.log(joint.sum()))
        assert variance - variance**2 * found.narrowing[y] == pytest.approx(
            np.average((p * COUNTS - centre) ** 2, weights=joint)
        )


@pytest.mark.parametrize(
    ("mean", "variance"), [(1e-9, 1e-9), (0.6, 0.24), (3, 9), (20, 8), (300.3, 4), (300.01, 0.01)]
)
def test_an_exact_count_has_a_law_with_the_filters_moments(mean, variance):
    law = np.exp(jax.jit(jax.vmap(log_mass, (0, None, None, None)))(COUNTS, mean, variance, True))
    assert law.sum() == pytest.approx(1, abs=0.05) and law.max() <= 1
    centre = np.average(COUNTS, weights=law)
    assert centre == pytest.approx(mean, abs=0.1 * variance**0.5)
    assert np.average((COUNTS - centre) ** 2, weights=law) == pytest.approx(variance, abs=0.1)


def test_with_no_intrinsic_noise_each_count_has_its_own_probability():
    laws = {
        "Poisson(X)": stats.poisson(20),
        "Binomial(X, 0.9)": stats.binom(20, 0.9),
        "Binomial(30, X / 25)": stats.binom(30, 0.8),
        "NegativeBinomial2(X, 3)": stats.nbinom(3, 3 / 23),
        "NegativeBinomial(X, 0.4)": stats.nbinom(20, 0.6),
    }
    lines = "".join(f"\nobserve y{i} ~ {noise}" for i, noise in enumerate(laws))
    net = jaxrn.parse("X -> 0 @ k; k = 0; X = 20" + lines)
    data = {"t": [0, 1]} | {f"y{i}": [19, 0] for i in range(len(laws))}
    expected = sum(law.logpmf([19, 0]).sum() for law in laws.values())
    assert jaxrn.log_likelihood(net, data, "lna") == pytest.approx(expected)
    zeros = {"t": [0, 1]} | {f"y{i}": [0, 0] for i in range(len(laws))}
    for likelihood in ("lna", "ode"):
        assert jaxrn.log_likelihood(net.replace(X=0), zeros, likelihood) == pytest.approx(0)
    with pytest.warns(jaxrn.JaxrnWarning, match="y0 = 19 at time 0"):
        assert jaxrn.log_likelihood(net.replace(X=0), data, "lna") == -np.inf


def exact_decay(k, emission):
    """The forward algorithm for 100 individuals that die at the rate k."""
    n = np.arange(101)
    survive, law, total = stats.binom.pmf(n[:, None], n, np.exp(-k)), n == 100, 0.0
    for y in DYING:
        law = survive @ law * emission(y, n)
        total += np.log(law.sum())
        law /= law.sum()
    return total


@pytest.mark.parametrize(
    ("line", "emission", "likelihood"),
    [
        ("~ Poisson(X)", stats.poisson.pmf, "lna"),
        ("~ Poisson(X)", stats.poisson.pmf, "pclna"),
        ("~ Binomial(X, 0.9)", lambda y, n: stats.binom.pmf(y, n, 0.9), "lna"),
        ("~ Binomial(100, X / 100)", lambda y, n: stats.binom.pmf(y, 100, n / 100), "lna"),
        ("~ NegativeBinomial2(X, 8)", lambda y, n: stats.nbinom.pmf(y, 8, 8 / (8 + n)), "lna"),
        ("= X", np.equal, "lna"),
    ],
)
def test_trailing_zeros_earn_no_reward(line, emission, likelihood):
    net = jaxrn.parse(f"X -> 0 @ k; k = 1; X = 100; observe y {line}")
    ode = jaxrn.ODE(solver="explicit")
    both = jax.jit(
        jax.value_and_grad(
            lambda k: jaxrn.log_likelihood(
                net.replace(k=k), {"t": DAYS, "y": DYING}, likelihood, ode=ode
            )
        )
    )
    ks = np.linspace(0.25, 1.5, 126)
    ours, slopes = np.transpose([both(k) for k in ks])
    exact = np.array([exact_decay(k, emission) for k in ks])
    assert np.all(ours < 0) and ours.max() == pytest.approx(exact.max(), abs=0.5)

    def posterior(logs):
        weights = np.exp(logs - logs.max())
        mean = np.average(ks, weights=weights)
        return mean, np.average((ks - mean) ** 2, weights=weights) ** 0.5

    (mean, sd), (true_mean, true_sd) = posterior(ours), posterior(exact)
    assert abs(mean - true_mean) < 0.15 * true_sd and sd == pytest.approx(true_sd, 0.1)
    difference = (both(ks[20] + 1e-5)[0] - both(ks[20] - 1e-5)[0]) / 2e-5
    assert slopes[20] == pytest.approx(float(difference), 1e-3)


def test_an_exact_density_is_a_count_unless_its_size_is_fitted():
    text = "X -> 0 @ 0.5; X = 100 / size; observe y = X; size = 1"
    counts = jaxrn.log_likelihood(jaxrn.parse(text), {"t": DAYS, "y": DYING}, "lna")
    scaled, data = jaxrn.parse(text).replace(size=50), {"t": DAYS, "y": DYING / 50}
    assert jaxrn.log_likelihood(scaled, data, "lna") == pytest.approx(counts)
    fitted = scaled.extend("size ~ LogNormal(4, 1)")
    assert jaxrn.log_likelihood(fitted, data, "lna") == pytest.approx(counts + 9 * np.log(50))


@pytest.mark.parametrize("likelihood", ["ode", "lna"])
def test_a_probability_that_passes_one_by_rounding_is_one(likelihood):
    net = jaxrn.parse("A -> B @ k; k = 1; A = 20; observe y ~ Binomial(20, B / 20)")
    data = {"t": [80, 100, 200], "y": [20, 20, 20]}
    for k in np.linspace(0.5, 3, 40):
        assert jaxrn.log_likelihood(net.replace(k=k), data, likelihood) == pytest.approx(
            0, abs=1e-6
        )


def test_one_surprising_row_of_particles_is_followed_or_reported():
    net = jaxrn.parse("X -> 0 @ 0.5; X = 100; observe y ~ Normal(X, 0.5)")
    blind = net.extend("when t > 9: X = 0")
    data = {"t": DAYS[:5], "y": [85, 51, 31, 19, 11]}
    for key in range(5):
        found = jaxrn.log_likelihood(net, data, "particle", key=key)
        assert found == pytest.approx(-24.5, abs=0.25)  # by the master equation
        with pytest.warns(jaxrn.JaxrnWarning, match="Raise particles"):
            jaxrn.log_likelihood(blind, data, "particle", key=key)
    quiet = jaxrn.log_likelihood(net, {"t": DAYS[:5], "y": DYING[:5]}, "particle", key=0)
    assert -13 < quiet < -9


def test_an_outbreak_followed_to_its_end():
    net = jaxrn.parse("""
        S + I -> 2 I @ beta;  I -> R @ mu;  S = 760; I = 3;  observe ill ~ Poisson(I)
        beta ~ LogNormal(log(0.002), 1);  mu ~ LogNormal(log(0.5), 1)
    """)
    days = np.arange(1.0, 61.0)
    ill = np.random.default_rng(0).poisson(jaxrn.simulate(net, days, "ssa", key=0)["I"])
    assert ill.max() > 100 and not ill[-25:].any()
    fit = jaxrn.fit(net, {"day": days, "ill": ill}, "lna", "map", starts=8)
    assert fit.samples["mu"].mean() == pytest.approx(0.5, abs=0.06)
    assert 0.01 < fit.samples["mu"].std() < 0.05
    assert np.all(fit.idata["log_likelihood"]["y"] <= 0)


def test_one_gene_copy_is_warned_of_and_predicted_exactly():
    net = jaxrn.parse("""
        Off <-> On @ 0.5, 5.9;  On -> On + M @ k;  M -> 0 @ 1;  Off = 1
        k ~ LogNormal(log(58), 0.01);  observe m ~ Poisson(M)
    """)
    with pytest.warns(jaxrn.JaxrnWarning, match="too small.*Off at most 1.*'particle'"):
        fit = jaxrn.fit(net, {"t": [5, 10, 15, 20], "m": [0, 7, 2, 11]}, "lna", "map", starts=2)
    assert "too small" in fit.warnings[0]
    run = fit.predict([20.0])
    assert run.method == "ssa" and np.median(run["M"]) in (2, 3)
    assert np.mean(run["M"] == 0) == pytest.approx(0.25, abs=0.06)
    assert fit.check().attrs["method"] == "ssa"
    assert "exact paths" in fit.plot().get_suptitle()


def test_prior_draws_whose_counts_are_too_large_are_left_out():
    net = jaxrn.parse("X -> 2 X @ k; X = 1; k ~ Uniform(0, 2); observe y ~ Poisson(X)")
    with pytest.warns(jaxrn.JaxrnWarning, match="50 of 100 draws .* left out"):
        run = jaxrn.prior_predictive(net, [53 * np.log(2)], draws=100, key=0)
    assert run["k"].max() < 1 and run["y"].shape == (50, 1)


def test_a_high_count_leaves_no_other_species_below_zero():
    net = jaxrn.parse("S + I -> 2 I @ 0.1; S = 19; I = 1; observe y ~ Poisson(S)")
    first = jaxrn.log_likelihood(net, {"t": [1.0, 6.0], "y": [40, np.nan]}, "lna")
    both = jaxrn.log_likelihood(net, {"t": [1.0, 6.0], "y": [40, 20]}, "lna")
    # With I back at zero, the mean of S rests at the total. Its variance can only lower the mass.
    assert -np.inf < both - first < stats.poisson.logpmf(20, 20)


def test_the_gradient_follows_a_variance_that_starts_to_grow():
    net = jaxrn.parse("""
        A -> 0 @ k; k = 0; A = 5
        observe y ~ Poisson(A); observe z ~ Binomial(8, A / 10)
    """)
    data = {"t": [1.0, 2.0], "y": [9, 1], "z": [7, 2]}
    both = jax.jit(
        jax.value_and_grad(lambda k: jaxrn.log_likelihood(net.replace(k=k), data, "lna"))
    )
    (value, slope), step = both(0.0), 1e-6
    np.testing.assert_allclose(slope, (both(step)[0] - value) / step, 1e-3)
