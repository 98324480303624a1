import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxrn
from jaxrn._fitting.reporting import arviz

TIMES = np.arange(1.0, 7.0)
COUNTS = np.array([4.0, 9.0, 16.0, 19.0, 27.0, 31.0])


def on_grid(grid, log_density):
    weights = np.exp(log_density - log_density.max())
    mean = np.average(grid, weights=weights)
    return mean, np.sqrt(np.average((grid - mean) ** 2, weights=weights))


def assert_matches(draws, mean, sd):
    assert abs(draws.mean() - mean) < 0.12 * sd and draws.std() == pytest.approx(sd, rel=0.1)


@pytest.fixture(scope="module")
def births():
    net = jaxrn.parse('0 -> X @ k; k = 1; observe "=born/day $" = X')
    return jaxrn.fit(
        net, {"day": TIMES, "=born/day $": COUNTS}, "lna", priors={"k": dist.Gamma(2, 0.5)}
    )


@pytest.mark.core
def test_lna_posterior_matches_quadrature(births):
    k = np.linspace(1, 12, 2000)
    terms = stats.poisson(k[:, None]).logpmf(np.diff(COUNTS, prepend=0))
    assert births.samples["k"].shape == (4, 1000)
    assert_matches(
        births.samples["k"], *on_grid(k, stats.gamma(2, scale=2).logpdf(k) + terms.sum(axis=1))
    )


@pytest.mark.core
def test_arviz_gets_pointwise_terms(births):
    k = births.samples["k"][2, 7]
    pointwise = births.idata["log_likelihood"]["y"].values[2, 7]
    assert pointwise[0] == pytest.approx(stats.poisson(k).logpmf(COUNTS[0]), 1e-5)
    assert pointwise.sum() == pytest.approx(
        float(jaxrn.log_likelihood(births.net.replace(k=k), births.data, "lna")), 1e-5
    )
    assert float(arviz().summary(births.idata).loc["k", "ess_bulk"]) == pytest.approx(
        births.summary().loc["k", "ess_bulk"], rel=0.01
    )


@pytest.mark.core
def test_a_saved_fit_opens_whole(births, tmp_path):
    births.save(tmp_path / "fit.nc")
    loaded = jaxrn.load_fit(tmp_path / "fit.nc")
    assert loaded.summary().equals(births.summary()) and loaded.data == births.data
    assert loaded.net.to_text() == births.net.to_text()
    np.testing.assert_array_equal(
        loaded.predict([2.0], draws=50).ys, births.predict([2.0], draws=50).ys
    )
    assert arviz().from_netcdf(tmp_path / "fit.nc")["posterior"]["k"].shape == (4, 1000)
    loaded.plot().savefig(tmp_path / "fit.png")


def test_an_interrupted_save_keeps_the_earlier_file(births, tmp_path, monkeypatch):
    def interrupted(self, path, **_):
        path.write_bytes(b"half")
        raise KeyboardInterrupt

    (tmp_path / "fit.nc").write_bytes(b"earlier")
    monkeypatch.setattr("xarray.DataTree.to_netcdf", interrupted)
    with pytest.raises(KeyboardInterrupt):
        births.save(tmp_path / "fit.nc")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"earlier"]
    with pytest.raises(jaxrn.JaxrnError, match="damaged"):
        jaxrn.load_fit(tmp_path / "fit.nc")


def test_a_stiff_model_in_tiny_units_with_default_noise():
    net = jaxrn.parse("A <-> B @ 1e6, 1e6; B -> 0 @ k; A = 2e-9; k ~ LogNormal(0, 1)")
    y = 1e-9 * (np.exp(-0.3 * TIMES) + 0.02 * np.array([1, -2, 0.5, 1, -1, 0.3]))
    result = jaxrn.fit(net, {"t": TIMES, "B": y}, warmup=300, draws=2000, target_accept=0.9)
    k, sd = np.meshgrid(np.linspace(0.4, 0.9, 300), np.geomspace(3e-12, 1e-9, 300))
    prior = (
        stats.lognorm(1).logpdf(k)
        + stats.halfnorm(scale=2.0 ** np.ceil(np.log2(y.std()))).logpdf(sd)
        + np.log(sd)
    )
    density = prior + stats.norm(1e-9 * np.exp(-k[..., None] / 2 * TIMES), sd[..., None]).logpdf(
        y
    ).sum(axis=-1)
    assert_matches(result.samples["k"], *on_grid(k, density))
    assert result.samples["sigma_B"].mean() == pytest.approx(on_grid(sd, density)[0], rel=0.1)


def test_the_chain_goes_on_past_blow_ups_and_says_so():
    net = jaxrn.parse("2 X -> 3 X @ k; X = 1; k ~ Uniform(0, 2); observe y ~ Normal(1 / X, 0.3)")
    with pytest.warns(jaxrn.JaxrnWarning) as caught:
        result = jaxrn.fit(net, {"t": [1], "y": [0.2]}, warmup=300)
    text = " ".join(str(warning.message) for warning in caught)
    assert "diverged" in text and "blows up" in text
    assert result.samples["k"].max() < 1
    assert result.samples["k"].mean() == pytest.approx(
        stats.truncnorm(-8 / 3, 2 / 3, 0.8, 0.3).mean(), abs=0.04
    )


def test_rival_modes_and_unmixed_chains_are_reported():
    net = jaxrn.parse("0 -> X @ k^2; k ~ Normal(0, 3); observe y ~ Normal(X, 0.5)")
    with pytest.warns(jaxrn.JaxrnWarning) as caught:
        jaxrn.fit(net, {"t": TIMES, "y": COUNTS}, warmup=0, draws=10)
    text = " ".join(str(warning.message) for warning in caught)
    assert "rival mode at k = " in text and "R-hat" in text


@pytest.mark.parametrize(
    ("lines", "options", "message"),
    [
        ("", {}, "nothing to fit"),
        ("grwth ~ LogNormal(0, 1)", {}, "Did you mean 'growth'"),
        ("", {"priors": {"grwth": dist.LogNormal()}}, "Did you mean 'growth'"),
        ("", {"priors": {"growth": 3.0}}, "distribution"),
        ("growth ~ LogNormal(0, 1)", {"chains": 0}, "chains"),
    ],
)
def test_mistakes_are_found_before_compiling(lines, options, message, compilations):
    before = compilations()
    with pytest.raises(jaxrn.JaxrnError, match=message):
        jaxrn.fit(
            jaxrn.parse(f"0 -> X @ growth; growth = 1; {lines}"),
            {"t": TIMES, "X": COUNTS},
            **options,
        )
    assert compilations() == before
