"""NUTS on a PEtab problem, and its profile intervals beside pyPESTO's.

--problem is a YAML file, such as Boehm's from the PEtab benchmark collection. --rival is a Python
with AMICI, pyPESTO and Fides. Its intervals are kept in experiments/output, and reused.
"""

import json
import subprocess
from pathlib import Path

import common
import numpy as np
from common import HERE, options, save, show, timed

import jaxrn


def rivals_intervals(given):
    kept = common.OUTPUT / f"pypesto-{given.problem.stem}.json"
    if given.rival and not kept.exists():
        command = [given.rival, HERE / "pypesto_profiles.py", given.problem, common.OUTPUT]
        kept.write_text(subprocess.check_output(command, text=True).splitlines()[-1])
    return json.loads(kept.read_text()) if kept.exists() else {}


def small_problem():
    net = jaxrn.parse("X -> 0 @ k; X = 9; k ~ LogUniform(0.01, 10); observe y ~ Normal(X, 1)")
    return net, {"time": [1, 2], "y": [5, 3]}


def sampling_row(fit, seconds):
    summary = fit.summary()
    return {
        "NUTS, seconds": seconds,
        "largest R-hat": f"{summary.r_hat.max():.4f}",
        "least ESS": summary.ess_bulk.min(),
        "divergences": int(fit.idata["sample_stats"]["diverging"].sum()),
    }


def interval_row(profile, theirs):
    row = {"value": profile.name, "ours": "{:.4g} to {:.4g}".format(*profile.interval)}
    if theirs is None:
        return row
    gap = np.abs(np.log(np.divide(profile.interval, theirs))).max()
    return row | {"pyPESTO": "{:.4g} to {:.4g}".format(*theirs), "gap": f"{np.expm1(gap):.1%}"}


if __name__ == "__main__":
    given = options(__doc__, problem={"type": Path}, rival={}, key={"type": int, "default": 0})
    if given.quick:
        fit = jaxrn.fit(*small_problem(), method="map", starts=2)
        theirs = {}
    elif given.problem is None:
        raise SystemExit("Give --problem.")
    else:
        net, data = jaxrn.load_petab(given.problem)
        seconds, fit = timed(lambda: jaxrn.fit(net, data, key=given.key))
        print(fit, end="\n\n")
        show([sampling_row(fit, seconds)])
        theirs = rivals_intervals(given)
    seconds, profiles = timed(fit.profile)
    print(f"Profiles took {seconds:.1f} s.\n")
    show([interval_row(profile, theirs.get(name)) for name, profile in profiles.items()])
    save(profiles.plot(), "profiles.png")
