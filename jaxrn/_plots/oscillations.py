"""Plots of polar paths, spectra and iterated maps."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from .style import colour, line_style, one_axes, plain


def plot_polar(
    names: Sequence[str],
    path: Float[np.ndarray, "time 2"],
    centre: Float[np.ndarray, " 2"],
    ax: Axes | None,
) -> Axes:
    ax = one_axes(ax)
    ax.plot(*path.T, color=colour(1), linewidth=1, label="polar ODE")
    ax.plot(*centre, "k+", label="centre")
    ax.set(xlabel=plain(names[0]), ylabel=plain(names[1]))
    ax.legend()
    return ax


def plot_spectrum(
    names: Sequence[str],
    frequencies: Float[np.ndarray, " frequency"],
    powers: Sequence[Float[np.ndarray, " frequency"]],
    ax: Axes | None,
) -> Axes:
    ax = one_axes(ax)
    for i, (name, power) in enumerate(zip(names, powers, strict=True)):
        ax.semilogy(frequencies, power, label=plain(name), **line_style(i))
    ax.set(xlabel="frequency (cycles per unit time)", ylabel="power")
    ax.legend()
    return ax


def plot_cobweb(
    name: str,
    curve: Float[np.ndarray, "2 point"],
    orbit: Float[np.ndarray, " step"],
    ax: Axes | None,
) -> Axes:
    ax = one_axes(ax)
    corners = np.repeat(orbit, 2)
    ax.plot(*curve, color=colour(0), label="map without noise")
    ax.plot(curve[0], curve[0], "--", color="0.5", label="no change")
    ax.plot(corners[:-1], corners[1:], color=colour(1), linewidth=0.9, label="iterates")
    ax.set(xlabel=f"{plain(name)} now", ylabel=f"{plain(name)} next")
    ax.legend()
    return ax
