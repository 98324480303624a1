"""The two-state gene, fitted exactly to counts of mRNA in single cells.

--data is a folder with smfish_singer_2014.csv: four genes in 279 stem cells (Singer et al.,
Molecular Cell, 2014). Without that file, the cells are drawn from the law at each known maximum.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from common import options, save, show, timed
from scipy import optimize, special, stats

import jaxrn

GENE = """
    Off <-> On @ k_on, k_off;  On -> On + M @ s;  M -> 0 @ 1;  Off = 1;  start steady
    k_on ~ LogNormal(0, 2);  k_off ~ LogNormal(0, 2);  s ~ LogNormal(log(100), 2)
    observe count = M"""
NAMES = ("k_on", "k_off", "s")
# Of the Poisson-beta law, found independently with SciPy.
MAXIMA = {"Prdm14": (0.4994, 5.911, 58.27), "Nanog": (1.0726, 4.599, 459.9)}


def counts_of(gene, folder):
    path = folder / "smfish_singer_2014.csv"
    if path.is_file():
        return pd.read_csv(path)[gene].to_numpy()
    print(f"There is no {path}, so the cells of {gene} are simulated.\n")
    k_on, k_off, s = MAXIMA[gene]
    rng = np.random.default_rng(0)
    return rng.poisson(s * rng.beta(k_on, k_off, 279))


def poisson_beta(counts, k_on, k_off, s):
    nodes, weights = special.roots_sh_jacobi(300, k_on + k_off - 1, k_on)
    return np.log(stats.poisson.pmf(counts[:, None], s * nodes) @ weights / weights.sum()).sum()


def maximum(net, data, first):
    @jax.jit
    @jax.value_and_grad
    def cost(logs):
        values = dict(zip(NAMES, jnp.exp(logs), strict=True))
        return -jaxrn.log_likelihood(net.replace(values), data, "master")

    best = optimize.minimize(cost, np.log(first), jac=True, options={"gtol": 1e-6})
    return np.exp(best.x), -best.fun


def study(gene, given):
    counts = counts_of(gene, given.data)
    net = jaxrn.parse(GENE)
    data = jaxrn.read_data({"count": counts}, snapshots=True)
    short = {"chains": 1, "warmup": 20, "draws": 20, "starts": 2} if given.quick else {}
    jax.clear_caches()
    seconds, fit = timed(lambda: jaxrn.fit(net, data, "master", progress=False, **short))
    print(fit, "\n")
    row = {
        "gene": gene,
        "NUTS seconds, with compilation": seconds,
        "largest R-hat": f"{fit.summary().r_hat.max():.4f}",
        "least ESS": fit.summary().ess_bulk.min(),
        "divergences": int(fit.idata.sample_stats["diverging"].sum()),
    }
    if given.quick:
        return row
    save(fit.plot(), f"smfish-{gene}.png")
    values, height = maximum(net, data, [fit.mode[name] for name in NAMES])
    row |= {name: f"{value:.5g}" for name, value in zip(NAMES, values, strict=True)}
    row["greatest log likelihood"] = f"{height:.5f}"
    row["less Poisson-beta's"] = f"{height - poisson_beta(counts, *values):.1e}"
    return row


given = options(
    __doc__,
    data={"type": Path, "default": Path("data")},
    genes={"nargs": "+", "default": list(MAXIMA), "choices": list(MAXIMA)},
)
show([study(gene, given) for gene in given.genes[: 1 if given.quick else None]])
