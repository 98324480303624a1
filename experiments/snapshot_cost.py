"""The cost of a likelihood and of a fit to snapshots, as the number of cells grows.

A gene is read at four times. Flow cytometry gives two log-normal columns, in which no two cells
are alike. Counting gives one exact column.
"""

import json
import sys
import time

import jax
import numpy as np
from common import options, process, show, timed

import jaxrn

GENE = """
    0 -> M @ k;  M -> 0 @ d;  M -> M + P @ 4;  P -> 0 @ 0.5
    k ~ LogNormal(log(40), 0.5);  d ~ LogNormal(0, 0.5);  k = 50;  d = 1
"""
OBSERVED = {
    "flow": """s ~ HalfNormal(0.5)
        observe m ~ LogNormal(log(M), s);  observe p ~ LogNormal(log(P), s)""",
    "counts": "observe m = M",
}
TIMES = np.array([1.0, 2, 4, 8])
ROUNDS = 200


def table(kind, cells):
    run = jaxrn.simulate(jaxrn.parse(GENE), TIMES, "lna", paths=cells, key=0)
    rng = np.random.default_rng(0)
    moment = np.arange(cells) % len(TIMES)
    m, p = (np.maximum(np.asarray(run[name])[np.arange(cells), moment], 1) for name in "MP")
    if kind == "counts":
        return {"time": TIMES[moment], "m": np.round(m)}
    m, p = rng.lognormal(np.log([m, p]), 0.2)
    return {"time": TIMES[moment], "m": m, "p": p}


def gradients(kind, sizes):
    net = jaxrn.parse(GENE + OBSERVED[kind])
    rows = []
    calls = []
    for cells in sizes:
        columns = table(kind, cells)
        began = time.perf_counter()
        data = jaxrn.read_data(columns, snapshots=True)
        reading = time.perf_counter() - began

        def value(k, d, data=data):
            return jaxrn.log_likelihood(net.replace(k=k, d=d), data, "lna")

        jax.clear_caches()
        seconds, call = timed(lambda: jax.jit(jax.grad(value, (0, 1))).lower(50.0, 1.0).compile())
        calls.append(call)
        rows.append({"data": kind, "cells": cells, "read, s": reading, "compile, s": seconds})
    rounds = [[timed(lambda: call(50.0, 1.0))[0] for call in calls] for _ in range(ROUNDS)]  # noqa: B023
    medians = 1e6 * np.median(rounds, axis=0)
    return [row | {"gradient, µs": each} for row, each in zip(rows, medians, strict=True)]


def one_fit(cells):
    data = jaxrn.read_data(table("flow", cells), snapshots=True)
    began = time.perf_counter()
    fit = jaxrn.fit(jaxrn.parse(GENE + OBSERVED["flow"]), data, "lna", progress=False)
    seconds = time.perf_counter() - began
    print(json.dumps({"fit, s": seconds, "R-hat": fit.summary()["r_hat"].max()}))


def main():
    if sys.argv[1:2] == ["--one-fit"]:
        return one_fit(int(sys.argv[2]))
    given = options(__doc__, fits={"action": "store_true", "help": "whole fits, not gradients"})
    if given.quick:
        return show(gradients("flow", [40]))
    if not given.fits:
        return show([row for kind in OBSERVED for row in gradients(kind, [100, 10_000, 100_000])])
    rows = []
    for cells in (100, 100_000):
        _, megabytes, printed = process(__file__, "--one-fit", cells)
        rows.append({"cells": cells, "peak MB": megabytes} | json.loads(printed))
    return show(rows)


if __name__ == "__main__":
    main()
