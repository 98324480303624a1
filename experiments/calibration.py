"""How often 90% intervals hold a truth drawn from the prior, on exact paths with noise."""

import sys
import warnings

import jax
import numpy as np
from common import measurements, options, show, timed

import jaxrn
from jaxrn._fitting.priors import draw_priors

STUDIES = {
    "Lotka-Volterra": (
        jaxrn.models.lotka_volterra().extend("""
            w ~ LogNormal(log(0.55), 0.2); gamma ~ LogNormal(log(0.18), 0.2)
            mu ~ LogNormal(log(0.84), 0.2); sd ~ LogNormal(log(0.1), 0.3)
            observe x ~ Normal(prey, sd); observe y ~ Normal(predator, sd)"""),
        np.arange(1.0, 21.0),
        ("lna", "ode"),
    ),
    "Brusselator": (
        jaxrn.models.brusselator().extend("""
            a ~ LogNormal(0, 0.05); b ~ LogNormal(log(2.3), 0.05); c ~ LogNormal(0, 0.05)
            sd ~ LogNormal(log(0.05), 0.3); observe y ~ Normal(A, sd)"""),
        0.8 * np.arange(1.0, 33.0),
        ("lna", "pclna", "ode"),
    ),
    "Outbreak": (
        jaxrn.parse("""
            S + I -> 2 I @ beta; I -> R @ mu; S = 760; I = 3; observe ill ~ Poisson(I)
            beta ~ LogNormal(log(0.002), 0.3); mu ~ LogNormal(log(0.5), 0.3)"""),
        np.arange(1.0, 61.0),
        ("lna",),
    ),
}
compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: event.endswith("jaxpr_to_mlir_module_duration") and compiled.append(1)
)


def coverage(net, likelihood, truths, tables, draws):
    hits, seconds, warned, later = [], [], 0, 0
    for key, (truth, table) in enumerate(zip(truths, tables, strict=True)):
        before = len(compiled)
        taken, fit = timed(
            lambda table=table, key=key: jaxrn.fit(
                net,
                table,
                likelihood,
                chains=2,
                warmup=3 if given.quick else None,
                draws=draws,
                key=key,
                starts=6,
                progress=False,
            )
        )
        summary = fit.summary()
        hits.append((summary["5%"] <= truth) & (truth <= summary["95%"]))
        seconds.append(taken)
        warned += summary.r_hat.max() > 1.05
        later += (len(compiled) - before) * (key > 0)
    shares = 100 * np.mean(hits, axis=0)
    return {
        "covered, %": shares.mean(),
        "by parameter": ", ".join(
            f"{n} {s:.0f}" for n, s in zip(summary.index, shares, strict=True)
        ),
        "R-hat over 1.05": warned,
        "median s": np.median(seconds),
        "compilations after the first fit": later,
    }


given = options(
    __doc__,
    sets={"type": int, "default": 100},
    only={"nargs": "*", "help": "likelihoods"},
    models={"nargs": "*", "choices": STUDIES, "default": list(STUDIES)},
)
warnings.simplefilter("ignore", jaxrn.JaxrnWarning)
rows, chosen = [], ["ode"] if given.quick else given.only or ["lna", "pclna", "ode"]
for name in given.models[: 1 if given.quick else None]:
    net, ts, likelihoods = STUDIES[name]
    truths = draw_priors(net, 1 if given.quick else given.sets, np.random.default_rng(0))
    names = [prior.name for prior in net._structure.priors]
    tables = [
        measurements(net.replace(dict(zip(names, truth, strict=True))), ts, key)
        for key, truth in enumerate(truths)
    ]
    for likelihood in (k for k in likelihoods if k in chosen):
        result = coverage(net, likelihood, truths, tables, 9 if given.quick else 250)
        rows.append({"model": name, "likelihood": likelihood, **result})
        print(rows[-1], file=sys.stderr, flush=True)
show(rows)
