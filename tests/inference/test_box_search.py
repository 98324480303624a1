"""The search within bounds, against SciPy and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxrn
from jaxrn._fitting.model import FIT_SETTINGS, prepared
from jaxrn._fitting.surface import Surface
from jaxrn._fitting.trust_region import Bounds, Local, minimise
from jaxrn._likelihoods.table import likelihood_named
from jaxrn._status import Status

pytestmark = pytest.mark.filterwarnings("ignore:The posterior is far from Gaussian")
TIMES = np.arange(1.0, 9.0)
SEEN = 10 * np.exp(-0.3 * TIMES) + np.random.default_rng(0).normal(0, 0.3, 8)


def squares(matrix, target):
    def objective(x):
        residuals = matrix @ x - target
        return Local(residuals @ residuals / 2, matrix.T @ residuals, matrix.T @ matrix)

    return objective


@pytest.mark.parametrize("seed", range(10))
def test_bounded_least_squares_match_scipy(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(12, 8)) * 10 ** rng.uniform(-1, 2, 8)
    target = 30 * rng.normal(size=12)
    lower = np.append(np.full(7, -1.0), -np.inf)
    bounds = Bounds(lower, np.ones(8), np.ones(8))
    found = minimise(squares(matrix, target), rng.uniform(-1, 1, 8), bounds)
    expected = optimize.lsq_linear(matrix, target, bounds[:2], method="bvls")
    assert found.converged
    np.testing.assert_allclose(found.x, expected.x, atol=1e-5)
    np.testing.assert_array_equal(np.abs(found.x) == 1, expected.active_mask != 0)


def test_fixed_coordinates_stay():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(6, 3))
    target = rng.normal(size=6)
    bounds = Bounds(np.full(3, -np.inf), np.full(3, np.inf), np.ones(3))
    found = minimise(squares(matrix, target), np.full(3, 2.0), bounds, np.array([0, 1, 0], bool))
    others = np.linalg.lstsq(matrix[:, ::2], target - 2 * matrix[:, 1])[0]
    np.testing.assert_allclose(found.x, np.insert(others, 1, 2.0), atol=1e-7)


def test_large_residuals_do_not_stall_it():
    """Brown and Dennis's function (Moré, Garbow and Hillstrom, 1981, problem 16)."""
    t = np.arange(1, 21) / 5

    def objective(x):
        a = x[0] + t * x[1] - np.exp(t)
        b = x[2] + x[3] * np.sin(t) - np.cos(t)
        jacobian = 2 * np.stack([a, a * t, b, b * np.sin(t)], axis=1)
        residuals = a**2 + b**2
        return Local(residuals @ residuals, 2 * residuals @ jacobian, 2 * jacobian.T @ jacobian)

    bounds = Bounds(np.full(4, -50.0), np.full(4, 50.0), np.ones(4))
    found = minimise(objective, np.array([25.0, 5, -5, -1]), bounds)
    assert found.value == pytest.approx(85822.2, abs=0.01)
    assert found.evaluations < 50


def test_a_start_that_keeps_meeting_slow_solves_is_given_up():
    def objective(x):
        if x[0] > 1:
            return Local(np.inf, x, np.eye(1), Status.TOO_MANY_STEPS)
        return Local(-x[0], -np.ones(1), np.zeros((1, 1)))

    found = minimise(objective, np.zeros(1), Bounds(np.zeros(1), np.full(1, 9.0), np.ones(1)))
    assert not found.converged
    assert found.evaluations < 12


def test_the_surface_has_the_closed_forms_gradient_and_information():
    net = jaxrn.parse("""
        X -> 0 @ k; k ~ LogUniform(0.01, 10); X ~ Normal(9, 2); sd ~ LogNormal(0, 1)
        observe y ~ Normal(X, sd)
    """)
    seen = np.where(TIMES == 3, np.nan, SEEN)
    data = jaxrn.read_data(pd.DataFrame({"time": TIMES, "y": seen}))
    surface = Surface(prepared(net, data, None, likelihood_named("ode", FIT_SETTINGS), None)[0])
    t, y = TIMES[TIMES != 3], SEEN[TIMES != 3]

    def exact(x):
        return -stats.norm.logpdf(y, x[1] * np.exp(-np.exp(x[0]) * t), np.exp(x[2])).sum()

    x = surface.box.coordinates([0.4, 8.0, 0.5])
    np.testing.assert_allclose(x, [np.log(0.4), 8, np.log(0.5)])
    alone = surface(x, with_prior=False)
    assert alone.value == pytest.approx(exact(x), rel=1e-5)
    np.testing.assert_allclose(alone.gradient, optimize.approx_fprime(x, exact), rtol=1e-4)
    slopes = np.stack([-0.4 * t * 8, t**0, 0 * t]) * np.exp(-0.4 * t) / 0.5
    information = slopes @ slopes.T + np.diag([0, 0, 2 * len(t)])
    np.testing.assert_allclose(alone.curvature, information, rtol=1e-4, atol=1e-9)
    rough = surface(x, with_prior=False, rtol=1e-2)
    assert rough.steps < alone.steps
    assert rough.value == pytest.approx(exact(x), rel=1e-2)
    both = surface(x)
    log_prior = stats.norm.logpdf(x[1:], [9, 0], [2, 1]).sum()
    assert both.value == pytest.approx(alone.value - log_prior)
    np.testing.assert_allclose(both.curvature - alone.curvature, np.diag([0, 0.25, 1]), atol=1e-9)


DECAY = "X -> 0 @ k; observe y ~ Normal(X, sd); sd ~ LogUniform(1e-3, 100)\n"
TABLE = pd.DataFrame({"time": TIMES, "y": SEEN})


def fitted(text, table=TABLE, **options):
    options = {"method": "map", "starts": 8, "draws": 400, "progress": False} | options
    return jaxrn.fit(jaxrn.parse(text), table, **options)


@pytest.fixture(scope="module")
def decay_fit():
    return fitted(DECAY + "k ~ LogUniform(1e-3, 10); X ~ Uniform(0, 50)")


def test_the_mode_under_flat_priors_is_the_maximum_likelihood_point(decay_fit):
    (k, x), _ = optimize.curve_fit(lambda t, k, x: x * np.exp(-k * t), TIMES, SEEN, (0.3, 10))
    residuals = SEEN - x * np.exp(-k * TIMES)
    sd = np.sqrt(np.mean(residuals**2))
    assert decay_fit.mode == pytest.approx({"k": k, "X": x, "sd": sd}, rel=1e-4)
    least = -stats.norm.logpdf(residuals, 0, sd).sum()
    assert decay_fit.starts.objective.iloc[0] == pytest.approx(least, abs=1e-4)


def test_the_mode_may_lie_on_a_bound_and_the_draws_lie_within():
    fit = fitted(DECAY + "k ~ LogUniform(1e-3, 0.2); X ~ Uniform(0, 50)")
    shape = np.exp(-0.2 * TIMES)
    assert fit.mode["k"] == 0.2
    assert fit.mode["X"] == pytest.approx(SEEN @ shape / (shape @ shape), rel=1e-5)
    assert fit.samples["k"].max() < 0.2
    assert np.median(fit.samples["k"]) > 0.17


def test_the_starts_are_printed_saved_and_plotted(decay_fit, tmp_path):
    found = decay_fit.starts.found_best.drop(0).sum()
    assert found > 1
    assert f"Of 7 random starts, {found} found it" in repr(decay_fit)
    decay_fit.save(tmp_path / "fit.nc")
    again = jaxrn.load_fit(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(again.starts, decay_fit.starts)
    legend = again.plot(kind="waterfall").axes[0].get_legend()
    assert f"found the best ({found})" in [text.get_text() for text in legend.get_texts()]
    assert "starts" in dir(again.idata)


def test_a_crawl_is_stopped_and_not_called_converged():
    def objective(x):  # each step gains a thousandth
        return Local(-1e-3 * x[0], np.full(1, -1e-3), np.full((1, 1), 1e-3))

    bounds = Bounds(np.zeros(1), np.full(1, 200.0), np.ones(1))
    stopped = minimise(objective, np.zeros(1), bounds, crawl=0.1)
    assert not stopped.converged
    assert stopped.x[0] < 50
    assert minimise(objective, np.zeros(1), bounds, crawl=1e-3).x[0] == 200


def test_data_more_precise_than_the_rough_solves_are_fitted_by_every_start():
    sd = 1e-5
    precise = 10 * np.exp(-0.3 * TIMES) + sd * np.random.default_rng(0).normal(size=len(TIMES))
    text = DECAY.replace("1e-3, 100", "1e-8, 100") + "k ~ LogUniform(0.1, 1); X ~ Uniform(1, 50)"
    fit = fitted(text, TABLE.assign(y=precise))
    assert fit.starts.found_best.all()
    assert fit.mode["k"] == pytest.approx(0.3, rel=1e-5)
    assert sd / 3 < fit.mode["sd"] < 3 * sd
