"""Compilation shows itself, can be interrupted, and takes in only the solver that runs."""

import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import jaxrn
from jaxrn import _patience
from jaxrn._solve.rosenbrock import Rosenbrock

SLOW = """
import sys
import jax, jax.numpy as jnp
from jaxrn._patience import patiently

def long(x):
    for i in range(1500):
        x = jnp.sin(x * i).sum() + x @ x.T
    return x

notes = open(sys.argv[1], "w")
notes.write("kept")
lowered = jax.jit(long).lower(jnp.ones((3, 3)))
print("compiling", flush=True)
patiently(lowered.compile)
print("finished")
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGINT")
def test_ctrl_c_leaves_the_compiler_at_once_and_loses_no_output(tmp_path):
    child = subprocess.Popen(
        [sys.executable, "-c", SLOW, tmp_path / "notes"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    assert child.stdout.readline() == "compiling\n"
    time.sleep(0.1)
    child.send_signal(signal.SIGINT)
    printed, errors = child.communicate()
    assert (printed, child.returncode) == ("", 130)
    assert "KeyboardInterrupt" in errors
    assert (tmp_path / "notes").read_text() == "kept"


@pytest.mark.parametrize("progress", [True, False])
def test_a_long_wait_is_shown_unless_progress_is_off(progress, monkeypatch, capsys):
    monkeypatch.setattr(_patience, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(_patience, "_POLL_SECONDS", 0.001)
    for name in (f"First{progress}", f"Second{progress}"):  # two models of one shape
        jaxrn.simulate(jaxrn.parse(f"{name} -> 0 @ 1"), [1.0], progress=progress)
        assert ("Compiling" in capsys.readouterr().err) == progress


def test_an_easy_model_never_traces_the_stiff_solver(monkeypatch):
    monkeypatch.delattr(Rosenbrock, "step")
    net = jaxrn.parse("Easy -> 0 @ 1; Easy = 100; observe y ~ Normal(Easy, 1)")
    mean = 100 / np.e
    assert jaxrn.simulate(net, [1.0])["Easy"][0] == pytest.approx(mean)
    assert jaxrn.moments(net, [1.0]).mean[0, 0] == pytest.approx(mean)
    value = jaxrn.log_likelihood(net, {"time": [1.0], "y": [mean]})
    assert value == pytest.approx(-np.log(2 * np.pi) / 2)


def test_a_stiff_path_does_not_change_the_others_in_its_batch():
    net = jaxrn.parse("A <-> B @ k, k; B -> 0 @ 1; k = 1; A = 1")
    easy, mixed = (
        jaxrn.simulate(net.replace(k=np.array([1.0, k] * 2)), [1.0], paths=4)["B"] for k in (2, 1e7)
    )
    assert mixed[0] == easy[0]
    assert mixed[1] == pytest.approx(np.exp(-0.5) / 2, rel=1e-5)
