"""The "master" likelihood against closed forms and dense matrix exponentials."""

import jax
import numpy as np
import pytest
from scipy import integrate, linalg, special, stats

import jaxrn
from jaxrn import JaxrnWarning, UnsupportedError
from jaxrn._fitting.reporting import truncation_lines

GENE = """
Off <-> On @ kon, koff; On -> On + M @ s; M -> 0 @ 1; Off = 1
kon = 0.5; koff = 5.9; s = 58; start steady; observe y = M
"""
BIRTH_DEATH = "0 -> X @ a; X -> 0 @ k; a = 4; k = 0.5\n"


def master(net, data, **options):
    return jaxrn.log_likelihood(net, data, "master", **options)


def cells(**columns):
    return jaxrn.read_data(columns, snapshots=True)


def assert_slopes(net, data, names):
    def value(values):
        return master(net.replace(values), data)

    at = {name: float(net._values[name]) for name in names}
    slopes = jax.grad(value)(at)
    for name in names:
        up, down = (float(value(at | {name: at[name] + step})) for step in (1e-5, -1e-5))
        assert slopes[name] == pytest.approx((up - down) / 2e-5, rel=1e-5, abs=1e-6), name


def birth_death_step(n, m, t, a=4, k=0.5):
    kept = np.arange(min(n, m) + 1)
    arrivals = stats.poisson.pmf(m - kept, a / k * (1 - np.exp(-k * t)))
    return stats.binom.pmf(kept, n, np.exp(-k * t)) @ arrivals


def birth_death_matrix(t, a=4, k=0.5, states=90):
    rates = np.diag(np.full(states - 1, float(a)), 1) + np.diag(k * np.arange(1, states), -1)
    return linalg.expm((rates - np.diag(rates.sum(axis=1))) * t)


def poisson_beta(y, on=0.5, off=5.9, s=58):
    nodes, weights = special.roots_sh_jacobi(100, on + off - 1, on)
    return stats.poisson.pmf(y, s * nodes) @ weights / weights.sum()


@pytest.mark.parametrize("ys", [[63, 35, 24, 0, 0], [99, 3, 3, 2, 2]])
def test_pure_death_keeps_its_digits_far_in_the_tail(ys):
    net = jaxrn.parse("X -> 0 @ k; k = 0.5; X = 100; observe y = X")
    ts = np.array([1, 2, 2.5, 9, 10])
    exact = stats.binom.logpmf(ys, [100, *ys[:-1]], np.exp(-0.5 * np.diff(ts, prepend=0))).sum()
    assert master(net, {"time": ts, "y": ys}) == pytest.approx(exact, abs=1e-8)


def test_immigration_and_death_in_two_experiments():
    net = jaxrn.parse(BIRTH_DEATH + "X = 3; observe y = X")
    data = {"time": [1, 2, 4, 3], "y": [5, 40, 9, 0], "experiment": list("aaab")}
    steps = [(3, 5, 1), (5, 40, 1), (40, 9, 2), (3, 0, 3)]
    exact = sum(np.log(birth_death_step(*step)) for step in steps)
    assert master(net, data) == pytest.approx(exact, abs=1e-8)
    assert_slopes(net, data, ["a", "k"])


def test_two_state_gene_is_poisson_beta():
    ys = [0, 0, 1, 5, 17, 40, 90]
    net = jaxrn.parse(GENE)
    exact = sum(np.log(poisson_beta(y)) for y in ys)
    assert master(net, cells(y=ys)) == pytest.approx(exact, abs=1e-7)
    assert_slopes(net, cells(y=ys), ["kon", "koff", "s"])


def test_noisy_censored_empty_and_tied_cells_from_a_steady_start_to_inf():
    net = jaxrn.parse(BIRTH_DEATH + "rho = 0.6; start steady; observe y ~ Poisson(rho * X)")
    data = {"time": [0, 1, 1, 2, 3, np.inf], "y": ["4", "7", "5", "", "<3", ">6"]}
    x = np.arange(90)
    noise = stats.poisson(0.6 * x)
    p = stats.poisson.pmf(x, 8) * noise.pmf(4) @ birth_death_matrix(1)
    p = (p * noise.pmf(7) * noise.pmf(5)) @ birth_death_matrix(2) * noise.cdf(2)
    exact = np.log(p.sum() * stats.poisson.pmf(x, 8) @ noise.sf(6))
    assert master(net, data) == pytest.approx(exact, abs=1e-8)


def test_doses_switches_and_inputs():
    net = jaxrn.parse(
        """0 -> X @ a * u; X -> 0 @ k * (1 + (t >= T)); a = 4; k = 0.5; T = 1.5; due = 2.5
        input u; when given(amt): X = X + amt; when t >= due: X = floor(X / 2)
        observe y ~ Normal(X, 1.5)"""
    )
    data = {"time": [1, 2, 3], "y": [13.2, 9.1, 3.3], "amt": [10, 0, 0], "u": [1, 0.5, 0.5]}
    x = np.arange(90)
    p = np.roll(birth_death_matrix(1)[0], 10) * stats.norm.pdf(13.2, x, 1.5)
    p = p @ birth_death_matrix(0.5) @ birth_death_matrix(0.5, k=1) * stats.norm.pdf(9.1, x, 1.5)
    p = np.bincount(x // 2, p @ birth_death_matrix(0.5, 2, 1), 90) @ birth_death_matrix(0.5, 2, 1)
    assert master(net, data) == pytest.approx(np.log(p @ stats.norm.pdf(3.3, x, 1.5)), abs=1e-8)
    assert_slopes(net, data, ["k", "T", "due"])


def test_rates_that_vary_smoothly_and_a_narrow_pulse():
    net = jaxrn.parse(
        """0 -> X @ a * (1 + sin(w * t)) + 100 * exp(-((t - 1.23) / 0.01)^2); X -> 0 @ 0.5 * t
        a = 4; w = 3; observe y = X"""
    )

    def arriving(t):
        rate = 4 * (1 + np.sin(3 * t)) + 100 * np.exp(-(((t - 1.23) / 0.01) ** 2))
        return rate * np.exp((t**2 - 9) / 4)

    mean = integrate.quad(arriving, 0, 3, points=[1.2, 1.23, 1.26], epsabs=1e-12)[0]
    data = {"time": [3], "y": [7]}
    assert master(net, data) == pytest.approx(stats.poisson.logpmf(7, mean), abs=1e-6)


def test_reported_cases_of_an_outbreak():
    net = jaxrn.parse(
        """infection: S + I -> 2 I @ 0.15; I -> R @ 0.5; S = 10; I = 2
        observe cases ~ Binomial(fired(infection), 0.7)"""
    )
    cases = [2, np.nan, 3, 0]
    states = [(s, i) for s in range(11) for i in range(13 - s)]
    rates = np.zeros((len(states),) * 2)
    for n, (s, i) in enumerate(states):
        if i:
            rates[n, states.index((s, i - 1))] = 0.5 * i
        if i and s:
            rates[n, states.index((s - 1, i + 1))] = 0.15 * s * i
    step = linalg.expm(rates - np.diag(rates.sum(axis=1)))
    susceptible = np.array(states)[:, 0]
    infections = np.maximum(susceptible[:, None] - susceptible, 0)
    p = np.eye(len(states))[states.index((10, 2))]
    for y in cases:
        p = p @ (step * (1 if np.isnan(y) else stats.binom.pmf(y, infections, 0.7)))
    found = master(net, {"time": [1, 2, 3, 4], "cases": cases})
    assert found == pytest.approx(np.log(p.sum()), abs=1e-8)


def test_final_size_is_the_law_at_absorption():
    net = jaxrn.parse("S + I -> 2 I @ 1; I -> R @ 2; S = 2; I = 1; observe y = R")
    found = master(net, cells(time=[np.inf] * 3, y=[1, 2, 3]))
    one, two = 1 / 2, 1 / 2 * (2 / 3) ** 2
    assert found == pytest.approx(np.log(one * two * (1 - one - two)), abs=1e-10)


def test_snapshots_in_time_with_two_noisy_columns():
    net = jaxrn.parse(
        """0 -> A @ 3; 0 -> B @ 2; A -> 0 @ 1
        observe a ~ Poisson(0.5 * A); observe b ~ Binomial(B, 0.4)"""
    )
    ts = np.array([1, 1, 1, 2, 2])
    a = np.array([0, 2, 2, np.nan, 4])
    b = np.array([1, 0, 0, 3, np.nan])
    x = np.arange(60)[:, None]
    of_a = np.sum(stats.poisson.pmf(x, 3 * (1 - np.exp(-ts))) * stats.poisson.pmf(a, x / 2), axis=0)
    exact = np.nansum(np.log(of_a)) + np.nansum(stats.poisson.logpmf(b, 0.8 * ts))
    assert master(net, cells(time=ts, a=a, b=b)) == pytest.approx(exact, abs=1e-8)


def test_a_fitted_start_stands_for_the_counts_beside_it():
    net = jaxrn.parse("A -> B @ 0.5; A ~ Uniform(0, 20); B = 20 - A; observe y = B")
    chances = stats.binom.pmf(5, [7, 8], np.exp(-0.5))
    data = {"time": [1], "y": [15]}
    net = net.replace(A=7.25)
    assert master(net, data) == pytest.approx(np.log(chances @ [0.75, 0.25]), abs=1e-10)
    assert_slopes(net, data, ["A"])


def test_under_jit_a_box_that_is_too_small_says_so():
    net = jaxrn.parse(BIRTH_DEATH + "observe y = X")
    data = {"time": [1], "y": [3]}
    value = jax.jit(lambda a: master(net.replace(a=a), data))
    assert value(4.0) == pytest.approx(np.log(birth_death_step(0, 3, 1)), abs=1e-8)
    with pytest.warns(JaxrnWarning, match="limits="):
        assert value(300.0) == -np.inf
        jax.effects_barrier()
    wide = jax.jit(lambda a: master(net.replace(a=a), data, limits={"X": 800}))
    assert wide(300.0) == pytest.approx(np.log(birth_death_step(0, 3, 1, a=300)), abs=1e-6)


def test_paths_past_an_exact_count_need_no_states():
    """The mean passes ten million, but a birth process never comes back to 6."""
    net = jaxrn.parse("X -> 2 X @ 1; X = 5; observe y = X")
    exact = stats.nbinom.logpmf(1, 5, np.exp(-15))
    assert master(net, {"time": [15], "y": [6]}) == pytest.approx(exact, abs=1e-8)


def test_a_fit_grows_its_box_and_smooths_exactly(tmp_path):
    net = jaxrn.parse("0 -> X @ a; a ~ Gamma(20, 10); observe y ~ Binomial(X, 0.25)")
    data = {"time": [10], "y": [40]}
    fit = jaxrn.fit(net, data, "master", "map", draws=400, starts=2, progress=False)
    assert fit.mode["a"] == pytest.approx(60 / 12.5, rel=1e-4)
    fit.save(tmp_path / "fit.nc")
    loaded = jaxrn.load_fit(tmp_path / "fit.nc")
    assert "lost mass is at most" in truncation_lines(loaded._groups)[0]
    assert loaded.idata["truncation"]["error"].max() <= 1e-3
    # Given a, the arrivals that were not seen are Poisson, and all are spread evenly in time.
    halfway, end = loaded.smooth([5, 10], draws=100)["X"].T
    unseen = 7.5 * fit.samples["a"].mean()
    assert end.mean() == pytest.approx(40 + unseen, abs=3)
    assert np.std((halfway - end / 2) / np.sqrt(end / 4)) == pytest.approx(1, abs=0.25)


def test_rates_that_are_too_fast_get_advice_that_applies():
    net = jaxrn.parse("A <-> B @ 1e6, 1e6; A = 10; observe y = A")
    with pytest.raises(jaxrn.JaxrnError, match="fastest state.*max_steps"):
        master(net, {"time": [1], "y": [4]})


def test_impossible_data_are_named():
    net = jaxrn.parse("0 -> X @ 2; observe y = X")
    with pytest.warns(JaxrnWarning, match="y = 1 at time 2"):
        assert master(net, {"time": [1, 2], "y": [3, 1]}) == -np.inf


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("0 -> X @ 1e5; X -> Y @ 1; Y -> X @ 1", "limit of 1,000,000.*'lna'.*'particle'"),
        ("0 -> X @ mod(t, 24) < 12", "when a rate jumps"),
        ("0 -> X @ 1; when X > 3: X = 0", "must be watched for"),
        ("0 -> X @ k; k = 1; when t >= 1: k = X", "sets k from the counts"),
    ],
)
def test_refusals(text, reason):
    with pytest.raises(UnsupportedError, match=reason):
        master(jaxrn.parse(text + "; observe y ~ Poisson(X)"), {"time": [5], "y": [3]})
