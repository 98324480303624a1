"""Exact draws of the path given the data: filter forwards, and then sample backwards.

A step back needs the chance that each state led to the one just drawn. No transposed solve is
needed for that: the candidates are halved again and again, by moving each half's probability on.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from ..._errors import UnsupportedError
from ..._kinetics.counts import JumpProcess
from ..._kinetics.long_run import ready_for
from ..._network.network import Network
from ..._network.structure import SIZE
from ..._observation.experiment import Experiment
from ..._solve.settings import ODE
from ..._solve.tangents import push
from ..._status import Status
from ..base import Smoothed
from ..draws import over_draws, some_draws
from .box import Box
from .details import details_of, possible_starts
from .evolution import Evolution, Progress
from .law import counts_at
from .layout import require_timed
from .passes import Stop, filtered, predicted, stops_of
from .readings import Reader
from .starts import Start
from .survey import survey_of

_TOLERANCE = 1e-3  # in the log likelihood
_SIZED_DRAWS = 8
_DEPTH = 60.0  # as in `uniformised`
_AFFORDABLE_WORK = 2e10  # states times steps, over all draws and halvings
_MOST_STORED = 2e7  # states times rows


def _chosen(weights: Float[Array, " option"], key: Array) -> Int[Array, ""]:
    return jax.random.categorical(key, jnp.log(weights))


def _ancestor(
    evolution: Evolution,
    reader: Reader,
    before: Progress,
    stop: Stop,
    state: Int[Array, ""],
    key: Array,
) -> Int[Array, ""]:
    """A state of the row before, given the `state` at this stop."""
    p = before.law.p

    def chance(p: Array) -> Array:
        moving = before._replace(law=before.law._replace(p=p))
        return predicted(evolution, reader, moving, stop).law.p[state]

    def halve(carry: tuple[Bool[Array, " state"], Array]) -> tuple[Array, Array]:
        candidates, key = carry
        key, now = jax.random.split(key)
        is_low = jnp.cumsum(candidates) <= jnp.sum(candidates) // 2
        halves = jnp.stack([candidates & is_low, candidates & ~is_low], axis=-1)
        # As tangents, so that the box still moves as the whole law has it.
        _, weights = push(chance, (p,), (jnp.where(halves, p[:, None], 0.0),))
        return halves[:, _chosen(jnp.maximum(weights, 0.0), now)], key

    candidates, _ = jax.lax.while_loop(lambda carry: jnp.sum(carry[0]) > 1, halve, (p > 0, key))
    return jnp.argmax(candidates)


def _one_path(
    box: Box, ode: ODE, started: Network, experiment: Experiment, words: UInt32[Array, " 2"]
) -> Smoothed:
    evolution = Evolution(box, JumpProcess.of(started), ode, jnp.asarray(_DEPTH))
    reader = Reader(box, experiment, experiment.kinetics(started, SIZE))
    stops = stops_of(evolution, experiment.rows)
    keys = jax.random.split(
        jax.random.wrap_key_data(words, impl="threefry2x32"), len(stops.time) + 1
    )

    def visit(progress: Progress, stop: Stop) -> tuple[Progress, tuple]:
        given, reading = filtered(reader, predicted(evolution, reader, progress, stop), stop.row)
        return given, (given, jnp.sum(reading.terms))

    def forwards(start: Start) -> tuple[Progress, Array]:
        history, terms = jax.lax.scan(visit, evolution.begun(start), stops)[1]
        return history, jnp.sum(terms) + jnp.log(start.chance)

    histories, logs = jax.lax.map(forwards, possible_starts(box, started))
    start = jax.random.categorical(keys[-1], logs)
    history = jax.tree.map(lambda leaf: leaf[start], histories)

    def back(state: Array, step: tuple[Progress, Stop, Array]) -> tuple[Array, Array]:
        before, stop, key = step
        return _ancestor(evolution, reader, before, stop, state, key), state

    last = _chosen(history.law.p[-1], keys[0]).astype(int)
    befores = jax.tree.map(lambda leaf: leaf[:-1], history)
    steps = befores, jax.tree.map(lambda leaf: leaf[1:], stops), keys[1:-1]
    first, later = jax.lax.scan(back, last, steps, reverse=True)
    places = jnp.unravel_index(jnp.append(first, later), box.shape)
    counts = jax.vmap(lambda law, at: jnp.stack(counts_at(box, law, at)))(history.law, places)
    status = history.status[-1]
    is_found = jnp.isfinite(logs[start]) & (status == Status.OK)
    return Smoothed(jnp.where(is_found, counts / started.size, np.nan), status)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _paths(
    box: Box, ode: ODE, drawn: Network, experiment: Experiment, keys: UInt32[Array, "draw 2"]
) -> Smoothed:
    return over_draws(lambda net, key: _one_path(box, ode, net, experiment, key), drawn, keys)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _losses(
    box: Box, ode: ODE, started: Network, experiment: Experiment
) -> tuple[Array, Array, Array]:
    details = details_of(box, ode, started, experiment, to_the_end=True)
    assert details.errors is not None and details.lost_mass is not None
    return details.errors, details.lost_mass, details.report.steps


def smoothed_exactly(
    ode: ODE, drawn: Network, experiment: Experiment, paths: int, rng: np.random.Generator
) -> Smoothed:
    """Raises `UnsupportedError` if a box for every species would be too much work."""
    drawn = ready_for(drawn, experiment.rows.times)
    structure = drawn._structure
    require_timed(structure, range(len(structure.species)))
    nets = some_draws(drawn, _SIZED_DRAWS)
    box, steps = survey_of([(net, experiment) for net in nets], len(nets), counts_all=True)
    while True:
        box.require_within_limits()
        work = 3 * np.log2(box.states + 1) * paths * box.states * steps
        if work > _AFFORDABLE_WORK or box.states * len(experiment.rows.times) > _MOST_STORED:
            raise UnsupportedError(f"Smoothing through {box.describe()} is too much work.")
        errors, lost, taken = map(
            np.array, zip(*(_losses(box, ode, net, experiment) for net in nets), strict=True)
        )
        if errors.sum(axis=1).max() <= _TOLERANCE:
            keys = rng.integers(2**32, size=(paths, 2), dtype=np.uint32)
            return _paths(box, ode, drawn, experiment, keys)
        box = box.grown(errors.max(axis=0), lost.max(), _TOLERANCE)
        steps = max(steps, float(np.median(taken)))
