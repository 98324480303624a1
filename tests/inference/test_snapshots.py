"""Tables whose rows are different cells, under "lna" and "ode"."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxrn
from jaxrn._likelihoods.table import likelihood_named
from jaxrn._observation.study import study_of

TIGHT = jaxrn.ODE(rtol=1e-10)
GENE = "0 -> M @ k;  M -> 0 @ 1;  M -> M + P @ 4;  P -> 0 @ 0.5;  k = 50\n"


def cells(**columns):
    return jaxrn.read_data(columns, snapshots=True)


def rows_read(net, data, likelihood):
    experiments = study_of(net, data).experiments
    return likelihood_named(likelihood, TIGHT).condensed(experiments).rows.times.size


def stationary_gene(k):
    """The mean and covariance of M and P, which the LNA of a linear network has exactly."""
    cross = 4 * k / 1.5
    return np.array([k, 8 * k]), np.array([[k, cross], [cross, 8 * k + 8 * cross]])


def test_joint_gaussian_columns_need_only_their_statistics():
    net = jaxrn.parse(GENE + "observe m ~ Normal(M, 2); observe p ~ Normal(P, 9)")
    m, p = np.random.default_rng(0).multivariate_normal(*stationary_gene(48), 3000).T
    p[:500] = np.nan
    data = cells(time=80, m=m, p=p)

    def expected(k):
        mean, cov = stationary_gene(k)
        cov = cov + np.diag([4, 81])
        joint = stats.multivariate_normal(mean, cov).logpdf(np.c_[m, p][500:]).sum()
        return joint + stats.norm(k, cov[0, 0] ** 0.5).logpdf(m[:500]).sum()

    found = jax.value_and_grad(lambda net: jaxrn.log_likelihood(net, data, "lna"))
    value, slopes = jax.jit(found)(net)
    assert value == pytest.approx(expected(50), rel=1e-8)
    assert slopes._numbers["k"] == pytest.approx(
        (expected(50.001) - expected(49.999)) / 0.002, 1e-5
    )
    assert rows_read(net, data, "lna") == 6


def test_lna_snapshots_are_experiments_of_one_row_each():
    net = jaxrn.parse(
        GENE
        + """when t >= 1.5: M = M + 20
        observe m ~ Poisson(0.05 * M); observe p ~ LogNormal(log(P), 0.2)"""
    )
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"time": rng.choice([1, 2, np.inf], 150), "k": rng.choice([40, 60], 150)})
    table["m"] = rng.poisson(2, 150).astype(float)
    table["p"] = rng.lognormal(5.5, 0.4, 150).astype(object)
    table.loc[:9, "p"] = "<200"
    table.loc[5:20, "m"] = np.nan
    data = jaxrn.read_data(table, snapshots=True)
    apart = jaxrn.log_likelihood(net, table.assign(experiment=range(150)), "lna", ode=TIGHT)
    assert jaxrn.log_likelihood(net, data, "lna", ode=TIGHT) == pytest.approx(
        float(apart), rel=1e-8
    )
    assert rows_read(net, data, "lna") < 150


def test_ode_snapshots_match_scipy_in_few_rows():
    net = jaxrn.parse(
        """A -> 0 @ 0.5;  A = 9;  sd = 1;  when given(amt): A = A + amt
        observe n ~ Poisson(A); observe y ~ LogNormal(log(A), sd)"""
    )
    rng = np.random.default_rng(2)
    time = rng.choice([1.0, 3.0], 2000)
    sd = rng.choice([0.2, 0.4], 2000)
    a = np.where(time == 1, 9 * np.exp(-0.5) + 2, 9 * np.exp(-1.5) + 2 * np.exp(-1))
    n = rng.poisson(a)
    y = rng.lognormal(np.log(a), sd)
    written = np.where(y < 2, "<2", y.astype(object))
    data = cells(time=time, sd=sd, n=n, y=written, amt=np.where(time == 1, 2, 0))
    law = stats.lognorm(sd, scale=a)
    expected = stats.poisson(a).logpmf(n) + np.where(y < 2, law.logcdf(2), law.logpdf(y))
    assert jaxrn.log_likelihood(net, data, ode=TIGHT) == pytest.approx(expected.sum(), rel=1e-8)
    assert rows_read(net, data, "ode") < 120


@pytest.mark.parametrize(
    ("text", "columns", "likelihood", "message"),
    [
        ("", {}, "lna", "no time column.*start steady"),
        ("", {"time": 1}, "pclna", "takes no snapshots.*'lna'"),
        ("", {"time": 1}, "particle", "takes no snapshots.*'master'"),
        ("observe z = fired(made)", {"time": 1}, "lna", "each cell has one row"),
        ("when given(amt): A = A + amt", {"time": 1, "amt": [1, 2]}, "lna", "row 2.*share their"),
    ],
)
def test_refusals(text, columns, likelihood, message):
    net = jaxrn.parse(f"made: 0 -> A @ 5; A -> 0 @ 1; observe y ~ Poisson(A)\n{text}")
    with pytest.raises(jaxrn.JaxrnError, match=message):
        jaxrn.log_likelihood(net, cells(y=[3, 4], **columns), likelihood)


def test_a_series_that_looks_like_snapshots_brings_a_hint():
    net = jaxrn.parse("0 -> A @ 5; observe y ~ Poisson(A)")
    crowded = study_of(net, jaxrn.read_data({"time": 1, "y": range(30)}))
    assert "snapshots=True" in crowded.warnings(has_intrinsic_noise=True)[0]
    assert not crowded.warnings(has_intrinsic_noise=False)
    assert not study_of(net, jaxrn.read_data({"time": 1, "y": range(6)})).warnings(True)


@pytest.fixture(scope="module")
def fitted():
    net = jaxrn.parse(
        """0 -> M @ k;  M -> 0 @ 1;  k ~ LogNormal(3, 0.5)
        observe m = M; observe y ~ Normal(M, 2)"""
    )
    rng = np.random.default_rng(3)
    m = np.append(rng.poisson(20, 300), np.full(300, np.nan))
    y = np.append(np.full(300, np.nan), rng.normal(20, 8, 300))  # wider than the model has it
    data = cells(time=40, m=np.where(m < 15, "<15", m.astype(object)), y=y)
    return jaxrn.fit(net, data, "lna", "map", draws=50, starts=1, progress=False), m, y


@pytest.mark.slow
def test_pointwise_terms_are_those_of_each_cell(fitted, tmp_path):
    fit, _, y = fitted
    fit.save(tmp_path / "fit.nc")
    fit = jaxrn.load_fit(tmp_path / "fit.nc")
    assert fit.data.snapshots
    k = fit.samples["k"][..., None]
    terms = fit.idata["log_likelihood"]["y"].to_numpy()
    np.testing.assert_allclose(
        terms[..., 300:], stats.norm(k, (k + 4) ** 0.5).logpdf(y[300:]), 1e-4
    )
    with pytest.raises(jaxrn.JaxrnError, match="no path to smooth"):
        fit.smooth([1.0])


def test_histograms_show_the_fitted_law(fitted):
    fit, m, _ = fitted
    ax = fit.plot().axes[0]
    law = stats.poisson(fit.samples["k"].reshape(-1, 1))
    counts, shares = ax.lines[0].get_data()
    np.testing.assert_allclose(shares, law.pmf(counts).mean(axis=0), atol=1e-4)
    assert ax.lines[1].get_ydata() == pytest.approx([law.cdf(14).mean()], abs=1e-4)
    assert ax.patches[-1].get_height() == pytest.approx(np.mean(m[:300] < 15))


def test_a_check_finds_the_column_that_is_too_wide(fitted):
    check = fitted[0].check()
    assert 0.02 < check.loc["m", "p sd"] < 0.98
    assert check.loc["y", "p sd"] == 0
    assert check.loc["y", "within 90%"] < 0.75 < check.loc["m", "within 90%"]
