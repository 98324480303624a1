"""`jaxrn demo` beside NumPyro and diffrax, as usual and by an expert: accuracy, and ESS per second.

Times are of the whole process, imports and compilation included. Ours also saves and plots.
"""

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


def demo(label, seed, **environment):
    command = f"-m jaxrn demo --seed {seed} --warmup {draws} --draws {draws} --out".split()
    seconds, megabytes, _ = process(*command, OUTPUT, **environment)
    return row(label, seed, seconds, megabytes, jaxrn.load_fit(OUTPUT / "posterior.nc").samples)


def rival(way, seed):
    program, draws_file = HERE / "baseline_numpyro.py", OUTPUT / "baseline.npz"
    seconds, megabytes, _ = process(program, demo_data(), draws_file, seed, draws, chains, way)
    return row(way, seed, seconds, megabytes, dict(np.load(draws_file)))


rows = []
for seed in range(1 if given.quick else given.seeds):  # turn and turn about
    rows += [demo("jaxrn", seed), rival("expert", seed)]
if not given.quick:
    with tempfile.TemporaryDirectory() as home:
        cached = {"JAX_ENABLE_COMPILATION_CACHE": "1", "XDG_CACHE_HOME": home}
        rows.append([demo("jaxrn, run again", seed, **cached) for seed in (0, 1)][1])
    rows += [rival("usual", seed) for seed in range(given.baselines)]
show(rows)
speed = lambda name: np.median([r["bulk ESS / s"] for r in rows if r["program"] == name])
for way in sorted({"usual", "expert"} & {r["program"] for r in rows}):
    print(f"Ratio of median ESS per second to the {way} program: {speed('jaxrn') / speed(way):.2f}")
