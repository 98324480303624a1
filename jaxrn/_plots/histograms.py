"""The plot of a fit to snapshots: each histogram against its fitted law."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from .fits import SHARE, finish, panels_for, wrapped
from .style import band, colour

_FEW_DECADES = 2


class Histogram(NamedTuple):
    heading: str
    name: str
    edges: Float[np.ndarray, " edge"]
    shares: Float[np.ndarray, " bin"]  # of the cells
    fitted: Float[np.ndarray, "draw bin"]
    censored: tuple[bool, bool]  # whether the first bin, and the last, holds all beyond a limit
    is_logarithmic: bool  # whether the edges are logarithms
    is_whole: bool


def _draw(ax: Axes, histogram: Histogram, shade: str, size: tuple[float, float]) -> None:
    edges = histogram.edges
    centres = (edges[1:] + edges[:-1]) / 2
    if histogram.is_logarithmic:
        ax.set_xscale("log")
        if np.ptp(edges) < _FEW_DECADES * np.log(10):  # where the usual labels would collide
            is_narrow = np.ptp(edges) < np.log(10)
            ax.xaxis.set_major_locator(MaxNLocator(4) if is_narrow else LogLocator(subs=(1, 2, 5)))
            ax.xaxis.set_major_formatter("{x:g}")
            ax.xaxis.set_minor_formatter(NullFormatter())
        edges = np.exp(edges)
        centres = np.exp(centres)
    elif histogram.is_whole:
        ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    is_censored = np.zeros(len(centres), bool)
    is_censored[0] |= histogram.censored[0]
    is_censored[-1] |= histogram.censored[1]
    for bins, hatch, label in ((~is_censored, "", "data"), (is_censored, "///", "beyond a limit")):
        if bins.any():
            ax.bar(
                edges[:-1][bins],
                histogram.shares[bins],
                np.diff(edges)[bins],
                align="edge",
                color="0.78",
                edgecolor="white",
                linewidth=0.4,
                hatch=hatch,
                label=label,
            )
    inside = histogram.fitted[:, ~is_censored]
    middle = histogram.fitted.mean(axis=0)
    if inside.size:
        band(ax, centres[~is_censored], inside, SHARE, color=shade, alpha=0.3, label="90% credible")
    ax.plot(
        centres[~is_censored], middle[~is_censored], ".-", color=shade, ms=4, label="fitted law"
    )
    ax.plot(centres[is_censored], middle[is_censored], "o", color=shade, ms=5)
    ax.set(xlabel=wrapped(histogram.name, size[0]), ylabel="share of cells")
    ax.set_title(wrapped(histogram.heading, size[0]), fontsize="medium")


def plot_histograms(histograms: Sequence[Histogram], caption: str) -> Figure:
    names = list(dict.fromkeys(histogram.name for histogram in histograms))
    figure, axes, size = panels_for(len(histograms), len(names))
    for ax, histogram in zip(axes, histograms, strict=True):
        _draw(ax, histogram, colour(names.index(histogram.name)), size)
    finish(figure, axes, caption)
    return figure
