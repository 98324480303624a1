"""Signed states, the totals that rate rules conserve, wide ranges, and names in results."""

import jax
import numpy as np
import pytest

import jaxrn

pytestmark = pytest.mark.filterwarnings("error::jaxrn.JaxrnWarning")
CUBIC = "x' = r + x - x^3; r = 0.1; x = -1"
SWITCH = "0 -> X @ s + 2 * X^2 / (1 + X^2); X -> 0 @ d; s = 0.1; d = 1.05"


def test_a_negative_equilibrium_and_its_slope():
    net, roots = jaxrn.parse(CUBIC), np.sort(np.roots([-1, 0, 1, 0.1]))
    np.testing.assert_allclose([point["x"] for point in jaxrn.equilibria(net)], roots)
    with pytest.warns(jaxrn.JaxrnWarning, match="more than one"):
        result = jaxrn.sensitivity(net, of="equilibrium")
    np.testing.assert_allclose(result.value, roots[:1])
    np.testing.assert_allclose(result["r"], 1 / (3 * roots[:1] ** 2 - 1))


@pytest.mark.parametrize("reach", [1, 1e5])
def test_folds_on_both_sides_of_zero(reach):
    diagram = jaxrn.bifurcations(jaxrn.parse(CUBIC), "r", (-reach, reach))
    np.testing.assert_allclose([point.value for point in diagram], np.array([-2, 2]) / 27**0.5)
    np.testing.assert_allclose([p.state[0] for p in diagram], [3**-0.5, -(3**-0.5)], rtol=1e-5)
    assert min(branch.states.min() for branch in diagram.branches) < -1


@pytest.mark.parametrize("high", [0.3, 6000, 1e7])
def test_folds_over_a_wide_range(high):
    states = np.roots([1.05, 0, 2.1, -4, 1.05])  # where the slope of the rate is zero
    states = states[states.imag == 0].real
    values = np.sort(1.05 * states - 2 * states**2 / (1 + states**2))
    diagram = jaxrn.bifurcations(jaxrn.parse(SWITCH), "s", (0, high))
    assert [(p.kind, p.value) for p in diagram] == [("fold", pytest.approx(v)) for v in values]


def test_a_cycle_about_the_origin():
    net = jaxrn.parse("let g = m - x^2 - y^2; x' = g * x - 2 * y; y' = g * y + 2 * x; m = 4")
    cycle = jaxrn.limit_cycle(net)
    assert cycle.period == pytest.approx(np.pi)
    np.testing.assert_allclose([cycle["x"].min(), abs(cycle["g"]).max()], [-2, 0], atol=1e-5)
    assert jaxrn.phase_portrait(net.replace(x=1)).get_xlim()[0] < -2


def test_a_phase_that_never_rests_has_no_equilibrium():
    assert jaxrn.equilibria(jaxrn.parse("x' = 2 - sin(x)")) == []


@pytest.mark.parametrize(
    ("text", "laws"),
    [
        ("P' = Q - 2 * P; Q' = 2 * P - Q", [{"P": 1, "Q": 1}]),
        ("let v = k * (A^2 - B); A' = -2 * v; B' = k * A * A - B * k; k = 3", [{"A": 0.5, "B": 1}]),
        ("S' = -S / (1 + S); P' = S / (S + 1)", [{"S": 1, "P": 1}]),
        ("A -> 0 @ k; gone' = k * A; k = 2", [{"A": 1, "gone": 1}]),
        ("P' = Q - P; Q' = P - Q; when t > 1: P = 0", []),
        ("P' = Q - a * P; Q' = b * P - Q; a = 1; b = 1", []),
    ],
)
def test_the_laws_of_rate_rules(text, laws):
    assert [weights for weights, _ in jaxrn.parse(text).conservation_laws] == laws


def test_equilibria_keep_the_totals_of_rate_rules():
    (point,) = jaxrn.equilibria(jaxrn.parse("P' = Q - 2 * P; Q' = 2 * P - Q; P = 3"))
    np.testing.assert_allclose([*point.state, *point.eigenvalues], [1, 2, -3])
    net = jaxrn.parse("C' = k * (D - C) / V; D' = k * (C - D) / W; C = -8; k = 1; V = 1; W = 3")
    level = jax.value_and_grad(lambda v: jaxrn.equilibria(net.replace(V=v))[0]["D"])
    np.testing.assert_allclose(level(1.0), [-2, -1.5])  # −8 V / (V + W)
    with pytest.warns(jaxrn.JaxrnWarning, match="continuum"):
        assert len(jaxrn.equilibria(net.replace(k=0))) == 1
    with pytest.raises(jaxrn.JaxrnError, match="a yield or a volume is zero"):
        jaxrn.equilibria(jaxrn.parse("B' = y * A; A' = -A; A = 1; y = 0"))


def test_results_read_names_as_a_run_does(tmp_path):
    (tmp_path / "m.ant").write_text(
        "compartment c = 4; species U in c; U = 0; => U; c * k; U => ; c * U; k = 3; y := 2 * U"
    )
    net = jaxrn.load(tmp_path / "m.ant")
    for result in (jaxrn.equilibria(net)[0], jaxrn.stationary(net)):
        np.testing.assert_allclose([result[n] for n in ("U", "[U]", "y", "k")], [12, 3, 6, 3])
        with pytest.raises(KeyError, match="no 'V'"):
            result["V"]
    power = jaxrn.spectrum(net, [0.0, 1.0])
    np.testing.assert_allclose(16 * power["[U]"], power["U"])
    line = jaxrn.bifurcations(net, "k", (1, 5)).plot("[U]").lines[0]
    np.testing.assert_allclose(line.get_ydata(), line.get_xdata())
