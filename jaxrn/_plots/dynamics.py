"""Bifurcation diagrams and phase portraits."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from matplotlib.axes import Axes

from .style import colour, one_axes, plain, unique_legend

_MARKERS = {"hopf": ("o", "Hopf"), "fold": ("s", "fold"), "branch": ("D", "branch point")}
_RATE_LEVELS = 16


class Curve(NamedTuple):
    """One quantity along a branch of equilibria."""

    values: Float[np.ndarray, " point"]
    heights: Float[np.ndarray, " point"]
    stable: Bool[np.ndarray, " point"]


class Mark(NamedTuple):
    """A bifurcation, whose `kind` is "hopf", "fold" or "branch"."""

    kind: str
    value: float
    height: float


class Portrait(NamedTuple):
    """A flow in a plane. Each axis of length 2 runs across and then up."""

    names: Sequence[str]
    across: Float[np.ndarray, " across"]
    up: Float[np.ndarray, " up"]
    speeds: Float[np.ndarray, "2 up across"]
    path: Float[np.ndarray, "time 2"]
    equilibria: Sequence[Float[np.ndarray, " 2"]]
    stable: Sequence[bool]
    rates: Float[np.ndarray, "up across"] | None


def _draw_part(
    ax: Axes, curve: Curve, shown: Bool[np.ndarray, " point"], dashes: str, label: str
) -> None:
    if shown.any():
        joined = shown | np.append(False, shown[:-1])  # reach the next point, to leave no gap
        heights = np.where(joined, curve.heights, np.nan)
        ax.plot(curve.values, heights, dashes, color=colour(0), label=label)


def plot_diagram(
    varied: str, shown: str, curves: Iterable[Curve], marks: Iterable[Mark], ax: Axes | None
) -> Axes:
    ax = one_axes(ax)
    for curve in curves:
        _draw_part(ax, curve, curve.stable, "-", "stable")
        _draw_part(ax, curve, ~curve.stable, "--", "unstable")
    for mark in marks:
        marker, label = _MARKERS[mark.kind]
        ax.plot(mark.value, mark.height, marker, color=colour(1), label=label)
    ax.set(xlabel=plain(varied), ylabel=f"{plain(shown)} at equilibrium")
    unique_legend(ax)
    return ax


def plot_portrait(portrait: Portrait, ax: Axes | None) -> Axes:
    ax = one_axes(ax)
    grid = portrait.across, portrait.up
    if portrait.rates is not None:
        reach = np.nanmax(np.abs(portrait.rates))
        filled = ax.contourf(
            *grid, portrait.rates, _RATE_LEVELS, cmap="PuOr_r", vmin=-reach, vmax=reach, alpha=0.6
        )
        ax.figure.colorbar(filled, ax=ax, label="expected rate of change")
    rightward, upward = portrait.speeds
    ax.streamplot(*grid, rightward, upward, color="0.8", linewidth=0.7, density=0.9)
    for i, (name, speed) in enumerate(zip(portrait.names, portrait.speeds, strict=True)):
        if np.nanmin(speed) < 0 < np.nanmax(speed):
            ax.contour(*grid, speed, [0], colors=colour(i), linestyles="--")
            ax.plot([], [], "--", color=colour(i), label=f"{plain(name)} nullcline")
    ax.plot(*portrait.path.T, color=colour(2), label="path from the start")
    for point, stable in zip(portrait.equilibria, portrait.stable, strict=True):
        fill, label = ("black", "stable") if stable else ("white", "not stable")
        ax.plot(*point, "o", color="black", markerfacecolor=fill, label=label, zorder=5)
    ax.set(
        xlabel=plain(portrait.names[0]),
        ylabel=plain(portrait.names[1]),
        xlim=portrait.across[[0, -1]],
        ylim=portrait.up[[0, -1]],
    )
    unique_legend(ax)
    return ax
