"""The No-U-Turn sampler on targets with known laws, and what its chains promise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrn
from jaxrn._fitting import chains, masses, nuts
from jaxrn._fitting.trajectory import Whitening, transition
from jaxrn._simulation.randomness import Stream

POINTS = 20_000


def measure(z):
    """A standard normal, the log of an exponential, and a normal whose sd follows the first."""
    potential = lambda x, y, w: (x**2 + x + w**2 * jnp.exp(-x)) / 2 + jnp.exp(y) - y
    value, gradient = jax.value_and_grad(lambda z: potential(*z))(z)
    return jnp.concatenate([z, gradient, value[None]])


@jax.jit
def moved(zs, momenta, seeds, step_size):
    whitening = Whitening(jnp.array([[1.0, 0.4], [-0.2, 1.3]]), jnp.array([0.7]))

    def one(each):
        z, momentum, seed = each
        stream = Stream(seed, np.uint64(0x9E3779B97F4A7C15))
        return transition(measure, measure(z), momentum, whitening, step_size, stream, np.False_)

    return jax.lax.map(one, (zs, momenta, seeds))


@pytest.mark.core
@pytest.mark.parametrize("step_size", [0.3, 1.0])
def test_exact_draws_stay_exact(step_size):
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=(2, POINTS))
    zs = first = np.stack([x, np.log(rng.exponential(size=POINTS)), w * np.exp(x / 2)], axis=1)
    for _ in range(5):
        seeds = rng.integers(2**64, size=POINTS, dtype=np.uint64)
        readings, _ = moved(zs, rng.normal(size=zs.shape), seeds, step_size)
        zs = np.asarray(readings)[:, :3]
    x, y, w = zs.T
    assert np.corrcoef(x, first[:, 0])[0, 1] < 0.5
    for sample, law in [(x, "norm"), (np.exp(y), "expon"), (w / np.exp(x / 2), "norm")]:
        assert stats.kstest(sample, law).pvalue > 0.002
    assert (x.var(), y.var()) == pytest.approx((1, np.pi**2 / 6), rel=0.04)


def test_few_draws_and_their_gradients_whiten_a_gaussian():
    rng = np.random.default_rng(0)
    root = np.eye(6) + 0.25 * rng.normal(size=(6, 6))
    covariance = root @ root.T
    zs = rng.normal(size=(100, 6)) @ root.T
    whitening = Whitening(np.eye(6), np.zeros(0))
    for _ in range(3):
        whitening, change, misfit = masses.revised(whitening, zs, zs @ np.linalg.inv(covariance))
    np.testing.assert_allclose(whitening.factor @ whitening.factor.T, covariance, atol=0.005)
    assert (change, misfit) == pytest.approx((1, 1), abs=0.01)


PRODUCT = jaxrn.parse("""
    0 -> X @ a * b; a ~ Normal(1, 0.5); b ~ Normal(1, 0.5)
    noise = 1; observe y ~ Normal(X, noise)""")


def fitted(monkeypatch, noise, most=np.inf, **options):
    """A fit of two values by their product, and how long each chain warmed up."""
    warmups = {}

    def advance(evaluate, plan, chain, asked):
        chain, draws = chains.advance(evaluate, plan, chain, min(asked, most))
        warmups[tuple(chain.key)] = int(chain.warmup)
        return chain, draws

    monkeypatch.setattr(nuts, "advance", advance)
    net = PRODUCT.replace(noise=noise)
    fit = jaxrn.fit(
        net, {"t": [1], "y": [1.0]}, starts=2, ode=jaxrn.ODE(solver="explicit"), **options
    )
    return fit, list(warmups.values())


@pytest.mark.filterwarnings("ignore::jaxrn.JaxrnWarning")
def test_the_warm_up_is_short_for_a_gaussian_long_on_a_ridge_and_otherwise_as_asked(monkeypatch):
    assert fitted(monkeypatch, 30.0, draws=10)[1] == [200] * 4
    assert fitted(monkeypatch, 30.0, draws=10, warmup=777)[1] == [777] * 4
    ridge, warmups = fitted(monkeypatch, 0.03, draws=2000, target_accept=0.95)
    assert warmups == [1000] * 4
    a, b = np.meshgrid(*[np.linspace(0.05, 4, 1500)] * 2)
    weights = np.exp(-2 * (a - 1) ** 2 - 2 * (b - 1) ** 2 - ((a * b - 1) / 0.03) ** 2 / 2)
    mean = np.average(a, weights=weights)
    sd = np.sqrt(np.average((a - mean) ** 2, weights=weights))
    assert (ridge.samples["a"].mean(), ridge.samples["a"].std()) == pytest.approx(
        (mean, sd), abs=0.03
    )


@pytest.mark.filterwarnings("ignore::jaxrn.JaxrnWarning")
def test_draws_do_not_depend_on_where_stretches_end(monkeypatch, compilations):
    whole, _ = fitted(monkeypatch, 0.5, draws=50)
    before = compilations()
    in_threes, _ = fitted(monkeypatch, 0.5, most=3, draws=50)
    np.testing.assert_array_equal(whole.samples["a"], in_threes.samples["a"])
    assert compilations() == before
