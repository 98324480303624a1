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
    beta ~ LogNormal(log(10), 1)
    observe cases ~ NegativeBinomial2(rho * fired(recovery), k)"""
# The data fix little but beta · eta and rho · eta, so the priors shape a long ridge.
SHARES = {
    "uniform": "rho ~ Beta(1, 1); eta ~ Beta(1, 1)",
    "weak": "rho ~ Beta(2, 10); eta ~ Beta(5, 5)",
}
REPORTED = """
    infection: S + I -> 2 I @ beta / 2000;  I -> R @ mu;  S = 1990; I = 10
    beta ~ LogNormal(log(1), 0.2);  mu ~ LogNormal(log(0.4), 0.2);  rho ~ Beta(6, 14)
    observe cases ~ Binomial(fired(infection), rho)"""
DOSED = "A -> 0 @ k; k = 1; when given(amt): A = A + amt; observe y ~ Normal(A, 1)"


def measles(given):
    path = given.data / "measles_consett_1948.csv"
    if not path.is_file():
        return print(f"There is no {path}, so measles is left out.\n")
    net = jaxrn.parse(f"{MEASLES}; {SHARES[given.priors]}")
    data = pd.read_csv(path).query("week <= 42")
    seconds, fit = timed(lambda: jaxrn.fit(net, data, "lna", progress=False))
    print(fit, "\n")
    save(fit.plot(), "measles.png")
    low, high = np.quantile(fit.smooth(data.week).observed["cases"], [0.05, 0.95], axis=0)
    row = {
        "seconds, with compilation": seconds,
        "largest R-hat": f"{fit.summary().r_hat.max():.3f}",
        "divergences": int(fit.idata.sample_stats["diverging"].sum()),
        "weeks in this run's band": np.mean((low <= data.cases) & (data.cases <= high)),
        "in that of new runs": fit.check().loc["cases", "within 90%"],
    }
    return show([row])


def measles_likelihoods(given):
    path = given.data / "measles_consett_1948.csv"
    if not path.is_file():
        return print(f"There is no {path}, so measles is left out.\n")
    net, data = jaxrn.parse(MEASLES), pd.read_csv(path).query("week <= 42")
    estimates = [
        jaxrn.log_likelihood(net, data, "particle", key=key, particles=2**12) for key in range(4)
    ]
    row = {
        "ODE": f"{jaxrn.log_likelihood(net, data):.5f}",
        "particle filter": f"{logsumexp(estimates) - np.log(len(estimates)):.2f}",
        "its four estimates": ", ".join(f"{each:.1f}" for each in estimates),
    }
    return show([row])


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


PARTS = {part.__name__: part for part in (measles, measles_likelihoods, incidence, doses)}

given = options(
    __doc__,
    data={"type": Path, "default": Path()},
    parts={"nargs": "*", "choices": PARTS, "default": list(PARTS)},
    priors={"choices": SHARES, "default": "weak", "help": "of the shares in measles"},
    sets={"type": int, "default": 100, "help": "how many outbreaks to simulate"},
)
warnings.simplefilter("ignore", jaxrn.JaxrnWarning)
for name in ["doses"] if given.quick else given.parts:
    PARTS[name](given)
