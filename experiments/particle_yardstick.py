"""The LNA's posterior beside the particle filter's, on published data kept elsewhere.

--data is a folder with LVnoise10.csv and LVpreyNoise10.csv (time, prey, predator), from Darren
Wilkinson's R package smfsb, and influenza_1978.csv (day, in_bed), from the BMJ of 4 March 1978.
"""

from pathlib import Path

from common import PREDATION, measurements, options, show, timed

import jaxrn

LOTKA_VOLTERRA = jaxrn.parse(PREDATION)
# Day 1 is the start, with its three boys in bed.
INFLUENZA = jaxrn.models.sir().extend("""
    t0 = 1; beta ~ LogNormal(log(0.002), 1); mu ~ LogNormal(log(0.5), 1); rho ~ Beta(2, 1)
    observe in_bed ~ Binomial(I, rho)
""")
PUBLISHED = {"beta": "0.0021 to 0.0026", "mu": "0.42 to 0.50", "rho": "0.92 to 1.00"}


def compare(label, net, data, **settings):
    summaries, speeds = {}, []
    for likelihood in ("lna", "particle"):
        seconds, fit = timed(
            lambda k=likelihood: jaxrn.fit(net, data, k, progress=False, **settings)
        )
        summary = summaries[likelihood] = fit.summary()
        speeds.append(
            {
                "data": label,
                "likelihood": likelihood,
                "particles": fit.particles or "",
                "s": seconds,
                "R-hat": f"{summary.r_hat.max():.3f}",
                "least ESS / s": summary.ess_bulk.min() / seconds,
            }
        )
    lna, particle = summaries.values()
    show(speeds)
    show(
        [
            {
                "value": name,
                "LNA mean": lna["mean"][name],
                "particle mean": particle["mean"][name],
                "particle sd": particle.sd[name],
                "gap, in sd": abs(lna["mean"] - particle["mean"])[name] / particle.sd[name],
                "Fintzi et al. (2017)": PUBLISHED.get(name, ""),
            }
            for name in lna.index
        ]
    )


given = options(
    __doc__,
    data={"type": Path, "default": Path()},
    only={"default": "", "help": "part of a file's name"},
)
if given.quick:
    table = measurements(LOTKA_VOLTERRA.replace(X=50, Y=100), [1.0, 2.0], 0)
    compare("simulated", LOTKA_VOLTERRA, table, warmup=8, draws=8, starts=2)
else:
    for name, net in (
        ("LVnoise10", LOTKA_VOLTERRA),
        ("LVpreyNoise10", LOTKA_VOLTERRA),
        ("influenza_1978", INFLUENZA),
    ):
        if given.only in name:
            compare(name, net, jaxrn.read_data(given.data / f"{name}.csv"))
