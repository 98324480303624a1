"""Random effects, against linear-Gaussian hierarchies whose posteriors are known."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer.util import log_density
from scipy import stats

import jaxrn
from jaxrn._fitting.bells import bell_of
from jaxrn._fitting.priors import distribution_of, draw_priors

LEVELS = """
X' = 0
mu ~ Normal(0, 3); omega ~ HalfNormal(1); sigma ~ HalfNormal(1)
each X ~ Normal(mu, omega)
observe y ~ Normal(X, sigma)
"""
ROWS = np.array([1, 1, 1, 2, 2, 2, 2, 2, 2, 3, 3, 25])
LABELS = [f"s{i}" for i in range(len(ROWS), 0, -1)]


def levels_table(spread, noise):
    rng = np.random.default_rng(1)
    levels = np.repeat(1 + spread * rng.normal(size=len(ROWS)), ROWS)
    return pd.DataFrame(
        {
            "experiment": np.repeat(LABELS, ROWS),
            "time": np.concatenate([np.arange(n) + 1.0 for n in ROWS]),
            "y": levels + noise * rng.normal(size=len(levels)),
        }
    )


def levels_posterior(table):
    """Means and sds, by quadrature over omega and sigma. The rest is Gaussian given those."""
    by_subject = table.groupby("experiment", sort=False).y
    means = by_subject.mean().to_numpy()
    within = ((table.y - by_subject.transform("mean")) ** 2).sum()
    grid = np.geomspace(1e-3, 6, 300)
    omega, sigma = (axis.reshape(-1, 1) for axis in np.meshgrid(grid, grid))
    weight = 1 / (omega**2 + sigma**2 / ROWS)
    precision = weight.sum(axis=1, keepdims=True) + 1 / 9
    mu = (weight * means).sum(axis=1, keepdims=True) / precision
    log_mass = (np.log(weight) - weight * means**2).sum(axis=1, keepdims=True) / 2
    log_mass += (precision * mu**2 - np.log(precision) - omega**2 - sigma**2) / 2
    log_mass += np.log(omega * sigma) - np.sum(ROWS - 1) * np.log(sigma) - within / sigma**2 / 2
    mass = np.exp(log_mass - log_mass.max())
    own = omega**2 * weight
    given = {
        "mu": (mu, 1 / precision),
        "omega": (omega, 0),
        "sigma": (sigma, 0),
        "X": (mu + own * (means - mu), omega**2 * (1 - own) + (1 - own) ** 2 / precision),
    }
    moments = {}
    for name, (mean, variance) in given.items():
        first = np.sum(mass * mean, axis=0) / mass.sum()
        second = np.sum(mass * (mean**2 + variance), axis=0) / mass.sum()
        moments[name] = (first, np.sqrt(second - first**2))
    best = np.argmax(mass * precision**0.5)  # with mu at its best, and only X integrated out
    return moments, {"omega": omega[best, 0], "sigma": sigma[best, 0]}


def assert_matches(fit, moments, error):
    for name, (mean, sd) in moments.items():
        draws = fit.samples[name]
        np.testing.assert_allclose((draws.mean(axis=(0, 1)) - mean) / sd, 0, atol=error)
        np.testing.assert_allclose(draws.std(axis=(0, 1)) / sd, 1, atol=error)


def fitted(text, table, **options):
    return jaxrn.fit(jaxrn.parse(text), table, progress=False, starts=4, **options)


@pytest.fixture(scope="module")
def levels_fit():
    return fitted(LEVELS, levels_table(1.0, 0.02), chains=2, warmup=300, draws=1500)


def test_nuts_is_exact_where_the_data_say_much(levels_fit):
    assert_matches(levels_fit, levels_posterior(levels_table(1.0, 0.02))[0], 0.12)
    assert not levels_fit.warnings


def test_nuts_is_exact_where_the_data_say_little():
    table = levels_table(0.1, 1.0)
    fit = fitted(LEVELS, table, chains=2, warmup=300, draws=1500)
    assert_matches(fit, levels_posterior(table)[0], 0.15)
    assert fit.summary().ess_bulk.min() > 400


@pytest.mark.filterwarnings("ignore:The posterior is far from Gaussian")
@pytest.mark.parametrize(("spread", "noise"), [(0.1, 1.0), (1.0, 0.7), (1.0, 0.02)])
def test_map_finds_the_marginal_mode(spread, noise):
    table = levels_table(spread, noise)
    mode = fitted(LEVELS, table, method="map").mode
    for name, value in levels_posterior(table)[1].items():
        assert mode[name] == pytest.approx(value, rel=0.04)


def test_svi_has_the_spread_of_the_posterior():
    table = levels_table(1.0, 0.02)
    assert_matches(fitted(LEVELS, table, method="svi"), levels_posterior(table)[0], 0.25)


def test_labels_are_listed_and_saved(levels_fit, tmp_path):
    levels_fit.save(tmp_path / "fit.nc")
    again = jaxrn.load_fit(tmp_path / "fit.nc")
    assert again.samples["X"].shape == (2, 1500, len(ROWS))
    assert list(again.idata.posterior["X"]["experiment"].values) == LABELS
    assert list(again.summary().index[3:]) == [f"X[{label}]" for label in LABELS]
    assert again.mode == json.loads(json.dumps(levels_fit.mode))
    np.testing.assert_allclose(again.mode["X"], again.samples["X"].mean(axis=(0, 1)), atol=0.01)
    assert len(repr(again).splitlines()) == 6


def test_predictions_are_of_the_named_subject_or_of_a_new_one(levels_fit):
    samples = levels_fit.samples
    own = levels_fit.predict([1.0], experiment=LABELS[4])["X"]
    assert own.mean() == pytest.approx(samples["X"][..., 4].mean(), abs=0.005)
    new = levels_fit.predict([1.0])["X"]
    assert new.var() == pytest.approx(samples["mu"].var() + np.mean(samples["omega"] ** 2), rel=0.2)


NESTED = """
X' = b
Wt = 1
mu ~ Normal(0, 2); beta ~ Normal(0, 1)
each X ~ Normal(level + beta * log(Wt), 0.3)
each level by site ~ Normal(mu, 0.8)
each b ~ Normal(X / 2, 0.4)
observe y ~ Normal(X, 0.2)
"""
SITES = np.array([0, 1, 0, 2, 1, 1])
WEIGHTS = np.array([0.5, 1.0, 2.0, 3.0, 1.5, 0.8])
TIMES = np.array([0.5, 2.0])
NESTED_TABLE = pd.DataFrame(
    {
        "experiment": np.repeat(list("fedcba"), 2),
        "site": np.repeat(np.array(["north", "east", "west"])[SITES], 2),
        "Wt": np.repeat(WEIGHTS, 2),
        "time": np.tile(TIMES, 6),
        "y": np.random.default_rng(2).normal(1, 1, 12),
    }
)


def test_nested_effects_with_a_covariate_match_the_joint_gaussian():
    # Each value is a row of weights on 17 independent standard normals.
    mu, beta, of_site, of_start, of_slope = np.split(np.eye(17), [1, 2, 5, 11])
    level = 2 * mu + 0.8 * of_site
    start = level[SITES] + np.log(WEIGHTS)[:, None] * beta + 0.3 * of_start
    slope = start / 2 + 0.4 * of_slope
    design = (start[:, None] + TIMES[:, None] * slope[:, None]).reshape(12, 17) / 0.2
    cov = np.linalg.inv(np.eye(17) + design.T @ design)
    mean = cov @ design.T @ NESTED_TABLE.y.to_numpy() / 0.2
    rows = {"mu": 2 * mu, "beta": beta, "level": level, "X": start, "b": slope}

    fit = fitted(NESTED, NESTED_TABLE, method="map", draws=4000)
    assert_matches(
        fit, {n: (r @ mean, np.diag(r @ cov @ r.T) ** 0.5) for n, r in rows.items()}, 0.04
    )
    assert list(fit.idata.posterior["level"]["site"].values) == ["north", "east", "west"]
    assert not fit.warnings


def test_numpyro_has_a_plated_site_for_each_effect():
    model = jaxrn.numpyro_model(jaxrn.parse(NESTED), NESTED_TABLE)
    trace = handlers.trace(handlers.seed(model, 0)).get_trace()
    at = {name: np.asarray(trace[name]["value"]) for name in ("mu", "beta", "level", "X", "b")}
    assert [frame.name for frame in trace["level"]["cond_indep_stack"]] == ["site"]
    line = at["X"][:, None] + at["b"][:, None] * TIMES
    parts = [
        (at["mu"], 0, 2),
        (at["beta"], 0, 1),
        (at["level"], at["mu"], 0.8),
        (at["X"], at["level"][SITES] + at["beta"] * np.log(WEIGHTS), 0.3),
        (at["b"], at["X"] / 2, 0.4),
        (NESTED_TABLE.y, line.ravel(), 0.2),
    ]
    expected = sum(stats.norm.logpdf(*part).sum() for part in parts)
    assert log_density(model, (), {}, at)[0] == pytest.approx(expected)


def test_log_likelihood_takes_a_value_for_each_label_with_its_gradient():
    net = jaxrn.parse("X' = 0; each X by site ~ Normal(0, 1); observe y ~ Normal(X, 0.2)")
    table = NESTED_TABLE.drop(columns="Wt")
    levels = np.array([0.3, -1.0, 2.0])
    value, gradient = jax.value_and_grad(lambda x: jaxrn.log_likelihood(net.replace(X=x), table))(
        levels
    )
    errors = table.y - np.repeat(levels[SITES], 2)
    assert value == pytest.approx(stats.norm.logpdf(errors, 0, 0.2).sum())
    np.testing.assert_allclose(gradient, np.bincount(np.repeat(SITES, 2), errors) / 0.04)
    with pytest.raises(jaxrn.JaxrnError, match="one for each site, in the order north, east, west"):
        jaxrn.log_likelihood(net.replace(X=np.zeros(6)), table)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("beta ~ Normal(level, 1)", "Write 'each beta"),
        ("each level by site ~ Normal(mu * Wt, 1)", "'Wt', which differs within site 'north'"),
        ("each b by site ~ Normal(X, 1)", "'X', which differs within site 'north'"),
        ("each b ~ Normal(0, Wt - 0.6)", "scale must be positive"),
        ("each b by ward ~ Normal(0, 1)", "ward"),
    ],
)
def test_an_effect_that_cannot_be_is_refused(line, message):
    with pytest.raises(jaxrn.JaxrnError, match=message):
        jaxrn.numpyro_model(jaxrn.parse(NESTED).extend(line), NESTED_TABLE)


def test_a_new_distribution_leaves_a_value_an_effect():
    model = jaxrn.numpyro_model(
        jaxrn.parse(NESTED), NESTED_TABLE, priors={"b": "TruncatedNormal(X, 1, low=0)"}
    )
    assert len(set(handlers.seed(model, 0)().params["b"].tolist())) == 6


@pytest.mark.slow
def test_the_particle_filter_gives_conjugate_rates_under_a_fixed_population():
    net = jaxrn.parse("0 -> X @ k; each k ~ Gamma(4, 2); observe y = X")
    counts = np.array([0, 2, 5])
    table = {"experiment": list("abc"), "time": np.ones(3), "y": counts}
    fit = jaxrn.fit(
        net, table, "particle", chains=2, warmup=400, draws=800, starts=4, progress=False
    )
    assert_matches(fit, {"k": ((4 + counts) / 3, np.sqrt(4 + counts) / 3)}, 0.15)


@pytest.mark.parametrize(
    "prior",
    [
        "Gamma(9, 2)",
        "InverseGamma(6, 2)",
        "Chi2(7)",
        "Exponential(5)",
        "Beta(20, 3)",
        "Weibull(3, 6)",
        "Pareto(2, 30)",
        "HalfNormal(7)",
        "HalfCauchy(7)",
        "Uniform(2, 9)",
        "LogUniform(0.001, 10)",
        "Logistic(3, 2)",
        "StudentT(5, 3, 2)",
        "TruncatedNormal(5, 0.1, 0, 6)",
        "TruncatedNormal(-3, 1, low=0)",
        "TruncatedCauchy(1, 0.1, high=4)",
    ],
)
def test_a_bell_is_like_its_prior(prior):
    net = jaxrn.parse(f"X' = 0; each X ~ {prior}")
    (statement,) = net._structure.priors
    draws = draw_priors(net, 500, np.random.default_rng(0))
    transform = biject_to(distribution_of(statement, net).support)
    low, middle, high = np.quantile(transform.inv(draws), [0.16, 0.5, 0.84])
    centre, width = bell_of(statement, net)
    assert abs(centre - middle) < 0.5 * width
    assert 0.5 < (high - low) / 2 / width < 2
