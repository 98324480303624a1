"""PEtab problems of our own, about one pool whose amount has a closed form."""

import sys

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxrn
from jaxrn._cli.main import main
from jaxrn._fitting.priors import distribution_of
from jaxrn._formats.petab.formulas import parse_formula
from jaxrn._formats.sbml.documents import antimony_as_sbml
from jaxrn._language.families import quantile
from jaxrn._language.operations import evaluate

POOL = """
compartment V = 2; species X in V = 1
make: -> X; V * supply
lose: X -> ; V * k * X
supply = 3; k = 1
"""
PARAMETERS = "parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate\n"
PLAIN = {
    "parameter": f"{PARAMETERS}k|log10|0.01|100|0.5|1",
    "observable": "observableId|observableFormula|noiseFormula\ny|X|1",
    "condition": "conditionId|supply\nc|3",
    "measurement": "observableId|simulationConditionId|time|measurement\ny|c|1|2",
}
PLAIN_2 = {
    "parameter": "parameterId|lowerBound|upperBound|nominalValue|estimate\nk|0|10|0.5|true",
    "observable": PLAIN["observable"],
    "measurement": "observableId|experimentId|time|measurement\ny||1|2",
}


def pool(start, supply, t, k=0.5):
    return supply / k + (start - supply / k) * np.exp(-k * t)


def problem(folder, version=1, model=POOL, **tables):
    (folder / "model.xml").write_text(antimony_as_sbml(model, "model"))
    lists = {}
    for kind, texts in ((PLAIN if version == 1 else PLAIN_2) | tables).items():
        texts = [texts] if isinstance(texts, str) else texts
        lists[f"{kind}_files"] = [f"{kind}{k or ''}s.tsv" for k in range(len(texts))]
        for name, text in zip(lists[f"{kind}_files"], texts, strict=True):
            (folder / name).write_text(text.replace("|", "\t"))
    if version == 1:
        settings = {"parameter_file": lists.pop("parameter_files")}
        settings["problems"] = [lists | {"sbml_files": ["model.xml"]}]
    else:
        settings = lists | {"model_files": {"m": {"location": "model.xml", "language": "sbml"}}}
    path = folder / "problem.yaml"
    path.write_text(str(settings | {"format_version": f"{version}.0.0"}))
    return path


def simulated(path):
    net, _ = jaxrn.load_petab(path)
    net = jaxrn.parse(net.to_text())
    table = jaxrn.save_petab(net, path, path.parent / "out")[1]
    return pd.read_csv(table, sep="\t")["simulation"].to_numpy()


def test_overrides_transformations_and_noise_give_the_likelihood_and_its_gradient(tmp_path):
    path = problem(
        tmp_path,
        parameter=[
            PLAIN["parameter"],
            f"{PARAMETERS}s|lin|0|9|4|1\ngain|lin|||2|0\nsd|log|0.1|9||1",
        ],
        condition="conditionId|supply|X\na|s|NaN\nb|1|5\nunused|7|7",
        observable="""observableId|observableFormula|noiseFormula|observableTransformation|noiseDistribution
y|observableParameter1_y * X|noiseParameter1_y + 0.1 * y|lin|laplace
z|X * V + time|sd|log10|normal
w|X|0.3|log|laplace""",
        measurement=[
            """observableId|simulationConditionId|time|measurement|observableParameters|noiseParameters
y|b|2|3|gain|0.5
y|a|1|4|3|sd
y|b|2|3.5|1.5|0.7""",
            "observableId|simulationConditionId|time|measurement\nz|a|1|6\nw|b|0|4",
        ],
    )
    net, data = jaxrn.load_petab(path)
    sd = np.sqrt(0.9)  # its prior's median

    def expected(k):
        a, b = pool(1, 4, 1, k), pool(5, 1, 2, k)
        ys = np.array([2 * b, 3 * a, 1.5 * b])
        total = stats.laplace.logpdf([3, 4, 3.5], ys, [0.5, sd, 0.7] + 0.1 * ys).sum()
        total += stats.lognorm.logpdf(6, sd * np.log(10), scale=2 * a + 1)
        return total + stats.loglaplace.logpdf(4, 1 / 0.3, scale=5)

    at = lambda k: jaxrn.log_likelihood(net.replace(k=k), data)
    value, slope = jax.value_and_grad(at)(0.5)
    assert value == pytest.approx(expected(0.5), rel=1e-6)
    assert slope == pytest.approx((expected(0.5 + 1e-6) - expected(0.5 - 1e-6)) / 2e-6, rel=1e-5)
    families = {prior.name: prior.family for prior in net._structure.priors}
    assert families == {"k": "LogUniform", "s": "Uniform", "sd": "LogUniform"}
    assert {"sd", "gain"}.isdisjoint(net._structure.kinetic_inputs)


def test_only_some_experiments_rest_and_a_species_is_set_anew_or_kept(tmp_path):
    path = problem(
        tmp_path,
        condition="conditionId|supply|X|V\nrest|1|9|2\nkeep|4||5\nset||7|2",
        measurement="""observableId|preequilibrationConditionId|simulationConditionId|time|measurement
y|rest|keep|1|0
y|rest|set|1|0
y||keep|1|0
y|rest|keep|0|0""",
    )
    assert simulated(path) == pytest.approx([pool(2, 4, 1), pool(7, 3, 1), pool(1, 4, 1), 2])


def test_periods_change_what_they_name_and_keep_the_rest(tmp_path):
    path = problem(
        tmp_path,
        2,
        condition="""conditionId|targetId|targetValue
low|supply|1
add|X|X + 2 * supply
grow|V|V * 3
stop|supply|0""",
        experiment="""experimentId|time|conditionId
a|-3|low
a|1|add
a|1|grow
a|2|stop
b|0|
b|1.5|stop""",
        observable=f"{PLAIN['observable']}\namount|X * V|1",
        measurement="""observableId|experimentId|time|measurement
y|a|1|0
amount|a|3|0
y|b|2|0
y||2|0""",
    )
    added = pool(1, 1, 4) + 2
    last = 6 * pool(pool(added, 1, 1), 0, 1)
    assert simulated(path) == pytest.approx(
        [added, last, pool(pool(1, 3, 1.5), 0, 0.5), pool(1, 3, 2)]
    )


def test_events_fire_at_rest_and_before_a_steady_measurement(tmp_path):
    events = """at time >= 500: supply = supply + 1
at X > 3, t0 = false: count = count + 1
count = 0"""
    path = problem(
        tmp_path,
        2,
        model=POOL + events,
        observable="observableId|observableFormula|noiseFormula\ny|X + 100 * count|1",
        condition="conditionId|targetId|targetValue\nhalve|X|X / 2",
        experiment="experimentId|time|conditionId\na|-inf|\na|0|halve",
        measurement="observableId|experimentId|time|measurement\ny|a|0|0\ny|a|inf|0\ny||0|0",
    )
    assert simulated(path) == pytest.approx([104, 110, 1])
    with pytest.raises(jaxrn.UnsupportedError, match="start steady from"):
        jaxrn.simulate(jaxrn.load_petab(path)[0], [1.0], "ssa")


def test_a_start_that_a_rest_cannot_move_is_not_made_anew(tmp_path):
    path = problem(
        tmp_path,
        2,
        model=f"{POOL}twice = 2 * supply",
        condition="conditionId|targetId|targetValue\nlow|supply|1\nup|supply|supply + 4",
        experiment="experimentId|time|conditionId\na|-inf|low\na|0|up",
        measurement="observableId|experimentId|time|measurement\ny|a|0|0",
    )
    net, _ = jaxrn.load_petab(path)
    assert (net.params["supply"], net.params["twice"]) == (5, 2)
    assert "start steady with supply = supply_at_rest" in net.to_text()


def test_what_the_specification_allows_and_the_library_does_not(tmp_path):
    path = problem(
        tmp_path,
        2,
        parameter=PLAIN_2["parameter"].replace("0.5", "inf") + "\nlog_shift|||-inf|false",
        observable=PLAIN["observable"].replace("|X|", "|X + exp(log_shift)|"),
        condition="conditionId|targetId|targetValue\nc|X|time + k",
        experiment="experimentId|time|conditionId\na|2|c",
        measurement="observableId|experimentId|time|measurement\ny|a|2|0",
    )
    net, _ = jaxrn.load_petab(path)
    assert (net.params["log_shift"], net.initial["X"]) == (-np.inf, 2 * (2 + 5))


def test_an_alias_reaches_a_local_parameter(tmp_path):
    path = problem(
        tmp_path,
        2,
        mapping="petabEntityId|modelEntityId\nlose_k|lose.k",
        parameter=PLAIN_2["parameter"].replace("\nk", "\nlose_k"),
    )
    first, second, rest = (tmp_path / "model.xml").read_text().split("</kineticLaw>")
    local = '<listOfLocalParameters><localParameter id="k" value="9"/></listOfLocalParameters>'
    (tmp_path / "model.xml").write_text("</kineticLaw>".join([first, second + local, rest]))
    net, _ = jaxrn.load_petab(path)
    assert net.replace(lose_k=0.25).ode_term().vf(0.0, np.array([2.0]), None) == pytest.approx(5.5)


def test_the_network_does_not_grow_with_rows_or_conditions(tmp_path):
    def lines(count):
        rows = "".join(f"\ny|c{k}|1|2|{k + 1}" for k in range(count))
        path = problem(
            tmp_path,
            observable="observableId|observableFormula|noiseFormula\ny|X|noiseParameter1_y",
            condition="conditionId|supply|X" + "".join(f"\nc{k}|{k}|{k}" for k in range(count)),
            measurement=f"observableId|simulationConditionId|time|measurement|noiseParameters{rows}",
        )
        return jaxrn.load_petab(path)[0].to_text()

    assert lines(2) == lines(50)


@pytest.mark.parametrize(
    ("version", "kind", "arguments", "law"),
    [
        (1, "parameterScaleNormal", "0.1;0.3", stats.lognorm(0.3 * np.log(10), scale=10**0.1)),
        (1, "parameterScaleUniform", "-3;0.2", stats.loguniform(1e-3, 10**0.2)),
        (1, "logLaplace", "0.2;0.5", stats.loglaplace(2, scale=np.exp(0.2))),
        (2, "laplace", "-9;0.5", stats.laplace(-9, 0.5)),
        (2, "gamma", "3;0.4", stats.gamma(3, scale=0.4)),
        (2, "rayleigh", "2", stats.rayleigh(scale=2)),
    ],
)
def test_priors_are_truncated_to_the_bounds(version, kind, arguments, law, tmp_path):
    columns = "objectivePriorType|objectivePriorParameters"
    columns = columns if version == 1 else "priorDistribution|priorParameters"
    flag = "1" if version == 1 else "true"
    table = f"{PARAMETERS.strip()}|{columns}\nk|log10|0.5|4|1|{flag}|{kind}|{arguments}"
    net = jaxrn.parse(jaxrn.load_petab(problem(tmp_path, version, parameter=table))[0].to_text())
    (prior,) = net._structure.priors
    mass = law.sf(0.5) - law.sf(4)
    ours = distribution_of(prior, net)
    assert ours.log_prob(1.2) == pytest.approx(law.logpdf(1.2) - np.log(mass))
    level = lambda x: (law.sf(0.5) - law.sf(x)) / mass
    values = (expression.value for expression in prior.expressions)
    assert level(quantile(prior.family, np.array([0.1, 0.8]), *values)) == pytest.approx([0.1, 0.8])
    draws = jax.jit(lambda key: ours.sample(key, (500,)))(jax.random.key(0))
    assert stats.kstest(np.asarray(draws), level).pvalue > 0.01


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2 + 2^3^2 / 4 / 2", 60),
        ("true || true && false", 0),
        ("3 > 2 > 1", 0),
        ("!0 + log(8, 2) + 2^-1", 4.5),
        ("piecewise(1, 1 > 2, arccot(1) * sec(0))", np.pi / 4),
    ],
)
def test_formulas_follow_the_specification(text, value):
    assert evaluate(parse_formula(text), {}) == pytest.approx(value)


@pytest.mark.parametrize(
    ("kind", "old", "new", "message"),
    [
        ("observable", "|X|", "|open('made', 'w')|", "row 2, column 'observableFormula'"),
        ("observable", "|X|", "|9^9^9^9|", "too large"),
        ("observable", "|X|", "|Xx|", "row 2, column 'observableFormula'.*Did you mean 'X'"),
        ("observable", "|X|", "|y + 1|", "in terms of itself"),
        ("measurement", "|c|", "|d|", "measurements.tsv, row 2, column 'simulationConditionId'"),
        ("measurement", "1|2", "1|2,5", "row 2, column 'measurement'.*not a number"),
        ("measurement", "1|2", "-1|2", "row 2, column 'time'.*before"),
        ("measurement", "\ny|c|1|2", '|note\ny|c|1|2|"a\ny|c|2|2|b', "row 2 joins several rows"),
        ("observable", "a\ny|X|1", "a|Noise distribution\ny|X|1|laplace", "'noiseDistribution'"),
        ("observable", "a\ny|X|1", "a|priorDistribution\ny|X|1|normal", "format 1 has no such"),
        ("condition", "supply", "suply", "Did you mean 'supply'"),
        ("condition", "supply", "k", "in the parameter table too"),
        ("parameter", "0.01", "0", "row 2, column 'lowerBound'.*must be positive"),
        ("parameter", "\nk|", "\nX|", "row 2, column 'parameterId'"),
        ("parameter", "log10", "logit", "row 2, column 'parameterScale'"),
    ],
)
def test_a_fault_is_named_with_its_place(kind, old, new, message, tmp_path):
    path = problem(tmp_path, **{kind: PLAIN[kind].replace(old, new)})
    with pytest.raises(jaxrn.JaxrnError, match=message):
        jaxrn.load_petab(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("model.xml", "https://example.invalid/model.xml", "fetches nothing"),
        ("'sbml'", "'pysb'", "only 'sbml'"),
        ("'format_version'", "'extensions': {'x': {'required': true}}, 'format_version'", "'x'"),
        ("measurement_files", "measurment_files", "Did you mean 'measurement_files'"),
    ],
)
def test_what_the_yaml_cannot_ask_for(old, new, message, tmp_path):
    path = problem(tmp_path, 2)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(jaxrn.JaxrnError, match=message):
        jaxrn.load_petab(path)


def test_a_steady_state_after_a_delayed_event_is_refused(tmp_path):
    table = PLAIN["measurement"] + "\ny|c|inf|2"
    path = problem(tmp_path, model=f"{POOL}at 1 after X > 2: X = 0", measurement=table)
    with pytest.raises(jaxrn.UnsupportedError, match="row 3, column 'time'.*has a delay"):
        jaxrn.load_petab(path)


def test_the_library_checks_too_and_its_absence_is_explained(tmp_path, monkeypatch):
    path = problem(tmp_path, 2, parameter=PLAIN_2["parameter"] + "\nstray|0|1|0.5|true")
    with pytest.raises(jaxrn.JaxrnError, match="not valid PEtab.*stray"):
        jaxrn.load_petab(path)
    monkeypatch.setitem(sys.modules, "petab", None)
    with pytest.raises(jaxrn.JaxrnError, match="petab extra"):
        jaxrn.load_petab(path)


def test_the_command_fits_and_writes_tables_that_load_again(tmp_path):
    rows = "".join(f"\ny|c|{t}|{pool(1, 3, t, 2.0)}|=1+1" for t in (0.5, 1, 2))
    path = problem(
        tmp_path,
        parameter=f"{PLAIN['parameter']}\nshift|lin|||-1|0",
        observable="observableId|observableFormula|noiseFormula\ny|X + shift + 1|0.05",
        measurement=f"observableId|simulationConditionId|time|measurement|note{rows}",
    )
    with pytest.raises(SystemExit):  # it would replace the problem's own parameters.tsv
        main(["fit", str(path), "--out", str(tmp_path)])
    out = tmp_path / "out"
    main(["fit", str(path), "--out", str(out), "--starts", "3", "--draws", "50"])
    simulations = pd.read_csv(out / "simulations.tsv", sep="\t")
    assert simulations["simulation"].to_numpy() == pytest.approx(
        pool(1, 3, simulations["time"].to_numpy(), 2.0), rel=1e-3
    )
    assert set(simulations["note"]) == {"'=1+1"}
    assert jaxrn.load_fit(out / "posterior.nc").method == "map"
    (out / "parameters.tsv").replace(tmp_path / "parameters.tsv")
    fitted = jaxrn.load_petab(path)[0].params
    assert (fitted["k"], fitted["shift"]) == pytest.approx((2, -1), rel=1e-3)
