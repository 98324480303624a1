"""The campaign's own tools: the oracle meets closed forms, and the comparisons can fail."""

import numpy as np
import pytest
from random_networks import oracle
from random_networks import statements as s
from random_networks.cases import Structure
from random_networks.comparisons import require_derivatives, require_sample_of
from random_networks.properties import PATHS
from scipy import stats

INFLOW = s.Reaction("r1", (), ("A",), "k")
STARTS = {"size": 1.0, "t0": 0.0, "A": 0.0}


def test_the_oracle_follows_a_switch_and_a_counter():
    inflow = s.Reaction("r1", (), ("A",), "k", s.Step("on"))
    doses = s.Event(s.Counter("due", "P", strict=False), s.Dose("A", "a"))
    structure = Structure((inflow,), (doses,))
    values = STARTS | {"size": 2.0, "k": 3.0, "on": 0.5, "due": 0.0, "P": 1.0, "a": 1.5}
    law = oracle.master_equation(structure, values, [0.0, 2.0])
    expected = stats.poisson.pmf(law.counts[:, 0] - [[3], [9]], [[0.0], [9.0]])
    np.testing.assert_allclose(law.probabilities, expected, atol=1e-9)
    states = oracle.rate_equations(structure, values, [0.0, 2.0])
    np.testing.assert_allclose([state["A"] for state in states], [1.5, 9.0])


def test_the_oracle_follows_a_threshold():
    empties = s.Event(s.Threshold("A", ">=", "L"), s.Reset("A", "a", s.Role.AMOUNT))
    structure = Structure((INFLOW,), (empties,))
    values = STARTS | {"k": 1.0, "L": 2.0, "a": 0.0}
    law = oracle.master_equation(structure, values, [1.0])
    np.testing.assert_allclose(law.mean(), [[(1 - np.exp(-2)) / 2]])  # an odd number of arrivals
    assert oracle.rate_equations(structure, values, [4.5])[0]["A"] == pytest.approx(0.5)


def test_the_oracle_follows_doses_a_schedule_an_input_and_firings():
    def course(name, *cells):
        return s.Course(name, tuple(("first", *cell) for cell in cells))

    ramp = s.Input(course("u", (1.0, 0.0), (1.5, None), (2.0, 2.0)), linear=True)
    doses = s.Given(course("amt", (0.0, 1.0), (1.0, 0.0), (2.0, 2.0), (2.0, 3.0)))
    events = (
        s.Event(doses, s.TabledDose("A", "amt", replaces=False)),
        s.Event(s.Every("P", None, "end"), s.Dose("A", "a")),
    )
    inflow = s.Reaction("r1", (), ("A",), "k", ramp)
    structure = Structure((inflow,), events, count=s.Count(inflow.firings))
    values = STARTS | {"k": 1.0, "P": 1.0, "end": 1.0, "a": 2.0}
    expected = [[3, 0], [11, 1], [11, 1], [13, 2]]
    times = [0.0, 2.0, 2.0, 3.0]
    np.testing.assert_allclose(oracle.master_equation(structure, values, times).mean(), expected)
    states = oracle.rate_equations(structure, values, times)
    np.testing.assert_allclose([[state["A"], state["fired(r1)"]] for state in states], expected)


def test_the_oracle_starts_from_rest_and_ends_there():
    decay = s.Reaction("r2", ("A",), (), "d")
    structure = Structure((INFLOW, decay), steady=s.Steady(s.Reset("k", "low", s.Role.INFLOW)))
    values = STARTS | {"k": 6.0, "low": 1.0, "d": 2.0}
    law = oracle.master_equation(structure, values, [0.0, np.inf])
    expected = stats.poisson.pmf(law.counts[:, 0], [[0.5], [3.0]])
    np.testing.assert_allclose(law.probabilities, expected, atol=1e-9)
    states = oracle.rate_equations(structure, values, [0.0, np.inf])
    np.testing.assert_allclose([state["A"] for state in states], [0.5, 3.0])


def test_a_sample_fails_when_its_rate_is_a_tenth_too_high():
    law = oracle.master_equation(Structure((INFLOW,)), STARTS | {"k": 5.0}, [1.0])
    generator = np.random.default_rng(0)
    for _ in range(100):
        require_sample_of(law, generator.poisson(5.0, (PATHS, 1, 1)), [1.0], ["A"])
    with pytest.raises(AssertionError, match="its probability is"):
        require_sample_of(law, generator.poisson(5.5, (PATHS, 1, 1)), [1.0], ["A"])


def test_a_dose_at_an_output_needs_the_derivative_from_below():
    def dose_read_at_one(slope_at_a_tie):
        def function(values):
            amount = np.exp(values["T"] - 1) * (values["T"] <= 1)
            slope = slope_at_a_tie if values["T"] == 1 else amount
            return np.array([amount]), {"T": np.array([slope])}

        return function

    assert require_derivatives(dose_read_at_one(1.0), {"T": 1.0}, ["T"], ["T"]) == 1
    with pytest.raises(AssertionError, match="by T is 0"):
        require_derivatives(dose_read_at_one(0.0), {"T": 1.0}, ["T"], ["T"])


def test_a_derivative_that_is_wrong_nearby_too_is_no_limit():
    def doubled(values):
        return np.array([values["T"]]), {"T": np.array([2.0])}

    with pytest.raises(AssertionError, match="by T is 2"):
        require_derivatives(doubled, {"T": 1.0}, ["T"], ["T"])
