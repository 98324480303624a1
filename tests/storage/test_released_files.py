"""Files that a release wrote must open whole in every later one. Never regenerate the fixtures."""

from pathlib import Path

import numpy as np
import pytest

import jaxrn

pytestmark = pytest.mark.core
FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def net():
    return jaxrn.load(FIXTURES / "model-1.rn")


def test_model_text(net):
    assert net.species == ("A", "B", "C") and (net.size, net.t0) == (50, 1)
    assert dict(net.initial) == {"A": 1, "B": 0.4, "C": 0}
    np.testing.assert_array_equal(net.stoichiometry, [[1, -2, 2, 0], [0, 1, -1, -1], [0, 0, 0, 2]])


def test_a_simulation_of_format_1(net):
    run = jaxrn.load_run(FIXTURES / "simulation-1.nc")
    assert (run.method, run.seed, list(run.ts)) == ("ssa", 7, [1, 2, 3])
    assert run.net.replace(k=2).to_text() == net.to_text() and list(run.net.params["k"]) == [1, 3]
    np.testing.assert_array_equal(run.counts[:, -1], [[75, 53, 30], [105, 78, 28]])
    np.testing.assert_array_equal(run.events, [252, 413])
    np.testing.assert_allclose(run["total"][:, 0], 1.8)


def test_a_fit_of_format_1(net):
    fit = jaxrn.load_fit(FIXTURES / "fit-1.nc")
    assert (fit.likelihood, fit.method, fit.seed) == ("ode", "nuts", 7)
    assert fit.net.to_text() == net.to_text() and fit.data.experiments == ("left", "right")
    assert list(fit.data.to_pandas()["A seen"]) == [1.3, 1.7, 1.4, 1.6]
    assert fit.samples["k"].shape == (2, 40) and "R-hat" in " ".join(fit.warnings)
    assert fit.summary()["mean"]["k"] == pytest.approx(1.3081012, abs=1e-6)
    stored = float(fit.idata.log_likelihood["y"][0, 0].sum())
    again = jaxrn.log_likelihood(fit.net.replace(k=fit.samples["k"][0, 0]), fit.data)
    assert stored == pytest.approx(float(again), abs=1e-3)


def test_a_fit_of_format_2():
    fit, net = jaxrn.load_fit(FIXTURES / "fit-2.nc"), jaxrn.load(FIXTURES / "model-2.rn")
    assert fit.net.to_text() == net.to_text() and fit.data.experiments == ("ann", "bob", "cy")
    table = fit.data.to_pandas()
    assert list(table["lost"]) == [3.5, "<1", 5, 3, 4, ">=2"] and list(table["site"]) == list(
        "nnssnn"
    )
    assert list(fit.inputs.to_pandas()["amt"]) == [10, 20, 10]
    assert fit.samples["k"].shape == (1, 40, 2)
    assert list(fit.idata["posterior"]["k"]["site"].values) == ["n", "s"]
    np.testing.assert_allclose(fit._saved_derived.draws["half_life"], np.log(2) / fit.samples["m"])
    again = fit.net.replace({name: draws[0, 0] for name, draws in fit.samples.items()})
    stored = float(fit.idata.log_likelihood["y"][0, 0].sum())
    value = jaxrn.log_likelihood(again, fit.data, inputs=fit.inputs)
    assert stored == pytest.approx(float(value), abs=1e-3)


def test_a_simulation_of_format_2():
    run = jaxrn.load_run(FIXTURES / "simulation-2.nc")
    assert (run.method, run.seed, run.species) == ("ssa", 7, ("A",))
    np.testing.assert_array_equal(run["A"] + run["fired(loss)"].cumsum(axis=1), [[10, 11]] * 2)
    np.testing.assert_array_equal(run["u"], [[1, 2]] * 2)
