import numpy as np
import pytest
from scipy import stats

import jaxrn

TIMES = np.array([0.0, 0.4, 1.0, 2.5])


def gaussian_information(moments, point):
    """The dense textbook formula, with central differences."""
    steps = 1e-5 * np.diag(point)
    sides = [(moments(*(point + h)), moments(*(point - h)), 2 * h.sum()) for h in steps]
    means, covs = ([(up[k] - down[k]) / width for up, down, width in sides] for k in (0, 1))
    precision = np.linalg.inv(moments(*point)[1])
    by_cov = np.einsum("iab,jba->ij", precision @ covs, precision @ covs) / 2
    return np.array(means) @ precision @ np.transpose(means) + by_cov


@pytest.mark.parametrize("snapshots", [False, True])
def test_birth_and_death_match_the_closed_form(snapshots):
    def moments(k, g, gain, sd):
        left = np.exp(-g * TIMES)
        variance = k / g * (1 - left) + 3 * left * (1 - left)
        cov = np.minimum.outer(*[np.arange(4)] * 2).choose(variance) * np.exp(
            -g * abs(TIMES - TIMES[:, None])
        )
        cov = np.diag(variance) if snapshots else cov
        return gain * (k / g * (1 - left) + 3 * left), gain**2 * cov / 5 + sd**2 * np.eye(4)

    net = jaxrn.parse(
        "0 -> X @ k; X -> 0 @ g; k = 10; g = 0.7; gain = 2; sd = 0.5; X = 3; size = 5; observe y ~ "
        "Normal(gain * X, sd)"
    )
    result = jaxrn.fisher_information(net, TIMES, snapshots=snapshots, repeats=3)
    expected = 3 * gaussian_information(moments, np.array([10, 0.7, 2, 0.5]))
    np.testing.assert_allclose(result.matrix, expected, 1e-5)
    np.testing.assert_allclose(
        list(result.bounds.values()), np.diag(np.linalg.inv(expected)) ** 0.5, 1e-4
    )


def test_a_product_is_flagged_despite_exact_and_conserved_columns():
    net = jaxrn.parse("A <-> B @ p * q, r; p = 2e-6; q = 3e5; r = 1; idle = 4; A = 50")
    result = jaxrn.fisher_information(net, TIMES)
    assert result.unidentified == ("p", "q", "idle")
    assert "cannot identify p, q, idle" in repr(result)

    def moments(forward, back):
        rate, ts = forward + back, TIMES[1:]
        p = (back + forward * np.exp(-rate * ts)) / rate
        cov = np.minimum.outer(*[np.arange(3)] * 2).choose(50 * p * (1 - p))
        return 50 * p, cov * np.exp(-rate * abs(ts - ts[:, None]))

    expected = np.linalg.inv(gaussian_information(moments, np.array([0.6, 1.0])))[1, 1] ** 0.5
    assert result.bounds["r"] == pytest.approx(expected, 1e-4)


def test_each_noise_family_under_the_ode():
    counts, reals = np.arange(20_000.0), np.linspace(-3000, 3000, 600_001)
    families = {
        "Poisson(X)": (lambda x, s: stats.poisson(x).logpmf(counts), 1),
        "Binomial(900, X / 900)": (lambda x, s: stats.binom(900, x / 900).logpmf(counts[:901]), 1),
        "NegativeBinomial2(X, s)": (lambda x, s: stats.nbinom(s, s / (s + x)).logpmf(counts), 1),
        "StudentT(2 * s, X, s)": (lambda x, s: stats.t(2 * s, x, s).logpdf(reals), 0.01),
        "Normal(X, s)": (lambda x, s: stats.norm(x, s).logpdf(reals), 0.01),
    }
    expected = 0
    for log_density, width in families.values():
        scores = (
            np.array(
                [
                    log_density(300 + a, 2 + b) - log_density(300 - a, 2 - b)
                    for a, b in 1e-4 * np.eye(2)
                ]
            )
            / 2e-4
        )
        expected += scores * np.exp(log_density(300, 2)) * width @ scores.T
    lines = "".join(f"; observe y{i} ~ {family}" for i, family in enumerate(families))
    result = jaxrn.fisher_information(
        jaxrn.parse("0 -> X @ k; k = 300; s = 2" + lines), [1.0], "ode"
    )
    np.testing.assert_allclose(result.matrix, expected, 1e-4, 1e-7)


def test_a_decay_is_best_measured_at_one_lifetime():
    net = jaxrn.parse("X -> 0 @ k; k = 0.5; X = 100; observe y ~ Normal(X, 1)")
    assert jaxrn.best_times(net, [0.5, 6.0], "ode") == pytest.approx([2, 2], abs=0.02)
