"""Each optimiser by itself, on a target that its starting point is far from."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize

import jaxrn
from jaxrn._fitting import estimates, laplace, optimum
from jaxrn._fitting.modes import Mode


def evaluator(potential, gradient):
    def evaluate(zs, horizons=None):
        return SimpleNamespace(
            potential=np.array([potential(z) for z in zs]),
            gradient=np.array([gradient(z) for z in zs]),
            values=zs,
        )

    evaluate.subject = None
    return evaluate


def test_lbfgs_follows_a_curved_valley_that_steepest_descent_cannot():
    starts = np.array([[-1.2, 1.0], [2.0, -1.0], [0.0, 3.0]])
    horizons = np.array([np.inf, np.inf, np.nan])
    rosenbrock = evaluator(optimize.rosen, optimize.rosen_der)
    ends = optimum.descend(rosenbrock, starts, np.array([1.0, 2.0]), horizons, 150, 1e-12, bool)
    np.testing.assert_allclose(ends, [[1, 1], [1, 1], [0, 3]], atol=1e-4)


def test_newtons_steps_finish_what_the_search_left():
    precision = np.array([[4.0, 1.9], [1.9, 1.0]])
    potential = lambda z: z @ precision @ z / 2 + np.sum(z**4) / 100
    evaluate = evaluator(potential, lambda z: precision @ z + z**3 / 25)
    z = np.array([0.3, -0.2])
    rough = Mode(z, np.linalg.cholesky(np.linalg.inv(precision)), z, potential(z), 0)
    np.testing.assert_allclose(laplace.polished(evaluate, rough).values, 0, atol=1e-8)


@pytest.mark.filterwarnings("ignore:The posterior is far from Gaussian")
def test_svi_moves_off_laplaces_gaussian_on_a_skewed_posterior():
    # The posterior of k is Gamma(1, 2). In log k, its mode is log ½ with unit curvature, and the
    # Gaussian with the greatest bound has the same sd and lies ½ lower.
    net = jaxrn.parse("0 -> X @ k; k ~ Gamma(1, 1); size = 1e6; observe y ~ Poisson(X)")
    for method, centre in [("map", np.log(0.5)), ("svi", np.log(0.5) - 0.5)]:
        fit = jaxrn.fit(net, {"time": [1.0], "y": [0]}, method=method, starts=2, progress=False)
        logs = np.log(fit.samples["k"])
        assert (logs.mean(), logs.std()) == pytest.approx((centre, 1), abs=0.1)


@pytest.mark.parametrize(
    ("variance_of_one", "fewest", "most"), [(1, 8, 8), (3000, 2048, 8192), (1e9, 2**14, 2**14)]
)
def test_particles_grow_until_the_estimate_is_steady(variance_of_one, fewest, most, monkeypatch):
    def with_particles(model, particles):
        return SimpleNamespace(likelihood=SimpleNamespace(particles=particles))

    def estimate(model, z, rng):
        sd = np.sqrt(variance_of_one / model.likelihood.particles)
        return SimpleNamespace(density=rng.normal() * sd if z[0] else -np.inf, events=10**6)

    monkeypatch.setattr(estimates, "with_particles", with_particles)
    monkeypatch.setattr(estimates, "compile_estimate", lambda model: None)
    monkeypatch.setattr(estimates, "estimate", estimate)
    zs = np.arange(8.0)[:, None]  # no number of particles helps at the first
    tuning = estimates.grown(with_particles(None, 8), zs, np.random.default_rng(0))
    assert fewest <= tuning.model.likelihood.particles <= most
