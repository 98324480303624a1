"""Exact simulation beside rebop, GillesPy2's C++ solver and jsmfsb, each on all cores.

Every run records 101 times. A rival's cost is linear in its paths, so it runs --share of them.
An ensemble is timed once, and one path by the fastest of five runs.
"""

import functools
import importlib.util
import sys

import numpy as np
import rivals
from common import compile_and_run, large_network, options, show, timed

import jaxrn


def main():
    given = options(
        __doc__,
        share={"type": float, "default": 1 / 8},
        rivals={"nargs": "*", "default": list(rivals.RIVALS)},
        models={"type": int, "default": 4, "help": "how many of the four to run"},
    )
    cases = [
        ("Brusselator, 8 periods", jaxrn.models.brusselator(), 51.4, 2048),
        ("Vilar, 100 h", jaxrn.models.vilar(), 100, 2048),
        ("NF-κB, 6,000 s", jaxrn.models.nfkb(), 6000, 256),
        ("100 species, 300 reactions", large_network(), 5, 256),
    ]
    present = [name for name in given.rivals if importlib.util.find_spec(name.lower())]
    rows = []
    for label, net, end, paths in (
        [(*cases[0][:2], 0.1, 2)] if given.quick else cases[: given.models]
    ):
        ts = np.linspace(0, end, 101)
        for count in (paths,) if given.quick else (paths, 1):
            ours = lambda ts=ts, n=net, count=count: jaxrn.simulate(
                n, ts, "ssa", count, key=0, progress=False
            )
            compiling, _ = compile_and_run(functools.partial(ours, ts / 1000), repeats=1)
            repeats = 1 if count > 1 else 5
            seconds, run = min((timed(ours) for _ in range(repeats)), key=lambda pair: pair[0])
            predicted = jaxrn.predict_cost(net, ts, count)
            row = {
                "model": label,
                "paths": count,
                "events": run.events.mean(),
                "predicted": predicted.events,
            }
            row |= {
                "s": seconds,
                "predicted s": predicted.seconds,
                "compile s": compiling,
            }
            for rival in present if count > 1 else present[:1]:
                tried = max(
                    int(count * given.share / (1 if rival == "rebop" else 4)), min(count, 2)
                )
                building, running, finals = rivals.run(rival, net, end, tried, repeats)
                row[f"× {rival}"], row[f"{rival} compile s"] = (
                    running * count / tried / seconds,
                    building,
                )
                if tried > 4:  # the rival must have simulated the same model
                    gap = abs(finals.mean(0) - run.counts[:, -1].mean(0)) / (
                        run.counts[:, -1].std(0) + 1e-9
                    )
                    if np.any(gap > 6 / np.sqrt(tried)):
                        row[f"× {rival}"] = "its paths disagree"
            rows.append(row)
            print(row, file=sys.stderr, flush=True)
    show(rows)


if __name__ == "__main__":
    main()
