"""The Hawk-Dove game's four regimes: the proportions agree, and the densities do not."""

import matplotlib.pyplot as plt
import numpy as np
from common import options, save

import jaxrn
from jaxrn import games

options(__doc__)
# The first and third end just before their totals diverge.
REGIMES = {
    "no competition": ({}, 3.33),
    "competition 0.3": ({"competition": 0.3}, 200),
    "competition 0.05": ({"competition": 0.05}, 4.635),
    "competition 0.3, baseline growth 0.6": ({"competition": 0.3, "birth": 0.6}, 25),
}
figure, axes = plt.subplots(4, 2, figsize=(10, 10), layout="constrained")
for (left, right), (title, (values, end)) in zip(axes, REGIMES.items(), strict=True):
    run = jaxrn.simulate(games.hawk_dove(**values), np.linspace(0, end, 2000))
    run.plot(ax=left).set(title=title, ylabel="density", yscale="log")
    for share, colour in zip(games.proportions(run).T, ("#0072B2", "#D55E00"), strict=True):
        right.plot(run.ts, share, color=colour)
    right.axhline(0.8, color="0.5", linestyle="--")
    right.set(xlabel="time", ylabel="proportion", ylim=(0, 1))
save(figure, "hawk_dove.png")
