"""Estimates as intervals: the members of a population against its spread, and derived values."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from .pages import PANELS_ON_A_PAGE, paged
from .style import colour, grid, plain

_LEVELS = (0.05, 0.5, 0.95)
_MOST_LABELS = 30
_LOGARITHMIC_FROM = 5  # the ratio of a positive interval's ends
_SHOWN_RANGE = (0.002, 0.998)
_BINS = 40
_RESAMPLED_BINS = 20  # such draws repeat, so finer bins show only noise


class Population(NamedTuple):
    name: str
    labels: Sequence[str]
    members: Float[np.ndarray, "draw member"]
    newcomers: Float[np.ndarray, " draw"]


def plot_populations(populations: Sequence[Population]) -> Figure:
    figure, axes = grid(len(populations), size=(4.2, 4.0))
    for index, (ax, population) in enumerate(zip(axes, populations, strict=True)):
        low, middle, high = np.quantile(population.newcomers, _LEVELS)
        ax.axvspan(low, high, color=colour(index), alpha=0.18, lw=0, label="90% of the population")
        ax.axvline(middle, color=colour(index), label="its median")
        lows, medians, highs = np.quantile(population.members, _LEVELS, axis=0)
        order = np.argsort(medians)
        heights = np.argsort(order)
        ax.hlines(heights, lows, highs, color="black", linewidth=1, label="a member's 90% interval")
        ax.plot(medians, heights, "o", color="black", markersize=3)
        if len(order) <= _MOST_LABELS:
            ax.set_yticks(range(len(order)), [plain(population.labels[i]) for i in order])
        else:
            ax.set_ylabel("rank")
        if 0 < _LOGARITHMIC_FROM * min(low, lows.min()) < high:
            ax.set_xscale("log")
            ax.xaxis.set_major_formatter(LogFormatter())
            ax.xaxis.set_minor_formatter(LogFormatter())
        ax.set_xlabel(plain(population.name))
    handles, labels = axes[0].get_legend_handles_labels()
    columns = min(len(populations), len(labels))
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)
    return figure


def plot_draws(draws: Mapping[str, Float[np.ndarray, "chain draw"]], page: int) -> Figure:
    """A histogram of each quantity, under its median and 90% interval."""
    pages = paged(list(draws.items()), PANELS_ON_A_PAGE, page)
    figure, axes = grid(len(pages[page - 1]))
    for ax, (name, values) in zip(axes, pages[page - 1], strict=True):
        finite = values[np.isfinite(values)]
        ax.set(xlabel=plain(name), yticks=[])
        if not finite.size:
            ax.set_title("no draw is finite", fontsize="medium")
            continue
        low, middle, high = np.quantile(finite, _LEVELS)
        first, last = np.quantile(finite, _SHOWN_RANGE)
        ax.hist(finite, bins=_BINS, range=(first, last), color=colour(0), alpha=0.6)
        ax.axvspan(low, high, color=colour(0), alpha=0.15, linewidth=0)
        ax.axvline(middle, color="black")
        ax.set_title(f"{middle:.3g} ({low:.3g} to {high:.3g})", fontsize="medium")
    caption = "Medians and 90% intervals."
    if len(pages) > 1:
        caption += f" Page {page} of {len(pages)}; choose another with page=."
    figure.suptitle(caption, fontsize="small")
    return figure


def plot_rival_draws(
    rivals: Mapping[str, Mapping[str, Float[np.ndarray, "chain draw"]]], page: int
) -> Figure:
    """A panel for each quantity, with a histogram for each of its rival posteriors."""
    pages = paged(list(next(iter(rivals.values()))), PANELS_ON_A_PAGE, page)
    figure, axes = grid(len(pages[page - 1]))
    for ax, name in zip(axes, pages[page - 1], strict=True):
        for index, (label, draws) in enumerate(rivals.items()):
            values = draws[name].ravel()
            first, last = np.quantile(values, _SHOWN_RANGE)
            own = colour(index)
            if first < last:
                edges = np.linspace(first, last, _RESAMPLED_BINS + 1)
                heights, _ = np.histogram(values, edges, density=True)
                ax.stairs(heights, edges, fill=True, color=own, label=label, alpha=0.5)
            else:
                ax.axvline(first, color=own, label=label)
        ax.set(xlabel=plain(name), yticks=[])
    axes[0].legend(fontsize="small", frameon=False)
    if len(pages) > 1:
        figure.suptitle(f"Page {page} of {len(pages)}; choose another with page=.", size="small")
    return figure
