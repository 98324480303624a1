import jax
import numpy as np
import pytest

import jaxrn

TIMES = np.array([0.5, 1.0, 2.0])
BIRTH_DEATH = "0 -> X @ k; X -> 0 @ g; k = 10; g = 0.7; X = 3\n"


def test_paths_and_variances_match_closed_forms():
    net, left = jaxrn.parse(BIRTH_DEATH + "size = 4; k = 2 * half; half = 5"), np.exp(-0.7 * TIMES)
    mean = 10 / 0.7 * (1 - left) + 3 * left
    result = jaxrn.sensitivity(net, TIMES)
    expected = {
        "k": (1 - left) / 0.7,
        "half": 2 * (1 - left) / 0.7,
        "g": (10 / 0.7 - 3) * TIMES * left - 10 / 0.49 * (1 - left),
        "X": left,
        "size": 0 * left,
    }
    for name, slope in expected.items():
        np.testing.assert_allclose(result[name][:, 0], slope, 1e-6)
    np.testing.assert_allclose(result.relative["X"][:, 0], 3 * left / mean, 1e-6)
    assert result.table().index[-1] == "size" and result.plot("X").get_xlabel() == "time"
    variance = jaxrn.sensitivity(net, TIMES, "variance", params=["size", "X"])
    np.testing.assert_allclose(variance.relative["size"], -1, 1e-6)
    np.testing.assert_allclose(variance["X"][:, 0], left * (1 - left) / 4, 1e-6)


def test_equilibria_and_functions_match_closed_forms():
    net = jaxrn.parse(BIRTH_DEATH)
    assert jaxrn.sensitivity(net, of="equilibrium")["g"] == pytest.approx([-10 / 0.49], 1e-8)
    own = jaxrn.sensitivity(net, of=lambda net: net.params["k"] ** 3 / net.params["g"])
    assert own.table().relative.to_dict() == pytest.approx({"k": 3, "g": -1, "X": 0, "size": 0})
    assert [label.get_text() for label in own.plot().get_yticklabels()][-1] == "k"


def test_the_period_matches_finite_differences():
    net = jaxrn.models.brusselator()
    low, high = (jaxrn.limit_cycle(net.replace(b=2.3 + h)).period for h in (-1e-4, 1e-4))
    slope = jaxrn.sensitivity(net, of="period", params="b")["b"]
    assert slope == pytest.approx((high - low) / 2e-4, 1e-5)


def test_exact_simulation_matches_the_master_equation():
    net = jaxrn.parse("size = 2; 0 -> X @ k; 2 X -> 0 @ g; X -> 0 @ rate(1); k = 6; g = 0.3; X = 2")
    limits = {"X": 50}
    exact = jax.jacfwd(lambda p: jaxrn.master_equation(net.replace(p), TIMES, limits=limits).mean)(
        dict(net.params)
    )
    result = jaxrn.sensitivity(
        net, TIMES, method="ssa", paths=30_000, key=0, params=["k", "g", "X"]
    )
    ends = [jaxrn.master_equation(net.replace(X=x), TIMES, limits=limits).mean for x in (1.5, 2.5)]
    for name, slope in (exact | {"X": ends[1] - ends[0]}).items():
        assert np.all(np.abs(result[name] - slope) < 3.5 * result.standard_error[name])
    assert np.all(result.standard_error["k"] < 0.04 * exact["k"])


def test_a_probability_under_a_rate_that_varies_in_time():
    net = jaxrn.parse("0 -> X @ 2 * k * t; k = 1")
    result = jaxrn.sensitivity(net, [1.0], lambda run: run["X"][:, 0] == 0, method="ssa", key=0)
    assert abs(result["k"] + np.exp(-1)) < 3 * result.standard_error["k"] < 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give the times"),
        ({"of": "peroid"}, "Did you mean 'period'"),
        ({"ts": TIMES, "params": ["kk"]}, "Did you mean 'k'"),
        ({"ts": TIMES, "method": "cle"}, "give a function"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(jaxrn.JaxrnError, match=message):
        jaxrn.sensitivity(jaxrn.parse(BIRTH_DEATH), **options)
