import jax
import numpy as np
import pytest

import jaxrn
from jaxrn import models
from jaxrn._cli.main import main


@pytest.mark.parametrize(
    ("name", "states"),
    [
        ("toggle_switch", [(0.2507, 1.4941), (0.9022, 0.9022), (1.4941, 0.2507)]),
        ("cell_cycle", [(0.1357, 0.9966), (0.5058, 0.6195), (0.9947, 0.1682)]),
        ("somitogenesis", [(0.3177,), (1.1638,), (5.3726,)]),
    ],
)
def test_the_states_of_each_switch(name, states):
    found = jaxrn.equilibria(getattr(models, name)())
    np.testing.assert_allclose(
        [point.state[: len(states[0])] for point in found], states, atol=5.1e-5
    )
    assert [point.stable for point in found] == [True, False, True]


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_boundary_and_conserved_equilibria_in_any_units(unit):
    net = jaxrn.parse("S + I -> 2 I @ 4 / u; I -> S @ 1; S = 0.9 * u; I = 0.1 * u; u = 1").replace(
        u=unit
    )
    endemic, free = jaxrn.equilibria(net)
    np.testing.assert_allclose([endemic.state, free.state], unit * np.array([[0.25, 0.75], [1, 0]]))
    np.testing.assert_allclose([endemic.eigenvalues, free.eigenvalues], [[-3], [3]])


def test_a_continuum_of_equilibria_is_reported():
    with pytest.warns(jaxrn.JaxrnWarning, match="continuum"):
        assert all(point["I"] == 0 for point in jaxrn.equilibria(models.sir()))


@pytest.mark.parametrize(
    ("name", "value", "between", "expected", "digits"),
    [
        ("brusselator", "b", (1, 3), [("hopf", 2)], 6),
        ("smallest_hopf", "k1", (1, 8), [("branch", 2.2), ("hopf", 6.6)], 6),
        ("nfkb", "TNF", (1, 10), [("hopf", 3.6641)], 4),
        ("cell_cycle", "v", (0.1, 3), [("fold", 0.8316), ("fold", 1.7968)], 4),
        ("somitogenesis", "x", (1, 120), [("fold", 20.276), ("fold", 89.486)], 3),
    ],
)
def test_published_bifurcations(name, value, between, expected, digits):
    diagram = jaxrn.bifurcations(getattr(models, name)(), value, between)
    assert [(point.kind, round(point.value, digits)) for point in diagram] == expected
    assert diagram.plot().get_xlabel() == value


def test_a_pitchfork_is_one_branch_point():
    (point,) = jaxrn.bifurcations(models.toggle_switch().extend("a2 = a1"), "a1", (0.5, 2))
    assert (point.kind, point.value) == ("branch", pytest.approx(4 / 3 * 3**-0.25, abs=1e-5))


@pytest.mark.parametrize(
    ("name", "period", "digits"),
    [
        ("brusselator", 6.42762, 5),
        ("smallest_hopf", 2.946, 3),
        pytest.param("nfkb", 5981.5, 1, marks=pytest.mark.slow),
        pytest.param("vilar", 25.558, 3, marks=pytest.mark.slow),
    ],
)
def test_published_periods(name, period, digits):
    cycle = jaxrn.limit_cycle(getattr(models, name)())
    assert round(cycle.period, digits) == period
    np.testing.assert_allclose(cycle.orbit[-1], cycle.orbit[0], rtol=1e-5)


def test_floquet_multipliers_obey_liouville():
    cycle = jaxrn.limit_cycle(models.brusselator(A=1, B=2.3))  # from the unstable equilibrium
    a, b = cycle.orbit[:-1].T
    np.testing.assert_allclose(
        cycle.multipliers, [1, np.exp(cycle.period * np.mean(2 * a * b - 3.3 - a**2))], rtol=1e-6
    )


@pytest.mark.parametrize(
    ("net", "message"),
    [
        (models.brusselator(b=1.9), "No stable limit cycle"),
        (models.predator_prey(), "not isolated"),
    ],
)
def test_no_cycle_is_an_error(net, message):
    with pytest.raises(jaxrn.JaxrnError, match=message):
        jaxrn.limit_cycle(net)


def test_gradients_of_an_equilibrium_and_a_period():
    assert jax.grad(lambda a: jaxrn.equilibria(models.brusselator(a=a))[0]["B"])(
        2.0
    ) == pytest.approx(-2.3 / 4)
    period = lambda b: jaxrn.limit_cycle(models.brusselator(b=b)).period
    assert jax.grad(period)(2.3) == pytest.approx((period(2.301) - period(2.299)) / 0.002, rel=1e-5)


def test_stationary_moments_and_their_gradients():
    np.testing.assert_allclose(
        jaxrn.stationary(models.birth_contagion_death()).cov * 1e4, [[11, -1], [-1, 1.1]]
    )
    net = jaxrn.parse("A <-> B @ k, 3; A = 100; k = 1")
    variance = jax.value_and_grad(lambda p: jaxrn.stationary(net.replace(A=p[0], k=p[1])).cov[0, 0])
    for function in (variance, jax.jit(variance)):
        np.testing.assert_allclose(
            np.hstack(function(np.array([100.0, 1]))), [18.75, 0.1875, 9.375]
        )


def test_stationary_says_when_there_is_not_one_stable_state():
    with pytest.raises(jaxrn.JaxrnError, match="No stable equilibrium"):
        jaxrn.stationary(models.brusselator())
    with pytest.warns(jaxrn.JaxrnWarning, match="more than one"):
        jaxrn.stationary(models.toggle_switch())
    assert jaxrn.stationary(models.toggle_switch(), near={"X1": 2}).mean[0] == pytest.approx(
        1.4941, abs=1e-4
    )


def test_the_analyse_command(tmp_path, capsys):
    main(["analyse", "brusselator", "--vary", "b=1:3"])
    printed = capsys.readouterr().out
    assert all(
        part in printed
        for part in ("A = 1, B = 2.3", "period 6.42762", "hopf at b = 2:", "method: pclna")
    )
    main(["analyse", "toggle_switch", "--plot", str(tmp_path / "portrait.svg")])
    assert "X1 nullcline" in (tmp_path / "portrait.svg").read_text()


def test_a_hopf_point_has_its_frequency_and_parts_stable_from_unstable():
    diagram = jaxrn.bifurcations(models.brusselator(), "b", (1, 3))
    assert diagram[0].frequency == pytest.approx(1 / (2 * np.pi))  # the eigenvalues are ±i a
    for values, states, stable in diagram.branches:
        np.testing.assert_allclose(states, np.column_stack([np.ones_like(values), values]))
        np.testing.assert_array_equal(stable, values < 2)
