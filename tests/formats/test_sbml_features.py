"""What published SBML holds beyond the plain: changing sizes, waiting events and faults."""

import libsbml
import numpy as np
import pytest

import jaxrn
from jaxrn._formats.sbml.documents import antimony_as_sbml

DECAY = antimony_as_sbml("J: A => B; k * A; A = 3; B = 0; k = 2", "text")


@pytest.fixture
def load(tmp_path):
    def loaded(text):
        (tmp_path / "model.txt").write_text(text)
        return jaxrn.load(tmp_path / "model.txt")

    return loaded


def at_start(net, name):
    return net._structure.scope(net._values, net.t0, net.initial.values())[name]


def test_compartments_grow_and_jump(load):
    net = load("""model m()
        compartment V; V := 1 + growth; growth = 1; growth' = 1
        species A in V, R in V, E in V, L in V; A = 3; R = 1; E = 0
        A => ; V * A;  R' = 2;  L := 5
        at (time >= 1): growth = 5
        at 1 after (time >= 0.5): E = growth
    end""")
    run = jaxrn.simulate(net, [0.5, 2.0])
    np.testing.assert_allclose(run["V"], [2.5, 7])
    np.testing.assert_allclose(run["[A]"], 6 * np.exp(-run.ts) / run["V"], 1e-6)
    np.testing.assert_allclose(run["[R]"], [2, 3 * 3 / 6 + 2])  # the jump moves no amount
    np.testing.assert_allclose(run["L"], 5 * run["V"])
    np.testing.assert_allclose(run["E"], [0, 1.5 * 6.5])  # the trigger's value, in the later size
    assert jaxrn.parse(net.to_text()).to_text() == net.to_text()


def test_rate_of_counts_dilution(load):
    net = load("""model m()
        compartment V = 2; V' = 1; species A in V; A = 3; A => ; 4; y := rateOf(A); z := rateOf(k)
        k = 1
    end""")
    assert (at_start(net, "y"), at_start(net, "z")) == ((-4 - 3 * 1) / 2, 0)


def test_options_that_cannot_matter_are_left_out(load):
    text = "model m()\nA => ; A; A = 9; at 0 after (time > 1), persistent=false: A = 2\n{}\nend"
    assert "after" not in load(text.format("")).to_text()
    assert "sustained" not in load(text.format("at (time > 1): A = 3")).to_text()
    lapsing = text.replace("(time > 1),", "(A < 5),").format("at (A < 5): A = 8")
    assert "if sustained" in load(lapsing).to_text()


HARMLESS = {
    "a nameless unit": (
        "<listOfCompartments>",
        "<listOfUnitDefinitions><unitDefinition/></listOfUnitDefinitions><listOfCompartments>",
    ),
    "a bad metaid": ('<species id="A"', '<species metaid="1 1" id="A"'),
    "a bad term": ('<species id="A"', '<species sboTerm="x" id="A"'),
    "a bad unit's name": ('<species id="A"', '<species substanceUnits="1/s" id="A"'),
    "a missing flag": (' reversible="false"', ""),
}


@pytest.mark.parametrize("fault", HARMLESS)
def test_a_harmless_fault_gets_a_note(load, fault):
    with pytest.warns(jaxrn.JaxrnWarning, match="do not affect its mathematics"):
        assert load(DECAY.replace(*HARMLESS[fault])).to_text() == load(DECAY).to_text()


@pytest.mark.parametrize(
    "change",
    [
        ('stoichiometry="1"', 'stoichiometri="2"'),
        ('value="2"', 'value="two"'),
        ("<times/>", "<product/>"),
        (' hasOnlySubstanceUnits="false"', ""),
        ("listOfProducts", "listOfResults"),
        ("<listOfReactions>", "<listOfReactions><reactoin/>"),
    ],
)
def test_a_fault_in_the_mathematics_is_refused(load, change):
    with pytest.raises(jaxrn.JaxrnError, match="line [0-9]+, is not valid SBML"):
        load(DECAY.replace(*change).replace(*HARMLESS["a bad metaid"]))


def test_a_missing_value_matters_only_if_it_is_read(load):
    with pytest.warns(jaxrn.JaxrnWarning, match="No start is given for B"):
        assert load(DECAY.replace(' initialConcentration="0"', "")).initial["B"] == 0
    with pytest.warns(jaxrn.JaxrnWarning, match="No value is given for q"):
        assert np.isnan(at_start(load("model m()\nA => ; A; A = 1; y := q * A\nend"), "y"))
    assert "let q = (0 / 0)" in load("model m()\nA => ; A; A = 0; q = A / A\nend").to_text()
    for value in (' initialConcentration="3"', ' value="2"'):
        with pytest.raises(jaxrn.JaxrnError, match="has no value"):
            load(DECAY.replace(value, ""))


def test_level_1_and_fractions(load):
    document = libsbml.readSBMLFromString(DECAY)
    assert document.setLevelAndVersion(1, 2, False)
    document.getModel().getReaction(0).getProduct(0).setDenominator(4)
    level_1 = libsbml.writeSBMLToString(document)
    document = libsbml.readSBMLFromString(DECAY)
    assert document.setLevelAndVersion(2, 1, False)
    document.getModel().getReaction(0).getProduct(0).setDenominator(4)
    for text in (level_1, libsbml.writeSBMLToString(document)):
        net = load(text)
        assert net.stoichiometry.tolist() == [[-1], [0.25]] and net.initial["A"] == 3


def test_long_and_deep_formulas(load):
    long = " - ".join(["k"] * 600)
    deep = "k + 1 * (" * 100 + "k" + ")" * 100
    net = load(f"model m()\nx' = 1; x = 0; k = 1; a := {long}; b := {deep}; c = {deep}\nend")
    assert [at_start(net, name) for name in "abc"] == [-598, 101, 101]
    assert jaxrn.parse(net.to_text()).to_text() == net.to_text()


def test_constraints_and_unused_packages_are_passed_over(load):
    with pytest.warns(jaxrn.JaxrnWarning, match="constraints are not checked"):
        load("model m()\nA => ; A; A = 1; constraint: A > 0\nend")
    comp = (
        'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'
    )
    assert load(DECAY.replace("<sbml ", f"<sbml {comp} ")).to_text() == load(DECAY).to_text()
