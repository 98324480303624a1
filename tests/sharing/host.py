"""The program that each host of `test_two_hosts` runs. The test runs `results` alone too."""

import collections
import functools
import json
import os
import signal
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

import jaxrn
from jaxrn._sharing import ledger, rooms
from jaxrn._simulation import ensemble

NET = jaxrn.parse("X -> 0 @ k; X = 30; k ~ LogNormal(0, 1); observe y ~ Normal(X, 2)")
DATA = {"time": [0.5, 1, 2, 4], "y": [25.2, 21.9, 9.8, 5.0]}
PATIENCE_MS = 200_000


def fit(net=NET, data=DATA, **options):
    return jaxrn.fit(net, data, warmup=60, draws=40, starts=6, progress=False, **options)


def of_own_data(rank):
    return fit(data=DATA | {"y": np.add(DATA["y"], 1 + rank)}).samples["k"].tolist()


def results():
    sampled = fit()
    best = fit(NET.extend("k ~ Uniform(0.01, 5)"), method="map")
    check = sampled.verify(likelihood="particle", evaluations=100, progress=False)
    return {
        "chains": sampled.samples["k"].tolist(),
        "starts": best.starts.to_csv(),
        "profile": best.profile("k", progress=False).log_likelihood.tolist(),
        "verify": check.corrected.samples["k"].tolist(),
    }


def with_work_counted(client):
    """The results, and the device of each task done here. Neither host may run ahead."""
    devices = collections.defaultdict(list)
    computed = ledger._Round._computed
    lock = threading.Lock()

    def counted(self, item, task):
        label = self._name.partition("-")[0]
        with lock:
            if label not in devices:
                client.wait_at_barrier(label, PATIENCE_MS)
            devices[label]
        result = computed(self, item, task)
        devices[label].append(str(self._thread.device))
        return result

    ledger._Round._computed = counted
    found = results()
    ledger._Round._computed = computed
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
        jobs = pool.submit(tasks), pool.submit(jaxrn.simulate, NET, [1.0], "ssa", 4, 0)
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

    report = with_work_counted(client)
    report["own"] = of_own_data(rank)
    if rank == 1:
        report["unshared"] = fit().samples["k"].tolist()
    client.wait_at_barrier("fitted", PATIENCE_MS)
    report["litter"] = [key for key, _ in client.key_value_dir_get_bytes("jaxrn/job")]
    client.wait_at_barrier("looked", PATIENCE_MS)
    print(json.dumps(report), file=out, flush=True)
    print(json.dumps(with_a_death(client, rank)), file=out, flush=True)
    os._exit(0)  # JAX's own exit would wait for its verdict on the dead host


if __name__ == "__main__":
    with open(sys.argv[3], "w") as file:
        run(int(sys.argv[1]), int(sys.argv[2]), file)
