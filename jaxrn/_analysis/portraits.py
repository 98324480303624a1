"""`phase_portrait`: the flow of a network with two free species."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._arrays import stack
from .._errors import JaxrnError, require_choice
from .._kinetics.kinetics import Kinetics
from .._network.network import Network, checked
from .cycles import path_from, time_scale
from .equilibria import find_equilibria
from .polar import expected_rate
from .roots import reduced, require_autonomous


class Plane(NamedTuple):
    """A grid over two species that fix the whole state. States with a negative amount are NaN."""

    names: tuple[str, str]
    columns: list[int]
    states: Float[np.ndarray, "up across species"]
    axes: tuple[np.ndarray, np.ndarray]
    equilibria: list[tuple[np.ndarray, np.ndarray]]
    path: Float[np.ndarray, "time species"]

    def mapped(self, function: Callable[[Any], Any]) -> np.ndarray:
        return np.asarray(jax.jit(jax.vmap(jax.vmap(function)))(self.states))


def plane(net: Network, names: tuple[str, ...], limits: Any, what: str) -> Plane:
    require_autonomous(net, what)
    kinetics = Kinetics.of(net)
    free, link, _ = reduced(kinetics)
    for name in names:
        require_choice("species", name, net.species)
    columns = [net.species.index(name) for name in names] or list(map(int, free))
    if len(free) != 2 or len(columns) != 2 or np.linalg.matrix_rank(link[columns]) < 2:
        raise JaxrnError(
            f"{what} needs two species that fix the whole state, and this model has {len(free)} "
            f"free. Plot a run with kind='phase' instead."
        )
    start, equilibria = stack(kinetics.starts), find_equilibria(kinetics)[0]
    path = path_from(kinetics, start, 6 * time_scale([jacobian for _, jacobian in equilibria]))
    if limits is None:
        shown = np.vstack([path, *(state for state, _ in equilibria)])[:, columns]
        lows = np.where(net._structure.signed[columns], np.nanmin(shown, axis=0, initial=0), 0)
        highs = np.nanmax(shown, axis=0, initial=0)
        margins = np.where(highs > lows, 0.25 * (highs - lows), 1.0)
        limits = np.column_stack([np.where(lows < 0, lows - margins, 0), highs + margins])
    if np.shape(limits) != (2, 2) or not np.all(np.diff(limits) > 0):
        raise JaxrnError("limits must be ((low, high), (low, high)), across and then up.")
    across, up = (np.linspace(low, high, 160) for low, high in limits)
    states = (
        start
        + (np.stack(np.meshgrid(across, up), axis=-1) - start[columns])
        @ (link @ np.linalg.inv(link[columns])).T
    )
    amounts = states[..., ~net._structure.signed]
    states[np.any(amounts < -1e-9 * abs(states).max(), axis=-1)] = np.nan
    return Plane(
        (net.species[columns[0]], net.species[columns[1]]),
        columns,
        states,
        (across, up),
        equilibria,
        path,
    )


def phase_portrait(
    net: Network, *species: str, limits: Any = None, rate_of: Any = None, ax: Any = None
) -> Any:
    """Draw the flow, nullclines, equilibria and the path from the start, and return the axes.

    Args:
        net: A network with two free species.
        species: The two to draw, across and then up.
        limits: Their ranges, as ((low, high), (low, high)).
        rate_of: A function or expression, for contours of its `expected_rate`.
        ax: Axes to draw on.
    """
    from .._plots.dynamics import plot_portrait

    grid, kinetics = plane(net := checked(net), species, limits, "phase_portrait"), Kinetics.of(net)
    rates = None if rate_of is None else np.asarray(expected_rate(net, rate_of, grid.states))
    return plot_portrait(grid, grid.mapped(lambda x: kinetics.drift(kinetics.t0, x)), rates, ax)
