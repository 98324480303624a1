"""The plot of a fit: data over credible and prediction bands."""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .style import band, colour, grid, plain

SHARE = 0.9
_LARGE_PANEL, _SMALL_PANEL = (5.2, 3.4), (3.9, 2.8)  # inches
_MOST_LARGE_PANELS = 4
_LETTERS_PER_INCH = 9
_LEGEND_ENTRY = 1.7  # inches
_LONG_RUN_GAP = 0.12  # from the last finite time to where the long run is drawn, in spans
_MARKERS = {0: ("o", "data"), -1: ("v", "below the limit"), 1: ("^", "above the limit")}


class FittedColumn(NamedTuple):
    """One data column of one experiment."""

    heading: str
    name: str
    times: Float[np.ndarray, " row"]
    values: Float[np.ndarray, " row"]
    censoring: Float[np.ndarray, " row"]  # -1 for a value below its number, and 1 for one above
    doses: Float[np.ndarray, " dose"]
    ts: Float[np.ndarray, " time"]  # the last may be infinite
    new_data: Float[np.ndarray, "draw time"]
    centres: Float[np.ndarray, "path time"]
    remeasured: Float[np.ndarray, "path time"] | None  # those paths with noise, if they are not new


def wrapped(text: str, inches: float) -> str:
    return plain(textwrap.fill(text, int(_LETTERS_PER_INCH * inches)))


def _draw_bands(
    ax: Axes,
    ts: Float[np.ndarray, " shown"],
    which: Int[np.ndarray, " shown"],
    column: FittedColumn,
    shade: str,
) -> None:
    centres = column.centres[:, which]
    band(ax, ts, column.new_data[:, which], SHARE, color=shade, alpha=0.18, label="90% of new data")
    band(ax, ts, centres, SHARE, color=shade, alpha=0.4, label="90% credible")
    ax.plot(ts, np.median(centres, axis=0), color=shade, label="median")
    if column.remeasured is not None:
        edges = np.quantile(column.remeasured[:, which], [(1 - SHARE) / 2, (1 + SHARE) / 2], axis=0)
        lines = ax.plot(ts, edges.T, ":", color=shade, linewidth=1)
        lines[0].set_label("90% of this run's data")


def _draw_long_run(ax: Axes, column: FittedColumn, shade: str) -> float:
    """Draw the bands at an infinite time to the right of the rest, and return where."""
    finite = column.ts[column.ts < np.inf]
    last = finite.max(initial=0.0)
    gap = _LONG_RUN_GAP * (np.ptp(finite) if len(finite) > 1 and np.ptp(finite) else 1.0)
    _draw_bands(ax, last + gap * np.array([0.7, 1.3]), np.array([-1, -1]), column, shade)
    ticks = [tick for tick in ax.get_xticks() if finite.min(initial=last) <= tick <= last]
    ax.set_xticks([*ticks, last + gap], [*(f"{tick:g}" for tick in ticks), "∞"])
    return float(last + gap)


def _draw(ax: Axes, column: FittedColumn, shade: str, size: tuple[float, float]) -> None:
    ax.locator_params(axis="x", steps=[1, 2, 5, 10])
    finite = np.flatnonzero(column.ts < np.inf)
    _draw_bands(ax, column.ts[finite], finite, column, shade)
    times = column.times
    if column.ts[-1] == np.inf:
        times = np.where(times == np.inf, _draw_long_run(ax, column, shade), times)
    for side, (marker, label) in _MARKERS.items():
        rows = (np.sign(column.censoring) == side) & ~np.isnan(column.values)
        if rows.any():
            face = "none" if side else "black"
            points = times[rows], column.values[rows]
            ax.plot(*points, marker, color="black", markerfacecolor=face, ms=4, label=label)
    if len(column.doses):
        top = np.full(len(column.doses), 0.97)
        along_top = ax.get_xaxis_transform()
        ax.plot(column.doses, top, "|", color="0.3", ms=9, transform=along_top, label="dose")
    ax.set(xlabel="time", ylabel=wrapped(column.name, size[1]))
    ax.set_title(wrapped(column.heading, size[0]), fontsize="medium")


def panels_for(count: int, names: int) -> tuple[Figure, list[Axes], tuple[float, float]]:
    """A figure for `count` panels that show `names` distinct columns, and a panel's size."""
    is_small = count <= _MOST_LARGE_PANELS
    size = _LARGE_PANEL if is_small else _SMALL_PANEL
    across = 2 if is_small else 4
    if count > names:  # so that an experiment's columns stay on one line
        across = names * max(across // names, 1)
    return *grid(count, across, size), size


def finish(figure: Figure, axes: Sequence[Axes], caption: str) -> None:
    """Add one legend for all the panels, and the caption."""
    entries = {
        label: handle
        for ax in axes
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        entries.values(),
        entries,
        loc="outside lower center",
        ncols=min(len(entries), max(int(figure.get_figwidth() / _LEGEND_ENTRY), 1)),
        frameon=False,
        fontsize="small",
    )
    figure.suptitle(wrapped(caption, 1.4 * figure.get_figwidth()), fontsize="small")


def plot_fit(columns: Sequence[FittedColumn], caption: str) -> Figure:
    names = list(dict.fromkeys(column.name for column in columns))
    figure, axes, size = panels_for(len(columns), len(names))
    for ax, column in zip(axes, columns, strict=True):
        _draw(ax, column, colour(names.index(column.name)), size)
    finish(figure, axes, caption)
    return figure
