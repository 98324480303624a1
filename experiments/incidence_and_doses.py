"""Measles in Consett, the calibration of under-reported incidence, and long tables of doses.

--data is a folder with measles_consett_1948.csv, from King and Ionides' course on simulation-based
inference. Without that file, the part that needs it is left out.
"""

import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from common import measurements, options, save, show, timed
from scipy.special import logsumexp

import jaxrn
from jaxrn._fitting.priors import draw_priors

MEASLES = """
    S + I -> 2 I @ beta / N;  recovery: I -> R @ mu;  N = 38000; S = eta * N; I = 1; mu = 2
    beta = 3.788; rho = 0.05785; eta = 0.5885; k = 10;  R0 = beta * eta / mu
    beta ~ LogNormal(log(10), 1);  rho ~ Beta(1, 1);  eta ~ Beta(1, 1)
    observe cases ~ NegativeBinomial2(rho * fired(recovery), k)"""
REPORTED = """
    infection: S + I -> 2 I @ beta / 2000;  I -> R @ mu;  S = 1990; I = 10
    beta ~ LogNormal(log(1), 0.2);  mu ~ LogNormal(log(0.4), 0.2);  rho ~ Beta(6, 14)
    observe cases ~ Binomial(fired(infection), rho)"""
DOSED = "A -> 0 @ k; k = 1; when given(amt): A = A + amt; observe y ~ Normal(A, 1)"


def measles(given):
    path = given.data / "measles_consett_1948.csv"
    if not path.is_file():
        return print(f"There is no {path}, so measles is left out.\n")
    net, data = jaxrn.parse(MEASLES), pd.read_csv(path).query("week <= 42")
    seconds, fit = timed(lambda: jaxrn.fit(net, data, "lna", progress=False))
    print(fit, "\n")
    save(fit.plot(), "measles.png")
    estimates = [
        jaxrn.log_likelihood(net, data, "particle", key=key, particles=4096) for key in range(8)
    ]
    return show(
        [
            {
                "ODE log likelihood": f"{jaxrn.log_likelihood(net, data):.5f}",
                "particle filter": f"{logsumexp(estimates) - np.log(len(estimates)):.2f}",
                "seconds, with compilation": seconds,
                "largest R-hat": f"{fit.summary().r_hat.max():.3f}",
                "divergences": int(fit.idata.sample_stats["diverging"].sum()),
                "within the 90% band": fit.check().loc["cases", "within 90%"],
            }
        ]
    )


def incidence(given):
    net = jaxrn.parse(REPORTED)
    names = [prior.name for prior in net._structure.priors]
    hits, unmixed = [], 0
    for key, truth in enumerate(draw_priors(net, given.sets, np.random.default_rng(0))):
        true = net.replace(dict(zip(names, truth, strict=True)))
        table = measurements(true, np.arange(2.0, 42, 2), key)
        settings = {"chains": 2, "warmup": 100, "draws": 250, "starts": 4, "progress": False}
        summary = jaxrn.fit(net, table, "lna", key=key, **settings).summary()
        hits.append((summary["5%"] <= truth) & (truth <= summary["95%"]))
        unmixed += summary.r_hat.max() > 1.05
    shares = zip(names, 100 * np.mean(hits, axis=0), strict=True)
    covered = {f"{name} covered, %": share for name, share in shares}
    show([{"studies": len(hits), **covered, "R-hat over 1.05": unmixed}])


def compile_seconds(count, amount):
    """Of a likelihood's gradient. Another amount is another table, and so compiles anew."""
    net = jaxrn.parse(DOSED)
    table = jaxrn.read_data(
        {"t": np.arange(count), "amt": np.full(count, amount), "y": [1] * count}
    )
    gradient = jax.jit(jax.grad(lambda k: jaxrn.log_likelihood(net.replace(k=k), table)))
    return timed(lambda: gradient.lower(1.0).compile())[0]


def doses(given):
    first = compile_seconds(5, 1.0)  # also pays for what only the first compilation needs
    if given.quick:
        return show([{"5 doses, s": first}])
    rounds = [[compile_seconds(count, amount) for count in (10, 1000)] for amount in (2.0, 3.0)]
    few, many = np.min(rounds, axis=0)
    return show([{"10 doses, s": few, "1,000 doses, s": many, "ratio": many / few}])


PARTS = {part.__name__: part for part in (measles, incidence, doses)}

given = options(
    __doc__,
    data={"type": Path, "default": Path()},
    parts={"nargs": "*", "choices": PARTS, "default": list(PARTS)},
    sets={"type": int, "default": 100, "help": "how many outbreaks to simulate"},
)
warnings.simplefilter("ignore", jaxrn.JaxrnWarning)
for name in ["doses"] if given.quick else given.parts:
    PARTS[name](given)
