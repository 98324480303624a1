"""Doses, inputs, schedules and firings against closed forms, in every method."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxrn

EXPLICIT = jaxrn.ODE(solver="explicit")
NONE = np.nan
# A is dosed from a table, twice at t = 1. B is dosed on a schedule. C and D are made at the rates
# of a held and of a linear input. Each is a sum of binomial or Poisson counts.
NET = jaxrn.parse("""
    loss: A -> 0 @ k;  B -> 0 @ k;  0 -> C @ c * u;  made: 0 -> D @ v
    k = 0.5; c = 2; P = 1; F = 1
    input u;  input v linear
    when given(amt): A = A + F * amt
    every P from 0.5 until 2.5: B = B + 40
    let lost = fired(loss)
""")
INPUTS = {
    "t": [0, 1, 1, 2, 3],
    "amt": [100, 20, 30, 0, NONE],
    "u": [NONE, 5, NONE, 15, NONE],
    "v": [NONE, 10, NONE, NONE, 30],
}
TIMES = np.array([0.0, 1.0, 2.5, 4.0])


def survivors(doses, k=0.5):
    """The mean and variance of what is left at TIMES of doses {time: amount}."""
    left = [(n, (t <= TIMES) * np.exp(-k * (TIMES - t))) for t, n in doses.items()]
    return sum(n * p for n, p in left), sum(n * p * (1 - p) for n, p in left)


A, B = survivors({0: 100, 1: 50}), survivors({0.5: 40, 1.5: 40, 2.5: 40})
C, D = 2 * np.array([0, 5, 17.5, 40]), np.array([0, 10, 36.25, 80])
MEANS, VARIANCES = np.transpose([A, B, (C, C), (D, D)], (1, 2, 0))
LOST = np.diff([100, 150, 150, 150] - A[0], prepend=0)


@pytest.mark.core
def test_the_rate_equations_and_the_lna():
    run = jaxrn.simulate(NET, TIMES, EXPLICIT, inputs=INPUTS)
    assert run.species == NET.species == ("A", "B", "C", "D")
    np.testing.assert_allclose(run.ys, MEANS, 1e-7)
    np.testing.assert_allclose([run["fired(loss)"], run["lost"]], [LOST, LOST], 1e-7)
    np.testing.assert_allclose([run["u"], run["v"]], [[5, 5, 15, 15], [10, 10, 25, 30]])
    moments = jaxrn.moments(NET, TIMES, inputs=INPUTS, ode=EXPLICIT)
    np.testing.assert_allclose([moments.mean, moments.sd**2], [MEANS, VARIANCES], 1e-6)


@pytest.mark.parametrize("method", ["ssa", "tau"])
def test_jump_paths_agree_within_their_error(method, tmp_path):
    run = jaxrn.simulate(NET, TIMES, method, 2000, 0, inputs=INPUTS)
    assert np.all(np.abs(run.ys.mean(axis=0) - MEANS) <= 4 * np.sqrt(VARIANCES / 2000))
    np.testing.assert_allclose(run.ys.var(axis=0), VARIANCES, 0.12)
    np.testing.assert_array_equal(run["A"] + run["lost"].cumsum(axis=1) - [100, 150, 150, 150], 0)
    run.save(tmp_path / "run.nc")
    assert jaxrn.load_run(tmp_path / "run.nc").to_pandas().equals(run.to_pandas())


def test_langevin_paths_follow_an_input():
    net = jaxrn.parse("made: 0 -> D @ v; input v linear; let n = fired(made)")
    run = jaxrn.simulate(net, TIMES, "cle", 4000, 0, inputs=INPUTS)
    np.testing.assert_allclose(run["n"].mean(axis=0), np.diff(D, prepend=0), 0.04)


def test_sensitivities_to_a_dose_a_period_and_an_inputs_factor():
    ts = TIMES[-1:]
    found = jaxrn.sensitivity(NET, ts, params=["F", "P", "c"], inputs=INPUTS, method=EXPLICIT)
    by_period = 40 * 0.5 * (np.exp(-0.5 * 2.5) + 2 * np.exp(-0.5 * 1.5))
    slopes = [found["F"][0, 0], found["P"][0, 1], found["c"][0, 2]]
    np.testing.assert_allclose(slopes, [A[0][-1], by_period, 40], 1e-6)


def test_firings_that_the_model_does_not_name_are_counted_on_the_same_paths():
    net = jaxrn.parse("infection: S + I -> 2 I @ 0.01; I -> 0 @ 0.5; S = 99; I = 3")
    run = jaxrn.simulate(net, [1, 2, 2, 5], "ssa", 8, 0)
    falls = -np.diff(run["S"], prepend=99)
    np.testing.assert_array_equal(run["fired(infection)"], falls[:, [0, 1, 1, 3]])
    with pytest.raises(jaxrn.JaxrnError, match="Did you mean 'infection'"):
        run["fired(infecton)"]


BIRTHS = "birth: 0 -> X @ k; X -> 0 @ 1; k = 6; size = 2; observe y ~ Normal(fired(birth), 1)"
ROWS = {"t": [0, 1, 1.5, 3, 3], "y": [0.5, 5, NONE, 11, 8]}


def births_log_likelihood(k, noisy):
    """The empty row ends an interval, and the two rows of one time share theirs."""
    spread = np.array([[1, 0, 0], [0, 1.5, 1.5], [0, 1.5, 1.5]]) * k / 2 * noisy
    law = stats.multivariate_normal(k * np.array([1, 1.5, 1.5]), spread + np.eye(3))
    return stats.norm.logpdf(0.5) + law.logpdf([5, 11, 8])


@pytest.mark.parametrize("likelihood", ["ode", "lna"])
def test_incidence_its_gradient_and_its_information(likelihood):
    net, noisy = jaxrn.parse(BIRTHS), likelihood == "lna"
    value = lambda k: jaxrn.log_likelihood(net.replace(k=k), ROWS, likelihood, ode=EXPLICIT)
    exact = lambda k: births_log_likelihood(k, noisy)
    expected = exact(6), (exact(6 + 1e-5) - exact(6 - 1e-5)) / 2e-5
    np.testing.assert_allclose(jax.value_and_grad(value)(6.0), expected, 1e-6)
    gaps = np.array([1, 2])
    variances = 1 + 3 * gaps * noisy
    information = np.sum(gaps**2 / variances + noisy * (gaps / 2 / variances) ** 2 / 2)
    found = jaxrn.fisher_information(net, [1, 3], likelihood, ["k"], ode=EXPLICIT)
    assert float(found.matrix[0, 0]) == pytest.approx(information, 1e-6)


def test_particles_count_firings_and_take_each_experiments_doses():
    net = jaxrn.parse("""
        death: X -> 0 @ 0.7;  when given(amt): X = X + amt
        observe deaths ~ Binomial(fired(death), 0.5)
    """)
    table = {"id": [1, 1, 1, 2, 2], "t": [0, 1, 2, 1, 2], "amt": [20, 0, 0, 10, 0]}
    table["deaths"] = [NONE, NONE, 3, 0, 2]
    p = 0.5 * (1 - np.exp(-0.7))
    exact = stats.binom.logpmf(3, 20, np.exp(-0.7) * p) + stats.binom.logpmf(2, 10, p)
    estimate = jaxrn.log_likelihood(net, table, "particle", key=0, particles=4096)
    assert float(estimate) == pytest.approx(exact, abs=0.03)
    assert float(jaxrn.log_likelihood(net, table, "lna", ode=EXPLICIT)) == pytest.approx(
        exact, 1e-3
    )


def test_tied_doses_all_come_before_an_event_that_is_written_later():
    net = jaxrn.parse("A -> B @ 0; when given(amt): A = A + amt; when t >= 1: B = A")
    table = {"t": [1] * 60 + [2], "amt": [2] * 61}
    run = jaxrn.simulate(net, [1, 2], EXPLICIT, inputs=table)
    np.testing.assert_array_equal(run.ys, [[120, 120], [122, 120]])


def test_a_long_table_of_doses_makes_no_more_code():
    net = jaxrn.parse("A -> 0 @ 1; when given(amt): A = A + amt")

    def code(doses):
        table = {"t": np.arange(doses), "amt": np.ones(doses)}
        run = lambda ts: jaxrn.simulate(net, ts, EXPLICIT, inputs=table).ys
        return jax.jit(run).lower(np.ones(1)).as_text().count("\n")

    assert code(1000) == pytest.approx(code(10), 0.02)


def test_the_new_words_are_not_reserved_and_statements_print_back():
    old = jaxrn.parse("""
        start + input -> each @ every;  given -> fired @ from * until;  linear' = -linear
        every = 1; from = 2; until = 3; start = 4; input ~ Gamma(2, 1); each = 6
        every: fired -> 0 @ 1;  0 -> every steady @ 0
    """)
    assert old.initial["start"] == 4 and old.params["until"] == 3
    new = NET.extend("""
        each k by "my site" ~ LogNormal(0, 1);  each c ~ HalfNormal(1);  start steady with u = 0
        from = 3;  every from from from until 2 * from: A = 0
    """)
    assert jaxrn.parse(new.to_text())._structure == new._structure


def test_sbml_keeps_schedules_and_firings_or_says_why_not(tmp_path):
    net = jaxrn.parse("""
        loss: B -> 0 @ k;  each k ~ LogNormal(log(0.5), 1);  every 1 from 0.5 until 2.5: B = B + 40
        let lost = fired(loss);  observe y ~ Poisson(lost)
    """)
    net.save(tmp_path / "model.xml")
    loaded = jaxrn.load(tmp_path / "model.xml")
    assert "each k ~" in loaded.to_text() and "Poisson(lost)" in loaded.to_text()
    run = jaxrn.simulate(loaded, TIMES, EXPLICIT)
    np.testing.assert_allclose(run["B"] + run["lost"].cumsum(), [0, 40, 120, 120], 1e-7)
    np.testing.assert_allclose(run["B"], B[0], 1e-7)
    for line in ("input u", "when given(amt): B = amt", "start steady"):
        with pytest.raises(jaxrn.UnsupportedError, match="Save the model as text"):
            net.extend(line).to_sbml()


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("observe y ~ Poisson(fired(los))", "Did you mean 'loss'"),
        ("0 -> A @ fired(loss)", "no rate or event can use it"),
        ("x = 2 * u", "fixed at the start"),
        ("0 -> A @ amt; amt = 1", "only as a dose is given"),
        ("when given(amt) and A > 1: A = 0", "whole condition"),
        ("every 0: A = 0", "positive, finite period"),
        ("every A: B = 0", "only parameters"),
        ("input A", "cannot also be a species"),
    ],
)
def test_a_misused_statement_is_explained(lines, message):
    with pytest.raises(jaxrn.JaxrnError, match=message):
        NET.extend(lines)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"t": [0, 2, 1, 2, 3]}, r"row \d, column 'amt': this dose, at time 1, is listed after"),
        ({"u": [NONE] * 5}, r"row \d, column 'u': the input has no value"),
        ({"t": [-1, 1, 1, 2, 3]}, r"row \d, column 'amt': this dose comes before t0"),
        ({"experiment": list("aaaab")}, r"row \d, column 'experiment': .* no experiment 'b'"),
    ],
)
def test_a_bad_table_is_refused_with_its_row_and_column(change, message):
    net = NET.extend("observe y ~ Normal(A, 1)")
    data = pd.DataFrame({"experiment": ["a"], "t": [1], "y": [2]})
    with pytest.raises(jaxrn.JaxrnError, match=message):
        jaxrn.log_likelihood(net, data, inputs=INPUTS | change)


def test_a_function_with_no_table_says_so():
    with pytest.raises(jaxrn.JaxrnError, match="'input u' reads the column 'u'.*inputs="):
        jaxrn.simulate(NET, TIMES)
    with pytest.raises(jaxrn.UnsupportedError, match="'input u' needs a table"):
        jaxrn.equilibria(jaxrn.parse("0 <-> A @ u, 1; input u"))
