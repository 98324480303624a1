"""What the experiments share: options, timing, clean subprocesses and output."""

import argparse
import contextlib
import os
import platform
import runpy
import subprocess
import sys
import time
from importlib.metadata import version
from pathlib import Path

HERE = Path(__file__).parent
OUTPUT = HERE / "output"
# The model of smfsb's Lotka-Volterra data.
PREDATION = """
    X -> 2 X @ birth; X + Y -> 2 Y @ predation; Y -> 0 @ death
    birth ~ LogNormal(0, 1); predation ~ LogNormal(log(0.005), 1); death ~ LogNormal(log(0.6), 1)
    X ~ Gamma(50, 1); Y ~ Gamma(100, 1)
    observe prey ~ Normal(X, 10); observe predator ~ Normal(Y, 10)
"""
os.environ.setdefault("MPLBACKEND", "agg")


def _compile_afresh():
    """No figure may gain from code that an earlier run compiled, here or in a child process."""
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "0"
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_compilation_cache", False)


def options(description, **more):
    """Parse --quick and any more options, given as name=argparse keywords, and name the machine."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--quick", action="store_true", help="a tiny run whose figures mean nothing"
    )
    for name, keywords in more.items():
        parser.add_argument(f"--{name.replace('_', '-')}", **keywords)
    parsed = parser.parse_args()
    if not parsed.quick:
        _compile_afresh()
    OUTPUT.mkdir(parents=True, exist_ok=True)
    print(
        f"Python {platform.python_version()}, jax {version('jax')}, {os.cpu_count()} cores, "
        f"{platform.machine()}\n"
    )
    return parsed


def timed(function):
    """The seconds that one call takes, and its result."""
    import jax

    began = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - began, result


def compile_and_run(function, repeats=5):
    """The extra seconds of the first call, and the fastest of the later ones."""
    first = timed(function)[0]
    best = min(timed(function)[0] for _ in range(repeats))
    return max(first - best, 0), best


def process(*arguments, **environment):
    """Run Python with no JAX settings or compiled code. Returns seconds, peak MB and stdout."""
    settings = ("XLA_", "JAX_", "JAXRN_CACHE_DIR")
    clean = {name: value for name, value in os.environ.items() if not name.startswith(settings)}
    began = time.perf_counter()
    child = subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env=clean | {"JAX_ENABLE_COMPILATION_CACHE": "0"} | environment,
        stdout=subprocess.PIPE,
        text=True,
    )
    printed = child.stdout.read()
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"{arguments} failed")
    return (
        time.perf_counter() - began,
        usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3),
        printed,
    )


def show(rows):
    """Print a list of dicts as a Markdown table."""
    columns = list(dict.fromkeys(name for row in rows for name in row))
    cells = [[row.get(name, "") for name in columns] for row in rows]
    text = [
        [
            (f"{c:,.0f}" if abs(c) >= 1000 else f"{c:.3g}") if isinstance(c, float) else str(c)
            for c in row
        ]
        for row in cells
    ]
    for line in [columns, ["---"] * len(columns), *text]:
        print("| " + " | ".join(line) + " |")
    print(flush=True)


def save(figure, name):
    figure.savefig(OUTPUT / name, dpi=110)
    print(f"Drew {name}")


def measurements(net, ts, key):
    """One exact path, as a table of the model's observed columns with their noise."""
    import numpy as np

    import jaxrn
    from jaxrn._fitting.predictive import measured

    run = measured(jaxrn.simulate(net, ts, "ssa", key=key), np.random.default_rng(key))
    return {"time": ts, **run.observed}


def large_network(species=100):
    """A ring of conversions, with a catalysed and a reverse reaction for each species."""
    import numpy as np

    import jaxrn

    rng, lines = np.random.default_rng(0), []
    for i in range(species):
        after, (helper, target) = (i + 1) % species, rng.choice(species, 2, replace=False)
        lines += [
            f"X{i} <-> X{after} @ 1, 0.5",
            f"X{i} + X{helper} -> X{target} + X{helper} @ 0.005",
            f"X{i} = 100",
        ]
    return jaxrn.parse("\n".join(lines))


def petab_example(folder):
    """The YAML file of the manual's small PEtab problem, written into the folder."""
    page = (HERE.parent / "docs" / "petab.md").read_text("utf-8")
    script = Path(folder) / "write_problem.py"
    script.write_text(page.partition("```python\n")[2].partition("```")[0], "utf-8")
    with contextlib.chdir(folder):
        runpy.run_path(script.name)
    return Path(folder) / "problem.yaml"
