"""Other numbers of rows reuse compiled code, and padding changes no result."""

import numpy as np
import pytest
from scipy.stats import norm

import jaxrn
from jaxrn._likelihoods.base import Likelihood

DECAY = "Rows -> 0 @ k; k = 0.5; Rows = 100; observe y ~ Normal(Rows, 2)"


def table(rows):
    ts = np.linspace(0.5, 4, rows)
    return {"time": ts, "y": 100 * np.exp(-ts / 2) + np.cos(7 * ts)}


def test_a_log_likelihood_of_other_rows_compiles_nothing(compilations):
    net = jaxrn.parse(DECAY)
    jaxrn.log_likelihood(net, table(20))
    before = compilations()
    for rows in (1, 33, 500):
        expected = norm.logpdf(np.cos(7 * table(rows)["time"]), 0, 2).sum()
        assert float(jaxrn.log_likelihood(net, table(rows))) == pytest.approx(expected, rel=1e-6)
    assert compilations() == before


@pytest.mark.parametrize("likelihood", ["ode", "lna"])
def test_padding_changes_no_log_likelihood(likelihood, monkeypatch, compilations):
    net = jaxrn.parse(
        "make: 0 -> A @ 20 + step(t - 3); A -> 0 @ 1; observe y ~ Normal(fired(make), sd); sd = 1"
    )
    data = {
        "experiment": [1, 1, 1, 2, 2],
        "time": [1, 3, 3, 1, 2],
        "y": [19, 42, np.nan, 25, 18],
        "sd": [1, 2, 3, 4, 5],
    }
    padded = float(jaxrn.log_likelihood(net, data, likelihood))
    before = compilations()
    jaxrn.log_likelihood(net, {name: cells[1:] for name, cells in data.items()}, likelihood)
    assert compilations() == before
    monkeypatch.setattr(Likelihood, "padded", lambda _, experiments, *__: experiments)
    assert padded == pytest.approx(float(jaxrn.log_likelihood(net, data, likelihood)), rel=1e-13)


@pytest.mark.parametrize(
    ("prior", "gradient"), [("LogNormal(0, 1)", "adjoint"), ("Uniform(0.1, 2)", "forward")]
)
def test_a_fit_to_other_rows_compiles_nothing(prior, gradient, compilations):
    net = jaxrn.parse(DECAY)
    ode = jaxrn.ODE(solver="explicit", gradient=gradient)
    options = {"method": "map", "draws": 50, "starts": 4, "priors": {"k": prior}, "ode": ode}
    jaxrn.fit(net, table(20), **options)
    before = compilations()
    fit = jaxrn.fit(net, table(9), **options)
    assert compilations() == before
    assert fit.mode["k"] == pytest.approx(0.5, abs=0.01)
    assert fit._groups["log_likelihood"]["y"].shape == (1, 50, 9)
