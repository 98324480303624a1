import io
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jaxrn
from jaxrn._cli.main import main

# posteriordb's reference posterior for lotka_volterra: mean and sd.
REFERENCE = {
    "alpha": (0.5469, 0.0631), "beta": (0.02775, 0.00415), "gamma": (0.8001, 0.0894),
    "delta": (0.02409, 0.00353), "H": (34.04, 2.92), "L": (5.936, 0.531),
    "sigma_hare": (0.2481, 0.0433), "sigma_lynx": (0.2510, 0.0436),
}  # fmt: skip


def python(*arguments, **environment):
    clean = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("XLA_", "JAX_ENABLE"))
    }
    return subprocess.run(
        [sys.executable, *arguments],
        env=clean | environment,
        capture_output=True,
        text=True,
        check=True,
    )


@pytest.mark.core
def test_the_demo_reproduces_the_reference_posterior(tmp_path):
    done = python("-m", "jaxrn", "demo", "--out", tmp_path, JAX_ENABLE_COMPILATION_CACHE="0")
    assert "sigma_hare" in done.stdout and "Warning" not in done.stderr
    assert sorted(file.name for file in tmp_path.iterdir()) == [
        "fit.png",
        "posterior.nc",
        "summary.csv",
    ]
    summary = jaxrn.load_fit(tmp_path / "posterior.nc").summary()
    for name, (mean, sd) in REFERENCE.items():
        assert abs(summary["mean"][name] - mean) < 0.15 * sd
        assert summary["sd"][name] == pytest.approx(sd, rel=0.15)
    assert summary.r_hat.max() < 1.01


def test_simulate_with_settings_and_extra_statements(tmp_path, capsys):
    (tmp_path / "m.rn").write_bytes("X → 0 @ k\r\nk = 1; X = 8 # µM\r\n".encode("utf-16"))
    (tmp_path / "more.rn").write_text("let twice = 2 * X")
    main(
        f"simulate {tmp_path}/m.rn --until 2 --points 3 --set k=log(2) --with {tmp_path}/more.rn "
        f"--plot {tmp_path}/p.svg".split()
    )
    np.testing.assert_allclose(
        pd.read_csv(io.StringIO(capsys.readouterr().out)),
        [[0, 8, 16], [1, 4, 8], [2, 2, 4]],
        rtol=1e-7,
    )
    assert "<svg" in (tmp_path / "p.svg").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("simulate bruselator --until 1", "Did you mean 'brusselator'"),
        ("simulate missing.rn --until 1", "no file"),
        ("simulate sir --until 1 --set bta=1", "Did you mean 'beta'"),
        ("simulate sir --until 1 --set beta", "NAME=VALUE"),
        ("simulate sir --until 1 --set beta=-1", "negative"),
        ("simulate lynx_hare --until 20", "t0 = 1900"),
        ("simulate sir --until 1 --plot x.doc", "image format"),
        ("simulate sir", "--until"),
        ("fit sir missing.csv", "no file"),
        ("demo --likelihood particle --method map", "no gradient"),
        ("sensitivity sir --until 1 --param bta", "Did you mean 'beta'"),
        ("demo --likelihood lan", "Did you mean 'lna'"),
    ],
)
def test_bad_input_gets_one_message_and_status_two(arguments, message, capsys):
    with pytest.raises(SystemExit) as ended:
        main(arguments.split())
    printed = capsys.readouterr()
    assert ended.value.code == 2 and message in printed.err and not printed.out


def test_import_is_light_and_respects_the_users_settings():
    report = (
        "import jaxrn, os, sys; print('jax' in sys.modules, os.environ.get('JAX_ENABLE_X64'), "
        "os.environ.get('XLA_FLAGS'))"
    )
    assert python("-c", report, JAXRN_CONFIGURE="0").stdout == "False None None\n"
    printed = python(
        "-c", report, JAX_ENABLE_X64="0", XLA_FLAGS="--xla_backend_extra_options=mine=1"
    ).stdout
    assert printed.startswith("False 0 ") and printed.endswith("=100000000,mine=1\n")


def test_float32_is_refused():
    import jax

    with jax.enable_x64(False), pytest.raises(jaxrn.JaxrnError, match="float64"):
        jaxrn.simulate(jaxrn.models.sir(), [1.0])


def test_ensembles_from_the_command_line(tmp_path, capsys):
    command = "simulate sir --until 5 --points 3 --method ssa --paths 6 --seed 2"
    main(
        f"{command} --out {tmp_path}/run.nc --plot {tmp_path}/p.png --kind histogram --show "
        f"I".split()
    )
    run = jaxrn.load_run(tmp_path / "run.nc")
    np.testing.assert_array_equal(
        run.ys, jaxrn.simulate(jaxrn.models.sir(), [0, 2.5, 5], "ssa", 6, 2).ys
    )
    main(f"{command} --summary --plot {tmp_path}/p.png".split())
    np.testing.assert_allclose(
        pd.read_csv(io.StringIO(capsys.readouterr().out))["mean"], run.ys.mean(axis=0).ravel()
    )


@pytest.mark.core
@pytest.mark.skipif(sys.platform != "linux", reason="the cache folder is moved as Linux does it")
def test_a_second_run_reuses_compiled_code_and_survives_its_damage(tmp_path):
    command = ["-m", "jaxrn", "simulate", "sir", "--until", "5", "--points", "3"]
    run = lambda **more: python(*command, XDG_CACHE_HOME=str(tmp_path), **more)
    first, second = run(), run(JAX_LOG_COMPILES="1")
    assert "compilation cache hit" in second.stderr
    for entry in (tmp_path / "jaxrn").glob("*-cache"):
        entry.write_bytes(entry.read_bytes()[:100])
    third = run()
    assert first.stdout == second.stdout == third.stdout and first.stderr == third.stderr == ""


def test_sensitivity_from_the_command_line(tmp_path, capsys):
    (tmp_path / "m.rn").write_text("0 -> X @ a; X -> 0 @ b^2; a = 12; b = 2")
    main(f"sensitivity {tmp_path}/m.rn --param a --param b --out {tmp_path}/s.csv".split())
    table = pd.read_csv(tmp_path / "s.csv", index_col="input")
    assert list(table.index) == ["b", "a"] and "equilibrium" in capsys.readouterr().out
    np.testing.assert_allclose(table[["absolute", "relative"]], [[-3, -2], [0.25, 1]])
