import jax
import numpy as np
import pytest
from scipy import stats

import jaxrn
from jaxrn import models

pytestmark = pytest.mark.optimised
BRUSSELATOR, TOGGLE = models.brusselator(), models.toggle_switch(X1=0.3067, X2=0.4311)


@pytest.mark.slow
def test_an_oscillator_stays_accurate_after_the_plain_lna_fails():
    corrected, plain = (
        jaxrn.compare(BRUSSELATOR, [0.3, 6.8, 32], method, 4096) for method in ("pclna", "lna")
    )
    assert corrected.largest < 0.05 < 0.08 < plain.largest
    pair = [np.rint(run.counts[:, 2, 1]) for run in (plain.approximate, plain.exact)]
    assert plain.distances[2, 1] == pytest.approx(stats.ks_2samp(*pair).statistic)
    assert len(corrected.plot().axes) == 6
    assert [jaxrn.PCLNA().setup(BRUSSELATOR.replace(b=b)).kind for b in (1.7, 2, 2.3)] == [
        "focus",
        "critical",
        "limit cycle",
    ]


def test_a_switch_splits_as_exact_paths_do():
    result = jaxrn.compare(TOGGLE, [0.5, 2, 9.5], paths=8192)
    ours, exact = (
        np.mean(run["X1"][:, -1] > run["X2"][:, -1]) for run in (result.approximate, result.exact)
    )
    assert result.largest < 0.05 and abs(ours - exact) < 0.03 and 0.05 < exact < 0.5


def test_at_a_huge_size_it_follows_the_rate_equations_at_any_times():
    net, ts = BRUSSELATOR.replace(size=1e12), [0, 1e-3, 1e-3, 0.777, 20.1234]
    run = jaxrn.simulate(net, ts, "pclna", 4096, key=0)
    np.testing.assert_allclose(run.ys.mean(axis=0), jaxrn.simulate(net, ts).ys, rtol=1e-4)
    np.testing.assert_allclose(run.ys.std(axis=0), jaxrn.moments(net, ts).sd, rtol=0.06, atol=1e-12)


def test_the_published_step_is_one_lna_transition_from_the_nearest_reference():
    method = jaxrn.PCLNA(
        step=0.8, references=[(0.3, 0.45), {"X1": 0.5}], projection=[1, -1], published=True
    )
    net = TOGGLE.replace(size=1e4)
    points, start = method.setup(net).points, np.array([0.3067, 0.4311])
    nearest = points[np.argmin(abs((points - start) @ [1, -1]))]
    on_reference = lambda x: jaxrn.moments(net.replace(X1=x[0], X2=x[1]), [0.8])
    mean = (
        on_reference(nearest).mean[0]
        + (on_reference(nearest + 1e-4 * (start - nearest)).mean[0] - on_reference(nearest).mean[0])
        * 1e4
    )
    ys = jaxrn.simulate(net, [0.8], method, 40000, key=0).ys[:, 0]
    np.testing.assert_allclose(ys.mean(axis=0), mean, atol=2e-4)
    np.testing.assert_allclose(np.cov(ys.T), on_reference(nearest).cov[0], atol=3e-6)


def test_a_step_from_a_distant_reference_is_corrected_for_curvature():
    # dx/dt = 1 − x², from 1.3, on a reference that rests at 1.
    net = jaxrn.parse("0 -> X @ 1; 2 X -> 0 @ 0.5; X = 1.3; size = 1e12")
    exact = 1 / np.tanh(0.2 + np.arctanh(1 / 1.3))
    corrected, published = (
        jaxrn.simulate(net, [0.2], jaxrn.PCLNA(0.2, [(1.0,)], [1], published=flag), key=0).ys.item()
        for flag in (False, True)
    )
    assert abs(corrected - exact) < 0.1 * abs(published - exact)


def test_a_share_of_an_eighth_follows_the_curve_of_the_path():
    net = jaxrn.parse("0 -> X @ 1; X -> 0 @ 1; X = 3; size = 1e12")
    run = jaxrn.simulate(net, [0.05], jaxrn.PCLNA(0.8, [(3.0,)], [1]), key=0)
    assert run.ys.item() == pytest.approx(1 + 2 * np.exp(-0.05), abs=1e-4)  # the chord is 2e-3 off


def test_a_named_bifurcation_parameter():
    method = jaxrn.PCLNA(parameter="b")
    assert jaxrn.compare(BRUSSELATOR, [6.8], method, 2048).largest < 0.06
    with pytest.raises(jaxrn.JaxrnError, match="no parameter"):
        jaxrn.PCLNA(parameter="bb").setup(BRUSSELATOR)


def test_totals_are_kept_and_small_counts_are_flagged():
    net = jaxrn.parse("A <-> B @ 1, 20; A = 30")
    with pytest.warns(jaxrn.JaxrnWarning, match="too small"):
        run = jaxrn.simulate(net, np.linspace(0, 1, 7), "pclna", 256, key=0)
    assert run.ys.min() == 0
    np.testing.assert_allclose(run.ys.sum(axis=-1), 30)


def test_paths_far_from_every_reference_are_flagged():
    method = jaxrn.PCLNA(references=[(1.49, 0.25)], projection=[1, -1], published=True, step=0.8)
    with pytest.warns(jaxrn.JaxrnWarning, match="far from every reference"):
        jaxrn.simulate(TOGGLE.replace(X1=0.25, X2=1.5), [1.0], method, 16, key=0)


@pytest.mark.parametrize(
    ("net", "message"),
    [
        (models.predator_prey(), "neutral"),
        (jaxrn.parse("X -> 2 X @ 1; X = 100"), "attractor"),
        (jaxrn.parse("0 -> X @ t; X -> 0 @ 1"), "depend on time"),
        (BRUSSELATOR.replace(b=[2, 3]), "cannot differ by path"),
    ],
)
def test_where_it_does_not_apply(net, message):
    with pytest.raises(jaxrn.UnsupportedError, match=message):
        jaxrn.simulate(net, [1.0], "pclna", 2)


def test_it_runs_under_jit_and_grad():
    net = jaxrn.parse("0 -> X @ a; 2 X -> 0 @ 0.5; X = 0.2; a = 4; size = 1e8")
    mean = lambda a, method: jaxrn.simulate(net.replace(a=a), [0.7], method, 8, key=0).ys.mean()
    ours, exact = (
        jax.jit(jax.value_and_grad(mean), static_argnums=1)(4.0, method)
        for method in ("pclna", "ode")
    )
    np.testing.assert_allclose(ours, exact, rtol=1e-3)


def test_starts_may_differ_by_path():
    net = TOGGLE.replace(size=1e6, X1=[0.1, 3.0, 0.5], X2=[2.0, 0.2, 0.4])
    ours, exact = (
        jaxrn.simulate(net, [0.5, 6], method, 3, key=0).ys for method in ("pclna", "ode")
    )
    np.testing.assert_allclose(ours, exact, atol=0.02)


@pytest.mark.slow
def test_a_transient_through_small_counts():
    net = models.smallest_hopf(k1=6, X1=3.822, X2=3.846, X3=5.14)
    assert jaxrn.compare(net, [4.0], paths=4096).largest < 0.05
