"""The search within bounds beside pyPESTO with Fides: starts that reach the best value in a time.

Both take the same starts in the same order, drawn within the bounds, one after another until a
budget of CPU time is spent. Neither is given the nominal values. The clock starts after compiling.

Starts are counted against the least value found, and against the optimum by the nominal values.

--problems is a folder of the PEtab benchmark collection's problems. --rival is a Python that has
AMICI, pyPESTO and Fides, and keeps its compiled models in --builds.
"""

import itertools
import json
import os
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
from common import HERE, OUTPUT, options, show

import jaxrn
from jaxrn._fitting.boxed import boxed, closed_box
from jaxrn._fitting.model import FIT_SETTINGS, prepared
from jaxrn._fitting.multistart import contenders, finish, scout, solvers_to_try
from jaxrn._fitting.surface import Surface
from jaxrn._fitting.trust_region import MOST_EVALUATIONS, TOLERANCE
from jaxrn._fitting.waterfall import SAME_VALUE
from jaxrn._likelihoods.table import likelihood_named

BUDGETS = {"Boehm": 30, "Sneyd": 30, "Elowitz": 120, "Fujita": 120}  # CPU seconds
STARTS = 5000  # more than either can finish
SCOUTING_SHARE = 0.7  # the rest of our budget is for finishing the best starts
DECAY = "X -> 0 @ k; X = 9; k ~ LogUniform(1e-3, 1e3); observe y ~ Normal(X, 1)"


def compiled(net, data):
    model = prepared(net, data, None, likelihood_named("ode", FIT_SETTINGS), None)[0]
    model = boxed(model, closed_box(model))
    return Surface(model.under(likelihood_named("ode", next(solvers_to_try(model)))))


def within(deadline, results):
    return list(itertools.takewhile(lambda _: time.process_time() < deadline, results))


def ours(surface, starts, seconds):
    """Each start's value and evaluations. The steps are `run_starts`'s, cut short by the clock."""
    began = time.process_time()
    scouting = (scout(surface, x[None], number) for number, x in enumerate(starts))
    scouted = within(began + SCOUTING_SHARE * seconds, scouting)
    ends = [start.end for start in scouted]
    chosen = contenders(scouted) if scouted else []
    finished = within(began + seconds, (finish(surface, ends[i]) for i in chosen))
    for i, end in zip(chosen, finished, strict=False):
        ends[i] = end
    return [(end.value, end.evaluations) for end in ends]


def start_rival(problem, surface, starts, seconds, ends):
    values = surface.box.values(starts).T.tolist()
    job = {
        "problem": str(problem),
        "name": problem.parent.name,
        "build": str(Path(given.builds, problem.parent.name)),
        "starts": dict(zip(surface.model.names, values, strict=True)),
        "seconds": seconds,
        "rtol": given.rival_rtol,
        "atol": given.rival_atol,
        "iterations": MOST_EVALUATIONS,
        "tolerance": TOLERANCE,
        "ends": str(ends),
    }
    ends.with_suffix(".json").write_text(json.dumps(job))
    path = f"{Path(given.rival).parent}{os.pathsep}{os.environ['PATH']}"
    return subprocess.Popen(
        [given.rival, HERE / "pypesto_search.py", ends.with_suffix(".json")],
        env=os.environ | {"PATH": path, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
    )


def race(name, net, data, seconds, problem=None):
    began = time.process_time()
    surface = compiled(net, data)
    print(f"jaxrn compiled {name} in {time.process_time() - began:.1f} CPU seconds")
    box = surface.box
    starts = np.random.default_rng(given.seed).uniform(
        box.lower, box.upper, (STARTS, len(box.lower))
    )
    nominal = box.coordinates([net._values[name] for name in surface.model.names])
    published = surface.minimise(nominal).value
    theirs = OUTPUT / f"search_{name}_pypesto.txt"
    rival = problem and given.rival and start_rival(problem, surface, starts, seconds, theirs)
    ends = {"jaxrn": ours(surface, starts, seconds)}
    np.savetxt(OUTPUT / f"search_{name}_jaxrn.txt", ends["jaxrn"])
    if rival:
        if rival.wait() not in (0, -signal.SIGPROF):
            raise SystemExit("pyPESTO failed.")
        ends["pyPESTO"] = np.array(theirs.read_text().split(), float).reshape(-1, 2)
    best = np.nanmin([published, *(end[0] for side in ends.values() for end in side)])
    for side, finished in ends.items():
        values, evaluations = np.reshape(finished, (-1, 2)).T
        yield {
            "problem": name,
            "best known": f"{best:.3f}",
            "CPU seconds": seconds,
            "by": side,
            "starts": len(values),
            f"within {SAME_VALUE}": np.sum(values <= best + SAME_VALUE),
            f"under {published + SAME_VALUE:.3f}": np.sum(values <= published + SAME_VALUE),
            "failed": np.sum(~np.isfinite(values)),
            "least": f"{np.nanmin(values, initial=np.inf):.3f}",
            "evaluations": int(evaluations.sum()),
        }


given = options(
    __doc__,
    problems={"type": Path},
    names={"nargs": "*", "default": list(BUDGETS)},
    seconds={"type": float, "help": "one budget for every problem"},
    seed={"type": int, "default": 0},
    rival={},
    builds={"default": OUTPUT / "amici"},
    rival_rtol={"type": float, "default": FIT_SETTINGS.rtol},
    rival_atol={"type": float, "default": 1e-10},
)
if given.quick:
    table = jaxrn.read_data({"time": [1, 2], "y": [5, 3]})
    show(list(race("decay", jaxrn.parse(DECAY), table, 0.2)))
elif given.problems is None:
    raise SystemExit("Give --problems.")
else:
    for name in given.names:
        (problem,) = given.problems.glob(f"{name}*/{name}*.yaml")
        budget = given.seconds or BUDGETS.get(name, max(BUDGETS.values()))
        show(list(race(name, *jaxrn.load_petab(problem), budget, problem)))
