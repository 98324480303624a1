import os
import signal
import socket
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest

import jaxrn
from jaxrn import _runtime
from jaxrn._simulation import ensemble
from jaxrn._simulation.kernel import Job
from jaxrn._simulation.simulate import METHODS, kernel_for

NET, TIMES = jaxrn.models.brusselator(size=100, A=1, B=3), np.linspace(0, 2, 5)


@pytest.mark.parametrize("method", ["ssa", "tau", "cle", "lna"])
def test_a_path_depends_only_on_the_key_and_its_index(method):
    many = jaxrn.simulate(NET, TIMES, method, 40, key=3).ys
    few = jaxrn.simulate(NET, TIMES, method, 7, key=jax.random.key(3), batch_size=3).ys
    np.testing.assert_allclose(few, many[:7], rtol=1e-6 * (method in ("cle", "lna")))
    assert len(np.unique(many, axis=0)) == 40


@pytest.mark.core
def test_one_path_a_recorded_seed_and_jit_agree():
    run = jaxrn.simulate(NET, TIMES, "ssa", 4)
    np.testing.assert_array_equal(jaxrn.simulate(NET, TIMES, "ssa", key=run.seed).ys, run.ys[0])
    np.testing.assert_allclose(
        jax.jit(lambda: jaxrn.simulate(NET, TIMES, "ssa", 4, run.seed).ys)(), run.ys, rtol=1e-14
    )
    assert jaxrn.simulate(NET, TIMES, "ssa", 4).seed != run.seed


@pytest.mark.parametrize("method", ["ode", "ssa", "cle"])
def test_values_may_differ_by_path(method):
    rates, starts = np.linspace(0.1, 1, 5), np.arange(1.0, 6.0)
    net = jaxrn.parse("X -> 0 @ k; k = 1; size = 1e5; let flux = k * X").replace(k=rates, X=starts)
    run = jaxrn.simulate(net, [1.0], method, 5, key=0, batch_size=2)
    np.testing.assert_allclose(run["flux"][:, 0], rates * starts * np.exp(-rates), rtol=0.02)
    with pytest.raises(jaxrn.JaxrnError, match="each of the 4 paths"):
        jaxrn.simulate(net, [1.0], method, 4)


def test_running_summaries_equal_those_of_the_paths():
    run, summary = (
        jaxrn.simulate(NET, TIMES, "ssa", 20, 0, batch_size=3, keep=keep)
        for keep in ("paths", "summary")
    )
    expected = [run.ys.mean(0), run.ys.std(0, ddof=1), run.ys.min(0), run.ys.max(0)]
    np.testing.assert_allclose(
        [summary.mean, summary.sd, summary.low, summary.high], expected, atol=1e-12
    )
    assert summary.events == run.events.mean() and len(summary.to_pandas()) == 10


def test_an_output_too_large_for_memory_is_refused():
    with pytest.raises(jaxrn.JaxrnError, match="memory limit.*keep='summary'"):
        jaxrn.simulate(NET, np.linspace(0, 1, 10**5), "ssa", 10**9)


def test_ctrl_c_stops_a_long_run_and_its_threads():
    jaxrn.simulate(NET, TIMES, "ssa", 40, key=0)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    interrupt = threading.Timer(
        0.5, signal.pthread_kill, (threading.main_thread().ident, signal.SIGINT)
    )
    interrupt.start()
    with pytest.raises(KeyboardInterrupt):
        jaxrn.simulate(NET, TIMES * 1e6, "ssa", 40, key=0, progress=False)
    assert not [thread for thread in threading.enumerate() if "ThreadPool" in thread.name]


@pytest.mark.core
def test_a_saved_run_opens_whole(tmp_path):
    run = jaxrn.simulate(
        NET.extend("let total = A + b * B").replace(b=[1, 2, 3, 4]), TIMES, "ssa", 4
    )
    run.save(tmp_path / "run.nc")
    loaded = jaxrn.load_run(tmp_path / "run.nc")
    assert loaded.to_xarray().identical(run.to_xarray()) and np.array_equal(
        loaded.events, run.events
    )
    with pytest.raises(jaxrn.JaxrnError, match="saved simulation, and not a saved fit"):
        jaxrn.load_fit(tmp_path / "run.nc")


@pytest.mark.parametrize(
    ("kind", "label"),
    [("paths", "time"), ("bands", "time"), ("histogram", "density at time 2"), ("phase", "A")],
)
def test_plots(kind, label):
    ax = jaxrn.simulate(NET, TIMES, "ssa", 40, key=0).plot(kind=kind)
    assert ax.get_xlabel() == label and ax.has_data()


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Code is traced as a GPU would have it, and no trace is shared with another test."""
    jax.clear_caches()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(ensemble, "tuned_jit", _runtime.tuned_jit.__wrapped__)
    yield
    jax.clear_caches()


def lowered_for_cuda(function, *arguments):
    return function.trace(*arguments).lower(lowering_platforms=("cuda",))


def test_every_kernel_lowers_for_cuda(request):
    swept = NET.replace(b=np.linspace(2, 3, 8))
    large = NET.extend("\n".join(f"A -> 0 @ {i + 1}e-6" for i in range(130)))
    # The last three go through `map_batch`, whose branch depends on the platform.
    cases = [(NET, method) for method in METHODS]
    cases += [(swept, "ode"), (swept, "lna"), (large, "ssa")]
    key, ids = np.zeros(2, np.uint32), np.arange(8)
    jobs = [Job(net, TIMES, key, ids, kernel_for(m)._prepare(net, TIMES)) for net, m in cases]

    request.getfixturevalue("as_on_a_gpu")
    for job, (_, method) in zip(jobs, cases, strict=True):
        lowered = lowered_for_cuda(
            jax.jit(ensemble.whole, static_argnums=0), kernel_for(method), job
        )
        assert lowered.out_info.ys.shape == (8, 5, 2)


def test_the_branches_of_a_gpu_give_the_same_answers(as_on_a_gpu, monkeypatch):
    decay = jaxrn.parse("X -> 0 @ k; k = 1; X = 1")
    ks = np.array([0.5, 1.0, 4.0])
    monkeypatch.setattr(jax.lax, "map", None)  # the CPU's way through a batch
    monkeypatch.setitem(_runtime.WIDE_VECTORS, "an_option_that_no_compiler_knows", 1)
    run = jaxrn.simulate(decay.replace(k=ks), [1.0], paths=3, batch_size=3)
    np.testing.assert_allclose(run["X"][:, 0], np.exp(-ks), rtol=1e-6)


def test_batches_suit_the_platform():
    cpu, gpu = (
        ensemble.plan(jaxrn.SSA(), 10**6, 202, None, platform, 1) for platform in ("cpu", "gpu")
    )
    assert cpu.lanes <= 256 < 30_000 < gpu.lanes and gpu.threads == 1
    long_paths = ensemble.plan(jaxrn.SSA(), 10**6, 10**6, None, "gpu", 4)
    assert long_paths.devices == 4 and 2**28 < long_paths.lanes / 4 * 8e6 <= 2**29  # bytes each


WORKER = """
import functools, sys
import jaxrn, jax, numpy as np
from jax._src.lib import xla_client
port, process, out = sys.argv[1:]
# Gloo listens on the address of the host's name unless told otherwise.
on_loopback = functools.partial(xla_client._xla.make_gloo_tcp_collectives, hostname="127.0.0.1")
xla_client._xla.make_gloo_tcp_collectives = on_loopback
jax.config.update("jax_num_cpu_devices", 2)
address = f"127.0.0.1:{port}"
jax.distributed.initialize(address, 2, int(process), coordinator_bind_address=address,
                           cluster_detection_method="deactivate")
net = jaxrn.models.brusselator(size=100, A=1, B=3, b=np.linspace(2, 3, 11))
ts = np.linspace(0, 2, 5)
run, summary = (jaxrn.simulate(net, ts, "ssa", 11, keep=k, key=7) for k in ("paths", "summary"))
try:
    jaxrn.simulate(net.replace(a=np.r_[np.ones(10), 1e15]), np.linspace(0, 2, 5), "ssa", 11)
except jaxrn.JaxrnError as error:
    np.savez(out, ys=run.ys, mean=summary.mean, error=str(error), devices=jax.device_count())
"""


def test_two_processes_with_two_devices_each_match_one(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    direct = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", WORKER, str(port), str(i), tmp_path / f"{i}.npz"], env=direct
        )
        for i in range(2)
    ]
    try:
        assert [worker.wait(180) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    alone = jaxrn.simulate(NET.replace(b=np.linspace(2, 3, 11)), TIMES, "ssa", 11, key=7).ys
    for saved in (np.load(tmp_path / f"{i}.npz") for i in range(2)):
        np.testing.assert_array_equal(saved["ys"], alone)
        np.testing.assert_allclose(saved["mean"], alone.mean(axis=0))
        assert saved["devices"] == 4 and "Path 10" in str(saved["error"])
