"""Delays, priorities and persistence, against closed forms."""

import jax
import numpy as np
import pytest

import jaxrn

EXPLICIT = jaxrn.ODE(solver="explicit", rtol=1e-10)


def solved(net, ts, ode=EXPLICIT):
    return jaxrn.simulate(jaxrn.parse(net) if isinstance(net, str) else net, ts, ode)


def test_each_of_several_waiting_executions_keeps_its_own_values():
    net = jaxrn.parse("""
        x' = 1;  early = 0;  late = 0;  lapsed = 0;  held = 0;  due = 0;  lag = 3.5
        every 1 from 1 after lag: early = early + before(x), late = late + x
        when 1 < x < 2 after 1.5 if sustained: lapsed = 1
        when 1 < x < 2 after 0.5 if sustained: held = t
        when x > 1 after 6 - x: due = t
    """)
    run = solved(net, [4.4, 4.5, 7.0])
    np.testing.assert_allclose(run["early"], [0, 1, 1 + 2 + 3])
    np.testing.assert_allclose(run["late"], [0, 4.5, 4.5 + 5.5 + 6.5])
    np.testing.assert_allclose([run["lapsed"], run["held"]], [[0] * 3, [1.5] * 3])
    np.testing.assert_allclose(run["due"], [0, 0, 6])  # a delay is read at the trigger
    with pytest.raises(jaxrn.JaxrnError, match="max_pending"):
        solved(net.replace(lag=500), [1.0, 2.0, 200.0])
    with pytest.raises(jaxrn.JaxrnError, match="delay.* is negative"):
        solved(net.replace(lag=-1), [1.0, 2.0, 3.0])


def test_priorities_are_read_anew_and_ties_are_fair():
    net = """
        order = 0;  rank = 0;  lapsed = 0;  due = 0;  heads = 0;  tails = 0;  A -> 0 @ 0
        when t >= 1 priority 2: order = 10 * order + 2
        when t >= 1 priority 3: order = 10 * order + 3, rank = 5
        when t >= 1 priority rank: order = 10 * order + 1
        when order == 3 priority 9: order = 10 * order + 9
        when t >= 1 and rank == 0 if sustained priority 0: lapsed = 1
        when t > due if sustained priority 1: heads = heads + 1, due = due + 1
        when t > due if sustained priority 1: tails = tails + 1, due = due + 1
    """
    run = solved(net, np.arange(1.0, 2001))
    assert (run["order"][0], run["lapsed"][0]) == (3912, 0)
    np.testing.assert_array_equal(run["heads"] + run["tails"], run.ts)
    tosses = np.diff(run["heads"])
    assert tosses.mean() == pytest.approx(0.5, abs=0.04)
    assert np.mean(tosses[1:] == tosses[:-1]) == pytest.approx(0.5, abs=0.04)


def test_derivatives_follow_the_threshold_the_delay_and_the_value():
    net = jaxrn.parse("""
        A -> 0 @ k;  B -> 0 @ 1;  A = 4;  k = 0.5;  level = 2;  lag = 0.7;  T = 1
        when A < level after lag: B = B + before(A) + A
        when t >= T after 2: B = B + before(A)
    """)

    def exact(k, level, lag, T):
        arrival = jax.numpy.log(4 / level) / k + lag
        first = level * (1 + jax.numpy.exp(-k * lag)) * jax.numpy.exp(arrival - 3)
        return first + 4 * jax.numpy.exp(-k * T) * jax.numpy.exp(T + 2 - 3)

    values = {"k": 0.5, "level": 2.0, "lag": 0.7, "T": 1.0}
    found = jax.value_and_grad(lambda v: solved(net.replace(v), [0.0, 3.0])["B"][-1])(values)
    wanted = jax.value_and_grad(lambda v: exact(**v))(values)
    np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(wanted), 1e-7)


def test_a_threshold_is_found_on_a_state_that_hardly_moves():
    run = solved("x' = 1e-7; x = 1; seen = 0; when x > 1 + 0.55e-7: seen = t", [1.0])
    assert run["seen"][0] == pytest.approx(0.55, 1e-6)


def test_doses_wait_out_a_lag_and_a_bad_delay_fails():
    net = jaxrn.parse("G -> 0 @ 0; lag = 2; when given(amt) after lag - G: G = G + amt")
    doses = {"t": [0, 0, 1, 5], "amt": [0.5, 0.25, 1, 0.125]}
    run = jaxrn.simulate(net, [1.9, 2, 3, 5.25], EXPLICIT, inputs=doses)
    np.testing.assert_allclose(run["G"], [0, 0.75, 1.75, 1.875])
    with pytest.raises(jaxrn.JaxrnError, match="delay is negative"):
        jaxrn.simulate(net.replace(lag=1), [1.9, 2, 3, 5.25], EXPLICIT, inputs=doses)


OPTIONS = {
    "after 2": "a delay",
    "priority 1": "a priority",
    "if sustained": "not persistent",
}


@pytest.mark.parametrize(("option", "reason"), OPTIONS.items())
def test_every_other_method_refuses_with_the_reason(option, reason):
    net = jaxrn.parse(f"A -> 0 @ 1; A = 9; when t >= 1 {option}: A = 5; observe y ~ Poisson(A)")
    for method in ("ssa", "tau", "cle", "lna", "pclna"):
        with pytest.raises(jaxrn.UnsupportedError, match=reason):
            jaxrn.simulate(net, [4.0], method, key=0)
    for likelihood in ("lna", "particle", "master"):
        with pytest.raises(jaxrn.UnsupportedError, match=reason):
            jaxrn.log_likelihood(net, {"t": [4.0], "y": [1]}, likelihood, key=0)
    with pytest.raises(jaxrn.UnsupportedError, match=reason):
        jaxrn.moments(net, [4.0])


def test_the_options_reserve_no_word_and_survive_both_exports(tmp_path):
    net = jaxrn.parse("""
        after -> 0 @ priority;  priority = 1;  if = 2;  sustained = 3
        when after > if after sustained if sustained priority priority: after = before(after / 2)
        when t >= 1 after t: if = after
        when t >= 2 priority 1: after = 0
    """)
    assert "if after sustained if sustained priority priority: after = before(" in net.to_text()
    for file in ("model.rn", "model.xml"):
        net.save(tmp_path / file)
        assert jaxrn.load(tmp_path / file).to_text() == net.to_text()
    with pytest.raises(jaxrn.UnsupportedError, match="all of an event's values"):
        net.extend("when t > 1 after 1: after = after + before(after)").to_sbml()
    with pytest.raises(jaxrn.JaxrnError, match="needs a condition"):
        net.extend("every 2 after 1 if sustained: after = 1")
    with pytest.raises(jaxrn.UnsupportedError, match="has a delay"):
        jaxrn.simulate(jaxrn.parse("A -> 0 @ 1; when t > 1 after 1: A = 1"), [np.inf])
