"""Exact Lotka-Volterra paths approach the ODE as size grows; and one path, fitted both ways.

Both follow Araujo's "A framework of population dynamics from first principles". The fit takes 30
random times of one exact path at size 100, with exponential priors, and the starts and sd unknown.
"""

import matplotlib.pyplot as plt
import numpy as np
from common import options, save, show

import jaxrn

quick = options(__doc__).quick
net, ts = jaxrn.models.lotka_volterra(), np.linspace(0, 30, 301)
limit, rows = jaxrn.simulate(net, ts), []
figure, axes = plt.subplots(2, 2, figsize=(10, 6), layout="constrained", sharex=True)
for ax, size in zip(axes.flat, (1, 5, 10, 100), strict=True):
    # Prey grow without bound once predators die out, so small systems are followed only briefly.
    early = jaxrn.simulate(net.replace(size=size), ts[:101], "ssa", 2 if quick else 2000, key=0)
    errors = np.abs(early.ys - limit.ys[:101]).mean(axis=(1, 2))
    rows.append(
        {
            "size": size,
            "median distance from the ODE": np.median(errors),
            "× √size": np.median(errors) * size**0.5,
        }
    )
    jaxrn.simulate(net.replace(size=size), ts[:101], "ssa", key=1).plot(ax=ax)
    ax.plot(ts[:101], limit.ys[:101], "k--", linewidth=1)
    ax.set_title(f"size {size}; the ODE is dashed")
show(rows)
save(figure, "lotka_volterra_sizes.png")

times = np.sort(np.random.default_rng(0).uniform(0, 30, 30))
path = jaxrn.simulate(net, times, "ssa", key=0)
data = {"time": times, "y1": path["prey"], "y2": path["predator"]}
model = net.extend("""
    w ~ Exponential(1); gamma ~ Exponential(10); delta ~ Exponential(1); mu ~ Exponential(1)
    prey ~ Exponential(1); predator ~ Exponential(1); sigma ~ Exponential(10)
    observe y1 ~ Normal(prey, sigma); observe y2 ~ Normal(predator, sigma)
""")
truth = dict(net.params) | dict(net.initial)
rows = {name: {"value": name, "truth": float(truth.get(name, 0))} for name in [*truth, "sigma"]}
for likelihood in ("ode",) if quick else ("ode", "lna"):
    draws = 20 if quick else 1000
    summary = jaxrn.fit(
        model, data, likelihood, warmup=draws, draws=draws, target_accept=0.9
    ).summary()
    for name, row in rows.items():
        mean, sd = summary.loc[name, ["mean", "sd"]]
        row |= {
            likelihood: f"{mean:.3f} ± {sd:.3f}",
            f"{likelihood} error, in sd": (mean - row["truth"]) / sd,
        }
show(list(rows.values()))
