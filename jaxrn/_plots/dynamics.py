"""Bifurcation diagrams and phase portraits."""

from typing import Any

import numpy as np

from .._analysis.bifurcations import Diagram
from .._analysis.equilibria import eigenvalues_of, is_stable
from .._analysis.portraits import Plane
from .._errors import require_choice
from .style import colour, one_axes, plain, unique_legend

_MARKERS = {"hopf": ("o", "Hopf"), "fold": ("s", "fold"), "branch": ("D", "branch point")}


def plot_diagram(diagram: Diagram, species: str | None, ax: Any) -> Any:
    require_choice("species", species := species or diagram.species[0], diagram.species)
    ax, i = one_axes(ax), diagram.species.index(species)
    for values, states, stable in diagram.branches:
        for shown, dashes, label in ((stable, "-", "stable"), (~stable, "--", "unstable")):
            joined = shown | np.append(False, shown[:-1])  # reach the next point, to leave no gap
            if shown.any():
                ax.plot(
                    values,
                    np.where(joined, states[:, i], np.nan),
                    dashes,
                    color=colour(0),
                    label=label,
                )
    for point in diagram:
        marker, label = _MARKERS[point.kind]
        ax.plot(point.value, point.state[i], marker, color=colour(1), label=label)
    ax.set(xlabel=plain(diagram.name), ylabel=f"{plain(species)} at equilibrium")
    unique_legend(ax)
    return ax


def mark_plane(ax: Any, plane: Plane) -> None:
    for state, jacobian in plane.equilibria:
        stable = is_stable(eigenvalues_of(jacobian))
        fill, label = ("black", "stable") if stable else ("white", "not stable")
        ax.plot(
            *state[plane.columns], "o", color="black", markerfacecolor=fill, label=label, zorder=5
        )
    across, up = plane.axes
    ax.set(
        xlabel=plain(plane.names[0]),
        ylabel=plain(plane.names[1]),
        xlim=across[[0, -1]],
        ylim=up[[0, -1]],
    )


def plot_portrait(plane: Plane, drift: np.ndarray, rates: np.ndarray | None, ax: Any) -> Any:
    ax, speeds = one_axes(ax), np.moveaxis(drift[..., plane.columns], -1, 0)
    if rates is not None:
        largest = np.nanmax(np.abs(rates))
        filled = ax.contourf(
            *plane.axes, rates, 16, cmap="PuOr_r", vmin=-largest, vmax=largest, alpha=0.6
        )
        ax.figure.colorbar(filled, ax=ax, label="expected rate of change")
    ax.streamplot(*plane.axes, *speeds, color="0.8", linewidth=0.7, density=0.9)
    for i, (name, speed) in enumerate(zip(plane.names, speeds, strict=True)):
        if np.nanmin(speed) < 0 < np.nanmax(speed):
            ax.contour(*plane.axes, speed, [0], colors=colour(i), linestyles="--")
            ax.plot([], [], "--", color=colour(i), label=f"{plain(name)} nullcline")
    ax.plot(*plane.path[:, plane.columns].T, color=colour(2), label="path from the start")
    mark_plane(ax, plane)
    unique_legend(ax)
    return ax
