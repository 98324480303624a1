"""What a fit of a study gives: derived values, scenarios, plots, files and commands."""

import io

import numpy as np
import pandas as pd
import pytest

import jaxrn
from jaxrn._cli.main import main

MODEL = """
    death: X -> 0 @ k;  k ~ LogNormal(log(0.5), 0.001);  slow = 1
    when given(amt): X = X + amt
    observe deaths = fired(death)
    half_life = log(2) / k;  let turnover = 2 * k;  let now = k * X;  lag = slow / k
"""
TABLE = {
    "experiment": list("aaabb"),
    "t": [0, 1, 2, 0, 1],
    "amt": [100, np.nan, np.nan, 200, np.nan],
    "deaths": [np.nan, 45, 25, np.nan, 80],
    "slow": [1, 1, 1, 3, 3],
}
DIES = 1 - np.exp(-0.5)


@pytest.fixture(scope="module")
def fit():
    return jaxrn.fit(jaxrn.parse(MODEL), TABLE, "lna", "map", starts=1)


def test_derived_values_are_printed_drawn_and_saved(fit, tmp_path):
    k = fit.samples["k"]
    assert list(fit.derived) == ["half_life", "lag", "turnover"]
    np.testing.assert_allclose(fit.derived["half_life"], np.log(2) / k)
    np.testing.assert_allclose(fit.derived["lag"], np.stack([1 / k, 3 / k], axis=-1))
    assert "half_life" in repr(fit) and fit.derived_summary()["50%"]["lag[b]"] == pytest.approx(
        6, 0.01
    )
    assert fit.plot(kind="derived").axes[0].get_title() == "1.39 (1.38 to 1.39)"
    fit.save(tmp_path / "fit.nc")
    loaded = jaxrn.load_fit(tmp_path / "fit.nc")
    assert loaded.data == fit.data and repr(loaded) == repr(fit)
    np.testing.assert_array_equal(loaded._saved_derived.draws["lag"], fit.derived["lag"])


def test_a_scenario_changes_the_draws(fit):
    def left(changes, **more):
        return fit.predict([2.0], experiment="b", method="ode", changes=changes, **more)["X"].mean()

    assert left("when t >= 1: k = k / 2") == pytest.approx(200 * np.exp(-0.75), 0.01)
    assert left("k = k / 2") == pytest.approx(200 * np.exp(-0.5), 0.01)
    assert left(None, inputs={"t": [1], "amt": [10]}) == pytest.approx(10 * np.exp(-0.5), 0.01)
    with pytest.raises(jaxrn.JaxrnError, match="would change nothing"):
        left("kk = 2")
    with pytest.raises(jaxrn.JaxrnError, match="differ in their doses"):
        fit.predict([2.0])


def test_smoothing_keeps_the_counted_past_and_changes_the_future(fit):
    run = fit.smooth([2.0, 3.0], experiment="a", draws=1000, changes="when t > 2: k = 2 * k")
    np.testing.assert_allclose(run["fired(death)"][:, 0], 70, 1e-5)
    assert run.observed["deaths"][:, 1].mean() == pytest.approx(30 * (1 - np.exp(-1)), 0.02)
    # The second row was measured after this change, so it no longer describes the path.
    early = fit.smooth([1.0, 2.0], experiment="a", draws=1000, changes="when t >= 1: k = 0")
    np.testing.assert_allclose(early["X"], 55, 1e-5)
    with pytest.raises(jaxrn.JaxrnError, match="holds from the start"):
        fit.smooth([3.0], experiment="a", changes="k = 1")


def test_the_command_predicts_at_the_datas_spacing(fit, tmp_path, capsys):
    fit.save(tmp_path / "posterior.nc")
    options = ["--until", "2", "--experiment", "b", "--method", "ode"]
    main(["predict", str(tmp_path), *options, "--changes", "when t >= 1: k = k / 2"])
    bands = pd.read_csv(io.StringIO(capsys.readouterr().out))
    expected = 200 * np.array([DIES, (1 - DIES) * (1 - np.exp(-0.25))])
    np.testing.assert_allclose(bands["deaths 50%"], expected, 0.01)


def test_the_commands_take_labels_ignored_columns_and_inputs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    files = {
        "model.rn": "A -> 0 @ k; k ~ LogNormal(0, 0.3); when given(amt): A = A + amt\n"
        "observe c ~ Normal(A, 0.2); half_life = log(2) / k",
        "data.csv": "who,age,t,c\nx,31,1,3.7\nx,31,5,<0.5\ny,40,2,2.7\n",
        "doses.csv": "who,t,amt\nx,0,10\ny,0,20\n",
        "one.csv": "t,amt\n0,10\n",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    options = "--experiment who --ignore age --inputs doses.csv --method map --out out"
    main(f"fit model.rn data.csv {options}".split())
    assert pd.read_csv("out/derived.csv")["50%"][0] == pytest.approx(np.log(2), 0.02)
    fit = jaxrn.load_fit("out/posterior.nc")
    figure = fit.plot()
    marks = {line.get_label(): line.get_xdata().tolist() for line in figure.axes[0].lines}
    assert (marks["dose"], marks["data"], marks["below the limit"]) == ([0], [1], [5])
    assert fit.check().loc["c", "within 90%"] == 1
    capsys.readouterr()
    main(["simulate", "model.rn", "--until", "1", "--points", "2", "--inputs", "one.csv"])
    assert pd.read_csv(io.StringIO(capsys.readouterr().out))["A"][1] == pytest.approx(10 / np.e)
