"""From a network and the user's settings to tables, which are kept for reuse."""

import functools
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._analysis.equilibria import as_state
from ..._arrays import stack
from ..._equations.rate_equations import solve_rate_equations
from ..._errors import JaxrnError, listing
from ..._kinetics.kinetics import Kinetics
from ..._network.conservation import reduction
from ..._network.network import Network
from ..._network.structure import Structure
from ..._solve.settings import ODE
from . import classification
from .layout import automatic_step, covering_tables, far_scale
from .locators import Nearest
from .tables import Tables, tabulate

if TYPE_CHECKING:
    from .method import PCLNA

_SAMPLES = 4096  # along the reference paths
_STEP_SAMPLES = slice(None, None, 16)  # those of them that choose the step
_SEARCHED_POINTS = 1024
_FEWEST_STEPS = 8  # along a reference path
_MOST_STARTS = 16  # that get reference paths
_FEWEST_INDIVIDUALS = 5
_tabulate = jax.jit(tabulate)


@functools.partial(jax.jit, static_argnums=0)
def traced_tables(step: float | None, kinetics: Kinetics, size: Array, end: Array) -> Tables:
    """With no values to classify, the one reference path is that of the run itself."""
    kinetics, size, end = jax.lax.stop_gradient((kinetics, size, end))
    horizon = end - kinetics.t0
    times = kinetics.t0 + horizon * np.linspace(0, 1, _SAMPLES) ** 1.5  # denser in the transient
    path, _ = solve_rate_equations(ODE(rtol=1e-6), kinetics, times)
    chosen: float | Array
    if step is None:
        longest = jnp.where(horizon > 0, horizon / _FEWEST_STEPS, 1.0)
        chosen = jnp.minimum(automatic_step(kinetics, path[_STEP_SAMPLES]), longest)
    else:
        chosen = step
    return covering_tables(kinetics, size, path, jnp.asarray(chosen, float), horizon)


def _searched_tables(
    method: "PCLNA", net: Network, dynamics: classification.Dynamics, step: float
) -> Tables:
    kinetics = Kinetics.of(net)
    free, _, laws = reduction(net._structure)
    starts = dynamics.starts
    if method.references is not None:
        starts = [
            as_state(net, dict(r) if isinstance(r, frozenset) else r, "A reference")
            for r in method.references
        ]
        if any(
            start.min() < 0 or not np.allclose(laws @ start, laws @ stack(kinetics.starts), 1e-9, 0)
            for start in starts
        ):
            raise JaxrnError(
                "Each reference must start with no negative amount and with the model's conserved "
                "totals."
            )
    elif method.published:
        starts = starts[1:] if dynamics.kind == "switch" else starts[:1]
    points = classification.reference_paths(kinetics, starts, dynamics.duration, _SEARCHED_POINTS)
    scale = np.asarray(far_scale(points, net.size))
    if method.projection is not None:
        projection = np.array(method.projection)
        if projection.shape[1:] != (len(net.species),):
            raise JaxrnError(f"projection needs one column for each of {listing(net.species)}.")
    elif method.published or method.parameter:
        jacobian = (
            classification.jacobian_at_bifurcation(net, method.parameter, dynamics.kind)
            if method.parameter
            else dynamics.jacobian
        )
        projection = classification.centre_projection(
            jacobian, dynamics.kind, free, len(net.species)
        )
    else:
        projection = np.diag(1 / scale)
    return Tables(
        Nearest(projection, projection @ points.T),
        np.asarray(step),
        scale,
        points,
        *_tabulate(kinetics, points, np.asarray(step)),
    )


def tables_for(method: "PCLNA", net: Network) -> tuple[str, Tables, str | None]:
    """The kind of dynamics, the tables, and a caution if the method is ill suited."""
    starts = np.atleast_2d(stack(list(net.initial.values()), axis=-1))
    # Where starts differ by path, the extremes and a spread of the rest get reference paths too.
    spread = np.linspace(0, len(starts) - 1, 8).astype(int)
    distinct = dict.fromkeys([0, *starts.argmin(axis=0), *starts.argmax(axis=0), *spread])
    chosen = list(distinct)[1:_MOST_STARTS]
    first = tuple(float(np.ravel(value)[0]) for value in net._numbers.values())
    return _kept(method, net._structure, first, tuple(map(tuple, starts[chosen])))


@functools.lru_cache(maxsize=8)
def _kept(
    method: "PCLNA",
    structure: Structure,
    numbers: tuple[float, ...],
    more_starts: tuple[tuple[float, ...], ...],
) -> tuple[str, Tables, str | None]:
    net = Network.tree_unflatten(structure, map(np.asarray, numbers))
    kinetics = Kinetics.of(net)
    dynamics = classification.classify(kinetics)
    dynamics.starts.extend(map(np.array, more_starts))
    references = classification.reference_paths(
        kinetics, dynamics.starts, dynamics.duration, _SAMPLES
    )
    step = method.step
    if step is None:
        automatic = float(automatic_step(kinetics, references[_STEP_SAMPLES]))
        step = min(automatic, dynamics.duration / _FEWEST_STEPS)
    step = float(step)
    if method._searches:
        tables = _searched_tables(method, net, dynamics, step)
    else:
        tables = covering_tables(
            kinetics,
            np.asarray(net.size),
            references,
            np.asarray(step),
            np.asarray(dynamics.duration),
        )
    fewest = dynamics.attractors.min(axis=0) * net.size
    caution = None
    if fewest.min() < _FEWEST_INDIVIDUALS:
        name = net.species[np.argmin(fewest)]
        caution = (
            f"Counts are too small for the phase-corrected LNA: {name} averages "
            f"{fewest.min():.2g} on an attractor. Use method='ssa', or check with jaxrn.compare."
        )
    return dynamics.kind, jax.device_put(tables), caution
