"""How a table's columns are read, and the order of its terms."""

import warnings

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrn
from jaxrn._fitting.reporting import arviz

BIRTHS = "0 -> X @ k; k = 10; sd = 1; observe y ~ Normal(X, sd)"
TIMES = np.arange(1.0, 5.0)
TABLE = {"t": TIMES, "y": [16, 27, 39, 48], "sd": np.array([1, 1.1, 1.2, 1.3])}


def one_series(sds):
    cov = 10 * np.minimum.outer(TIMES, TIMES) + np.diag(sds**2)
    return stats.multivariate_normal(10 * TIMES, cov).logpdf(TABLE["y"])


def test_a_column_that_only_observe_lines_use_is_read_row_by_row():
    net = jaxrn.parse(BIRTHS)
    assert jaxrn.log_likelihood(net, TABLE, "lna") == pytest.approx(one_series(TABLE["sd"]))
    assert one_series(TABLE["sd"]) == pytest.approx(-10.61, abs=0.01)
    derived = net.extend("wide = 2 * sd; let noise = wide + 1; observe y ~ Normal(X, noise)")
    sds = 2 * TABLE["sd"] + 1
    labelled = TABLE | {"experiment": "only"}
    assert jaxrn.log_likelihood(derived, labelled, "lna") == pytest.approx(one_series(sds))
    assert jaxrn.log_likelihood(derived, TABLE, "pclna") == pytest.approx(one_series(sds), 1e-4)
    assert jaxrn.log_likelihood(derived, TABLE, "particle", key=0) == pytest.approx(
        one_series(sds), abs=0.4
    )
    assert jaxrn.log_likelihood(derived, TABLE) == pytest.approx(
        stats.norm(10 * TIMES, sds).logpdf(TABLE["y"]).sum()
    )


def test_a_rows_value_is_checked_where_it_is_needed():
    net = jaxrn.parse(BIRTHS)
    gap = TABLE | {"sd": [1, np.nan, 1.2, 1.3]}
    with pytest.raises(jaxrn.JaxrnError, match="'sd' is empty at time 2"):
        jaxrn.log_likelihood(net, gap, "lna")
    assert np.isfinite(jaxrn.log_likelihood(net, gap | {"y": [16, np.nan, 39, 48]}, "lna"))
    with pytest.raises(jaxrn.JaxrnError, match="must be positive"):
        jaxrn.log_likelihood(net, TABLE | {"sd": [1, -1, 1, 2]}, "lna")
    with pytest.raises(jaxrn.JaxrnError, match="row by row"):
        jaxrn.fit(net.extend("sd ~ HalfNormal(1)"), TABLE)


def test_rows_of_one_time_may_come_in_any_order():
    net = jaxrn.parse("0 -> X @ 3; observe y ~ Poisson(X)")
    value = lambda y: jaxrn.log_likelihood(net, {"t": [1, 1], "y": y}, "lna")
    both = jax.vmap(value)(np.array([[0.0, 8.0], [8.0, 0.0]]))
    assert both[0] == both[1] == pytest.approx(float(value([8, 0])))


def test_censored_cells_beside_traced_columns_are_explained():
    value = lambda sd: jaxrn.log_likelihood(jaxrn.parse(BIRTHS), {"t": [1], "y": ["<1"], "sd": sd})
    with pytest.raises(jaxrn.JaxrnError, match="'y' holds text.*outside the transformation"):
        jax.jit(value)(np.ones(1))


def test_a_table_with_two_readings_names_the_choice():
    net = jaxrn.parse(BIRTHS)
    with pytest.warns(jaxrn.JaxrnWarning, match="no time repeats.*'experiment' column"):
        jaxrn.log_likelihood(net, {"t": TIMES, "y": TABLE["y"], "k": [9, 9, 12, 12]})
    jaxrn.log_likelihood(net, {"t": [1, 2, 1, 2], "y": TABLE["y"], "k": [9, 9, 12, 12]})
    with pytest.warns(jaxrn.JaxrnWarning, match="row by row.*'experiment' column"):
        jaxrn.log_likelihood(net, TABLE | {"t": [1, 2, 1, 2], "sd": [1, 1, 2, 2]}, "lna")
    with pytest.raises(jaxrn.JaxrnError, match="rename it 'experiment'"):
        jaxrn.log_likelihood(net, TABLE | {"Vial": [1, 1, 2, 2]})


@pytest.mark.core
def test_arviz_pairs_the_same_cells_and_takes_a_fixed_start():
    lines = ["observe a ~ Normal(X, sd)", "observe b ~ Normal(X, 9)"]
    data = {"t": np.arange(5.0), "b": [3, 2, 31, 22, 50], "a": [0.5, 11, 19, 31, 39.0]}
    data["sd"] = [1, 2, 3, 3, 40]
    fits = [
        jaxrn.fit(
            jaxrn.parse("\n".join(["0 -> X @ k; k ~ LogNormal(2, 1); sd = 1", *order])),
            data,
            method="map",
            starts=2,
        )
        for order in (lines, lines[::-1])
    ]
    first, second = (fit.idata["log_likelihood"]["y"] for fit in fits)
    np.testing.assert_allclose(first, second)
    assert first["column"].values.tolist() == ["b", "a"] * 5
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert arviz().loo(fits[0].idata, pointwise=True).pareto_k[:2].max() < 0.5
    noisy = fits[0].predict([0, 4], experiment="").observed["a"].std(axis=0)
    np.testing.assert_allclose(noisy, [1, 40], rtol=0.1)


def test_a_lone_population_prior_is_explained_and_each_subject_is_drawn():
    net = jaxrn.parse("""
        0 -> X @ ka;  ka ~ LogNormal(mka, oka);  mka ~ Normal(2, 0.1);  oka ~ LogNormal(-1, 0.1)
        observe y ~ Normal(X, 1)
    """)
    labels = [f"a subject whose label is much too long for one line, number {i}" for i in range(26)]
    data = {"experiment": labels, "t": np.ones(26), "y": np.linspace(7, 9, 26)}
    with pytest.warns(jaxrn.JaxrnWarning, match="one ka is fitted for all 26 experiments"):
        fit = jaxrn.fit(net, data, method="map", starts=2, draws=200)
    figure = fit.plot()
    figure.canvas.draw()
    assert len(figure.axes) == 24 and "24 of 26" in figure.get_suptitle()
    titles = [ax.title.get_window_extent() for ax in figure.axes]
    assert not titles[0].overlaps(titles[1]) and titles[3].x1 < figure.bbox.x1


def test_the_caveat_about_a_derivative_is_in_every_fit():
    net = jaxrn.parse(
        "0 -> X @ where(X < L, 3, 1); L ~ LogNormal(1, 0.1); observe y ~ Normal(X, 1)"
    )
    for _ in range(2):
        with pytest.warns(jaxrn.JaxrnWarning) as caught:
            fit = jaxrn.fit(net, {"t": [0.2], "y": [1]}, method="map", starts=1, draws=50)
        assert any("misses" in str(each.message) for each in caught)
        assert any("misses" in message for message in fit.warnings)
