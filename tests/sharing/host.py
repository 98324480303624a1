"""The program that each host of `test_two_hosts` runs. The test runs `fit` alone too."""

import functools
import itertools
import json
import os
import signal
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax

import jaxrn
from jaxrn._sharing import ledger, rooms
from jaxrn._simulation import ensemble

NET = jaxrn.parse("X -> 0 @ k; X = 30; k ~ Uniform(0.01, 5); observe y ~ Normal(X, 2)")
DATA = {"time": [0.5, 1, 2, 4], "y": [25.2, 21.9, 9.8, 5.0]}
PATIENCE_MS = 120_000


def fit():
    found = jaxrn.fit(NET, DATA, warmup=60, draws=40, starts=6, progress=False)
    return {"draws": found.samples["k"].tolist(), "starts": found.starts.to_csv()}


def with_work_counted(client):
    """The results, and the device of each task done here. Neither host may run ahead."""
    devices = {}
    computed, turns = ledger._Round._computed, ledger._turns
    lock = threading.Lock()
    rounds = itertools.count()

    def in_step(*arguments):
        client.wait_at_barrier(f"round {next(rounds)}", PATIENCE_MS)
        return turns(*arguments)

    def counted(self, item, task):
        label = self._name.partition("-")[0]
        with lock:
            if label not in devices:
                client.wait_at_barrier(label, PATIENCE_MS)
                devices[label] = []
        result = computed(self, item, task)
        devices[label].append(str(self._thread.device))
        return result

    ledger._Round._computed, ledger._turns = counted, in_step
    found = fit()
    ledger._Round._computed, ledger._turns = computed, turns
    return {"results": found, "devices": devices}


def with_a_death(client, rank):
    """Host 1 is killed in the midst of both a fit's task and an ensemble."""
    rooms._BEAT_SECONDS, rooms._MOST_MISSED_BEATS = 0.05, 40
    both = threading.Barrier(2, action=lambda: client.wait_at_barrier("death", PATIENCE_MS))

    def at_work(*_):
        both.wait()
        if rank == 1:
            os.kill(os.getpid(), signal.SIGKILL)
        return 0

    def tasks():
        with ledger.keeping("fit", 0, {}, None, ()):
            ledger.each("chain", at_work, [0, 1], 1, None)

    def batches(*_):
        at_work()
        yield from ()

    ensemble.batches = batches
    with ThreadPoolExecutor(2) as pool:
        paths = pool.submit(jaxrn.simulate, NET, [1.0], "ssa", 4, 0, keep="summary")
        jobs = pool.submit(tasks), paths
    return [repr(job.exception()) for job in jobs]


def run(port, rank, out):
    from jax._src.distributed import global_state
    from jax._src.lib import xla_client

    # Gloo listens on the address of the host's name unless told otherwise.
    collectives = xla_client._xla.make_gloo_tcp_collectives
    xla_client._xla.make_gloo_tcp_collectives = functools.partial(collectives, hostname="127.0.0.1")
    jax.config.update("jax_num_cpu_devices", 2)
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    client = global_state.client
    warnings.simplefilter("ignore", jaxrn.JaxrnWarning)

    # Each device compiles anew, so only host 0 uses both of its own.
    with jax.default_device(jax.local_devices()[0] if rank == 1 else None):
        report = with_work_counted(client)
        if rank == 1:
            report["unshared"] = fit()
    client.wait_at_barrier("fitted", PATIENCE_MS)
    report["litter"] = [key for key, _ in client.key_value_dir_get_bytes("jaxrn/job")]
    client.wait_at_barrier("looked", PATIENCE_MS)
    print(json.dumps(report), file=out, flush=True)
    print(json.dumps(with_a_death(client, rank)), file=out, flush=True)
    os._exit(0)  # JAX's own exit would wait for its verdict on the dead host


if __name__ == "__main__":
    with open(sys.argv[3], "w") as file:
        run(int(sys.argv[1]), int(sys.argv[2]), file)
