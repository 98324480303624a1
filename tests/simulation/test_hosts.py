"""Two threads stand in for two hosts. `test_ensembles` has two real processes."""

import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from jax.experimental import multihost_utils

import jaxrn
from jaxrn import discrete
from jaxrn._simulation import ensemble, hosts

NET = jaxrn.parse("X -> 0 @ k; k = 0.5; X = 100")


def simulate(net=NET, ts=(1.0,), method="ssa", paths=4, key=0):
    return jaxrn.simulate(net, ts, method, paths, key, batch_size=1).ys


@pytest.fixture
def on_two_hosts(monkeypatch):
    """A function that gives each host's result of `work(rank)`, or its exception."""
    host = threading.local()
    barrier = threading.Barrier(2, timeout=60)
    posted = [None, None]

    def allgather(tree):
        posted[host.rank] = tree
        barrier.wait()
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *posted)
        barrier.wait()
        return stacked

    def run(work):
        def as_host(rank):
            host.rank = rank
            return work(rank)

        with monkeypatch.context() as patch, ThreadPoolExecutor(2) as pool:
            patch.setattr(jax, "process_count", lambda: 2)
            patch.setattr(jax, "process_index", lambda: host.rank)
            patch.setattr(multihost_utils, "process_allgather", allgather)
            futures = [pool.submit(as_host, rank) for rank in range(2)]
            return [future.exception() or future.result() for future in futures]

    return run


def test_hosts_agree_on_a_fresh_seed(on_two_hosts):
    first, second = on_two_hosts(lambda _: jaxrn.simulate(NET, [1.0], "ssa", 5, batch_size=1))
    np.testing.assert_array_equal([first.ys, second.ys], [simulate(paths=5, key=first.seed)] * 2)


def test_local_work_is_not_mixed(on_two_hosts):
    def work(rank):
        with hosts.locally():
            return simulate(NET.replace(k=1.0 + rank))

    np.testing.assert_array_equal(on_two_hosts(work), [work(0), work(1)])


@pytest.mark.parametrize(
    ("part", "work"),
    [
        ("model", lambda rank: simulate(jaxrn.parse(f"X -> {rank + 2} X @ 0.1; X = 1"))),
        ("values", lambda rank: simulate(NET.replace(k=1.0 + rank))),
        ("times", lambda rank: simulate(ts=[1.0] * (1 + rank))),
        ("method", lambda rank: simulate(method=["ssa", "tau"][rank])),
        ("paths", lambda rank: simulate(paths=4 + rank)),
        ("key", lambda rank: simulate(key=rank)),
        ("model", lambda rank: discrete.iterate(discrete.Map(lambda x, e: e + rank, 0), 2, 4)),
    ],
)
def test_different_jobs_are_refused_on_every_host(on_two_hosts, part, work):
    for error in on_two_hosts(work):
        assert isinstance(error, jaxrn.JaxrnError) and f"differ in: {part}." in str(error)


def test_bad_input_on_one_host_ends_both(on_two_hosts):
    other, own = on_two_hosts(lambda rank: simulate(method=["ssa", "sas"][rank]))
    assert str(other) == f"On host 1: {own}" and "Unknown method" in str(own)


def test_any_error_in_one_hosts_paths_ends_both(on_two_hosts, monkeypatch):
    batches = ensemble.batches

    def failing(kernel, job, ids, *rest):
        if ids.start == 0:
            raise MemoryError
        return batches(kernel, job, ids, *rest)

    monkeypatch.setattr(ensemble, "batches", failing)
    own, other = on_two_hosts(lambda _: simulate())
    assert isinstance(own, MemoryError) and str(other) == "On host 0: MemoryError()"
