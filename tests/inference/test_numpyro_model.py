"""`numpyro_model` under NumPyro's own machinery."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers, infer
from numpyro.infer.autoguide import AutoNormal
from scipy import stats

import jaxrn

TIMES, SEEN = np.array([1.0, 2.0, 3.0]), np.array([5.5, 9.0, 16.0])
NET = jaxrn.parse("0 -> X @ k; k ~ Normal(4, 1); observe y ~ Normal(X, 2)")
DATA = {"t": TIMES, "y": SEEN}
EXPLICIT = jaxrn.ODE(1e-6, solver="explicit")
PRECISION = 1 + TIMES @ TIMES / 4
MEAN, SD = (4 + TIMES @ SEEN / 4) / PRECISION, PRECISION**-0.5


@pytest.fixture(scope="module")
def model():
    return jaxrn.numpyro_model(NET, DATA, ode=EXPLICIT)


@pytest.mark.core
def test_mcmc_gives_the_conjugate_posterior(model):
    mcmc = infer.MCMC(infer.NUTS(model), num_warmup=200, num_samples=2000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    ((name, draws),) = mcmc.get_samples().items()
    assert name == "k" and draws.mean() == pytest.approx(MEAN, abs=0.15 * SD)
    assert draws.std() == pytest.approx(SD, 0.1)


def test_svi_gives_the_conjugate_posterior(model):
    guide = AutoNormal(model, init_loc_fn=infer.init_to_median)
    svi = infer.SVI(model, guide, numpyro.optim.Adam(0.01), infer.Trace_ELBO(8))
    found = svi.run(jax.random.key(0), 1000, progress_bar=False).params
    assert found["k_auto_loc"] == pytest.approx(MEAN, abs=0.2 * SD)
    assert found["k_auto_scale"] == pytest.approx(SD, 0.15)


def test_its_density_is_the_one_that_fit_samples():
    net = NET.extend("k ~ TruncatedNormal(4, s, 0); s ~ Gamma(9, 9)")
    fit = jaxrn.fit(net, DATA, "lna", chains=1, warmup=200, draws=1500, starts=2, ode=EXPLICIT)
    logs = {name: np.log(draws[0, 5]) for name, draws in fit.samples.items()}
    model = jaxrn.numpyro_model(net, DATA, "lna", ode=EXPLICIT)
    potential = infer.util.potential_energy(model, (), {}, logs)
    assert -float(potential) == pytest.approx(fit.idata["sample_stats"]["lp"].values[0, 5])


def test_predictive_draws_from_the_priors():
    shifted = dist.TransformedDistribution(dist.Beta(2, 3), dist.transforms.AffineTransform(1, 2))
    net = NET.extend("X ~ TruncatedNormal(0, 0.02, 1); size ~ TruncatedNormal(2, 1, 1, 5)")
    model = jaxrn.numpyro_model(net, DATA, priors={"k": shifted}, ode=EXPLICIT)
    draws = infer.Predictive(model, num_samples=1000)(jax.random.key(0))
    oracles = {
        "k": stats.beta(2, 3, 1, 2),
        "X": stats.truncnorm(50, np.inf, 0, 0.02),
        "size": stats.truncnorm(-1, 3, 2, 1),
    }
    assert all(stats.kstest(draws[name], law.cdf).pvalue > 1e-3 for name, law in oracles.items())


def test_it_is_a_part_of_a_larger_model(model):
    def larger():
        first, second = (handlers.scope(model, prefix)() for prefix in "ab")
        numpyro.sample("gap", dist.Normal(first.params["k"] - second.params["k"]), obs=0.5)

    values = {"a/k": 5.0, "b/k": 3.0}
    expected = stats.norm(2).logpdf(0.5) + sum(
        stats.norm(4).logpdf(k) + stats.norm(k * TIMES, 2).logpdf(SEEN).sum()
        for k in values.values()
    )
    assert float(infer.util.log_density(larger, (), {}, values)[0]) == pytest.approx(expected)
    with pytest.raises(jaxrn.UnsupportedError, match="plate"), numpyro.plate("cells", 3):
        handlers.seed(model, 0)()
    with pytest.raises(jaxrn.UnsupportedError, match="random estimate"):
        jaxrn.numpyro_model(NET, DATA, "particle")
