"""Our rate equations beside libRoadRunner's: on the catalogue's exports, and on SBML files.

The error is the largest difference in any species, as a share of that species' largest value.
"""

import importlib.util
from pathlib import Path

import numpy as np
from common import options, show

import jaxrn

# The toggle starts on its separatrix, which rounding error leaves in the long run.
DURATIONS = {"toggle_switch": 10, "nfkb": 20_000, "BIOMD0000000010": 5000, "BIOMD0000000012": 1000}


def difference(name, net, sbml):
    import roadrunner

    ts = np.linspace(0, DURATIONS.get(name, 100), 201)
    runner = roadrunner.RoadRunner(sbml)
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-11, 1e-15
    runner.integrator.maximum_num_steps = 10**6
    ids = runner.model.getFloatingSpeciesIds()
    names = [*ids, *(f"[{id}]" for id in ids)]
    theirs, run = (
        np.array(runner.simulate(times=ts.tolist(), selections=names)),
        jaxrn.simulate(net, net.t0 + ts),
    )
    errors = abs(np.stack([run[n] for n in names], axis=1) - theirs) / (
        abs(theirs).max(axis=0) + 1e-300
    )
    return {"model": name, "species": len(ids), "error": errors.max()}


given = options(__doc__, files={"type": Path, "nargs": "*", "default": []})
if not importlib.util.find_spec("roadrunner"):
    raise SystemExit('This needs pip install ".[bench]".')
catalogue = {
    name: getattr(jaxrn.models, name)()
    for name in jaxrn.models.__all__[: 1 if given.quick else None]
}
rows = [difference(name, net, net.to_sbml()) for name, net in catalogue.items()]
show(rows + [difference(path.stem, jaxrn.load(path), str(path)) for path in given.files])
