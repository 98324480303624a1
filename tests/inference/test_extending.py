"""Adds the noise family and the likelihood that docs/architecture.md shows, as it says to."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import jaxrn
from jaxrn._likelihoods.table import LIKELIHOODS
from jaxrn._noise.table import NOISE

PAGE = (Path(__file__).parents[2] / "docs/architecture.md").read_text("utf-8")
TIMES, SEEN = np.array([1.0, 2.0, 3.0]), np.array([5.5, 9.0, 16.0])
DATA = {"t": TIMES, "y": SEEN}


def documented(name, folder):
    (text,) = (b for b in re.findall(r"(?ms)^```py\n(.*?)^```", PAGE) if f"class {name}(" in b)
    (folder / "new.py").write_text(text, "utf-8")
    return runpy.run_path(str(folder / "new.py"))[name]


def test_a_noise_family_is_one_file_and_one_line(tmp_path, monkeypatch):
    monkeypatch.setitem(NOISE, "Logistic", documented("Logistic", tmp_path)())
    net = jaxrn.parse("0 -> X @ k; k ~ LogNormal(log(5), 0.1); observe y ~ Logistic(X, scale=2)")
    expected = stats.logistic(5 * TIMES, 2).logpdf(SEEN).sum()
    assert jaxrn.log_likelihood(jaxrn.parse(net.to_text()), DATA) == pytest.approx(expected)
    run = jaxrn.prior_predictive(net, [1.0], draws=2000, key=0)
    assert stats.kstest((run["y"] - run["X"])[:, 0], stats.logistic(0, 2).cdf).pvalue > 1e-3
    assert jaxrn.fisher_information(net, TIMES, "ode").matrix == pytest.approx(TIMES @ TIMES / 12)
    with pytest.raises(jaxrn.JaxrnError, match="scale must be positive"):
        net.extend("observe y ~ Logistic(X, -1)")
    with pytest.raises(jaxrn.JaxrnError, match="row 2, column 'y': Logistic .* no censored"):
        jaxrn.log_likelihood(net, {"t": [1, 2], "y": [5, "<9"]})


def test_a_likelihood_is_one_file_and_one_line(tmp_path, monkeypatch):
    monkeypatch.setitem(LIKELIHOODS, "start", documented("AtTheStart", tmp_path))
    net = jaxrn.parse("X -> 0 @ 1; X ~ Normal(10, 1); observe y ~ Normal(X, 2)")
    expected = stats.norm(10, 2).logpdf(SEEN).sum()
    assert jaxrn.log_likelihood(net, DATA, "start") == pytest.approx(expected)
    jaxrn.fit(net, DATA, "start", "map", starts=2).save(tmp_path / "fit.nc")
    fit = jaxrn.load_fit(tmp_path / "fit.nc")
    assert fit.mode["X"] == pytest.approx((10 + SEEN.sum() / 4) / 1.75, 1e-4)
    assert fit.predict([0.0])["X"].mean() == pytest.approx(fit.samples["X"].mean())
