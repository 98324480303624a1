"""Fits of real kinds of study: their accuracy, their speed and their calibration.

--data is a folder with theophylline.csv: R's `Theoph` (Boeckmann, Sheiner and Beal, 1994), as
`write.csv` gives it. Without that file, the part that needs it is left out.
"""

import warnings
from pathlib import Path

import jax
import numpy as np
from common import compile_and_run, options, show, timed

import jaxrn
from jaxrn._fitting.model import FIT_SETTINGS, prepared
from jaxrn._fitting.priors import draw_priors
from jaxrn._likelihoods.table import likelihood_named

ORAL_DOSE = """
    Gut -> Central @ ka; Central -> 0 @ CL / V
    Wt = 70; Dose = 4.5; Gut = Dose * Wt
    typical_ka ~ LogNormal(log(1), 1); omega_ka ~ HalfNormal(1)
    typical_CL ~ LogNormal(log(3), 1); omega_CL ~ HalfNormal(1)
    typical_V ~ LogNormal(log(30), 1); omega_V ~ HalfNormal(1)
    each ka ~ LogNormal(log(typical_ka), omega_ka)
    each CL ~ LogNormal(log(typical_CL), omega_CL)
    each V ~ LogNormal(log(typical_V), omega_V)
    sigma ~ HalfNormal(2); observe conc ~ Normal(Central / V, sigma)"""
NLMIXR2 = {
    "typical_ka": 1.59,
    "typical_CL": 2.74,
    "typical_V": 31.7,
    "omega_ka": 0.64,
    "omega_CL": 0.27,
    "omega_V": 0.13,
    "sigma": 0.696,
}
DECAY = """
    A -> 0 @ k; A = 10
    mu ~ Normal(log(0.5), 0.3); omega ~ LogNormal(log(0.4), 0.4); each k ~ LogNormal(mu, omega)
    sigma ~ LogNormal(log(0.5), 0.3); observe y ~ Normal(A, sigma)"""
DECAY_TIMES = np.array([1.0, 2.0, 4.0])
DECAY_SUBJECTS = 10
CENSORED_SHARE = 0.2


def by_subject(times, column, cells):
    """A table from a row of cells for each subject."""
    return {
        "subject": np.repeat(np.arange(len(cells)), len(times)),
        "time": np.tile(times, len(cells)),
        column: cells.ravel(),
    }


def theophylline(given):
    path = given.data / "theophylline.csv"
    if not path.is_file():
        return print(f"There is no {path}, so Theophylline is left out.\n")
    net = jaxrn.parse(ORAL_DOSE)
    lengths = {"warmup": 10, "draws": 10} if given.quick else {"warmup": 250, "draws": 750}
    seconds, fit = timed(lambda: jaxrn.fit(net, path, progress=False, **lengths))
    summary = fit.summary()
    columns = ["5%", "50%", "95%"]
    show(
        [
            {"value": name, "nlmixr2": figure, **summary.loc[name, columns]}
            for name, figure in NLMIXR2.items()
        ]
    )
    diagnostics = {
        "seconds, with compilation": seconds,
        "largest R-hat": f"{summary.r_hat.max():.3f}",
        "smallest ESS": summary.ess_bulk.min(),
        "divergences": int(fit.idata.sample_stats["diverging"].sum()),
        "warnings": len(fit.warnings),
    }
    return show([diagnostics])


def gradient_cost(subjects):
    """Of the sampler's potential, for subjects measured as Theophylline's are."""
    times = np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
    cells = np.random.default_rng(0).uniform(0, 10, (subjects, len(times)))
    table = jaxrn.read_data(by_subject(times, "conc", cells))
    likelihood = likelihood_named("ode", jaxrn.ODE(rtol=FIT_SETTINGS.rtol, solver="explicit"))
    model = jax.device_put(prepared(jaxrn.parse(ORAL_DOSE), table, None, likelihood, None)[0])
    z = np.random.default_rng(0).normal(size=model.size)
    z[: len(model.names)] = np.log([NLMIXR2[name] for name in model.names])
    gradient = jax.jit(jax.grad(lambda z, model: model.potential(z)[0]))
    compiling, seconds = compile_and_run(lambda: gradient(z, model), repeats=30)
    return {"subjects": subjects, "gradient, ms": 1000 * seconds, "compilation, s": compiling}


def subjects(given):
    show([gradient_cost(count) for count in ([2] if given.quick else [12, 120, 1200])])


def censored(given):
    net = jaxrn.parse(DECAY)
    rng = np.random.default_rng(0)
    names = [prior.name for prior in net._structure.priors]
    draws = draw_priors(net, 1 if given.quick else given.sets, rng)
    truths = [dict(zip(names, draw, strict=True)) for draw in draws]
    studies = []
    for truth in truths:
        rates = rng.lognormal(truth["mu"], truth["omega"], (DECAY_SUBJECTS, 1))
        studies.append(rng.normal(10 * np.exp(-rates * DECAY_TIMES), truth["sigma"]))
    limit = np.quantile(studies, CENSORED_SHARE)
    settings = {"chains": 2, "warmup": 100, "draws": 10 if given.quick else 250, "starts": 2}
    hits = []
    unmixed = 0
    for key, (truth, values) in enumerate(zip(truths, studies, strict=True)):
        cells = np.where(values < limit, f"<{limit}", values.astype(str))
        table = by_subject(DECAY_TIMES, "y", cells)
        summary = jaxrn.fit(net, table, key=key, progress=False, **settings).summary()
        shared = summary.loc[["mu", "omega", "sigma"]]
        true = [truth[name] for name in shared.index]
        hits.append((shared["5%"] <= true) & (true <= shared["95%"]))
        unmixed += shared.r_hat.max() > 1.05
    shares = zip(shared.index, 100 * np.mean(hits, axis=0), strict=True)
    covered = {f"{name} covered, %": share for name, share in shares}
    show([{"studies": len(studies), "limit": limit, **covered, "R-hat over 1.05": unmixed}])


PARTS = {part.__name__: part for part in (theophylline, subjects, censored)}

given = options(
    __doc__,
    data={"type": Path, "default": Path()},
    parts={"nargs": "*", "choices": PARTS, "default": list(PARTS)},
    sets={"type": int, "default": 100, "help": "how many studies to simulate"},
)
warnings.simplefilter("ignore", jaxrn.JaxrnWarning)
for name in given.parts:
    PARTS[name](given)
