"""The adjoint against closed forms and differences. Compiling is slow, so each test tries much."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrn
from jaxrn._fitting import priors
from jaxrn._solve import tape
from jaxrn._solve.pullback import pullback
from jaxrn._solve.settings import adjoint_advantage

EXPLICIT = jaxrn.ODE(rtol=1e-9, solver="explicit", gradient="adjoint")
STIFF = jaxrn.ODE(rtol=1e-9, solver="stiff", gradient="adjoint")


def with_values(net, names, values):
    return net.replace(dict(zip(names, values, strict=True)))


def differences(function, values, step=1e-5):
    moves = step * np.eye(len(values))
    return [(function(values + move) - function(values - move)) / (2 * step) for move in moves]


@pytest.mark.parametrize("ode", [EXPLICIT, STIFF], ids=["explicit", "stiff"])
def test_a_resting_state_and_a_rate_of_zero_do_not_lengthen_the_steps(ode):
    """X stays at 2 and C is linear, so the state alone would be solved in two steps."""
    net = jaxrn.parse("C' = 1; X' = a - b * X + c * sin(5 * C); a = 6; b = 3; c = 0; X = 2")

    def solved(values):
        return jaxrn.simulate(with_values(net, "abcX", values), [4.0], ode)["X"][0]

    left = np.exp(-12)
    forced = (3 * np.sin(20) - 5 * np.cos(20) + 5 * left) / 34
    expected = [(1 - left) / 3, -2 * (1 - left) / 3, forced, left]
    assert_allclose(jax.grad(solved)(np.array([6.0, 3, 0, 2])), expected, atol=1e-7)


def test_every_transformation_of_a_simulation():
    net = jaxrn.parse("X -> 0 @ k; k = 1; X = 3")
    ts = np.array([0.0, 1, 1, 2])

    def solved(k):
        return jaxrn.simulate(net.replace(k=k), ts, EXPLICIT)["X"]

    slopes = -3 * ts * np.exp(-0.5 * ts)
    assert_allclose(jax.jacfwd(solved)(0.5), slopes, 1e-7)
    assert_allclose(jax.jacrev(solved)(0.5), slopes, 1e-7)
    each = jax.vmap(jax.grad(lambda k: solved(k)[1]))(np.array([0.5, 2.0]))
    assert_allclose(each, -3 * np.exp([-0.5, -2.0]), 1e-7)
    assert_allclose(jax.hessian(lambda k: solved(k)[3])(0.5), 12 * np.exp(-1), 1e-6)


def test_events_and_many_windows_in_two_experiments(monkeypatch):
    monkeypatch.setattr(tape, "_MOST_BYTES", 0)
    net = jaxrn.parse(
        """
        0 -> X @ a; X -> 0 @ b; a = 4; b = 1; top = 2; kept = 0.3; sd = 0.5
        when X > top: X = kept * X
        observe y ~ Normal(X, sd)
        """
    )
    data = {"experiment": [1, 1, 1, 2], "time": [1, 2, 3, 0.3], "y": [1, np.nan, 1.5, 1]}
    names, values = ("a", "b", "top", "kept", "sd"), np.array([4, 1, 2, 0.3, 0.5])

    def exact(values):
        a, b, top, kept, sd = values
        rest, ts = a / b, np.array([1, 3, 0.3])
        first, period = (
            np.log(rest / (rest - top)) / b,
            np.log((rest - kept * top) / (rest - top)) / b,
        )
        later = rest - (rest - kept * top) * np.exp(-b * ((ts - first) % period))
        x = np.where(ts < first, rest * (1 - np.exp(-b * ts)), later)
        return np.sum(-((([1, 1.5, 1] - x) / sd) ** 2) / 2 - np.log(sd * np.sqrt(2 * np.pi)))

    def likelihood(values):
        return jaxrn.log_likelihood(with_values(net, names, values), data, ode=EXPLICIT)

    both = jax.jit(jax.vmap(jax.value_and_grad(likelihood)))
    found, slopes = both(np.stack([values, values * [1, -1, 1, 1, 1]]))
    assert_allclose(found, [exact(values), -np.inf], 1e-7)
    assert_allclose(slopes, [differences(exact, values), np.zeros(5)], 1e-6)


def test_the_lna_filter_with_an_empty_cell():
    net = jaxrn.parse("0 -> X @ a; X -> 0 @ b; a = 20; b = 1; X = 5; observe y ~ Normal(X, 2)")
    data = {"time": [0.5, 1, 2], "y": [12, np.nan, 16]}

    def exact(values):
        a, b, mean = values
        variance = total = 0.0
        for gap, y in ((0.5, 12), (1.5, 16)):
            left = np.exp(-b * gap)
            variance = variance * left**2 + mean * left * (1 - left) + a / b * (1 - left)
            mean = mean * left + a / b * (1 - left)
            total -= ((y - mean) ** 2 / (variance + 4) + np.log(2 * np.pi * (variance + 4))) / 2
            gain = variance / (variance + 4)
            mean, variance = mean + gain * (y - mean), variance * (1 - gain)
        return total

    def likelihood(values):
        return jaxrn.log_likelihood(with_values(net, "abX", values), data, "lna", ode=EXPLICIT)

    values = np.array([20.0, 1, 5])
    assert_allclose(jax.jacfwd(likelihood)(values), differences(exact, values), 1e-6)


def test_pullback_reverses_loops_and_ignores_branches_not_taken():
    def function(x):
        power = jax.lax.while_loop(lambda p: p[0] < 10, lambda p: p * x, x)
        return jnp.sum(power + jnp.where(x > 0, x * jnp.log(x), 0.0)), None

    _, pull, _ = pullback(function, jnp.array([2.0, 0.0]))
    assert_allclose(pull(1.0)[0], [4 * 2**3 + np.log(2) + 1, 0])


def test_auto_chooses_from_the_sizes():
    auto = jaxrn.ODE()
    assert adjoint_advantage(auto, inputs=100, components=2) > 1
    assert adjoint_advantage(auto, inputs=12, components=200) > 1
    assert adjoint_advantage(auto, inputs=12, components=3) < 1
    assert adjoint_advantage(auto, inputs=3, components=500) < 1
    assert adjoint_advantage(jaxrn.ODE(solver=diffrax.Kvaerno5()), 100, 100) < 1


def test_settings_that_cannot_work_are_refused():
    with pytest.raises(jaxrn.JaxrnError, match="adjoint"):
        jaxrn.ODE(gradient="reverse")
    with pytest.raises(jaxrn.JaxrnError, match="cannot reverse the steps of Kvaerno5"):
        jaxrn.ODE(solver=diffrax.Kvaerno5(), gradient="adjoint")


def test_a_fit_uses_and_saves_the_setting(tmp_path):
    net = jaxrn.parse("0 -> X @ a; a ~ Normal(5, 1); observe y ~ Normal(X, 1)")
    fit = jaxrn.fit(net, {"time": [1, 2], "y": [4, 9]}, method="map", ode=EXPLICIT, key=0)
    assert fit.mode["a"] == pytest.approx((5 + 4 + 2 * 9) / 6, 1e-5)
    fit.save(tmp_path / "fit.nc")
    assert jaxrn.load_fit(tmp_path / "fit.nc")._ode.gradient == "adjoint"


def test_many_priors_of_one_family_are_placed_as_a_few_are(monkeypatch):
    families = [
        "LogNormal(m, {})",
        "Uniform(0, {})",
        "TruncatedNormal(1, {}, 0, inf)",
        "Gamma({}, 2)",
    ]
    lines = [f"k{j} ~ {families[j % 4].format(1 + j)}" for j in range(8)]
    net = jaxrn.parse("\n".join(["0 -> X @ last; m = 0.3", *lines, "last ~ LogNormal(k0, 1)"]))

    def placed(fewest):
        monkeypatch.setattr(priors, "_FEWEST_AS_VECTOR", fewest)
        function = jax.value_and_grad(lambda z: priors.constrain(net, z)[:0:-1], has_aux=True)
        return np.hstack(jax.tree.leaves(jax.jit(function)(np.linspace(-1, 1, 9))))

    assert_allclose(placed(2), placed(100), 1e-12)
