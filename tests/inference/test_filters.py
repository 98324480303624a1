import jax
import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm

import jaxrn

pytestmark = pytest.mark.optimised
TIMES, SEEN = np.array([0.5, 1.0, 1.0, 2.5]), np.array([3.0, 6.0, np.nan, 2.0])


def exact_log_likelihood(birth, death, start, emission):
    """The forward algorithm on the master equation."""
    n = np.arange(60)
    rates = np.diag(np.full(59, birth), -1) + np.diag(death * n[1:], 1)
    p = (n == start) * 1.0
    for wait, y in zip(np.diff(TIMES, prepend=0), SEEN, strict=True):
        p = (
            expm((rates - np.diag(rates.sum(axis=0))) * wait)
            @ p
            * (1 if np.isnan(y) else emission(n, y))
        )
    return np.log(p.sum())


def test_the_particle_filter_is_unbiased():
    net = jaxrn.parse(
        "0 -> X @ k; X -> 0 @ 1; k = 5; X = 2; observe y ~ Binomial(X, 0.8); observe z = X"
    )
    data = {"t": TIMES, "y": SEEN, "z": [np.nan, np.nan, 7, np.nan]}
    estimate = lambda key: jaxrn.log_likelihood(net, data, "particle", key=key, particles=32)
    estimates = np.exp(jax.jit(lambda keys: jax.lax.map(estimate, keys))(np.arange(4000)))
    exact = exact_log_likelihood(
        5.0, 1.0, 2, lambda n, y: stats.binom.pmf(y, n, 0.8) * ((n == 7) | (y != 6))
    )
    assert abs(estimates.mean() - np.exp(exact)) < 3 * stats.sem(estimates) < 0.08 * np.exp(exact)
    with pytest.raises(jaxrn.UnsupportedError, match="step function"):
        jax.grad(lambda k: jaxrn.log_likelihood(net.replace(k=k), data, "particle", key=0))(5.0)


def test_particles_are_resampled_by_their_weights():
    net = jaxrn.parse("0 -> X @ k; X -> 0 @ 0.1; k = 4; observe y ~ Normal(X, 1)")
    value = jaxrn.log_likelihood(net, {"t": TIMES, "y": SEEN}, "particle", key=0, particles=2**16)
    exact = exact_log_likelihood(4.0, 0.1, 0, lambda n, y: stats.norm.pdf(y, n, 1))
    assert float(value) == pytest.approx(exact, abs=0.15)


def test_pseudo_marginal_mcmc_matches_quadrature():
    net = jaxrn.parse("0 -> X @ k; X -> 0 @ 1; k ~ Gamma(2, 0.3); X = 2; observe y = X")
    fit = jaxrn.fit(
        net,
        {"t": TIMES, "y": SEEN},
        "particle",
        warmup=200,
        draws=1000,
        chains=2,
        particles=128,
        starts=2,
    )
    k = np.linspace(0.1, 20, 120)
    density = np.exp([exact_log_likelihood(b, 1.0, 2, np.equal) for b in k]) * stats.gamma.pdf(
        k, 2, scale=1 / 0.3
    )
    mean = np.average(k, weights=density)
    assert fit.method == "pmmh" and fit.samples["k"].mean() == pytest.approx(mean, abs=0.2)
    assert fit.samples["k"].var() == pytest.approx(
        np.average((k - mean) ** 2, weights=density), 0.2
    )
    paths = fit.smooth([0.5, 0.75, 1.0], draws=40)["X"]
    assert np.all(paths[:, [0, 2]] == [3, 6]) and paths[:, 1].std() > 0.5


def test_the_phase_corrected_filter_follows_the_lna_and_has_its_own_gradient():
    net = jaxrn.models.brusselator().extend("observe y ~ Normal(A, 0.05)")
    rng = np.random.default_rng(0)
    ts, bs = np.sort(rng.uniform(0, 30, 40)), np.array([2.3, 1.8, 2.3])
    y = jaxrn.simulate(net.replace(b=bs), ts, "ssa", 3, 0)["A"] + 0.05 * rng.normal(size=(3, 40))
    data = {
        "experiment": np.repeat(["u", "v", "w"], 40),
        "b": np.repeat(bs, 40),
        "t": np.tile(ts, 3),
        "y": y.ravel(),
    }
    both = jax.jit(
        jax.value_and_grad(lambda a: jaxrn.log_likelihood(net.replace(a=a), data, "pclna"))
    )
    value, slope = both(1.0)
    assert value == pytest.approx(float(jaxrn.log_likelihood(net, data, "lna")), abs=0.6)
    # The surface has fine ripples, so the difference is short, and their height is checked below.
    assert slope == pytest.approx(float(both(1 + 1e-8)[0] - both(1 - 1e-8)[0]) / 2e-8, 1e-4)
    grid = np.linspace(0.99, 1.01, 201)
    values, slopes = np.transpose([both(a) for a in grid.tolist()])
    roughness = np.abs(np.diff(values) - (slopes[1:] + slopes[:-1]) / 2 * np.diff(grid))
    assert np.median(roughness) < 1e-3 and roughness.max() < 0.2
