import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrn
from jaxrn import discrete


def test_a_random_walk_has_variance_n_and_the_keys_of_simulate():
    run = discrete.iterate(discrete.random_walk(), 50, 20000, key=0)
    np.testing.assert_allclose(run["x"].var(axis=0), np.arange(51), rtol=0.04)
    np.testing.assert_allclose(
        discrete.iterate(discrete.random_walk(), 50, key=run.seed).ys, run.ys[0], atol=1e-5
    )
    assert list(run.to_pandas()) == ["path", "time", "x"]


def test_a_queue_has_a_geometric_length():
    lengths = discrete.iterate(discrete.queue(0.3, 0.5), 300, 20000, key=0)["length"][:, -1]
    ratio = 0.3 * 0.5 / (0.5 * 0.7)
    np.testing.assert_allclose(
        np.bincount(lengths.astype(int))[:3] / 20000,
        (1 - ratio) * ratio ** np.arange(3),
        atol=0.012,
    )


@pytest.mark.parametrize("s", [0, 0.2, -0.1])
def test_moran_fixation(s):
    exact = (1 - 1 / (1 + s)) / (1 - (1 + s) ** -10) if s else 1 / 10
    assert discrete.fixation_probability(10, s) == pytest.approx(exact)
    assert discrete.fixation_probability(10, s, paths=20000, key=0) == pytest.approx(
        exact, abs=0.01
    )


@pytest.mark.parametrize("r", [0.5, 1.8, 2.5])
def test_the_ricker_skeleton(r):
    zero, capacity = discrete.fixed_points(discrete.ricker(r, K=100))
    assert (zero.state[0], zero.stable, capacity.stable) == (0, False, r < 2)
    assert (capacity.state[0], capacity.slope[0, 0]) == pytest.approx((100, 1 - r))
    assert capacity.return_time == pytest.approx(
        -1 / np.log(abs(1 - r)) if r < 2 else np.nan, nan_ok=True
    )


@pytest.mark.parametrize("r", [0.5, 1.8])
def test_small_noise_has_the_predicted_variance_and_autocorrelation(r):
    model = discrete.ricker(r, sd=0.01)
    before, after = discrete.iterate(model, 100, 20000, key=0)["n"][:, -2:].T
    point = discrete.fixed_points(model)[1]
    assert point.autocorrelation()[0] == pytest.approx(1 - r)
    assert np.corrcoef(before, after)[0, 1] == pytest.approx(1 - r, abs=0.02)
    assert after.var() == pytest.approx(point.cov[0, 0], rel=0.04)
    assert discrete.cobweb(model).get_ylabel() == "n next"


def test_any_map_with_gradients_and_failures():
    model = lambda a: discrete.Map(
        lambda x, noise: jnp.array([a * x[0] + 1, x[0]]) + 0 * noise, [0, 0]
    )
    assert jax.grad(lambda a: discrete.iterate(model(a), 3, key=0)["x1"][-1])(0.5) == pytest.approx(
        2
    )
    np.testing.assert_allclose(discrete.fixed_points(model(0.5))[0].state, [2, 2])
    with pytest.raises(jaxrn.JaxrnError, match="blows up"):
        discrete.iterate(model(1e200), 5, key=0)
