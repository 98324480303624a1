import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import expm

import jaxrn
from jaxrn._fitting.proposals import Proposal
from jaxrn._fitting.steady_terms import regressed
from jaxrn._likelihoods import guided_paths
from jaxrn._likelihoods.guide import Outlook
from jaxrn._likelihoods.particle import Particle
from jaxrn._likelihoods.particle_filter import _promise
from jaxrn._observation.study import study_of

OUTBREAK = """
    infection: S + I -> 2 I @ 0.08; I -> 0 @ 0.5; S = 18; I = 3
    observe exact = I; observe cases = fired(infection)
    observe precise ~ Normal(I, 0.2); observe share ~ Binomial(I, 0.95)
    observe logged ~ LogNormal(log(I + 1), 0.05); observe heavy ~ StudentT(3, I, 0.3)
"""
TIMES = [0.0, 1.0, 2.0, 2.0, 3.5, 6.0]
NONE = np.nan
WELL, ILL = np.array([(s, i) for s in range(19) for i in range(22 - s)]).T
# For each experiment: its column, its cells, and the chance of one on each move [to, from].
SERIES = {
    "exact": ([3, 8, NONE, 9, 2, 0], lambda y: (y == ILL)[:, None]),
    "cases": ([0, 7, 6, NONE, 1, 0], lambda y: WELL - WELL[:, None] == y),
    "precise": ([NONE, 2.1, 7.8, 8.2, NONE, 3.0], lambda y: stats.norm.pdf(y, ILL, 0.2)[:, None]),
    "share": ([3, 7, 10, 9, 4, NONE], lambda y: stats.binom.pmf(y, ILL, 0.95)[:, None]),
    "logged": ([4, 9, 12, NONE, 6, 1], lambda y: stats.lognorm.pdf(y, 0.05, 0, ILL + 1)[:, None]),
    "heavy": ([3, 6, 30, 8, 5, 2], lambda y: stats.t.pdf(y, 3, ILL, 0.3)[:, None]),
}


def forward_algorithm(cells, chance):
    infects = (WELL[:, None] == WELL - 1) & (ILL[:, None] == ILL + 1)
    recovers = (WELL[:, None] == WELL) & (ILL[:, None] == ILL - 1)
    rates = infects * 0.08 * WELL * ILL + recovers * 0.5 * ILL
    rates -= np.diag(rates.sum(axis=0))
    p = ((WELL == 18) & (ILL == 3)) * 1.0
    for wait, y in zip(np.diff(TIMES, prepend=0), cells, strict=True):
        p = expm(rates * wait) * (1 if np.isnan(y) else chance(y)) @ p
    return p.sum()


@pytest.fixture(scope="module")
def terms():
    """By repeat, experiment, time and column, from only 16 particles."""
    frames = [
        pd.DataFrame({"experiment": name, "t": TIMES, name: cells})
        for name, (cells, _) in SERIES.items()
    ]
    study = study_of(jaxrn.parse(OUTBREAK), jaxrn.read_data(pd.concat(frames)), None)
    one = lambda key: Particle(jaxrn.ODE(), 16)(study.net, study.experiments, key)[1].terms
    keys = np.random.default_rng(0).integers(2**32, size=(800, 2), dtype=np.uint32)
    found = np.asarray(jax.jit(lambda keys: jax.lax.map(one, keys))(keys))
    return found, np.isnan(study.experiments.rows.values)


@pytest.mark.parametrize("name", SERIES)
def test_the_mean_likelihood_is_the_master_equations(name, terms):
    estimates = np.exp(terms[0][:, list(SERIES).index(name)].sum(axis=(1, 2)))
    ratios = estimates / forward_algorithm(*SERIES[name])
    assert abs(ratios.mean() - 1) < 3.5 * stats.sem(ratios)
    assert ratios.std() < 1.5


def test_coins_end_long_paths_and_keep_the_mean(monkeypatch):
    for name, value in {"_SUSPECT_FACTOR": 0, "_SUSPECT_FLOOR": 3, "_BLOCK": 1}.items():
        monkeypatch.setattr(guided_paths, name, value)
    net = jaxrn.parse("0 -> X @ 15; observe y ~ Poisson(X)")
    study = study_of(net, jaxrn.read_data({"t": [1.0], "y": [17]}), None)
    one = lambda key: Particle(jaxrn.ODE(), 4)(study.net, study.experiments, key)[0]
    keys = np.random.default_rng(0).integers(2**32, size=(4000, 2), dtype=np.uint32)
    counts = np.arange(80)
    exact = stats.poisson.pmf(counts, 15) @ stats.poisson.pmf(17, counts)
    ratios = np.exp(jax.jit(lambda keys: jax.lax.map(one, keys))(keys)) / exact
    assert np.mean(ratios == 0) > 0.05
    assert abs(ratios.mean() - 1) < 3 * stats.sem(ratios) < 0.1


@pytest.mark.parametrize("slope", [1.0, 1e20])
def test_looking_ahead_keeps_the_mean_weight_however_wild_the_guide(slope):
    counts = np.array([[3.0], [3.0], [2.0], [3.0]])
    logs = np.array([-1.0, -2.0, 0.0, -4.0])
    promise = _promise(Outlook(np.array([slope]), np.zeros((1, 1))), counts, logs)
    assert np.average(promise, weights=np.exp(logs)) == pytest.approx(1)


def test_an_empty_cell_has_no_term(terms):
    found, is_empty = terms
    survived = found[np.isfinite(found).all(axis=(1, 2, 3))]
    assert len(survived) > 100 and np.all(survived[:, is_empty] == 0)


def test_regression_finds_the_terms_under_their_noise():
    rng = np.random.default_rng(0)
    z = rng.normal(size=20_000)
    true = np.stack([z - 3, -(z**2) / 2, np.zeros_like(z), 2 - z], axis=1)[:, None, :, None]
    # Unbiased before the logarithm: errors of the running total, which the next cell gives back.
    errors = rng.normal(-0.5, 1, (len(z), 2))
    noise = np.diff(errors[:, [0, 1, 1]], prepend=0, append=0)[:, None, :, None]
    found = regressed(true + noise, np.stack([np.ones_like(z), z, z**2], axis=1))
    assert np.sqrt(np.mean((found - true) ** 2)) < 0.03
    assert found[:, 0, 2] == pytest.approx(0, abs=1e-9)


def test_adapted_moves_keep_a_skewed_target():
    rng = np.random.default_rng(0)
    log_density = lambda z: np.sum(2 * z - np.exp(z))  # the logarithms of Gamma(2) variables
    z, proposal = np.zeros(2), Proposal.about(np.ones(2), np.eye(2))
    for count in (500, 8000):
        moves = []
        for _ in range(count):
            new, correction, is_walk = proposal.move(z, rng)
            chance = np.exp(min(log_density(new) - log_density(z) + correction, 0))
            z = new if rng.uniform() < chance else z
            moves.append((z, chance, is_walk))
        zs, chances, walks = map(np.array, zip(*moves, strict=True))
        proposal = proposal.adapted(zs, chances, walks)
    assert chances.mean() > 0.6
    assert stats.kstest(np.exp(zs).ravel(), stats.gamma(2).cdf).statistic < 0.02
