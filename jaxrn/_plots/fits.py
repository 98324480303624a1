"""The plot of a fit: data over credible and prediction bands."""

from typing import Any

import numpy as np

from .._inference.noise import NOISE
from .._inference.predictive import noise_arguments
from .._inference.result import Fit
from .style import band, colour, grid, plain

_MOST_EXPERIMENTS = 6


def plot_fit(fit: Fit, experiment: str | None) -> Any:
    net, panel, labels = fit._laid_out
    # Experiments under the same conditions share one prediction, and so one row of panels.
    rows: dict[int, list[int]] = {}
    for e in range(len(labels)) if experiment is None else [fit._experiment(experiment)]:
        rows.setdefault(panel.settings[e], []).append(e)
    shown, width = list(rows.values())[:_MOST_EXPERIMENTS], len(panel.observations)
    figure, axes = grid(len(shown) * width, width if len(shown) > 1 else 2, (5.2, 3.4))
    for row, members in enumerate(shown):
        first = members[0]
        t0 = panel.conditions["t0"][first] if "t0" in panel.conditions else net.t0
        ts = np.linspace(t0, panel.times[members].max(), 161)
        run = fit.predict(ts, experiment=labels[first])
        is_one_path = len(members) == 1 and fit.likelihood != "ode"
        hidden = fit.smooth(ts, experiment=labels[first]) if is_one_path else run
        for c, observation in enumerate(panel.observations):
            ax, (family, arguments) = (
                axes[row * width + c],
                noise_arguments(hidden)[observation.name],
            )
            centre = NOISE[family].centre(*arguments)
            band(
                ax,
                ts,
                run.observed[observation.name],
                0.9,
                color=colour(c),
                alpha=0.18,
                label="90% of new data",
            )
            band(ax, ts, centre, 0.9, color=colour(c), alpha=0.4, label="90% credible")
            ax.plot(ts, np.median(centre, axis=0), color=colour(c), label="median")
            points = panel.times[members].ravel(), panel.values[members, :, c].ravel()
            ax.plot(
                *points, "o", color="black", markersize=4 if len(members) == 1 else 2, label="data"
            )
            ax.set(
                xlabel="time",
                ylabel=plain(observation.name),
                title=plain(labels[first]) if len(members) == 1 else "",
            )
            ax.locator_params(axis="x", steps=[1, 2, 5, 10])
    figure.legend(
        *axes[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=4,
        frameon=False,
        fontsize="small",
    )
    if len(rows) > len(shown):
        figure.suptitle(
            f"The first {len(shown)} of {len(rows)} conditions; choose another with experiment="
        )
    return figure
