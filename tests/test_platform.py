"""JAX's transformations, contexts and generators, and the settings that a process inherits."""

import jax
import numpy as np
import pytest

import jaxrn
from jaxrn import discrete
from jaxrn._threads import ContextExecutor

DECAY = jaxrn.parse("X -> 0 @ k; X = 100; k ~ LogNormal(-1, 1); observe y ~ Normal(X, 2)")
DATA = {"time": [1.0, 2.0, 3.0], "y": [61.0, 37.0, 22.0]}


def final_count(k, key=None):
    return jaxrn.simulate(DECAY.replace(k=k), [1.0], "cle", key=key).ys[0, 0]


@pytest.mark.parametrize(
    "call",
    [
        lambda: jax.jit(final_count)(0.5),
        lambda: jax.jit(lambda: final_count(0.5))(),
        lambda: jax.vmap(final_count)(np.ones(2)),
        lambda: jax.vmap(lambda _: final_count(0.5))(np.ones(2)),
        lambda: jax.vmap(jax.grad(final_count))(np.ones(2)),
        lambda: jax.lax.map(lambda _: final_count(0.5), np.ones(2)),
        lambda: jax.jit(lambda: discrete.iterate(discrete.ricker(), 3).ys)(),
        lambda: jax.vmap(lambda _: discrete.fixation_probability(paths=5))(np.ones(2)),
        lambda: jax.vmap(lambda _: jaxrn.prior_predictive(DECAY, [1.0]).ys)(np.ones(2)),
        lambda: jax.jit(lambda: jaxrn.sensitivity(DECAY, [1.0], method="ssa").value)(),
        lambda: jax.jit(lambda: jaxrn.log_likelihood(DECAY, DATA, "particle"))(),
    ],
)
def test_noise_that_would_repeat_needs_a_key(call):
    with pytest.raises(jaxrn.JaxrnError, match="needs key="):
        call()


def test_a_bare_derivative_draws_fresh_noise_and_needs_no_key():
    assert jax.jacfwd(final_count)(0.5) != jax.jacfwd(final_count)(0.5)


@pytest.mark.core
def test_workers_run_in_the_contexts_of_their_caller():
    device = jax.devices()[0]
    mesh = jax.sharding.Mesh([device], ("mine",))

    def seen():
        config = jax.config
        return config.jax_enable_x64, config.jax_default_device, jax.sharding.get_mesh()

    with ContextExecutor(1) as pool:
        with jax.enable_x64(False), jax.default_device(device), jax.set_mesh(mesh):
            assert pool.submit(seen).result() == (False, device, mesh)
        assert pool.submit(seen).result() == seen()


def test_an_ensemble_is_the_same_where_float64_is_on_in_one_thread_only():
    expected = jaxrn.simulate(DECAY, [1.0], "cle", 4, key=0, batch_size=2).ys
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            found = jaxrn.simulate(DECAY, [1.0], "cle", 4, key=0, batch_size=2).ys
    finally:
        jax.config.update("jax_enable_x64", True)
    np.testing.assert_array_equal(found, expected)
