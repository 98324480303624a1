import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag, expm

import jaxrn

TIMES = np.array([0.3, 0.5, 0.5, 1.7, 2.0])
DECAY = "X -> 0 @ k; k = 0.5; X = 40\n"


@pytest.mark.core
def test_every_noise_family_matches_scipy():
    x, y = 40 * np.exp(-0.5 * TIMES), np.array([30, np.nan, 28, 0, 11])
    noises = {
        "Normal(2 * X, 3)": stats.norm(2 * x, 3).logpdf(y),
        "StudentT(4, X, 2)": stats.t(4, x, 2).logpdf(y),
        "Poisson(X)": stats.poisson(x).logpmf(y),
        "Binomial(50, X / 50)": stats.binom(50, x / 50).logpmf(y),
        "NegativeBinomial2(X, 3)": stats.nbinom(3, 3 / (3 + x)).logpmf(y),
        "NegativeBinomial2(X, 1e14)": stats.poisson(x).logpmf(y),
        "NegativeBinomial(X, probs=0.4)": stats.nbinom(x, 0.6).logpmf(y),
    }
    lines = [f"observe y{i} ~ {noise}" for i, noise in enumerate(noises)]
    net = jaxrn.parse(DECAY + "\n".join(lines) + "\nobserve z ~ LogNormal(log(X), 0.3)")
    data = {"time": TIMES, "z": y + 1} | {f"y{i}": y for i in range(len(noises))}
    expected = np.nansum([*noises.values(), stats.lognorm(0.3, scale=x).logpdf(y + 1)])
    assert jaxrn.log_likelihood(net, data) == pytest.approx(expected, rel=1e-7)


def joint_gaussian_density(changes, jacobian, inflow, rates, start, size, weights, noise, values):
    """The density of all cells under one dense Gaussian, built without any filter recursion.

    The noise over each interval is taken along the mean given the data so far, as the restarting
    filter defines it; that mean comes from conditioning the dense Gaussian.
    """
    n, mean, cov = len(start), np.array(start, float), np.zeros((len(start),) * 2)
    restart = mean
    for i, span in enumerate(np.diff(TIMES, prepend=0)):

        def field(t, y):
            x, q = y[:n], y[n:].reshape(n, n)
            return np.r_[
                jacobian @ x + inflow,
                (jacobian @ q + q @ jacobian.T + changes * rates(x) @ changes.T).ravel(),
            ]

        end = solve_ivp(
            field, (0, span), np.r_[restart, np.zeros(n * n)], rtol=1e-12, atol=1e-12
        ).y[:, -1]
        move = expm(jacobian * span)
        grow = np.vstack([np.eye(len(mean)), np.hstack([np.zeros((n, len(mean) - n)), move])])
        mean = np.r_[mean, end[:n] + move @ (mean[-n:] - restart)]
        cov = grow @ cov @ grow.T + block_diag(0 * cov, end[n:].reshape(n, n) / size)
        seen = ~np.isnan(values[: i + 1].ravel())
        h = np.kron(np.eye(i + 2)[1:], weights)[seen]
        spread = h @ cov @ h.T + np.diag(np.tile(noise, i + 1)[seen])
        residual = values[: i + 1].ravel()[seen] - h @ mean
        restart = (mean + cov @ h.T @ np.linalg.solve(spread, residual))[-n:]
    return stats.multivariate_normal(cov=spread).logpdf(residual)


@pytest.mark.core
def test_lna_equals_a_dense_joint_gaussian():
    net = jaxrn.parse(
        "0 -> M @ 4; M -> 0 @ 1; M -> M + P @ 2; P -> 0 @ 0.5; On <-> Off @ 1, 2; size = 10; M = "
        "3; P = 1; On = 5\n"
        "observe a ~ Normal(2 * P + On, 0.4); observe b ~ Normal(Off, 0.001)"
    )
    values = np.array([[9.1, 1.2], [11.5, np.nan], [10.2, 1.1], [np.nan, 1.9], [23.0, 1.4]])
    expected = joint_gaussian_density(
        net.stoichiometry,
        block_diag([[-1, 0], [2, -0.5]], [[-1, 2], [1, -2]]),
        np.array([4, 0, 0, 0]),
        lambda x: np.array([4, x[0], 2 * x[0], 0.5 * x[1], x[2], 2 * x[3]]),
        [3, 1, 5, 0], 10, np.array([[0, 2, 1, 0], [0, 0, 0, 1]]), [0.16, 1e-6], values,
    )  # fmt: skip
    assert jaxrn.log_likelihood(
        net, {"t": TIMES, "a": values[:, 0], "b": values[:, 1]}, "lna"
    ) == pytest.approx(expected, abs=1e-6)


def test_lna_with_constant_noise_is_brownian_even_below_zero():
    y = np.array([-3.0, -1.0, 2.0, 1.0, 4.0])
    oracle = stats.multivariate_normal(
        2 * TIMES, 2 * np.minimum.outer(TIMES, TIMES) + 0.25 * np.eye(5)
    )
    net = jaxrn.parse("0 -> X @ 2; observe y ~ Normal(X, 0.5)")
    assert jaxrn.log_likelihood(net, {"t": TIMES, "y": y}, "lna") == pytest.approx(
        oracle.logpdf(y), abs=1e-6
    )


def test_lna_is_near_the_exact_law_of_mixed_columns_in_any_order():
    lines = ["p ~ Poisson(X)", "b ~ Binomial(X, 0.25)", "n ~ NegativeBinomial2(X, 4)"]
    lines.append("l ~ LogNormal(log(X), 0.1)")
    x = np.arange(1, 500)
    joint = stats.poisson.pmf(x, 200) * stats.poisson.pmf(213, x) * stats.binom.pmf(44, x, 0.25)
    joint *= stats.nbinom.pmf(310, 4, 4 / (4 + x)) * stats.lognorm.pdf(190, 0.1, scale=x)
    data = {"t": [1], "p": [213], "b": [44], "n": [310], "l": [190]}
    first, second = (
        jaxrn.log_likelihood(jaxrn.parse("\nobserve ".join(["0 -> X @ 200", *order])), data, "lna")
        for order in (lines, lines[::-1])
    )
    assert first == pytest.approx(np.log(joint.sum()), abs=0.03) and first == second


def test_exact_values_that_are_already_known_add_nothing():
    net = jaxrn.parse("A <-> B @ 1, 3; A = 100; observe a = A; observe b = B")
    data = {"t": [0, 30, 30], "a": [100, 70, 70], "b": [0, 30, 30]}
    assert jaxrn.log_likelihood(net, data, "lna") == pytest.approx(
        stats.binom(100, 0.75).logpmf(70), abs=0.02
    )
    with pytest.warns(jaxrn.JaxrnWarning, match="b = 31 at time 30"):
        assert jaxrn.log_likelihood(net, data | {"b": [0, 31, 30]}, "lna") == -np.inf


@pytest.mark.parametrize("likelihood", ["ode", "lna"])
def test_gradients_match_finite_differences_in_both_modes(likelihood, compilations):
    net = jaxrn.models.lotka_volterra().extend(
        "observe y ~ LogNormal(log(prey), s); observe z ~ Poisson(9 * predator); s = 0.2"
    )
    data = {"t": TIMES, "y": [2.1, 2.6, np.nan, 2.9, 2.2], "z": [9, 11, 8, 14, np.nan]}
    names, point = ["w", "delta", "prey", "size", "s"], np.array([0.5, 2.0, 2.0, 80.0, 0.2])

    def value(p):
        return jaxrn.log_likelihood(
            net.replace(dict(zip(names, p, strict=True))),
            data,
            likelihood,
            ode=jaxrn.ODE(1e-10, solver="explicit"),
        )

    value(point)
    before = compilations()
    differences = [
        (value(point + h) - value(point - h)) / (2 * h.sum()) for h in np.diag(1e-5 * point)
    ]
    assert compilations() - before <= 3  # the subtraction and division above, and nothing of ours
    for differentiate in (jax.grad, jax.jacfwd):
        np.testing.assert_allclose(
            jax.jit(differentiate(value))(point), differences, rtol=1e-6, atol=1e-9
        )


@pytest.mark.parametrize("likelihood", ["ode", "lna"])
def test_a_blow_up_gives_minus_infinity_and_a_finite_gradient(likelihood):
    net = jaxrn.parse("2 X -> 3 X @ k; X = 1; k = 2; observe y ~ LogNormal(log(X), 0.1)")
    value = lambda k: jaxrn.log_likelihood(net.replace(k=k), {"t": [1], "y": [2]}, likelihood)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(jnp.array([0.5, 1.5, -1.0]))
    assert (
        np.isfinite(values[0])
        and values[1:].tolist() == [-np.inf] * 2
        and np.isfinite(slopes).all()
    )
    with pytest.raises(jaxrn.JaxrnError, match="blows up"):
        value(2.0)


def test_experiments_and_conditions():
    table = pd.DataFrame(
        {
            "experiment": list("babab"),
            "time": TIMES,
            "k": [2, 1, 2, 1, None],
            "Y": [20, 25, 15, 9, 1],
        }
    )
    net = jaxrn.parse(DECAY + "observe y ~ Normal(X, 2)")
    expected = stats.norm(40 * np.exp(-np.array([2, 1, 2, 1, 2]) * TIMES), 2).logpdf(table.Y).sum()
    assert jaxrn.log_likelihood(net, table) == pytest.approx(expected)
    assert jaxrn.log_likelihood(net, table.drop(columns="experiment").fillna(2)) == pytest.approx(
        expected
    )


def test_data_may_be_an_argument_of_a_transformation():
    net, ys = jaxrn.parse(DECAY + "observe y ~ Normal(X, 2)"), np.arange(10.0).reshape(2, 5)
    expected = stats.norm(40 * np.exp(-0.5 * TIMES), 2).logpdf(ys).sum(axis=1)
    np.testing.assert_allclose(
        jax.vmap(lambda y: jaxrn.log_likelihood(net, {"t": TIMES, "y": y}))(ys), expected, rtol=1e-7
    )
    assert jax.jit(jaxrn.log_likelihood)(
        net, jaxrn.read_data({"t": TIMES, "y": ys[0]})
    ) == pytest.approx(expected[0])


@pytest.mark.parametrize(
    ("lines", "data", "likelihood", "message"),
    [
        ("observe cases = X", {"cases": [1, 2, 3]}, "ode", "cannot honour the exact"),
        ("observe y ~ StudentT(3, X, 1)", {"y": [1, 2, 3]}, "lna", "heavy tails"),
        ("observe cases ~ Normal(X, 1)", {"csaes": [1, 2, 3]}, "ode", "Did you mean 'cases'"),
        ("observe y ~ LogNormal(log(X), 1)", {"y": [1, 0, 3]}, "ode", "holds 0 at time 2"),
        ("observe y ~ Poisson(X)", {"y": [1, 2.5, 3]}, "ode", "whole counts"),
        ("", {"X": [1, 2, 3], "t": [1900, 1910, 1920]}, "ode", "t0 = 1900"),
        ("t0 = 2", {"X": [1, 2, 3]}, "ode", "before the model's t0"),
        ("", {"X": [1, 2, 3], "k": [1, 1, -1]}, "ode", "negative"),
        (
            "",
            {"X": [1, 2, 3], "k": [1, 1, 2], "experiment": "a"},
            "ode",
            "one value in experiment 'a'",
        ),
        ("", {"X": [np.nan] * 3}, "ode", "no measurement"),
        ("", {"X": [1, 2, 3]}, "LNA", "Did you mean 'lna'"),
    ],
)
def test_mistakes_are_found_before_compiling(lines, data, likelihood, message, compilations):
    before = compilations()
    with pytest.raises(jaxrn.JaxrnError, match=message):
        jaxrn.log_likelihood(jaxrn.parse(DECAY + lines), {"t": [1, 2, 3]} | data, likelihood)
    assert compilations() == before
