"""Plots of sensitivities: a ranking, or derivatives over time."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from .style import colour, line_style, one_axes, plain

_MOST_BARS = 20
_MOST_LINES = 7


def plot_ranking(effects: Mapping[str, float], label: str, ax: Axes | None) -> Axes:
    """A bar for each of the first inputs, from the top down."""
    ax = one_axes(ax)
    names = list(effects)[:_MOST_BARS][::-1]
    lengths = [effects[name] for name in names]
    places = np.arange(len(names))
    ax.barh(places, lengths, color=[colour(int(length < 0)) for length in lengths])
    ax.set_yticks(places, [plain(name) for name in names])
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set(xlabel=label, ylabel="input")
    return ax


def plot_slopes(
    ts: Float[np.ndarray, " time"],
    slopes: Mapping[str, Float[np.ndarray, " time"]],
    errors: Mapping[str, Float[np.ndarray, " time"]],
    subject: str,
    ax: Axes | None,
) -> Axes:
    """The largest `slopes`, each in a band of two standard errors if it has `errors`."""
    ax = one_axes(ax)
    largest = sorted(slopes, key=lambda name: -np.abs(slopes[name]).max())[:_MOST_LINES]
    for i, name in enumerate(largest):
        ax.plot(ts, slopes[name], label=plain(name), **line_style(i))
        if name in errors:
            low = slopes[name] - 2 * errors[name]
            high = slopes[name] + 2 * errors[name]
            ax.fill_between(ts, low, high, color=colour(i), alpha=0.2, linewidth=0)
    ax.set(xlabel="time", ylabel=f"d {plain(subject)} / d log input")
    ax.legend(fontsize="small")
    return ax
