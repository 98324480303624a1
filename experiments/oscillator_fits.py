"""Fits to oscillators seen through one species: finding the right mode, speed, and NF-κB."""

import warnings

import jax
import numpy as np
from common import compile_and_run, measurements, options, show, timed

import jaxrn

BRUSSELATOR = jaxrn.models.brusselator().extend("sd = 0.05; observe y ~ Normal(A, sd)")
EIGHT_CYCLES = np.arange(1.0, 53.0)


def with_wide_priors(net, names, rng):
    """A factor of 3 either way. The model's own values are drawn afresh, so they give no hint."""
    truth = {name: net.params[name] for name in names}
    lines = [
        f"{n} ~ LogUniform({v / 3}, {3 * v}); {n} = {v * 3 ** rng.uniform(-1, 1)}"
        for n, v in truth.items()
    ]
    return net.extend("\n".join(lines)), np.array(list(truth.values()))


def modes(likelihood, seeds):
    errors = []
    for seed in range(seeds):
        net, truth = with_wide_priors(
            BRUSSELATOR, ("a", "b", "c", "sd"), np.random.default_rng(seed)
        )
        data = measurements(BRUSSELATOR, EIGHT_CYCLES, seed)
        summary = jaxrn.fit(
            net, data, likelihood, "map", draws=200, key=seed, progress=False
        ).summary()
        errors.append(
            [
                np.max(abs(summary["mean"] - truth) / summary.sd),
                np.max(abs(summary["mean"] / truth - 1)[:3]),
            ]
        )
    in_sds, relative = np.transpose(errors)
    return {
        "likelihood": likelihood,
        "found": f"{np.sum((in_sds < 4) & (relative < 0.15))} of {seeds}",
        "worst error, in sd": in_sds.max(),
        "worst error of a rate, %": 100 * relative.max(),
    }


def gradients(cells):
    y = [measurements(BRUSSELATOR, EIGHT_CYCLES, key)["y"] for key in range(cells)]
    labels = np.repeat(np.arange(cells), len(EIGHT_CYCLES))
    data = jaxrn.read_data(
        {"experiment": labels, "time": np.tile(EIGHT_CYCLES, cells), "y": np.ravel(y)}
    )
    for rtol in (1e-8, 1e-6):
        row = {"cells": cells, "rtol": rtol}
        for likelihood in ("lna", "pclna"):
            value = lambda p, k=likelihood, rtol=rtol: jaxrn.log_likelihood(
                BRUSSELATOR.replace(p), data, k, ode=jaxrn.ODE(rtol)
            )
            both = jax.jit(jax.value_and_grad(value))
            row[f"{likelihood}, ms"] = (
                1e3 * compile_and_run(lambda f=both: f(BRUSSELATOR.params), 20)[1]
            )
            row[f"{likelihood} value"] = float(both(BRUSSELATOR.params)[0])
        yield row | {"ratio": row["lna, ms"] / row["pclna, ms"]}


def nfkb(likelihood):
    truth = jaxrn.models.nfkb().extend("observe nuclear ~ Normal(Nn, 0.001)")
    names = ("c1a", "c3a", "kc2a", "ki1", "c4")
    net = truth.extend(
        "\n".join(
            f"{n} ~ LogNormal({np.log(truth.params[n])}, 0.5); {n} = {1.2 * truth.params[n]}"
            for n in names
        )
    )
    data = measurements(truth, 400.0 * np.arange(1, 31), 0)
    seconds, fit = timed(
        lambda: jaxrn.fit(
            net, data, likelihood, chains=2, warmup=100, draws=200, starts=2, ode=jaxrn.ODE(1e-4)
        )
    )
    print(f"NF-κB under {likelihood}: {seconds:.0f} s\n")
    table = fit.summary().assign(truth=[truth.params[name] for name in names])
    return (
        table[["truth", "mean", "sd", "ess_bulk", "r_hat"]]
        .reset_index(names="value")
        .to_dict("records")
    )


given = options(
    __doc__,
    parts={"nargs": "*", "default": ["modes", "speed", "nfkb"]},
    likelihood={"default": "lna", "help": "for NF-κB"},
)
warnings.simplefilter("once" if "nfkb" in given.parts else "ignore", jaxrn.JaxrnWarning)
if given.quick:
    show([modes("lna", 1)])
else:
    if "modes" in given.parts:
        show([modes(likelihood, 10) for likelihood in ("lna", "pclna")])
    if "speed" in given.parts:
        show(list(gradients(100)))
    if "nfkb" in given.parts:
        show(nfkb(given.likelihood))
