"""Censored cells, against SciPy, finite differences and the forward algorithm."""

import itertools

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxrn
from jaxrn._noise.base import Belief
from jaxrn._noise.table import NOISE

LAWS = {
    "Normal": stats.norm,
    "LogNormal": lambda loc, scale: stats.lognorm(scale, scale=np.exp(loc)),
    "StudentT": stats.t,
    "Poisson": stats.poisson,
    "Binomial": stats.binom,
    "NegativeBinomial2": lambda mean, shape: stats.nbinom(shape, shape / (shape + mean)),
    "NegativeBinomial": lambda total, p: stats.nbinom(total, 1 - p),
}
# Limits, and then the values of each argument.
GRIDS = {
    "Normal": ([-300, 0, 1, 9, 30], [1], [0.1, 2]),
    "LogNormal": ([1e-9, 1, 50], [0, 2], [0.3]),
    "StudentT": ([-1e6, -2, 1, 1.5, 30], [0.3, 1, 4, 300], [1], [0.5]),
    "Poisson": ([1, 2.5, 5, 40, 1000, 100_000], [1e-3, 4, 990, 100_200]),
    "Binomial": ([1, 5, 19, 500], [20, 1000], [1e-4, 0.3, 0.5, 0.99]),
    "NegativeBinomial2": ([1, 5, 300], [0.01, 6, 280], [1e-8, 1e-3, 0.7, 50, 1e4]),
    "NegativeBinomial": ([1, 8, 100], [0.5, 12], [0.05, 0.9]),
}


def scipy_tail(family, limit, side, *arguments):
    law = LAWS[family](*arguments)
    below = np.ceil(limit) - 1 if hasattr(law.dist, "pmf") else limit
    with np.errstate(divide="ignore"):
        return np.where(side < 0, law.logcdf(below), law.logsf(limit))


@pytest.mark.core
@pytest.mark.parametrize("family", GRIDS)
def test_tails_and_their_slopes(family):
    limits, *values = GRIDS[family]
    limit, side, *arguments = np.array(list(itertools.product(limits, [-1, 1], *values)), float).T
    which = range(2, 2 + len(arguments))
    tail = jax.jit(jax.vmap(jax.value_and_grad(NOISE[family].log_tail, which)))
    found, slopes = tail(limit, side, *arguments)
    expected = scipy_tail(family, limit, side, *arguments)
    known = (expected > -700) | (family == "Normal")
    np.testing.assert_allclose(found[known], expected[known], rtol=2e-6, atol=1e-9)
    possible = np.isfinite(found)
    assert np.all(found[~known] < -690)
    assert family == "Binomial" or possible.all()
    for position, slope in enumerate(slopes):
        step = 1e-6 * np.where(arguments[position] == 0, 1, arguments[position])
        moves = np.eye(len(arguments))[position, :, None] * step
        high, low = (tail(limit, side, *(arguments + sign * moves))[0] for sign in (1, -1))
        np.testing.assert_allclose(
            (slope * step)[possible], ((high - low) / 2)[possible], rtol=1e-4, atol=2e-9
        )


def test_tails_that_scipy_cannot_reach():
    tail = jax.jit(NOISE["Poisson"].log_tail)
    above = special.logsumexp(stats.poisson(2).logpmf(np.arange(2001, 2100)))
    assert tail(2000.0, 1.0, 2.0) == pytest.approx(above, rel=1e-12)
    below = special.logsumexp(stats.poisson(1e6).logpmf(np.arange(5)))
    assert tail(5.0, -1.0, 1e6) == pytest.approx(below, rel=1e-12)
    assert tail(1.0, -1.0, 0.0) == pytest.approx(0)
    assert tail(0.0, 1.0, 0.0) == -np.inf
    assert tail(-1.0, 1.0, 0.0) == 0
    assert jax.grad(NOISE["Normal"].log_tail, 2)(0.0, -1.0, 1e10, 1.0) == pytest.approx(-1e10)


@pytest.mark.parametrize(
    ("family", "moving", "beliefs"),
    [
        ("Poisson", (True,), [(6, 4, 6), (0.3, 2, 0.3), (400, 9000, 400)]),
        ("NegativeBinomial2", (True, False), [(6, 4, 6, 3), (400, 900, 400, 20)]),
        ("NegativeBinomial", (True, False), [(6, 4, 9, 0.4)]),
        ("Binomial", (True, False), [(6, 9, 20, 0.3), (300, 400, 1000, 0.3), (300, 20, 600, 0.5)]),
        ("Binomial", (False, True), [(6, 4, 20, 0.3), (0.5, 3, 20, 0.025), (600, 900, 3000, 0.2)]),
    ],
)
def test_a_censored_count_teaches_what_the_counts_in_its_tail_do_on_average(
    family, moving, beliefs
):
    noise = NOISE[family]
    ys = np.arange(6000.0)

    @jax.jit
    def both(limit, side, mean, variance, *arguments):
        belief = Belief(mean, variance, moving)
        each = jax.vmap(lambda y: noise.lesson(y, belief, *arguments))(ys)
        return each, noise.censored_lesson(limit, side, belief, *arguments)

    for numbers, factor, side in itertools.product(beliefs, [0.8, 1.2], [-1.0, 1.0]):
        limit = np.ceil(numbers[0] * factor)
        each, (lesson, count) = jax.device_get(both(limit, side, *map(float, numbers)))
        weights = np.exp(each.log_probability) * (side * (ys - limit) > 0)
        mean = np.average(ys, weights=weights)
        spread = np.average((ys - mean) ** 2, weights=weights)
        narrowing = np.average(each.narrowing, weights=weights) - each.gain[0] ** 2 * spread
        # The Gaussian part of a narrow law has moments that are not quite those of whole counts.
        tolerance = 2e-3 if numbers[1] == 20 else 1e-5
        assert lesson.log_probability == pytest.approx(np.log(weights.sum()), abs=1e-5)
        assert count == pytest.approx(mean, rel=tolerance, abs=1e-9)
        assert lesson.narrowing == pytest.approx(narrowing, abs=tolerance * each.gain[0])


def test_a_known_rate_has_the_exact_tail_and_a_slope_in_its_variance():
    def forecast(variance):
        belief = Belief(6.0, variance, (True,))
        return NOISE["Poisson"].forecast_tail(3.0, -1.0, belief, 6.0).log_probability

    value, slope = jax.jit(lambda v: jax.jvp(forecast, (v,), (1.0,)))(0.0)
    widened = LAWS["NegativeBinomial2"](6, 36 / 1e-4).logcdf(3)
    assert value == pytest.approx(stats.poisson(6).logcdf(3))
    assert slope == pytest.approx((widened - stats.poisson(6).logcdf(3)) / 1e-4, rel=1e-3)


IMMIGRATION = "0 -> X @ k\nX -> 0 @ 0.5\nk = 20\nX = 10\n"
TIMES = np.array([0.5, 1.0, 1.5, 2.0, 2.5, 3.0])
CELLS = ["<17", "<=22", 25, ">30", np.nan, ">=33"]
STATES = np.arange(120)


def chance_of(cell, law):
    """Of one cell of `CELLS`, in SciPy's terms."""
    is_count = hasattr(law.dist, "pmf")
    if not isinstance(cell, str):
        return 1.0 if np.isnan(cell) else law.pmf(cell) if is_count else law.pdf(cell)
    limit = float(cell.lstrip("<>="))
    if cell[0] == "<":
        return law.cdf(limit - (is_count and "=" not in cell))
    return law.sf(limit - (is_count and "=" in cell))


def forward_algorithm(law):
    kept = np.exp(-0.25)
    survivors = stats.binom.pmf(STATES, STATES[:, None], kept)
    arrivals = stats.poisson.pmf(STATES - STATES[:, None], 40 * (1 - kept))
    weights = (STATES == 10).astype(float)
    for cell in CELLS:
        weights = weights @ survivors @ arrivals * chance_of(cell, law(STATES))
    return np.log(weights.sum())


def test_the_rate_equations_take_each_cells_tail():
    net = jaxrn.parse(IMMIGRATION + "observe a ~ Normal(X, 3)\nobserve b ~ Poisson(X)")
    table = {"t": TIMES, "a": CELLS, "b": CELLS[::-1]}

    def expected(k):
        means = 2 * k + (10 - 2 * k) * np.exp(-TIMES / 2)
        normal = map(chance_of, table["a"], (stats.norm(mean, 3) for mean in means))
        counts = map(chance_of, table["b"], map(stats.poisson, means))
        return np.log([*normal, *counts]).sum()

    value, slope = jax.value_and_grad(lambda k: jaxrn.log_likelihood(net.replace(k=k), table))(20.0)
    assert value == pytest.approx(expected(20), abs=1e-4)
    assert slope == pytest.approx((expected(20.001) - expected(19.999)) / 0.002, abs=1e-4)


@pytest.mark.parametrize(
    ("line", "law", "likelihoods"),
    [
        ("~ Normal(X, 2)", lambda x: stats.norm(x, 2), ["lna", "pclna"]),
        ("~ Poisson(X)", stats.poisson, ["lna"]),
        ("= X", lambda x: stats.randint(x, x + 1), ["lna", "particle"]),
    ],
)
def test_filters_are_near_the_forward_algorithm(line, law, likelihoods):
    net = jaxrn.parse(f"{IMMIGRATION}observe y {line}")
    table = {"t": TIMES, "y": CELLS}
    for likelihood in likelihoods:
        options = {"key": 0} if likelihood == "particle" else {}
        found = jaxrn.log_likelihood(net, table, likelihood, **options)
        assert found == pytest.approx(forward_algorithm(law), abs=0.3 if options else 0.03)


@pytest.mark.slow
def test_the_filters_slope_through_censored_cells():
    lines = "observe a ~ LogNormal(log(X), 0.2)\nobserve b ~ Binomial(X, 0.9)\nobserve c = X"
    net = jaxrn.parse(IMMIGRATION + lines)
    table = {"t": [0, *TIMES], "a": ["<12", *CELLS], "b": ["<=10", *CELLS], "c": ["<=10", *CELLS]}
    both = jax.jit(
        jax.value_and_grad(lambda k: jaxrn.log_likelihood(net.replace(k=k), table, "lna"))
    )
    differences = float(both(20.001)[0] - both(19.999)[0]) / 0.002
    assert np.isfinite(differences)
    assert both(20.0)[1] == pytest.approx(differences, abs=1e-4)


@pytest.mark.parametrize(
    ("line", "cell"), [("Poisson(X)", "<0"), ("Poisson(X)", "<=-1"), ("LogNormal(X, 1)", "<0")]
)
def test_a_limit_that_nothing_is_beyond_is_refused(line, cell):
    net = jaxrn.parse(f"{IMMIGRATION}observe y ~ {line}")
    with pytest.raises(jaxrn.JaxrnError, match="row 2, column 'Y'.*needs"):
        jaxrn.log_likelihood(net, {"t": [1, 2], "Y": [3, cell]})
