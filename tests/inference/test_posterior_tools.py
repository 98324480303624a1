import numpy as np
import pytest
from scipy import stats

import jaxrn
from jaxrn._fitting.reporting import arviz

TIMES = np.arange(1.0, 13.0)
COUNTS = np.cumsum(np.random.default_rng(3).poisson(40, 12)).astype(float)
MODEL = "0 -> X + Y @ k; 0 -> Y @ 30; k ~ LogNormal(3, 1); observe x ~ Normal(X, sd); sd = 0.5"


def fitted(likelihood, method):
    return jaxrn.fit(
        jaxrn.parse(MODEL), {"t": TIMES, "x": COUNTS}, likelihood, method, draws=2000, starts=4
    )


@pytest.fixture(scope="module")
def laplace():
    return fitted("lna", "map")


def test_laplace_and_variational_fits_match_quadrature(laplace):
    k = np.linspace(25, 55, 3001)
    cov = lambda k: k * np.minimum.outer(TIMES, TIMES) + 0.25 * np.eye(12)
    logs = np.array([stats.multivariate_normal.logpdf(COUNTS, b * TIMES, cov(b)) for b in k])
    density = np.exp(logs) * stats.lognorm.pdf(k, 1, scale=np.exp(3))
    mean = np.average(k, weights=density)
    sd = np.average((k - mean) ** 2, weights=density) ** 0.5
    assert laplace.mode["k"] == pytest.approx(k[np.argmax(density * k)], abs=0.01)
    for fit in (laplace, fitted("lna", "svi")):
        assert fit.samples["k"].mean() == pytest.approx(mean, abs=0.05 * sd)
        assert fit.samples["k"].std() == pytest.approx(sd, 0.06)


def test_predictions_have_intrinsic_noise(laplace):
    k, x = laplace.samples["k"], laplace.predict([1.0], draws=2000).observed["x"]
    assert x.var() == pytest.approx(k.var() + k.mean() + 0.25, 0.1)
    check = laplace.check().loc["x"]
    assert check["within 90%"] > 0.8 and 0.05 < check["p roughness"] < 0.95


def test_smoothing_gives_a_bridge_an_unobserved_species_and_a_forecast(laplace):
    run, k = laplace.smooth([2.5, 14.0], draws=2000), laplace.samples["k"]
    assert run["X"][:, 0].mean() == pytest.approx(COUNTS[1:3].mean(), abs=0.3)
    assert run["X"][:, 0].var() == pytest.approx(k.mean() / 4 + 0.125, 0.1)
    assert (run["Y"] - run["X"]).var(axis=0) == pytest.approx([75, 420], 0.1)
    assert run["X"][:, 1].var() == pytest.approx(2 * k.mean() + 4 * k.var() + 0.25, 0.1)


@pytest.mark.core
@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
def test_arviz_prefers_the_likelihood_with_intrinsic_noise(laplace):
    ode = fitted("ode", "map")
    assert arviz().compare({"ode": ode.idata, "lna": laplace.idata}).index[0] == "lna"
    assert ode.check().loc["x", "within 90%"] < 0.6


def test_prior_predictions_leave_out_draws_that_blow_up_and_say_so():
    net = jaxrn.parse("2 X -> 3 X @ k; X = 1; k ~ Uniform(0, 2); observe y ~ Normal(1 / X, 0.001)")
    with pytest.warns(jaxrn.JaxrnWarning, match="50 of 100 draws"):
        run = jaxrn.prior_predictive(net, [1.0], draws=100, key=0)
    np.testing.assert_allclose(run["y"], 1 - run["k"], atol=0.005)


def test_new_data_do_not_recompile(laplace, compilations):
    before = compilations()
    jaxrn.fit(jaxrn.parse(MODEL), {"t": TIMES + 0.1, "x": 1.1 * COUNTS}, "lna", "map", starts=4)
    assert compilations() == before
