import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrn
from jaxrn._simulation import randomness

PATHS = 4096


def finals(text, end, method="ssa", paths=PATHS):
    return jaxrn.simulate(jaxrn.parse(text), [end], method, paths, key=1).counts[:, 0]


def assert_follows(counts, cdf):
    """The Kolmogorov-Smirnov bound at the 0.1% level, which is conservative for counts."""
    values = np.unique(counts)
    empirical = np.searchsorted(np.sort(counts), values, side="right") / len(counts)
    assert np.abs(empirical - cdf(values)).max() < 1.95 / np.sqrt(len(counts))


@pytest.mark.core
def test_paths_follow_the_master_equation():
    net, ts = jaxrn.models.toggle_switch(size=20, X1=0.4, X2=0.3), [0.5, 4.0]
    run, exact = jaxrn.simulate(net, ts, "ssa", PATHS, key=0), jaxrn.master_equation(net, ts)
    for i, name in enumerate(net.species):
        for counts, law in zip(run.counts[..., i].T, exact.marginal(name), strict=True):
            assert_follows(counts, lambda n, law=law: np.cumsum(law)[n.astype(int)])


def test_mass_action_counts_ordered_pairs_with_no_hidden_half():
    survived = finals("2 A -> 0 @ 3; size = 10; A = 0.2", 1.0)[:, 0] == 2
    assert survived.mean() == pytest.approx(np.exp(-3 * 2 * 1 / 10), abs=0.025)


def test_autocatalysis_has_the_right_long_run_mean():
    assert finals("A + B <-> 2 A @ 1, 1; A = 1; B = 29", 3)[:, 0].mean() == pytest.approx(
        15, abs=0.15
    )


@pytest.mark.parametrize("method", ["ssa", "tau"])
def test_no_reaction_makes_a_count_negative(method):
    counts = finals("2 X -> Y @ rate(X^2); X = 3; A -> B + B @ 1; A = 7", 200, method, 64)
    assert np.all(counts == [1, 1, 0, 14])
    left = finals("X -> 0 @ rate(5); X = 3", 0.4, method)
    assert left.min() == 0 and left.mean() == pytest.approx(1.21802, abs=0.05)


def test_starts_are_rounded_or_refused():
    assert finals("X -> 0 @ 0; X = 0.3 / 0.1", 1e300, paths=2).tolist() == [[3], [3]]
    for text, message in [
        ("X = 2.5", "set size"),
        ("X = 6e20", "count limit"),
        ("X -> 1.5 X @ 1", "whole"),
    ]:
        with pytest.raises(jaxrn.JaxrnError, match=message):
            finals(f"X -> 0 @ 1; {text}", 1)


def test_large_counts_keep_every_event():
    run = jaxrn.simulate(jaxrn.parse("0 -> X @ 100; X = 16777216"), [1.0], "ssa", PATHS, key=1)
    assert_follows(run.counts[:, 0, 0] - 16777216, stats.poisson(100).cdf)
    np.testing.assert_array_equal(run.events, run.counts[:, 0, 0] - 16777216)


@pytest.mark.parametrize("method", ["ssa", jaxrn.TauLeap(0.01)])
def test_rates_that_depend_on_time(method):
    text = """0 -> Ramp @ 2 * t; 0 -> Pulse @ 7e6 * (2 < t < 2.000001)
              0 -> Train @ 100 * (mod(t, 1) < 0.01)
              let late = t - 1.5; 0 -> Spike @ 4000 * exp(-(1000 * late)^2)
              D -> 0 @ 1 + sin(9 * t); D = 200"""
    *births, decay = finals(text, 3, method, 1024).T
    for counts, mean in zip(births, [9, 7, 3, 4 * np.sqrt(np.pi)], strict=True):
        assert_follows(counts, stats.poisson(mean).cdf)
    assert_follows(decay, stats.binom(200, np.exp(-3 - (1 - np.cos(27)) / 9)).cdf)


def test_a_python_rate_law_may_depend_on_time():
    net = jaxrn.Network([jaxrn.Reaction(None, "X", lambda t: 3 * jnp.square(t))])
    assert_follows(
        jaxrn.simulate(net, [2.0], "ssa", 1024, key=0).counts[:, 0, 0], stats.poisson(8).cdf
    )


@pytest.mark.parametrize("inflow", ["30", "30 * (1 + cos(t))"])
def test_a_path_does_not_depend_on_the_output_times(inflow):
    net = jaxrn.parse(f"0 -> X @ {inflow}; X -> 0 @ 1")
    few, many = (jaxrn.simulate(net, np.linspace(0, 10, n), "ssa", key=5) for n in (2, 501))
    assert few.ys[-1] == many.ys[-1] and few.events == many.events > 100


def test_a_reaction_of_relative_propensity_one_in_a_billion_can_fire():
    words = randomness.streams(np.zeros(2, np.uint32), np.arange(1)).word(np.arange(10**5))
    marks = np.asarray(randomness.uniform(words))
    assert stats.kstest(marks, "uniform").pvalue > 0.001
    assert stats.kstest(marks * 1e9 % 1, "uniform").pvalue > 0.001  # still uniform at that scale
    assert (
        randomness.mix(np.uint64(0x9E3779B97F4A7C15)[None])[0] == 0xE220A8397B1DCDAF
    )  # SplitMix64's first word


@pytest.mark.parametrize(
    ("text", "method", "message"),
    [
        ("boom: 2 X -> 3 X @ 1; X = 5", "ssa", "events than the limit.*boom"),
        ("grow: X -> 2 X @ 1; X = 5", "ssa", "events than the limit.*grow"),
        ("grow: X -> 2 X @ 1; X = 5", "tau", "count passed the limit.*grow"),
        ("0 -> X @ 9; net: 0 -> Y @ 3 - X", "ssa", "negative.*net"),
        ("0 -> X @ 9; root: 0 -> Y @ sqrt(3 - X)", "tau", "not a finite number.*root"),
        ("fading: 0 -> X @ 1 - t", "ssa", "negative.*fading"),
    ],
)
def test_a_model_that_cannot_finish_names_the_reaction(text, method, message):
    with pytest.raises(jaxrn.JaxrnError, match=message):
        finals(text, 100, method, 4)


def test_a_failure_under_jit_is_a_status_and_not_a_short_path():
    net = jaxrn.parse("0 -> X @ k; k = 1")
    runs = jax.jit(
        jax.vmap(lambda k: jaxrn.simulate(net.replace(k=k), [1e-4, 5.0], jaxrn.SSA(1000), key=0))
    )(np.array([1.0, 1e5, -1]))
    assert (runs.status != 0).tolist() == [False, True, True]
    assert np.isnan(runs["X"]).tolist() == [[False, False], [False, True], [True, True]]


def test_a_gradient_is_refused_and_not_zero():
    net = jaxrn.parse("0 -> X @ k; k = 1")
    with pytest.raises(jaxrn.UnsupportedError, match="step function"):
        jax.grad(lambda k: jaxrn.simulate(net.replace(k=k), [1.0], "ssa", key=0).ys.sum())(1.0)


def test_predicted_events():
    net, ts = jaxrn.models.brusselator(), [0, 20.0]
    assert jaxrn.predict_cost(net, ts, 32).events == pytest.approx(
        jaxrn.simulate(net, ts, "ssa", 32, key=0).events.mean(), rel=0.1
    )


def test_a_large_network_follows_the_master_equation_and_closed_forms():
    small = jaxrn.parse("""
        size = 2; 0 -> A @ 3; 2 A -> B @ 0.7; 2 A + B -> 0 @ 0.2; A -> 0 @ 1 / (1 + B)
        B -> 0 @ rate(1.5 - brake * A); brake = 0
    """)
    decays = "\n".join(f"X{i % 5} -> 0 @ {(i + 1) / 2000} * k" for i in range(130))
    net = small.extend(decays + "\nk = 1; X0 = 10; X1 = 10; X2 = 10; X3 = 10; X4 = 10")
    ks = np.tile([1.0, 0.25], 3000)
    run = jaxrn.simulate(net.replace(k=ks), [0, 0.5, 1.5], "ssa", len(ks), key=0)
    truth = jaxrn.master_equation(small, [0, 0.5, 1.5])
    errors = np.sqrt(np.diagonal(truth.cov, axis1=1, axis2=2) / len(ks))
    assert np.all(abs(run.ys[..., :2].mean(axis=0) - truth.mean) <= 4 * errors + 1e-12)
    assert run.ys.min() == 0
    rates = (np.arange(1, 131) / 2000).reshape(-1, 5).sum(axis=0)
    for k in (1, 0.25):
        alive = stats.binom(20, np.exp(-1.5 * k * rates))
        means = run.counts[ks == k, -1, 2:].mean(axis=0)
        assert np.all(abs(means - alive.mean()) < 4 * alive.std() / np.sqrt(3000))
    alone = jaxrn.simulate(net, np.linspace(0, 1.5, 31), "ssa", key=0)
    np.testing.assert_array_equal(alone.ys[[0, 10, 30]], run.ys[0])
    with pytest.raises(jaxrn.JaxrnError, match="B -> 0.*propensity"):
        jaxrn.simulate(net.replace(brake=9, B=5), alone.ts, "ssa", key=0)


def test_a_lone_path_is_the_same_as_in_a_batch():
    net = jaxrn.parse("""
        0 -> n X @ 40; 2 X -> Y @ 0.01; X + Y -> 2 X @ rate(X / (1 + Y)); Y -> 0 @ 0.3; n = 3
    """)
    ts = [0, 0, 1e-9, 0.5, 0.5, 100]  # the last interval takes many blocks
    batch = jaxrn.simulate(net, ts, "ssa", 16, key=2)
    alone = jaxrn.simulate(net, ts, "ssa", 16, key=2, batch_size=1)
    np.testing.assert_array_equal(alone.ys, batch.ys)
    np.testing.assert_array_equal(alone.events, batch.events)


def test_updating_only_dependent_propensities_changes_no_path():
    # A hub, repeated reactants, a catalyst, a reaction with no effect, and a species never read.
    text = "\n".join(
        f"X{i} + Hub -> X{(i + 1) % 44} @ 0.1; 2 X{i} + X{(i + 5) % 44} -> n Hub + Sink @ 0.02\n"
        f"0 -> X{i} @ k; X{i} = {i % 3}"
        for i in range(44)
    )
    text += "\nHub -> Hub @ 1; Hub = 5; size = 2; n = 2; k = 1; Y -> Y + Z @ "
    ks, ts = np.linspace(0, 3, 6), [0, 0.5, 0.5, 10]
    sparse, dense = (
        jaxrn.simulate(jaxrn.parse(text + law).replace(k=ks), ts, "ssa", len(ks), key=0)
        for law in ("1", "1 + Z")  # Y stays at zero, but a varying law has all computed afresh
    )
    np.testing.assert_array_equal(sparse.ys, dense.ys)
    assert sparse.events.max() > 2000 and sparse.ys.min() == 0
