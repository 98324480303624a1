"""The model catalogue. Each function returns a `Network`; keywords replace its values."""

import functools as _functools
import importlib.resources as _resources

from .._arrays import Numeric as _Numeric
from .._network.network import Network as _Network
from .._network.network import parse as _parse

__all__ = [
    "birth_contagion_death",
    "brusselator",
    "cell_cycle",
    "epidemic",
    "lotka_volterra",
    "lynx_hare",
    "nfkb",
    "predator_prey",
    "sir",
    "smallest_hopf",
    "somitogenesis",
    "toggle_switch",
    "vilar",
]


@_functools.cache
def _model(name: str) -> _Network:
    return _parse(_resources.files(__name__).joinpath(f"{name}.rn").read_text("utf-8"))


def birth_contagion_death(**values: _Numeric) -> _Network:
    """Birth, contagion and death: a stable focus that noise keeps oscillating."""
    return _model("birth_contagion_death").replace(values)


def brusselator(**values: _Numeric) -> _Network:
    """The Brusselator, which oscillates for b above 2."""
    return _model("brusselator").replace(values)


def cell_cycle(**values: _Numeric) -> _Network:
    """The Cdc2 and Wee1 switch of the cell cycle."""
    return _model("cell_cycle").replace(values)


def epidemic(**values: _Numeric) -> _Network:
    """An endemic infection with crowding and recovery, which noise drives into cycles."""
    return _model("epidemic").replace(values)


def lotka_volterra(**values: _Numeric) -> _Network:
    """Predator and prey, where each prey eaten yields `delta` predators."""
    return _model("lotka_volterra").replace(values)


def lynx_hare(**values: _Numeric) -> _Network:
    """Lotka-Volterra with priors and observations for the Hudson's Bay Company's pelts."""
    return _model("lynx_hare").replace(values)


def nfkb(**values: _Numeric) -> _Network:
    """The NF-κB signalling oscillator, in micromolar and seconds. Stiff."""
    return _model("nfkb").replace(values)


def predator_prey(**values: _Numeric) -> _Network:
    """Predator and prey on closed orbits, which noise drives outwards."""
    return _model("predator_prey").replace(values)


def sir(**values: _Numeric) -> _Network:
    """An SIR epidemic in a school of 763, in individuals and days."""
    return _model("sir").replace(values)


def smallest_hopf(**values: _Numeric) -> _Network:
    """The smallest mass-action network with a Hopf bifurcation, at k1 = 6.6."""
    return _model("smallest_hopf").replace(values)


def somitogenesis(**values: _Numeric) -> _Network:
    """The retinoic acid and FGF switch of somite formation."""
    return _model("somitogenesis").replace(values)


def toggle_switch(**values: _Numeric) -> _Network:
    """Two genes that repress each other."""
    return _model("toggle_switch").replace(values)


def vilar(**values: _Numeric) -> _Network:
    """Vilar's circadian oscillator, in molecules and hours. Stiff."""
    return _model("vilar").replace(values)
