"""Plots of simulated paths."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .style import band, colour, grid, line_style, one_axes, plain

MOST_PATHS = 20  # that are drawn one by one
_MOST_BINS = 60
_LABELS_PER_COLUMN = 8
_PANEL = (3.0, 2.3)  # inches

Series: TypeAlias = Mapping[str, Float[np.ndarray, "path time"]]


class Marginals(NamedTuple):
    """One species at one time, in two ensembles."""

    name: str
    time: float
    distance: float
    exact: Float[np.ndarray, " exact_path"]
    approximate: Float[np.ndarray, " path"]


def _opacity(paths: Float[np.ndarray, "path time"]) -> float:
    return max(0.25, len(paths[:MOST_PATHS]) ** -0.5)


def plot_paths(
    ts: Float[np.ndarray, " time"], series: Series, amount: str, as_bands: bool, ax: Axes | None
) -> Axes:
    ax = one_axes(ax)
    for i, (name, paths) in enumerate(series.items()):
        if as_bands:
            band(ax, ts, paths, 0.9, color=colour(i), alpha=0.15)
            band(ax, ts, paths, 0.5, color=colour(i), alpha=0.25)
            ax.plot(ts, np.median(paths, axis=0), **line_style(i))
        else:
            width = 1.5 if len(paths) == 1 else 0.8
            shown = paths[:MOST_PATHS].T
            ax.plot(ts, shown, alpha=_opacity(paths), linewidth=width, **line_style(i))
        ax.plot([], [], label=plain(name), **line_style(i))  # one opaque entry in the legend
    ax.set(xlabel="time", ylabel=amount)
    title = "median, 50% and 90%" if as_bands else None
    ax.legend(title=title, ncols=1 + len(series) // _LABELS_PER_COLUMN)
    return ax


def _bins(values: Float[np.ndarray, " path"], unit: float | None) -> list[float]:
    """Where the values are multiples of a `unit`, each bin holds equally many of those."""
    edges = np.histogram_bin_edges(values, bins=min(_MOST_BINS, 5 + int(np.sqrt(len(values)))))
    if unit is None:
        return edges.tolist()
    width = unit * np.ceil((edges[1] - edges[0]) / unit)
    return np.arange(values.min() - unit / 2, values.max() + width, width).tolist()


def plot_histograms(
    samples: Mapping[str, Float[np.ndarray, " path"]],
    units: Mapping[str, float | None],
    label: str,
    ax: Axes | None,
) -> Axes:
    """`units` has each species' step between values, or None where they are continuous."""
    ax = one_axes(ax)
    for i, (name, values) in enumerate(samples.items()):
        bins = _bins(values, units[name]) if name in units else "auto"
        ax.hist(values, bins, density=True, alpha=0.55, color=colour(i), label=plain(name))
    ax.set(xlabel=label, ylabel="probability density")
    ax.legend()
    return ax


def plot_phase(pair: Series, ax: Axes | None) -> Axes:
    ax = one_axes(ax)
    across, up = pair
    xs, ys = (paths[:MOST_PATHS] for paths in pair.values())
    ax.plot(xs.T, ys.T, color=colour(0), alpha=_opacity(xs), linewidth=0.9)
    ax.plot(xs[:, 0], ys[:, 0], "o", color=colour(1), label="start")
    ax.set(xlabel=plain(across), ylabel=plain(up))
    ax.legend()
    return ax


def plot_summary(
    ts: Float[np.ndarray, " time"],
    names: Sequence[str],
    means: Float[np.ndarray, "time species"],
    sds: Float[np.ndarray, "time species"],
    ax: Axes | None,
) -> Axes:
    ax = one_axes(ax)
    for i, (name, mean, sd) in enumerate(zip(names, means.T, sds.T, strict=True)):
        ax.fill_between(ts, mean - sd, mean + sd, color=colour(i), alpha=0.2, linewidth=0)
        ax.plot(ts, mean, label=plain(name), **line_style(i))
    ax.set(xlabel="time", ylabel="density")
    ax.legend(title="mean ± sd")
    return ax


def plot_comparison(
    panels: Sequence[Marginals], across: int, method: str, unit: float | None
) -> Figure:
    figure, axes = grid(len(panels), across, _PANEL)
    for ax, panel in zip(axes, panels, strict=True):
        bins = _bins(np.concatenate([panel.exact, panel.approximate]), unit)
        ax.hist(panel.exact, bins, density=True, color=colour(5), alpha=0.6, label="exact")
        ax.hist(
            panel.approximate, bins, density=True, color=colour(1), histtype="step", label=method
        )
        ax.set(xlabel=plain(panel.name), yticks=[])
        ax.set_title(f"t = {panel.time:.4g}, distance {panel.distance:.3f}", fontsize="medium")
        ax.locator_params(axis="x", nbins=4)
    figure.supylabel("probability density", fontsize="medium")
    axes[0].legend(fontsize="small")
    return figure
