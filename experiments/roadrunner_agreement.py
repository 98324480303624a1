"""Our rate equations beside libRoadRunner's: on the catalogue's exports, and on SBML files.

The error is the largest difference in any species, as a share of that species' range.
With --files, only those are run.
"""

import importlib.util
from pathlib import Path

import numpy as np
from common import options, show

import jaxrn

# The toggle starts on its separatrix, which rounding error leaves in the long run.
DURATIONS = {
    "toggle_switch": 10,
    "nfkb": 20_000,
    "BIOMD0000000010": 5000,
    "BIOMD0000000012": 1000,
    "BIOMD0000000342": 480,
    "BIOMD0000000786": 400_000,  # past its event
    "BIOMD0000000856": 500,  # several divisions
}
LEAST_RANGE = 1e-6  # of a species' largest value: one that moves less counts as constant


def difference(name, net, sbml):
    import roadrunner

    ts = np.linspace(0, DURATIONS.get(name, 100), 201)
    runner = roadrunner.RoadRunner(sbml)
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-11, 1e-20
    runner.integrator.maximum_num_steps = 10**6
    ids = runner.model.getFloatingSpeciesIds()
    names = [*ids, *(f"[{id}]" for id in ids)]
    theirs, run = (
        np.array(runner.simulate(times=ts.tolist(), selections=names)),
        jaxrn.simulate(net, net.t0 + ts),
    )
    ranges = np.maximum(np.ptp(theirs, axis=0), LEAST_RANGE * abs(theirs).max(axis=0)) + 1e-300
    errors = abs(np.stack([run[n] for n in names], axis=1) - theirs) / ranges
    return {"model": name, "species": len(ids), "error": errors.max()}


given = options(__doc__, files={"type": Path, "nargs": "*", "default": []})
if not importlib.util.find_spec("roadrunner"):
    raise SystemExit('This needs pip install ".[bench]".')
catalogue = {
    name: getattr(jaxrn.models, name)()
    for name in jaxrn.models.__all__[: 1 if given.quick else None]
}
if given.files:
    show([difference(path.stem, jaxrn.load(path), str(path)) for path in given.files])
else:
    show([difference(name, net, net.to_sbml()) for name, net in catalogue.items()])
