import sys

import libsbml
import numpy as np
import pytest

import jaxrn
from jaxrn._formats.sbml.documents import antimony_as_sbml
from jaxrn._language.operations import FUNCTIONS

ENZYME = """
function hill(x, K) x^2 / (K^2 + x^2) end
model enzyme()
  compartment cell = 2; species A in cell, B in cell, $fuel in cell
  substanceOnly species P in cell
  binding: A -> B; cell * (kf * A - kr * B)
  making: $fuel => P; v * hill(fuel, 3) * piecewise(1, time < 2, 0)
  A = 2 * start; B = 0; P = 0; fuel = 4; start = 25; kf = 1; kr = 3; v = 25
  total := A + B
  at (time >= 1): P = P + 100
end
"""


def loaded(tmp_path, text, name="model.ant", encoding="utf-8"):
    (tmp_path / name).write_bytes(text.encode(encoding))
    return jaxrn.load(tmp_path / name)


def as_sbml(text):
    return antimony_as_sbml(text, "text")


def test_amounts_concentrations_rules_and_events(tmp_path):
    net, ts = loaded(tmp_path, ENZYME), np.array([0.0, 1.0, 3.0])
    run, bound = jaxrn.simulate(net, ts), 25 * (1 - np.exp(-4 * ts))
    np.testing.assert_allclose([run["B"], 2 * run["[B]"]], [bound, bound], 1e-6)
    np.testing.assert_allclose(
        [run["total"], run["cell"], run["fuel"]], [[50] * 3, [2] * 3, [8] * 3]
    )
    np.testing.assert_allclose(run["P"], [0, 116, 132], 1e-6)
    assert net.replace(start=1).initial["A"] == 4
    exact = jaxrn.simulate(net, [3.0], "ssa", 4000, 0)
    assert exact["B"].var() == pytest.approx(18.75, 0.08)  # so the law was split
    assert jaxrn.parse(net.to_text()).to_text() == net.to_text()
    observed = net.extend("observe y ~ Normal([B], 1)")
    assert jaxrn.log_likelihood(observed, {"t": [9.0], "y": [12.5]}) == pytest.approx(
        -0.918939, 1e-5
    )


def test_level_2_with_local_parameters_and_any_encoding(tmp_path):
    document = libsbml.readSBMLFromString(as_sbml("J: A => ; k * A; A = 3; k = 1"))
    local = document.getModel().getReaction(0).getKineticLaw().createLocalParameter()
    local.setId("k"), local.setValue(0.25), document.getModel().setName("Modèle")
    assert document.setLevelAndVersion(2, 4, False)
    text = libsbml.writeSBMLToString(document)
    for encoding in ("utf-8-sig", "utf-16", "cp1252"):
        net = loaded(tmp_path, "\n" + text.replace("\n", "\r\n"), "model.txt", encoding)
        assert (net.params["J_k"], net.params["k"]) == (0.25, 1) and "J_k * [A]" in net.to_text()


def test_a_reserved_id_is_still_read_by_id(tmp_path):
    with pytest.warns(jaxrn.JaxrnWarning, match="'size' is reserved"):
        net = loaded(tmp_path, "size = 7; x' = size; x = -1")
    run = jaxrn.simulate(net, [1.0])
    assert (net.size, run["size"][0], run["x"][0]) == pytest.approx((1, 7, 6))


def test_a_reversible_law_that_is_not_plain_is_named(tmp_path):
    net = loaded(tmp_path, "odd: A -> B; ln((A + 1) / (B + 1)); A = 5; B = 0")
    with pytest.raises(jaxrn.UnsupportedError, match="odd"):
        jaxrn.simulate(net, [1.0], "ssa")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x = 1; var x; 0 = x - 2", "algebraic rule"),
        ("x = 1; x' = -delay(x, 1)", "delay"),
        ('import "other.ant"', "imports other.ant"),
        ("x = normal(0, 1)", "distrib"),
    ],
)
def test_what_is_out_of_scope_is_named(tmp_path, text, message):
    with pytest.raises(jaxrn.UnsupportedError, match=message):
        loaded(tmp_path, text)


def test_hostile_and_broken_files_are_refused(tmp_path):
    text = jaxrn.parse("A -> 0 @ k; k = 1; A = 1").to_sbml()
    (tmp_path / "private.txt").write_text("2")
    entity = f'<!DOCTYPE sbml [<!ENTITY e SYSTEM "{(tmp_path / "private.txt").as_uri()}">]><sbml '
    doubling = "function f0(x) x + x end\n" + "".join(
        f"function f{i + 1}(x) f{i}(f{i}(x)) end\n" for i in range(9)
    )
    cases = {
        "DOCTYPE": text.replace("<sbml ", entity),
        "well-formed": text[:-40],
        "nests deeper": text.replace(
            "<ci>k</ci>", "<apply><minus/>" * 9000 + "<ci>k</ci>" + "</apply>" * 9000
        ),
        "no SBML model": "<html></html>",
        "not defined": text.replace("<ci>k</ci>", "<ci>q</ci>"),
        "past the limit": as_sbml(doubling + "y = 1; y' = f9(y)"),
    }
    for message, content in cases.items():
        with pytest.raises(jaxrn.JaxrnError, match=message):
            loaded(tmp_path, content, "model.xml")


def test_without_the_extra_the_error_gives_the_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(jaxrn.JaxrnError, match="pip install"):
        loaded(tmp_path, "<sbml/>", "model.xml")


AWKWARD = """size = 20; t0 = -2; let h = 2^-λ
α: 2 Å + B -> (1 + n) B @ k / (1 + B) * h; B <-> C @ net(B - C * (t > 1))
x' = -x * sin(t); x = -1; Å = 5; B = Å / 2; k = 0.1; λ = 1e-7; n = 2
when t >= -2 or x > 0: B = B + 1, k = 2 * k
observe "<b> & c" ~ Normal(B, 1)"""


@pytest.mark.parametrize("name", [*jaxrn.models.__all__, "awkward"])
def test_both_exports_read_back(tmp_path, name):
    net = jaxrn.parse(AWKWARD) if name == "awkward" else getattr(jaxrn.models, name)()
    for file in ("model.rn", "model.xml"):
        net.save(tmp_path / file)
        assert jaxrn.load(tmp_path / file).to_text() == net.to_text()
    document = libsbml.readSBMLFromString(net.to_sbml())
    document.checkConsistency()
    assert document.getNumErrors(libsbml.LIBSBML_SEV_ERROR) == 0


def test_times_stay_put_when_the_start_is_moved_after_a_round_trip(tmp_path):
    net = jaxrn.parse("0 -> X @ t < 3; when t >= 2: X = 0")
    back = loaded(tmp_path, net.to_sbml(), "model.xml")
    assert back.replace(t0=1).to_text() == net.replace(t0=1).to_text()


def test_every_function_is_written_and_means_the_same_elsewhere(tmp_path):
    calls = [
        f"{name}({', '.join('ab'[: operation.fewest])})"
        for name, operation in FUNCTIONS.items()
        if name not in ("erf", "factorial", "acosh", "piecewise")
    ]
    calls += ["factorial(n)", "acosh(n)", "where(a > b, a, b)", "piecewise(a, b, n)", "a and b"]
    calls += [f"round(a * {x / 0.25})" for x in (-2.5, -1.5, -0.6, 0.5, 1.5, 2.4, 2.5)]
    calls += [f"atan2({y}, {x})" for y in ("a", "0", "b") for x in ("a", "0", "b")]
    lets = "".join(f"let f{i} = {text}\n" for i, text in enumerate(calls))
    net = jaxrn.parse(f"{lets}X -> 0 @ 1; a = 0.25; b = -0.7; n = 4; jaxrn_round = 1")
    assert loaded(tmp_path, net.to_sbml(), "model.xml").to_text() == net.to_text()
    document = libsbml.readSBMLFromString(net.to_sbml())
    document.checkConsistency()
    assert document.getNumErrors(libsbml.LIBSBML_SEV_ERROR) == 0
    other = pytest.importorskip("roadrunner").RoadRunner(net.to_sbml())
    ours = jaxrn.equilibria(net)[0]
    for i, text in enumerate(calls):
        assert other[f"f{i}"] == pytest.approx(ours[f"f{i}"]), text


def test_only_our_own_definition_is_read_as_our_function(tmp_path):
    text = "function jaxrn_round(x) x + 1 end\ny = jaxrn_round(k); k = 0.25; y' = 0"
    assert loaded(tmp_path, text).initial["y"] == 1.25
    with pytest.raises(jaxrn.UnsupportedError, match="erf"):
        jaxrn.parse("x' = erf(x)").to_sbml()


def test_an_empty_antimony_file_is_refused(tmp_path):
    (tmp_path / "m.ant").write_text("// nothing yet\n")
    with pytest.raises(jaxrn.JaxrnError, match="empty"):
        jaxrn.load(tmp_path / "m.ant")
