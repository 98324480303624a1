"""The plot of a fit: data over credible and prediction bands."""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .style import band, colour, grid, plain

_SHARE = 0.9
_LARGE_PANEL, _SMALL_PANEL = (5.2, 3.4), (3.9, 2.8)  # inches
_MOST_LARGE_PANELS = 4
_LETTERS_PER_INCH = 9


class FittedColumn(NamedTuple):
    """One data column of one experiment."""

    heading: str
    name: str
    times: Float[np.ndarray, " row"]
    values: Float[np.ndarray, " row"]
    ts: Float[np.ndarray, " time"]
    new_data: Float[np.ndarray, "draw time"]
    centres: Float[np.ndarray, "path time"]


def _wrapped(text: str, inches: float) -> str:
    return plain(textwrap.fill(text, int(_LETTERS_PER_INCH * inches)))


def _draw(ax: Axes, column: FittedColumn, shade: str, size: tuple[float, float]) -> None:
    band(ax, column.ts, column.new_data, _SHARE, color=shade, alpha=0.18, label="90% of new data")
    band(ax, column.ts, column.centres, _SHARE, color=shade, alpha=0.4, label="90% credible")
    ax.plot(column.ts, np.median(column.centres, axis=0), color=shade, label="median")
    ax.plot(column.times, column.values, "o", color="black", markersize=4, label="data")
    ax.set(xlabel="time", ylabel=_wrapped(column.name, size[1]))
    ax.set_title(_wrapped(column.heading, size[0]), fontsize="medium")
    ax.locator_params(axis="x", steps=[1, 2, 5, 10])


def plot_fit(columns: Sequence[FittedColumn], caption: str) -> Figure:
    names = list(dict.fromkeys(column.name for column in columns))
    is_small = len(columns) <= _MOST_LARGE_PANELS
    size = _LARGE_PANEL if is_small else _SMALL_PANEL
    across = 2 if is_small else 4
    if len(columns) > len(names):  # so that an experiment's columns stay on one line
        across = len(names) * max(across // len(names), 1)
    figure, axes = grid(len(columns), across, size)
    for ax, column in zip(axes, columns, strict=True):
        _draw(ax, column, colour(names.index(column.name)), size)
    figure.legend(
        *axes[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=4,
        frameon=False,
        fontsize="small",
    )
    figure.suptitle(_wrapped(caption, 1.4 * figure.get_figwidth()), fontsize="small")
    return figure
