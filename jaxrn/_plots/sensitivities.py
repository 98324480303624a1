"""Plots of sensitivities: a ranking, or derivatives over time."""

from typing import Any

import numpy as np

from .._errors import JaxrnError, species_index
from .._sensitivity.sensitivity import Sensitivity
from .style import colour, line_style, one_axes, plain

_MOST_BARS, _MOST_LINES = 20, 7


def plot_sensitivity(result: Sensitivity, species: str | None, ax: Any) -> Any:
    if species is None:
        ranked, ax = result.table().relative[:_MOST_BARS][::-1], one_axes(ax)
        ax.barh(np.arange(len(ranked)), ranked, color=[colour(int(r < 0)) for r in ranked])
        ax.set_yticks(np.arange(len(ranked)), map(plain, ranked.index))
        ax.axvline(0, color="black", linewidth=0.8)
        over_time = "" if result.ts is None else ", root mean square over time"
        ax.set(xlabel=f"% change in {result.of} for 1%{over_time}", ylabel="input")
        return ax
    if result.ts is None or result.species is None:
        raise JaxrnError("Only paths and variances at given times can be drawn for one species.")
    i, ax = species_index(species, result.species), one_axes(ax)
    curves = {name: result.inputs[name] * slope[:, i] for name, slope in result.absolute.items()}
    for k, name in enumerate(sorted(curves, key=lambda n: -np.abs(curves[n]).max())[:_MOST_LINES]):
        ax.plot(result.ts, curves[name], label=plain(name), **line_style(k))
        if result.standard_error:
            reach = 2 * result.inputs[name] * result.standard_error[name][:, i]
            ax.fill_between(
                result.ts,
                curves[name] - reach,
                curves[name] + reach,
                color=colour(k),
                alpha=0.2,
                linewidth=0,
            )
    subject = plain(species) if result.of == "paths" else f"variance of {plain(species)}"
    ax.set(xlabel="time", ylabel=f"d {subject} / d log input")
    ax.legend(fontsize="small")
    return ax
