"""Odd but valid NumPyro priors either work, or are refused with the reason."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints, transforms
from scipy import stats

import jaxrn
from jaxrn._fitting.priors import constrain, draw_priors, unconstrain, with_priors

DECAY = "X -> 0 @ k; X = 100; observe y ~ Normal(X, 2)"
NET = jaxrn.parse(f"{DECAY}; k = 0.5")
DATA = {"time": [1.0, 2.0, 3.0], "y": [61.0, 37.0, 22.0]}
LEVELS = np.array([0.1, 0.5, 0.9])


def shifted(base):
    return dist.TransformedDistribution(base, transforms.AffineTransform(1.0, 2.0))


@pytest.mark.parametrize(
    ("prior", "oracle"),
    [
        ("TruncatedNormal(0, 0.1, 1, 3)", stats.truncnorm(10, 30, 0, 0.1)),
        (dist.TruncatedNormal(0, 0.01, low=1), stats.truncnorm(100, np.inf, 0, 0.01)),
        ("TruncatedNormal(5, 1, -inf, 3)", stats.truncnorm(-np.inf, -2, 5, 1)),
        ("TruncatedCauchy(0, 2, 0, 1 / 0)", stats.halfcauchy(0, 2)),
        (dist.TruncatedDistribution(dist.StudentT(3, 1e3, 0.01), low=0), stats.t(3, 1e3, 0.01)),
        (dist.TruncatedDistribution(dist.StudentT(1), 0, np.inf), stats.halfcauchy()),
        (shifted(dist.Uniform()), stats.uniform(1, 2)),
        (shifted(dist.HalfNormal()), stats.halfnorm(1, 2)),
        (dist.Kumaraswamy(1, 3), stats.beta(1, 3)),
    ],
)
def test_a_prior_has_the_draws_support_and_density_that_scipy_gives(prior, oracle):
    net = with_priors(NET, {"k": prior})
    draws = draw_priors(net, 2000, np.random.default_rng(0))[:, 0]
    assert stats.kstest(draws, oracle.cdf).pvalue > 0.001

    def at(z):
        _, values, log_density = constrain(net, z[None])
        return values[0], log_density

    along = jax.jit(jax.vmap(lambda z: jax.jvp(at, (z,), (1.0,))))
    points = oracle.ppf(LEVELS)
    (values, log_density), (stretch, _) = along(unconstrain(net, points[:, None])[:, 0])
    np.testing.assert_allclose(values, points)
    np.testing.assert_allclose(np.exp(log_density) / abs(stretch), oracle.pdf(points), rtol=1e-6)
    (extremes, _), _ = along(np.array([-20.0, 0.0, 20.0]))
    assert np.all((oracle.support()[0] <= extremes) & (extremes <= oracle.support()[1]))


@pytest.mark.parametrize(
    ("prior", "reason"),
    [
        ("Uniform(0, inf)", "high is infinite, so it is improper"),
        (dist.Normal(0, np.inf), "scale is infinite, so it is improper"),
        ("StudentT(inf)", "is a Normal"),
        (dist.ImproperUniform(constraints.positive, (), ()), "improper"),
        (dist.ImproperUniform(constraints.real, (), ()), "improper"),
        (dist.Delta(1.0), "single values"),
    ],
)
def test_a_prior_that_cannot_be_sampled_is_refused_with_the_reason(prior, reason):
    with pytest.raises(jaxrn.JaxrnError, match=f"prior of k.*{reason}"):
        jaxrn.fit(NET, DATA, priors={"k": prior})


def test_infinities_in_model_text_are_explained():
    with pytest.raises(jaxrn.JaxrnError, match="improper"):
        jaxrn.parse(f"{DECAY}; k ~ Uniform(0, inf)")
    assert NET.extend("k ~ Uniform(0, inf)").params["k"] == 0.5  # it can still be simulated
    with pytest.raises(jaxrn.JaxrnError, match="Leave that bound out"):
        jaxrn.fit(NET.extend("top = inf; k ~ TruncatedNormal(0, 1, 0, top)"), DATA)


@pytest.mark.parametrize("method", ["map", "svi"])
def test_a_value_that_the_data_do_not_inform_keeps_the_width_of_its_prior(method):
    net = jaxrn.parse(
        f"{DECAY}; k ~ LogNormal(0, 1); Z -> 0 @ 0; W -> 0 @ 0;"
        "Z ~ LogNormal(0, 10); W ~ Laplace(100, 1)"
    )
    samples = jaxrn.fit(net, DATA, method=method, draws=4000, starts=4).samples
    assert np.log(samples["Z"]).std() == pytest.approx(10, rel=0.05)
    assert samples["W"].std() == pytest.approx(np.sqrt(2), rel=0.15)
    assert samples["k"].mean() == pytest.approx(0.5, rel=0.02)
