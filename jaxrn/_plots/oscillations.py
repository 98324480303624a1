"""Plots of polar paths, spectra and iterated maps."""

from typing import Any

import numpy as np
from jaxtyping import Float

from .._analysis.polar import Polar
from .._analysis.spectrum import Spectrum
from .._errors import JaxrnError, require_choice
from .style import colour, line_style, one_axes, plain


def plot_polar(path: Polar, species: tuple[str, ...], ax: Any) -> Any:
    if len(species := species or path.species[:2]) != 2:
        raise JaxrnError("Name two species, across and then up.")
    for name in species:
        require_choice("species", name, path.species)
    ax, columns = one_axes(ax), [path.species.index(name) for name in species]
    ax.plot(*np.asarray(path.ys)[:, columns].T, color=colour(1), linewidth=1, label="polar ODE")
    ax.plot(*np.asarray(path.centre)[columns], "k+", label="centre")
    ax.set(xlabel=plain(species[0]), ylabel=plain(species[1]))
    ax.legend()
    return ax


def plot_spectrum(spectrum: Spectrum, species: tuple[str, ...], ax: Any) -> Any:
    ax = one_axes(ax)
    for i, name in enumerate(species or spectrum.species):
        ax.semilogy(spectrum.frequencies, spectrum[name], label=plain(name), **line_style(i))
    ax.set(xlabel="frequency (cycles per unit time)", ylabel="power")
    ax.legend()
    return ax


def plot_cobweb(
    name: str, curve: Float[np.ndarray, "2 point"], orbit: Float[np.ndarray, " step"], ax: Any
) -> Any:
    ax, corners = one_axes(ax), np.repeat(orbit, 2)
    ax.plot(*curve, color=colour(0), label="map without noise")
    ax.plot(curve[0], curve[0], "--", color="0.5", label="no change")
    ax.plot(corners[:-1], corners[1:], color=colour(1), linewidth=0.9, label="iterates")
    ax.set(xlabel=f"{plain(name)} now", ylabel=f"{plain(name)} next")
    ax.legend()
    return ax
