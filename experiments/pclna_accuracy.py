"""The pcLNA's distance from exact paths and its speed, on twelve published settings and four more.

Exact ensembles are kept in the output folder, since those of NF-κB take minutes each.
"""

import dataclasses
import importlib.util
import sys
import warnings

import numpy as np
import rivals
from common import OUTPUT, options, save, show, timed
from pclna_settings import settings

import jaxrn
from jaxrn._simulation.comparison import Comparison, distances


def exact(name, net, ts, paths, key):
    path = OUTPUT / f"exact {name} {paths} {key}.nc"
    if not path.exists():
        jaxrn.simulate(net, ts, "ssa", paths, key, progress=False).save(path)
    return jaxrn.load_run(path)


def shares(run, states):
    nearest = np.linalg.norm((run.ys[:, -1, None] - states) / states.mean(axis=0), axis=-1).argmin(
        axis=1
    )
    return np.bincount(nearest, minlength=len(states)) / len(nearest)


def accuracy(name, net, ts, references, paths, exact_paths, quick):
    setup = jaxrn.PCLNA().setup(net)
    ours = jaxrn.simulate(net, ts, "pclna", paths, 0, progress=False)
    truth = exact(name, net, ts, exact_paths, 1)
    comparison = Comparison(ours, truth, distances(ours, truth))
    save(comparison.plot(), f"pclna {name}.png")
    row = {"setting": name, "kind": setup.kind, "pcLNA": comparison.largest}
    published = jaxrn.PCLNA(references=references, published=True)
    others = ({} if quick else {"published": published}) | {"plain LNA": "lna"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for label, method in others.items():
            row[label] = distances(
                jaxrn.simulate(net, ts, method, paths, 0, progress=False), truth
            ).max()
    # The two halves of the exact ensemble, scaled to the sample sizes used above.
    halves = [some_paths(truth, part) for part in np.array_split(np.arange(len(truth.ys)), 2)]
    row["exact"] = distances(*halves).max() * np.sqrt((1 + len(truth.ys) / paths) / 4)
    if setup.kind == "switch":
        states = np.array([point.state for point in jaxrn.equilibria(net) if point.stable])
        row["share error"] = np.abs(shares(ours, states) - shares(truth, states)).max()
    print(row, file=sys.stderr, flush=True)
    return row


def some_paths(run, rows):
    return dataclasses.replace(run, ys=run.ys[rows])


def per_path(net, ts, method, paths):
    run = lambda: jaxrn.simulate(net, ts, method, paths, 0, progress=False)
    run()
    return min(timed(run)[0] for _ in range(1 if method == "ssa" else 3)) / paths


def brusselator_speed(cases, paths):
    (net, ts, _), rows = cases["brusselator 2.3"], []
    first_use = timed(lambda: jaxrn.simulate(net, ts, "pclna", paths, 0, progress=False))[0]
    for size, longer in ((1e3, 1), (1e6, 1), (1e9, 1), (1e3, 10)):
        seconds = per_path(net.replace(size=size), longer * ts, "pclna", paths)
        rows.append(
            {
                "model": f"Brusselator, size {size:g}, to t = {longer * ts[-1]:g}",
                "µs a path": 1e6 * seconds,
            }
        )
    rows[0]["first use, s"] = first_use
    if importlib.util.find_spec("rebop"):
        rows[0]["× rebop"] = (
            rivals.run("rebop", net, ts[-1], 128)[1] / 128 / (1e-6 * rows[0]["µs a path"])
        )
    return rows


def nfkb_speed(cases, paths):
    net, ts, _ = cases["nfkb 10"]
    first_use = timed(lambda: jaxrn.simulate(net, ts, "pclna", paths, 0, progress=False))[0]
    # Turn and turn about. The exact runs are a fiftieth as long, and are scaled up by their events.
    rounds = [
        (per_path(net, ts, "pclna", paths), per_path(net, ts / 50, "ssa", 512)) for _ in range(3)
    ]
    (ours, ssa), events = (
        np.min(rounds, axis=0),
        [jaxrn.predict_cost(net, ts[-1] / k).events for k in (1, 50)],
    )
    ratio = ssa * events[0] / events[1] / ours
    return [
        {
            "model": "NF-κB, TNF = 10",
            "µs a path": 1e6 * ours,
            "× our exact": ratio,
            "first use, s": first_use,
        },
    ]


if __name__ == "__main__":
    given = options(
        __doc__,
        only={"nargs": "*", "help": "settings whose names hold any of these"},
        nfkb_paths={"type": int, "default": 2000, "help": "exact paths of NF-κB"},
        speed={"action": "store_true", "help": "measure speed instead"},
    )
    cases, paths = settings(), 20 if given.quick else 10_000
    only = ["brusselator 2.3"] if given.quick else given.only or [""]
    is_chosen = lambda name: any(part in name for part in only)
    if given.speed:
        races = {"brusselator 2.3": brusselator_speed, "nfkb 10": nfkb_speed}
        show([row for name in filter(is_chosen, races) for row in races[name](cases, paths)])
    else:
        show(
            [
                accuracy(
                    name, *case, paths, given.nfkb_paths if "nfkb" in name else paths, given.quick
                )
                for name, case in cases.items()
                if is_chosen(name)
            ]
        )
