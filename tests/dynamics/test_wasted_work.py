"""Work that a solve or a gradient leaves out, with no change to its result."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

import jaxrn
from jaxrn._equations.rate_equations import solve_rate_equations
from jaxrn._kinetics.kinetics import Kinetics


def test_stiffness_ends_the_explicit_try_early_and_a_long_oscillation_does_not():
    net = jaxrn.parse("X' = Y; Y' = -X; Z' = k * (1 - Z); X = 1; k = 1")

    @jax.jit
    def solved(k, end):
        return solve_rate_equations(jaxrn.ODE(), Kinetics.of(net.replace(k=k)), end[None])

    states, report = solved(2e4, np.array(1.0))  # Tsit5 would finish, in about 6,000 steps
    assert report.steps < 500
    assert_allclose(states[0], [np.cos(1), -np.sin(1), 1], 1e-7)

    explicit = jaxrn.ODE(solver="explicit")
    _, alone = solve_rate_equations(explicit, Kinetics.of(net), np.array([400.0]))
    assert alone.steps > 3000
    assert_allclose(solved(1.0, np.array(400.0))[1].steps, alone.steps, 0.01)


def test_coinciding_times_take_no_step_unless_they_move_apart():
    kinetics = Kinetics.of(jaxrn.parse("X -> 0 @ 1; X = 3"))
    solved = jax.jit(lambda ts: solve_rate_equations(jaxrn.ODE(solver="explicit"), kinetics, ts))
    assert solved(np.zeros(4))[1].steps == 0
    ts = np.array([0.0, 1, 1, 1])
    assert solved(ts)[1].steps == solved(np.array([0.0, 0, 0, 1]))[1].steps
    slopes = jax.jacfwd(lambda ts: solved(ts)[0][:, 0])(ts)
    assert_allclose(slopes, np.diag(-3 * np.exp(-ts)), atol=1e-7)


def test_a_large_network_reads_its_columns_by_family_and_joins_its_rates():
    lines = [f"X{i} -> 0 @ k{i}; k{i} = 1; X{i} = 9" for i in range(25)]
    observed = """
        observe a ~ Normal(gain * X0, sd); observe b ~ Poisson(X1); observe c ~ Normal(X2 + X3, 2)
        observe d ~ Normal(X4, sd); sd = 1; gain = 1
    """
    net = jaxrn.parse("\n".join([*lines, observed]))
    data = {
        "experiment": ["u", "u", "v"],
        "time": [1.0, 2, 1],
        "gain": [1.0, 2, 3],
        "a": [3.0, np.nan, 8],
        "b": [4, 1, 2],
        "c": [7.0, 2, np.nan],
        "d": ["<3", "1", "4"],
    }
    names = ["k0", "k1", "k2", "k3", "k4", "sd"]
    ode = jaxrn.ODE(solver="explicit", gradient="adjoint")

    def ours(values):
        changed = net.replace(dict(zip(names, values, strict=True)))
        return jaxrn.log_likelihood(changed, data, ode=ode)

    def closed_form(values):
        x, sd = 9 * np.exp(-np.outer(values[:5], data["time"])), values[5]
        return (
            np.nansum(stats.norm.logpdf(data["a"], data["gain"] * x[0], sd))
            + np.sum(stats.poisson.logpmf(data["b"], x[1]))
            + np.nansum(stats.norm.logpdf(data["c"], x[2] + x[3], 2))
            + stats.norm.logcdf(3, x[4, 0], sd)
            + np.sum(stats.norm.logpdf([1, 4], x[4, 1:], sd))
        )

    values = np.array([0.9, 1.1, 0.7, 1.3, 0.8, 1.5])
    value, gradient = jax.jit(jax.value_and_grad(ours))(jnp.asarray(values))
    slopes = [(closed_form(values + d) - closed_form(values - d)) / 2e-6 for d in 1e-6 * np.eye(6)]
    assert_allclose(value, closed_form(values), 1e-8)
    assert_allclose(gradient, slopes, 1e-6)
