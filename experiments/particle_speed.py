"""Particle MCMC's effective samples a second on LVnoise10, beside another checkout of jaxrn.

--data is a folder with LVnoise10.csv, from Darren Wilkinson's R package smfsb. Each fit is a fresh
process with no compiled code, and its time includes compiling. This checkout tunes its own
particles. The other is given each of --particles, where 0 lets it tune them.
"""

import json
import sys
from pathlib import Path

from common import HERE, PREDATION, measurements, options, process, show, timed


def run(data, settings):
    import jaxrn

    net = jaxrn.parse(PREDATION)
    table = data or measurements(net.replace(X=50, Y=100), [1.0, 2.0], 0)
    seconds, fit = timed(lambda: jaxrn.fit(net, table, "particle", progress=False, **settings))
    summary = fit.summary()
    least = float(summary.ess_bulk.min())
    return {
        "particles": fit.particles,
        "s": seconds,
        "R-hat": f"{summary.r_hat.max():.3f}",
        "least ESS": least,
        "ESS / s": least / seconds,
    }


def compare(given):
    jobs = [("this", HERE.parent, 0), *(("other", given.other, n) for n in given.particles)]
    rows = []
    for key in given.keys:
        for name, checkout, particles in jobs:
            settings = json.dumps({"key": key, "particles": particles or None})
            arguments = "--job", given.data / "LVnoise10.csv", settings
            printed = process(__file__, *arguments, PYTHONPATH=str(checkout))[2]
            rows.append({"checkout": name, "key": key, **json.loads(printed)})
            print(rows[-1], file=sys.stderr, flush=True)
    show(rows)


if sys.argv[1:2] == ["--job"]:
    print(json.dumps(run(sys.argv[2], json.loads(sys.argv[3]))))
else:
    given = options(
        __doc__,
        data={"type": Path, "default": Path()},
        other={"default": HERE.parent, "help": "the other checkout's folder"},
        particles={"nargs": "*", "type": int, "default": [0, 128, 512]},
        keys={"nargs": "*", "type": int, "default": [0, 1]},
    )
    if given.quick:
        show([run(None, {"warmup": 8, "draws": 8, "starts": 2})])
    else:
        compare(given)
