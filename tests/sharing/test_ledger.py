"""A run that is resumed, or shared among hosts, gives the very result of a plain one."""

import contextlib
import errno
import itertools
import json
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxrn
from jaxrn._cli.main import main
from jaxrn._fitting import nuts, pseudo_marginal, variational
from jaxrn._fitting.verify import starts
from jaxrn._sharing import checkpoint, ledger, meetings, rooms, tasks
from jaxrn._sharing.digests import digest
from jaxrn._simulation import ensemble

pytestmark = [
    pytest.mark.optimised,  # as a child process is
    pytest.mark.filterwarnings("ignore::jaxrn.JaxrnWarning"),  # of chains this short
]

TEXT = "X -> 0 @ k; X = 30; k ~ LogNormal(0, 1); observe y ~ Normal(X, 2)"
NET = jaxrn.parse(TEXT)
BOXED = jaxrn.parse(TEXT.replace("LogNormal(0, 1)", "Uniform(0.01, 5)"))
DATA = {"time": [0.5, 1, 2, 4], "y": [25.2, 21.9, 9.8, 5.0]}
SHORT = {"chains": 2, "warmup": 60, "draws": 40, "starts": 4, "progress": False}
MODEL, TIMES = jaxrn.models.brusselator(size=100, A=1, B=3), np.linspace(0, 2, 5)


def fit(net=NET, data=DATA, **options):
    return jaxrn.fit(net, data, **SHORT | options)


def draws(path, **options):
    return fit(checkpoint=path, **options).samples["k"]


def paths(path, keep="paths", **options):
    options = {"paths": 40, "key": 1, "batch_size": 8} | options
    run = jaxrn.simulate(MODEL, TIMES, "ssa", keep=keep, checkpoint=path, **options)
    return np.append(run.ys if keep == "paths" else [run.mean, run.sd, run.low], run.events)


def profile(path):
    return fit(BOXED, method="map").profile("k", checkpoint=path).log_likelihood


def verified(path):
    check = fit().verify(evaluations=250, checkpoint=path)
    return check.corrected.samples["k"]


JOBS = {
    "nuts": draws,
    "starts": lambda path: draws(path, net=BOXED, method="map", starts=12),
    "svi": lambda path: draws(path, method="svi"),
    "pmmh": lambda path: draws(path, likelihood="particle", particles=64, warmup=16, draws=12),
    "profile": profile,
    "verify": verified,
    "paths": paths,
    "summary": lambda path: paths(path, "summary"),
}


@pytest.fixture(autouse=True)
def shortened(monkeypatch):
    """Fewer steps, and no compiling of the LNA that would only suggest where to begin."""
    monkeypatch.setattr(pseudo_marginal, "_from_stand_in", lambda *_: None)
    monkeypatch.setattr(starts, "_noisy_modes", lambda *_: None)
    monkeypatch.setattr(variational, "_STEPS", 20)


@pytest.fixture
def disk(monkeypatch):
    """Saves at every chance. `with disk(n, fault)` lets n writes succeed, and lists them."""
    monkeypatch.setattr(tasks, "_SAVE_SECONDS", 0.0)
    monkeypatch.setattr(tasks, "_MOST_SAVING_SHARE", np.inf)

    @contextlib.contextmanager
    def with_room(room=np.inf, fault=None):
        counter = itertools.count()
        written = []

        def fsync(_):
            if next(counter) >= room:
                raise fault
            written.append(None)

        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", fsync)
            yield written

    return with_room


@pytest.mark.parametrize("name", JOBS)
def test_a_job_stopped_anywhere_resumes_to_the_same_result(name, disk, tmp_path):
    job = JOBS[name]
    unbroken = job(None)
    with disk() as whole:
        np.testing.assert_array_equal(job(tmp_path / "whole"), unbroken)
    with disk() as again:
        np.testing.assert_array_equal(job(tmp_path / "whole"), unbroken)
    assert not again

    # Each run gets a quarter further, so one that began afresh would never finish.
    quarter = -(-len(whole) // 4)
    full = OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    path = tmp_path / "broken"
    with disk(quarter, KeyboardInterrupt), pytest.raises(KeyboardInterrupt):
        job(path)
    with disk(quarter, full), pytest.raises(jaxrn.JaxrnError, match="No space left.*to resume"):
        job(path)
    with disk() as rest:
        np.testing.assert_array_equal(job(path), unbroken)
    assert 0 < len(rest) < len(whole)
    assert not [file for file in os.listdir(path) if "partial" in file or "so-far" in file]


KILLED = """
import os, signal, sys
from jaxrn._cli.main import main
from jaxrn._fitting import nuts
from jaxrn._sharing import tasks
tasks._SAVE_SECONDS, tasks._MOST_SAVING_SHARE = 0.0, float("inf")
advance = nuts.advance
def until_killed(evaluate, plan, chain, most):
    if chain.done >= 80:
        os.kill(os.getpid(), signal.SIGKILL)
    return advance(evaluate, plan, chain, min(most, 10))
nuts.advance = until_killed
from jaxrn._cli import fit
fit._prepare_outputs = lambda *_: None  # it never gets that far
main(sys.argv[1:])
"""


def test_a_killed_command_resumes_within_its_chain(tmp_path, monkeypatch):
    (tmp_path / "m.rn").write_text(TEXT)
    rows = (f"{t},{y}\n" for t, y in zip(*DATA.values(), strict=True))
    (tmp_path / "y.csv").write_text("".join(["time,y\n", *rows]))
    unbroken = draws(None, chains=1)
    monkeypatch.chdir(tmp_path)
    command = "fit m.rn y.csv --chains 1 --warmup 60 --draws 40 --starts 4 --checkpoint saved"
    source = {"PYTHONPATH": os.path.dirname(jaxrn.__path__[0])}
    killed = subprocess.run(
        [sys.executable, "-c", KILLED, *command.split()], env=os.environ | source, timeout=300
    )
    assert killed.returncode == -signal.SIGKILL

    advance, begun_at = nuts.advance, []
    monkeypatch.setattr(nuts, "advance", lambda *a: begun_at.append(a[2].done) or advance(*a))
    np.testing.assert_array_equal(draws("saved", chains=1), unbroken)
    assert 80 <= begun_at[0] < 90


def test_the_simulate_command_keeps_its_seed(tmp_path, capsys):
    command = f"simulate brusselator --until 1 --method ssa --checkpoint {tmp_path}"
    printed = [main(command.split()) or capsys.readouterr() for _ in range(2)]
    assert printed[0] == printed[1] and "--seed" in printed[0].err


def test_one_long_path_resumes_within_itself(disk, tmp_path, monkeypatch):
    monkeypatch.setattr(ensemble, "_FIRST_BUDGET", 100)
    monkeypatch.setattr(ensemble, "_STRETCH_SECONDS", 0.0)
    long = lambda path: jaxrn.simulate(
        MODEL, 20 * TIMES, "ssa", 8, 1, batch_size=8, checkpoint=path
    )
    with disk() as whole:
        long(tmp_path / "whole")
    with disk(len(whole) - 3, KeyboardInterrupt), pytest.raises(KeyboardInterrupt):
        long(tmp_path / "broken")
    with disk() as rest:
        np.testing.assert_array_equal(long(tmp_path / "broken").ys, long(None).ys)
    assert len(rest) == 3 < len(whole) / 2


def test_ctrl_c_saves_what_was_not_yet_due(tmp_path):
    def work(item, task):
        if item == "interrupted":
            raise KeyboardInterrupt
        task.stop.wait(60)
        task.pause("half way")

    def run(work):
        with ledger.keeping("fit", 0, {}, tmp_path, ()):
            return ledger.each("chain", work, ["slow", "interrupted"], 2, None)

    with pytest.raises(KeyboardInterrupt):
        run(work)
    assert run(lambda _, task: task.resumed("afresh")) == ["half way", "afresh"]


@pytest.mark.parametrize("job", [draws, paths])
def test_a_fresh_seed_is_kept(job, tmp_path):
    first = job(tmp_path / "one", key=None)
    np.testing.assert_array_equal(job(tmp_path / "one", key=None), first)
    assert not np.array_equal(job(tmp_path / "two", key=None), first)


def test_a_summary_resumes_alike_on_other_cores(disk, tmp_path, monkeypatch):
    summary = lambda path: paths(path, "summary", paths=16, batch_size=None)
    monkeypatch.setattr(ensemble, "cores", lambda: 2)
    unbroken = summary(None)
    with disk(2, KeyboardInterrupt), pytest.raises(KeyboardInterrupt):
        summary(tmp_path)
    monkeypatch.setattr(ensemble, "cores", lambda: 1)
    np.testing.assert_array_equal(summary(tmp_path), unbroken)


@pytest.mark.parametrize(("job", "kind"), [(draws, "chain"), (paths, "paths")])
def test_only_a_damaged_piece_is_computed_again(job, kind, disk, tmp_path):
    with disk():
        unbroken = job(tmp_path)
    first, second, *others = sorted(tmp_path.glob(f"{kind}-*"))
    content = first.read_bytes()
    times = [piece.stat().st_mtime_ns for piece in (second, *others)]
    flipped = content[:-9] + bytes([content[-9] ^ 1]) + content[-8:]
    for damaged in (flipped, content[:100], b"", second.read_bytes()):
        first.write_bytes(damaged)
        np.testing.assert_array_equal(job(tmp_path), unbroken)
        assert first.read_bytes() == content
    assert times == [piece.stat().st_mtime_ns for piece in (second, *others)]


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def test_another_job_is_refused_by_what_differs(tmp_path):
    fit(checkpoint=tmp_path / "fit")
    paths(tmp_path / "run")
    before = contents(tmp_path)
    others = {
        "model": {"net": jaxrn.parse(TEXT.replace("@ k", "@ 2 * k"))},
        "values": {"net": NET.replace(X=31)},
        "data": {"data": DATA | {"y": [25.2, 21.9, 9.8, 5.000001]}},
        "priors": {"priors": {"k": dist.LogNormal(0, 2)}},
        "ode": {"ode": jaxrn.ODE(rtol=1e-5)},
        r"draws \(40 then, 41 now\)": {"draws": 41},
        r"key \(0 then, 3 now\)": {"key": 3},
    }
    for part, options in others.items():
        with pytest.raises(jaxrn.JaxrnError, match=rf"differs in: {part}\. .*another checkpoint"):
            fit(checkpoint=tmp_path / "fit", **options)
    with pytest.raises(jaxrn.JaxrnError, match=r"differs in: keep \(paths then, summary now\)"):
        paths(tmp_path / "run", "summary")
    with pytest.raises(jaxrn.JaxrnError, match="is from fit, and not from simulate"):
        paths(tmp_path / "fit")
    with pytest.raises(jaxrn.JaxrnError, match="checkpoint= runs batches from Python"):
        jax.jit(lambda: paths(tmp_path / "run"))()
    assert contents(tmp_path) == before


def test_functions_and_distributions_are_told_apart_by_their_numbers():
    def decay(rate):
        reaction = jaxrn.Reaction({"X": 1}, {}, rate=lambda X: np.array([rate, 1])[0] * X)
        return jaxrn.Network([reaction])._structure

    assert digest(decay(1.0)) == digest(decay(1.0)) != digest(decay(1 + 1e-12))
    assert digest(dist.Gamma(1, 2)) == digest(dist.Gamma(1, 2)) != digest(dist.Gamma(1, 3))


def test_a_path_that_holds_something_else_is_left_alone(tmp_path):
    manifest = {"format": checkpoint.FORMAT_VERSION + 1}
    cases = {
        "notes.txt": ("mine", "notes.txt", "not a checkpoint"),
        "folder/notes.txt": ("mine", "folder", "not a checkpoint"),
        f"newer/{checkpoint.MANIFEST}": (json.dumps(manifest), "newer", "has format 2"),
        f"torn/{checkpoint.MANIFEST}": ('{"form', "torn", "is damaged"),
    }
    for file, (text, path, message) in cases.items():
        (tmp_path / file).parent.mkdir(exist_ok=True)
        (tmp_path / file).write_text(text)
        before = contents(tmp_path)
        with pytest.raises(jaxrn.JaxrnError, match=message):
            paths(tmp_path / path)
        assert contents(tmp_path) == before
    with pytest.raises(jaxrn.JaxrnError, match="not a folder that you can write to"):
        paths(tmp_path / "notes.txt" / "below")


class Store:
    """`jax.distributed`'s key-value store, for hosts that are threads."""

    def __init__(self):
        self.entries = {}
        self.lock = threading.Lock()

    def key_value_set_bytes(self, key, value, allow_overwrite=False):
        with self.lock:
            if key in self.entries and not allow_overwrite:
                raise jax.errors.JaxRuntimeError("ALREADY_EXISTS")
            self.entries[key] = value

    def key_value_try_get_bytes(self, key):
        if (value := self.entries.get(key)) is None:
            raise jax.errors.JaxRuntimeError("NOT_FOUND")
        return value

    def key_value_dir_get_bytes(self, key):
        return [item for item in self.entries.copy().items() if item[0].startswith(f"{key}/")]

    def key_value_delete(self, key):
        with self.lock:
            for found in [key, *dict(self.key_value_dir_get_bytes(key))]:
                self.entries.pop(found, None)


@pytest.fixture
def on_two_hosts(monkeypatch):
    """Gives each host's `work(rank)` or its exception. `test_two_hosts` has real processes."""

    class State(threading.local):
        client, num_processes = Store(), 2

    def run(work):
        def as_host(rank):
            rooms.global_state.process_id = rank
            return work(rank)

        with monkeypatch.context() as patch, ThreadPoolExecutor(2) as pool:
            patch.setattr(rooms, "global_state", State())
            futures = [pool.submit(as_host, rank) for rank in range(2)]
            return [future.exception() or future.result() for future in futures]

    return run


@pytest.mark.parametrize(
    ("name", "label"),
    [("nuts", "descent"), ("pmmh", "chain"), ("profile", "side"), ("verify", "points")],
)
def test_hosts_share_a_job_and_a_checkpoint(name, label, on_two_hosts, monkeypatch, tmp_path):
    alone = JOBS[name](None)
    computed, turns = ledger._Round._computed, ledger._turns
    in_step, at_work = threading.Barrier(2, timeout=60), threading.Barrier(2, timeout=60)
    workers = {}

    def counted(self, item, task):
        """Neither host may do all of the tasks while the other is slow to start."""
        is_watched = self._name.startswith(label)
        if is_watched and workers.setdefault(self._room.rank, task) is task:
            at_work.wait()
        return computed(self, item, task)

    monkeypatch.setattr(ledger._Round, "_computed", counted)
    monkeypatch.setattr(ledger, "_turns", lambda *given: (in_step.wait(), turns(*given))[1])
    for result in on_two_hosts(lambda _: JOBS[name](tmp_path)):
        np.testing.assert_array_equal(result, alone)
    assert set(workers) == {0, 1}


def test_hosts_with_other_data_keep_to_their_own(on_two_hosts):
    own = lambda rank: draws(None, data=DATA | {"y": np.add(DATA["y"], rank)})
    np.testing.assert_array_equal(on_two_hosts(own), [own(0), own(1)])


def test_an_interrupted_hosts_task_is_taken_over(on_two_hosts):
    both = threading.Barrier(2, timeout=60)

    def host(rank):
        def work(item, _):
            if item == rank:
                both.wait()
            if rank == 1:
                raise KeyboardInterrupt
            return 10 * item

        with ledger.keeping("fit", 0, {}, None, ()):
            both.wait()
            return ledger.each("chain", work, [0, 1], 1, None)

    finished, interrupted = on_two_hosts(host)
    assert finished == [0, 10] and isinstance(interrupted, KeyboardInterrupt)


@pytest.mark.parametrize("how", ["On host 1: MemoryError", "Host 1 has ended its program"])
def test_an_ensemble_hears_early_of_a_host_that_will_not_finish(how, on_two_hosts, monkeypatch):
    monkeypatch.setattr(meetings, "_numbers", itertools.repeat(0))
    monkeypatch.setattr(meetings, "_WATCH_SECONDS", 0.0)

    def host(rank):
        if rank == 1 and "ended" in how:
            return rooms._announce_exit()
        with meetings.meeting(2) as watch:
            if rank == 1:
                raise MemoryError
            for _ in range(6000):
                watch()
                time.sleep(0.01)
            pytest.fail("It went on with its share.")

    assert str(on_two_hosts(host)[0]).startswith(how)
