"""`method="ssa"`: Gillespie's direct method, with thinning where rates depend on time."""

import dataclasses
import functools
import itertools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Numeric, Tensor, map_batch
from .._equations.event_count import expected_events
from .._errors import require_positive
from .._kinetics.counts import Counts, JumpProcess, is_vector
from .._network.network import Network
from .._network.structure import Structure
from .._solve.stepping import select
from .._status import Status
from .fusion import once
from .jumps import JumpKernel, Lane, Memory, Step
from .kernel import Job, lanes_of
from .large_ssa import choose, direct_step, fired, is_elementary, is_large, repeated, sparse_events
from .lone_path import Ahead, entry, events_until, next_time
from .randomness import Stream, exponential, index_of, uniform

_MOST_LONE_LANES = 4  # past which a vector of lanes is faster than one after another
_EVENTS_PER_WINDOW = 4
_BOUND_ROUNDING = 1e-9  # by which a propensity may pass its bound
# A path is suspected of unchecked growth once a count is this many times the start, or the floor.
_SUSPECT_GROWTH = 100
_SUSPECT_FLOOR = 1000


def _fired(
    step: Step, counts: list[Array], cumulative: list[Numeric], mark: Array, fires: Array
) -> list[Array]:
    """The counts after the reaction whose stretch of `cumulative` holds `mark`, if it fires."""
    chosen = once(jnp.where(fires, index_of(mark, cumulative[:-1]), -1))
    counts = list(counts)
    for j, change in enumerate(step.process.changes()):
        for i, amount in change.items():
            counts[i] = counts[i] + jnp.where(chosen == j, amount, 0.0)
    return counts


def _direct_step(step: Step, lane: Lane) -> Lane:
    """Wait for Exponential(a₀), where a₀ = Σ aⱼ, then fire reaction j with the chance aⱼ / a₀."""
    cumulative = list(itertools.accumulate(step.propensities(lane.t, lane.counts)))
    total = cumulative[-1]
    mark = once(uniform(step.stream.word(2 * lane.steps + 1))) * total
    when = once(next_time(lane.t, total, exponential(step.stream.word(2 * lane.steps), once)))
    fires = when <= step.target
    return Lane(
        t=jnp.where(fires, when, lane.t),
        holds_until=when,
        counts=_fired(step, lane.counts, cumulative, mark, fires),
        steps=lane.steps + fires,
    )


def _lone_events(step: Step, lane: Lane, most: Array) -> Lane:
    """The same events as `_direct_step` gives, for a lane that runs alone."""
    # A table, since on scalars a choice compiles to a branch that is often guessed wrongly.
    changes = jnp.round(jnp.asarray(step.process.kinetics.stoichiometry()))
    by_species = list(jnp.pad(changes, ((0, 0), (0, 1))))

    def fire(ahead: Ahead, t: Array, steps: Array) -> tuple[Ahead, Array]:
        counts = [
            n + entry(row, ahead.pending) for n, row in zip(ahead.counts, by_species, strict=True)
        ]
        *ends, total = itertools.accumulate(step.propensities(t, counts))
        reaction = index_of(uniform(step.stream.word(2 * steps + 1)) * total, ends, np.uint32)
        when = next_time(t, total, exponential(step.stream.word(2 * steps)))
        return Ahead(counts, reaction), when

    idle = np.uint32(changes.shape[1])
    return events_until(fire, idle, lane, step.target, most)


def _thinned_step(step: Step, lane: Lane) -> Lane:
    """Propose events at a rate that bounds the true one over a window, and keep a fair share."""
    assert lane.window is not None and lane.events is not None
    end, is_clear = step.clear_until(lane, lane.t + lane.window)
    _, highs = step.process.propensity_bounds((lane.t, end), lane.counts)
    ceiling: Numeric
    if is_vector(highs):
        ceiling = jnp.sum(jnp.maximum(highs, 0.0))
    else:
        ceiling = sum(jnp.maximum(high, 0.0) for high in highs)
    bounded = (ceiling < np.inf) & is_clear
    proposed = lane.t + exponential(step.stream.word(2 * lane.steps)) / jnp.abs(ceiling)
    when = jnp.where(bounded, jnp.minimum(proposed, end), lane.t)

    # A proposal is kept with the chance a₀(t) / ceiling (Lewis and Shedler, 1979).
    is_proposed = bounded & (proposed < end)
    height = uniform(step.stream.word(2 * lane.steps + 1)) * ceiling
    mark = jnp.where(is_proposed, height, np.inf)
    propensities = step.propensities(when, lane.counts)
    counts: Counts
    if is_vector(propensities):
        words = (step.stream.word(-2 * lane.steps - k) for k in (1, 2))
        reaction, total = choose(propensities, *words)
        counts = fired(step.process, lane.counts, reaction, mark < total)
    else:
        cumulative = list(itertools.accumulate(propensities))
        total = cumulative[-1]
        counts = _fired(step, lane.counts, cumulative, mark, mark < total)
    fires = mark < total

    # An empty window doubles. A rejection, or no bound, halves it, which tightens the bound.
    growth = jnp.where(bounded & (proposed >= end), 2.0, 0.5)
    window = jnp.where(fires, _EVENTS_PER_WINDOW / ceiling, growth * lane.window)
    is_within_bound = total <= jnp.where(bounded, ceiling * (1 + _BOUND_ROUNDING), np.inf)
    is_stuck = ~bounded & (end == lane.t)
    faulty = ~is_within_bound | is_stuck
    moved = Lane(
        t=when,
        holds_until=when,
        counts=counts,
        steps=lane.steps + 1,
        events=lane.events + fires,
        window=window,
        watch=lane.watch,
    )
    moved = select(faulty, lane._replace(t=when, holds_until=jnp.asarray(np.nan)), moved)
    return select(when <= step.target, moved, lane._replace(holds_until=when))


@dataclasses.dataclass(frozen=True)
class SSA(JumpKernel):
    """Exact stochastic simulation.

    Args:
        max_events: A path that would need more events is an error, raised as soon as that is clear.
    """

    max_events: float = 2e9

    _name = "ssa"

    def __post_init__(self) -> None:
        require_positive("max_events", self.max_events, below=1e18)

    @property
    def _step_limit(self) -> int:
        return int(self.max_events)

    @property
    def _event_limit(self) -> float:
        return self.max_events

    def _first(self, process: JumpProcess, lane: Lane) -> Lane:
        if process.kinetics.written.depends_on_time:
            return lane._replace(events=lane.steps, window=jnp.ones(()))
        return lane

    def _step(self, step: Step, lane: Lane) -> Lane:
        if lane.window is not None:
            return _thinned_step(step, lane)
        return direct_step(step, lane) if is_vector(lane.counts) else _direct_step(step, lane)

    def _on_vectors(self, structure: Structure) -> bool:
        return is_large(structure)

    def _steps(self, job: Job, stream: Stream, target: Array, lane: Lane, most: Array) -> Lane:
        is_direct = lane.window is None and lane.watch is None
        run: Callable[[Step, Lane, Array], Lane]
        if is_vector(lane.counts):
            is_sparse = is_direct and is_elementary(job.net._structure)
            run = sparse_events if is_sparse else functools.partial(repeated, self._step)
        elif is_direct and len(job.ids) <= _MOST_LONE_LANES:
            run = _lone_events
        else:
            return super()._steps(job, stream, target, lane, most)

        def one(i: Array, stream: Stream, target: Array, lane: Lane) -> Lane:
            net = lanes_of(job.net, i)
            return run(Step(JumpProcess.of(net), stream, target, job.ts[-1] - net.t0), lane, most)

        return map_batch(one, jnp.arange(len(job.ids)), stream, target, lane)

    def _foresee(self, net: Network, ts: Float[Tensor, " time"], memory: Memory) -> Status:
        """Ask the rate equations, but only about a path that is slow or has grown a great deal."""
        lane = memory.lane
        process = JumpProcess.of(net)
        end = np.max(ts, initial=float(lane.t), where=ts < np.inf)
        too_slow = lane.steps * (end - net.t0) > self.max_events * (lane.t - net.t0)
        has_grown = max(lane.counts) >= _SUSPECT_GROWTH * max(*process.start, _SUSPECT_FLOOR)
        if not (too_slow or has_grown):
            return Status.OK
        densities = process.kinetics.starts_from(np.asarray(lane.counts) / net.size)
        here = dataclasses.replace(process.kinetics, starts=densities, t0=np.asarray(lane.t))
        events, status = expected_events(here, end)
        hopeless = status == Status.BLEW_UP or (
            status == Status.OK and lane.steps + events > 2 * self.max_events
        )
        return Status.EVENT_LIMIT if hopeless else Status.OK
