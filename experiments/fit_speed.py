"""`jaxrn demo` beside NumPyro and diffrax, as usual and by an expert: accuracy, and ESS per second.

Times are of the whole process, imports and compilation included. Ours also saves and plots.
Each program runs with an empty cache of compiled code, and then again, with another seed.
"""

import compileall
import tempfile

import numpy as np
from common import HERE, OUTPUT, options, process, show

import jaxrn
from jaxrn._cli.fit import demo_data
from jaxrn._fitting.reporting import summarise

# posteriordb's reference posterior for lotka_volterra: mean and sd.
REFERENCE = {
    "alpha": (0.5469, 0.0631), "beta": (0.02775, 0.00415), "gamma": (0.8001, 0.0894),
    "delta": (0.02409, 0.00353), "H": (34.04, 2.92), "L": (5.936, 0.531),
    "sigma_hare": (0.2481, 0.0433), "sigma_lynx": (0.2510, 0.0436),
}  # fmt: skip


def row(program, seed, seconds, megabytes, samples):
    summary = summarise(samples, from_chains=True).loc[list(REFERENCE)]
    mean, sd = np.array(list(REFERENCE.values())).T
    return {
        "program": program,
        "seed": seed,
        "seconds": seconds,
        "peak MB": megabytes,
        "worst mean error, in sd": np.max(abs(summary["mean"] - mean) / sd),
        "worst sd error, %": 100 * np.max(abs(summary["sd"] / sd - 1)),
        "R-hat": f"{summary.r_hat.max():.4f}",
        "least tail ESS": summary.ess_tail.min(),
        "least bulk ESS": summary.ess_bulk.min(),
        "bulk ESS / s": summary.ess_bulk.min() / seconds,
    }


given = options(
    __doc__,
    seeds={"type": int, "default": 5},
    baselines={"type": int, "default": 2, "help": "seeds of the usual program"},
)
draws, chains = (8, 1) if given.quick else (1000, 4)
CACHED = {"JAX_ENABLE_COMPILATION_CACHE": "1"}


def demo(label, seed, **environment):
    short = f"--warmup {draws} --draws {draws} --chains 2 --starts 2" if given.quick else ""
    command = f"-m jaxrn demo --seed {seed} {short} --out".split()
    seconds, megabytes, _ = process(*command, OUTPUT, **environment)
    return row(label, seed, seconds, megabytes, jaxrn.load_fit(OUTPUT / "posterior.nc").samples)


def rival(label, seed, **environment):
    program, draws_file = HERE / "baseline_numpyro.py", OUTPUT / "baseline.npz"
    arguments = demo_data(), draws_file, seed, draws, chains, label.partition(",")[0]
    seconds, megabytes, _ = process(program, *arguments, **environment)
    return row(label, seed, seconds, megabytes, dict(np.load(draws_file)))


def twice_each(seed):
    with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
        our_cache = CACHED | {"JAXRN_CACHE_DIR": ours}
        their_cache = CACHED | {
            "JAX_COMPILATION_CACHE_DIR": theirs,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        return [
            demo("jaxrn", seed, **our_cache),
            rival("expert", seed, **their_cache),
            demo("jaxrn, again", seed + 1, **our_cache),
            rival("expert, again", seed + 1, **their_cache),
        ]


if given.quick:
    hasty = {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    rows = [demo("jaxrn", 0, **CACHED), rival("expert", 0, **hasty)]
else:
    compileall.compile_dir(jaxrn.__path__[0], quiet=2)  # as installing it does
    rows = [each for seed in range(given.seeds) for each in twice_each(2 * seed)]
    rows += [rival("usual", seed) for seed in range(given.baselines)]
show(rows)
speeds = {
    name: np.median([r["bulk ESS / s"] for r in rows if r["program"] == name])
    for name in dict.fromkeys(r["program"] for r in rows)
}
for name, speed in speeds.items():
    print(
        f"{name}: median ESS per second {speed:.0f}, {speed / speeds['expert']:.2f} of the expert's"
    )
