"""`phase_portrait`: the flow of a network with two free species."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from .._arrays import stack
from .._errors import JaxrnError, require_choice
from .._kinetics.kinetics import Kinetics
from .._network.network import Network, checked
from .._solve.steady import reduced
from .cycles import path_from, time_scale
from .equilibria import eigenvalues_of, find_equilibria, is_stable
from .polar import expected_rate
from .roots import require_autonomous, require_plain_start

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID_POINTS = 160  # along each axis
_PATH_LENGTH = 6  # in units of `time_scale`
_MARGIN = 0.25  # as a share of the range that is drawn in
_ROUNDING = 1e-9  # an amount is negative beyond this share of the largest


def _columns(net: Network, names: tuple[str, ...]) -> list[int]:
    """Where the two species to draw lie in the state."""
    free, link, _ = reduced(Kinetics.of(net))
    for name in names:
        require_choice("species", name, net.species)
    columns = [net.species.index(name) for name in names] or list(map(int, free))
    if len(free) != 2 or len(columns) != 2 or np.linalg.matrix_rank(link[columns]) < 2:
        raise JaxrnError(
            f"phase_portrait needs two species that fix the whole state, and this model has "
            f"{len(free)} free. Plot a run with kind='phase' instead."
        )
    return columns


def _limits_about(
    points: Float[np.ndarray, "point 2"], signed: Bool[np.ndarray, " 2"]
) -> Float[np.ndarray, "2 2"]:
    """Ranges that hold zero and all the points."""
    lows = np.where(signed, np.nanmin(points, axis=0, initial=0), 0)
    highs = np.nanmax(points, axis=0, initial=0)
    margins = np.where(highs > lows, _MARGIN * (highs - lows), 1.0)
    return np.column_stack([np.where(lows < 0, lows - margins, 0), highs + margins])


def _whole_states(
    kinetics: Kinetics, columns: list[int], points: Float[np.ndarray, "up across 2"]
) -> Float[np.ndarray, "up across species"]:
    """The state at each point, with the start's totals. NaN where an amount would be negative."""
    start = stack(kinetics.starts)
    link = reduced(kinetics).link
    slopes = link @ np.linalg.inv(link[columns])  # of every species, in the two that are drawn
    states = start + (points - start[columns]) @ slopes.T
    amounts = states[..., ~kinetics.written.signed]
    states[np.any(amounts < -_ROUNDING * abs(states).max(), axis=-1)] = np.nan
    return states


def phase_portrait(
    net: Network,
    *species: str,
    limits: ArrayLike | None = None,
    rate_of: str | Callable[[Array], Array] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the flow, nullclines, equilibria and the path from the start, and return the axes.

    Args:
        net: A network with two free species.
        species: The two to draw, across and then up.
        limits: Their ranges, as ((low, high), (low, high)).
        rate_of: A function or expression, for contours of its `expected_rate`.
        ax: Axes to draw on.
    """
    from .._plots.dynamics import Portrait, plot_portrait

    net = checked(net)
    require_autonomous(net, "phase_portrait")
    require_plain_start(net, "phase_portrait")
    columns = _columns(net, species)
    kinetics = Kinetics.of(net)
    equilibria, _ = find_equilibria(kinetics)
    jacobians = [jacobian for _, jacobian in equilibria]
    points = [state[columns] for state, _ in equilibria]
    duration = _PATH_LENGTH * time_scale(jacobians)
    path = path_from(kinetics, stack(kinetics.starts), duration)[:, columns]

    if limits is None:
        limits = _limits_about(np.vstack([path, *points]), net._structure.signed[columns])
    if np.shape(limits) != (2, 2) or not np.all(np.diff(limits) > 0):
        raise JaxrnError("limits must be ((low, high), (low, high)), across and then up.")
    across, up = (np.linspace(low, high, _GRID_POINTS) for low, high in np.asarray(limits))
    states = _whole_states(kinetics, columns, np.stack(np.meshgrid(across, up), axis=-1))
    drift_on_grid = jax.jit(jax.vmap(jax.vmap(lambda x: kinetics.drift(kinetics.t0, x))))
    drift = np.asarray(drift_on_grid(states))

    portrait = Portrait(
        names=[net.species[column] for column in columns],
        across=across,
        up=up,
        speeds=np.moveaxis(drift[..., columns], -1, 0),
        path=path,
        equilibria=points,
        stable=[bool(is_stable(eigenvalues_of(jacobian))) for jacobian in jacobians],
        rates=None if rate_of is None else np.asarray(expected_rate(net, rate_of, states)),
    )
    return plot_portrait(portrait, ax)
