"""Large models under the default ODE settings: beside libRoadRunner, and from 50 to 500 species.

Give --files the SBML of BioModels entries 451, 472, 496 and 574, or any others. Each is solved to
t = 100 with 101 outputs. An error is the largest in any species, as a share of its largest value,
against libRoadRunner at a relative tolerance of 1e-12.
"""

import itertools
import json
import sys
from pathlib import Path

import numpy as np
from common import large_network, options, process, show, timed

TS = np.linspace(0, 100, 101)
RELATIVE = 10.0 ** -np.arange(4, 12)
ABSOLUTE_SHARES = (1e-4, 1e-6, 1e-9)  # of the relative tolerance
REFERENCE_ERROR = 1e-9  # about the reference's own, so the rival need not do better
ROUGH_ERROR = 1e-4


def first_result(path):
    import jaxrn

    jaxrn.simulate(jaxrn.load(path), TS)


def beside_roadrunner(path, rounds):
    import roadrunner

    import jaxrn

    first = process(__file__, "first", path)[0]
    net, runner = jaxrn.load(path), roadrunner.RoadRunner(str(path))
    runner.integrator.maximum_num_steps = 10**6
    names = list(runner.model.getFloatingSpeciesIds())

    def theirs(relative, absolute):
        runner.resetAll()
        runner.integrator.relative_tolerance = relative
        runner.integrator.absolute_tolerance = absolute
        return timed(lambda: np.array(runner.simulate(times=TS.tolist(), selections=names)))

    reference = theirs(1e-12, 1e-22)[1]

    def error(amounts):
        return (abs(amounts - reference) / (abs(reference).max(axis=0) + 1e-300)).max()

    run = jaxrn.simulate(net, TS)
    our_error = error(np.stack([run[name] for name in names], axis=1))
    tried = []
    for relative, share in itertools.product(RELATIVE, ABSOLUTE_SHARES):
        seconds, amounts = theirs(relative, relative * share)
        tried.append((seconds, error(amounts), (relative, relative * share)))
    equal, rough = (
        min(trial for trial in tried if trial[1] <= allowed)[2]
        for allowed in (max(our_error, REFERENCE_ERROR), max(our_error, ROUGH_ERROR))
    )
    times = [
        (timed(lambda: jaxrn.simulate(net, TS))[0], theirs(*equal)[0], theirs(*rough)[0])
        for _ in range(rounds)
    ]
    ours, at_equal, at_rough = 1e3 * np.median(times, axis=0)
    return {
        "model": path.stem,
        "species": len(names),
        "first result, s": first,
        "our error": our_error,
        "ours, ms": ours,
        "libRoadRunner at equal error, ms": at_equal,
        "ours over theirs": ours / at_equal,
        "libRoadRunner at 1e-4, ms": at_rough,
    }


def cascade(tiers):
    """Each tier's active form binds and activates the next. A tier has three species."""
    import jaxrn

    lines = ["A0 = 1"]
    for i in range(1, tiers + 1):
        lines += [
            f"A{i - 1} + K{i} <-> C{i} @ 1000, 100",
            f"C{i} -> A{i - 1} + A{i} @ 10",
            f"A{i} -> K{i} @ rate(A{i} / (0.5 + A{i}))",
            f"K{i} = 1; A{i} = 0.1; C{i} = 0.1",
        ]
    return jaxrn.parse("\n".join(lines))


def one_size(kind, species):
    import jax

    import jaxrn
    from jaxrn._equations.rate_equations import solve_rate_equations
    from jaxrn._kinetics.kinetics import Kinetics
    from jaxrn._network.network import packed

    net = packed(cascade(species // 3) if kind == "cascade" else large_network(species))
    solve = jax.jit(lambda net: solve_rate_equations(jaxrn.ODE(), Kinetics.of(net), TS))
    compiling, compiled = timed(lambda: solve.lower(net).compile())
    report = compiled(net)[1]
    assert report.status == 0
    seconds = min(timed(lambda: compiled(net))[0] for _ in range(5))
    memory = compiled.memory_analysis()
    arrays = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    row = {
        "network": kind,
        "species": len(net.species),
        "steps": int(report.steps),
        "a step, µs": 1e6 * seconds / int(report.steps),
        "tracing and compiling, s": compiling,
        "arrays, kB": arrays / 1e3,
    }
    print(json.dumps(row))


def scaling(kind, species):
    _, peak, printed = process(__file__, "size", kind, species)
    return json.loads(printed) | {"process, MB": peak}


if sys.argv[1:2] == ["first"]:
    first_result(sys.argv[2])
elif sys.argv[1:2] == ["size"]:
    one_size(sys.argv[2], int(sys.argv[3]))
else:
    given = options(__doc__, files={"type": Path, "nargs": "*", "default": []})
    if given.files:
        show([beside_roadrunner(path, 1 if given.quick else 9) for path in given.files])
    elif given.quick:
        show([scaling("cascade", 30)])
    else:
        show([scaling(*case) for case in itertools.product(("cascade", "random"), (50, 500))])
