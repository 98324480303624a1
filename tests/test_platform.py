"""JAX's transformations, contexts and generators, and the settings that a process inherits."""

import os
import subprocess
import sys

import diffrax
import jax
import numpy as np
import pytest

import jaxrn
from jaxrn import _runtime, discrete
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


@pytest.mark.parametrize(
    ("option", "value"), [("numpy_rank_promotion", "raise"), ("numpy_dtype_promotion", "strict")]
)
def test_strict_promotion_is_refused_with_the_way_out(option, value):
    with getattr(jax, option)(value), pytest.raises(jaxrn.JaxrnError, match=f"with jax.{option}"):
        jaxrn.simulate(DECAY, [1.0])


def test_the_markers_of_an_ensemble_do_not_trip_the_trap_for_nans():
    expected = jaxrn.simulate(DECAY, [1.0], "ssa", 4, key=0).ys
    with jax.debug_nans(True):
        np.testing.assert_array_equal(jaxrn.simulate(DECAY, [1.0], "ssa", 4, key=0).ys, expected)


@pytest.mark.parametrize("solver", [diffrax.KenCarp3(), diffrax.HalfSolver(diffrax.Kvaerno3())])
def test_implicit_explicit_and_wrapped_solvers(solver):
    run = jaxrn.simulate(DECAY.replace(k=0.5), [2.0], jaxrn.ODE(solver=solver))
    np.testing.assert_allclose(run["X"], 100 / np.e, rtol=1e-6)


@pytest.mark.parametrize("solver", [diffrax.SPaRK(), diffrax.HalfSolver(diffrax.EulerHeun())])
def test_solvers_of_other_equations_are_refused(solver):
    with pytest.raises(jaxrn.JaxrnError, match="stochastic or partitioned"):
        jaxrn.ODE(solver=solver)


@pytest.mark.parametrize(
    ("own", "expected"),
    [
        ("--a=1\n--b=2\n", "--a=1\n--b=2 --xla_backend_extra_options=LOOP"),
        ('--xla_backend_extra_options="c=1"', '--xla_backend_extra_options="LOOP,c=1"'),
    ],
)
def test_flags_in_a_file_are_kept(own, expected, tmp_path, monkeypatch):
    (tmp_path / "flags").write_text(own)
    monkeypatch.setenv("XLA_FLAGS", str(tmp_path / "flags"))
    _runtime.configure()
    loop = "xla_cpu_small_while_loop_byte_threshold=100000000"
    assert os.environ["XLA_FLAGS"] == expected.replace("LOOP", loop)


UNUSUAL_PROCESS = """
import jaxrn, jax, numpy as np
assert not jax.config.jax_enable_x64
net = jaxrn.parse("X -> 0 @ k; X = 100; k ~ LogNormal(-1, 1); observe y ~ Normal(X, 2)")
data = {"time": [1.0, 2.0, 3.0], "y": [61.0, 37.0, 22.0]}
with jax.enable_x64(True):
    typed, raw = (jaxrn.simulate(net, [1.0], "ssa", 8, key, batch_size=2)
                  for key in (jax.random.key(1), jax.random.PRNGKey(1)))
    with jax.set_mesh(jax.make_mesh((2,), ("mine",))):
        meshed = jaxrn.simulate(net, [1.0], "ssa", 8, raw.seed, batch_size=2)
        fit = jaxrn.fit(net, data, chains=2, warmup=100, draws=200, starts=2)
assert np.array_equal(typed.ys, meshed.ys)
assert abs(fit.idata["posterior"]["k"].mean() - 0.5) < 0.01
"""


@pytest.mark.core
def test_a_fit_in_a_process_with_unusual_settings(tmp_path):
    (tmp_path / "flags").write_text("--xla_force_host_platform_device_count=2\n")
    settings = {
        "JAX_ENABLE_X64": "0",
        "JAX_DEFAULT_PRNG_IMPL": "rbg",
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
        "XLA_FLAGS": str(tmp_path / "flags"),
        "XDG_CACHE_HOME": str(tmp_path / "flags" / "under a file"),
    }
    subprocess.run([sys.executable, "-c", UNUSUAL_PROCESS], env=os.environ | settings, check=True)
