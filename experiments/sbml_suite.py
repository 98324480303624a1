"""Runs the SBML Test Suite, which is not in this project. Give the folder that it unpacks to.

A case is right, refused (a JaxrnError), wrong (numbers out of tolerance), or crashed.
"""

import collections
import multiprocessing
import os
import re
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from common import options, show

import jaxrn


def read(case):
    lines = (case / f"{case.name}-settings.txt").read_text().splitlines()
    settings = {key: value.strip() for key, _, value in (line.partition(":") for line in lines)}
    net = jaxrn.load(max(case.glob(f"{case.name}-sbml-*.xml")))
    # The first column is the clock, whose heading a variable may share.
    results = case / f"{case.name}-results.csv"
    table = pd.read_csv(results, header=None, dtype=str).iloc[:, 1:]
    # A variable may be called NaN or INF.
    headings = pd.read_csv(results, header=None, dtype=str, na_filter=False).iloc[0, 1:]
    expected = table[1:].set_axis(headings.str.strip(), axis=1).astype(float)
    start, steps = float(settings["start"]), int(settings["steps"])
    ts = start + float(settings["duration"]) * np.arange(steps + 1) / steps
    listed = lambda key: re.findall(r"[^,\s]+", settings[key])
    keys = {
        name: f"[{name}]" if name in listed("concentration") else name
        for name in listed("variables")
    }
    return net, ts, keys, expected.reset_index(drop=True), settings


def semantic(case):
    net, ts, keys, expected, settings = read(case)
    run = jaxrn.simulate(net, ts)
    for name, key in keys.items():
        wanted, tolerances = (
            expected[name],
            (settings["relative"], settings["absolute"]),
        )
        close = np.isclose(run[key], wanted, *map(float, tolerances), equal_nan=True)
        for i in np.flatnonzero(~close)[:1]:
            return "wrong", f"{key} is {run[key][i]} at {ts[i]}, not {wanted[i]}"
    return "right", ""


def stochastic(case, paths=10_000):
    """A correct simulator misses a few points by chance, so one of three seeds must miss none."""
    net, ts, keys, expected, _ = read(case)
    for seed in range(3):
        run, misses = jaxrn.simulate(net, ts, "ssa", paths, seed, progress=False), 0
        for name, key in keys.items():
            mean, sd = expected[f"{name}-mean"].to_numpy(), expected[f"{name}-sd"].to_numpy()
            misses += np.sum(abs(run[key].mean(axis=0) - mean) > 3 * sd / paths**0.5 + 1e-5)
            spread = np.mean((run[key] - mean) ** 2, axis=0)
            misses += np.sum(abs(spread - sd**2) > 5 * sd**2 / (paths / 2) ** 0.5 + 1e-5)
        if not misses:
            return "right", f"by seed {seed}" * (seed > 0)
    return "wrong", f"{misses} points out of range"


def judge(case):
    warnings.simplefilter("ignore")
    try:
        return (semantic if case.parent.name == "semantic" else stochastic)(case)
    except jaxrn.JaxrnError as fault:
        return "refused", str(fault).replace(str(case), "")[:200]
    except Exception as fault:
        return "crashed", repr(fault)[:200]


def one_case_of_our_own():
    case = Path(tempfile.mkdtemp()) / "semantic" / "00001"
    jaxrn.parse("A -> 0 @ 1; A = 1").save(case / "00001-sbml-l3v2.xml")
    (case / "00001-results.csv").write_text(f"time,A\n0,1\n1,{np.exp(-1)}\n")
    settings = (
        "start: 0|duration: 1|steps: 1|variables: A|absolute: 0|relative: 1e-6|concentration:"
    )
    (case / "00001-settings.txt").write_text(settings.replace("|", "\n"))
    return case.parent.parent


if __name__ == "__main__":
    given = options(
        __doc__,
        suite={"type": Path, "default": Path()},
        only={"nargs": "*"},
        tags={"help": "a regular expression that a semantic case's line of cases.tsv must match"},
        workers={"type": int, "default": os.cpu_count()},
    )
    suite = one_case_of_our_own() if given.quick else given.suite
    marks = suite / "semantic" / "cases.tsv"
    marked = (
        pd.read_csv(marks, sep="\t", dtype=str).set_index("case").expect if marks.exists() else {}
    )
    cases = [c for c in sorted(suite.glob("s*c/[0-9]*")) if not given.only or c.name in given.only]
    if given.tags:
        lines = marks.read_text().splitlines()
        tagged = {line.split()[0] for line in lines if re.search(given.tags, line)}
        cases = [c for c in cases if c.parent.name == "semantic" and c.name in tagged]
    tally = collections.defaultdict(collections.Counter)
    # Compiled code piles up, so each process takes only so many cases.
    spawn = multiprocessing.get_context("spawn")
    for first in range(0, len(cases), 200):
        with ProcessPoolExecutor(given.workers, spawn) as pool:
            some = cases[first : first + 200]
            for case, (verdict, detail) in zip(some, pool.map(judge, some), strict=True):
                mark = marked.get(case.name, "pass") if case.parent.name == "semantic" else "pass"
                tally[f"{case.parent.name}, {mark}"][verdict] += 1
                if detail and (mark == "pass" or verdict != "refused"):
                    print(
                        case.parent.name,
                        case.name,
                        mark,
                        verdict,
                        detail,
                        file=sys.stderr,
                        flush=True,
                    )
    verdicts = ("right", "refused", "wrong", "crashed")
    show([{"cases": group, **{v: counts[v] for v in verdicts}} for group, counts in tally.items()])
    if any(counts["wrong"] + counts["crashed"] for counts in tally.values()):
        sys.exit("Some cases were wrong or crashed.")
