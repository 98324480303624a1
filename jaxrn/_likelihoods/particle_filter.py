"""A filter on exact paths. Where a guide applies, moves and resampling both look ahead."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from .._arrays import Numeric
from .._kinetics.counts import JumpProcess, is_vector, stacked_counts
from .._kinetics.long_run import as_read, reaches_long_run
from .._network.network import Network
from .._network.structure import Structure
from .._observation.experiment import Experiment, Experiments, Rows
from .._simulation.burn_in import after_last_change, times_to_run
from .._simulation.kernel import Job, Paths
from .._simulation.randomness import Stream, streams, uniform
from .._simulation.ssa import SSA
from .._solve.stepping import Report
from .._status import Status
from .counters import kept_after
from .draws import with_whole_starts
from .guide import Guide, Outlook, guide_for
from .guided_paths import can_be_guided, guided

_MOST_EVENTS = 1e10  # over all particles. One that needs more than its share is dropped
_UNTIL_DONE = np.iinfo(np.int64).max
_FEWEST_GUIDED = 8
_FEWEST_BLIND = 128
_UNGUIDED_SHARE = 0.1  # of resampling, which spares some particles that the guide misjudges


class Filtered(NamedTuple):
    terms: Float[Array, "*time column"]
    variance: Float[Array, "*time"]  # roughly, of the sum of a row's terms
    states: Float[Array, "*time particle species"]
    ancestors: Int[Array, "*time particle"]  # the states that go on


class _Swarm(NamedTuple):
    paths: Paths
    log_weights: Float[Array, " particle"]


class _Step(NamedTuple):
    filtered: Filtered
    status: Int[Array, "*time"]
    is_lost: Bool[Array, "*time"]  # no particle fits the row


def _is_guided(started: Network) -> bool:
    return can_be_guided(started._structure) and not reaches_long_run(started._structure)


def fewest_particles(net: Network, experiments: Experiments) -> int:
    """Where a search for the right number should begin."""
    return _FEWEST_GUIDED if _is_guided(experiments[0].started(net)) else _FEWEST_BLIND


def _systematic(weights: Float[Array, " particle"], u: Array) -> Int[Array, " particle"]:
    cumulative = jnp.cumsum(weights)
    marks = (jnp.arange(len(weights)) + u) / len(weights) * cumulative[-1]
    return jnp.minimum(jnp.searchsorted(cumulative, marks, side="right"), len(weights) - 1)


def _promise(
    outlook: Outlook, counts: Float[Array, "particle species"], logs: Float[Array, " particle"]
) -> Float[Array, " particle"]:
    """How well each particle suits the rows to come. Its mean under the weights `logs` is one."""
    values = jax.vmap(outlook.log_value)(counts)
    values = jnp.where(logs > -np.inf, values, -np.inf)
    # A wild outlook's values can be so large that adding `logs` to them would change nothing.
    relative = jnp.exp(values - jnp.max(values))
    relative /= jnp.sum(jax.nn.softmax(logs) * relative)
    promise = _UNGUIDED_SHARE + (1 - _UNGUIDED_SHARE) * relative
    return jnp.where(jnp.all(jnp.isfinite(promise)), promise, 1.0)


def _reset(paths: Paths, row: Rows, structure: Structure) -> Paths:
    if row.closes is None:
        return paths
    lane = paths.memory.lane
    counts = stacked_counts(lane.counts) * kept_after(row, structure)
    counts = counts if is_vector(lane.counts) else list(counts.T)
    return paths._replace(memory=paths.memory._replace(lane=lane._replace(counts=counts)))


def particle_filter(
    particles: int,
    key: UInt32[Numeric, " 2"],
    started: Network,
    experiment: Experiment,
    number: Int[Array, ""],
) -> tuple[Filtered, Report]:
    """`number` gives each experiment random streams of its own."""
    net = with_whole_starts(started)
    kernel = SSA(_MOST_EVENTS / particles)
    ids = number * (particles + 1) + jnp.arange(particles + 1)
    rows = experiment.rows
    finite = times_to_run(net, rows.times)
    times = rows.times if finite is None else finite
    job = Job(net, times[:1], key, ids[:-1])
    chances = Stream(*(part[0] for part in streams(key, ids[-1:])))
    kinetics = experiment.kinetics(net)

    def to_long_run(paths: Paths) -> Paths:
        counts, status = kernel._long_run(job, after_last_change(net, times[-1]), paths)
        memory = paths.memory._replace(lane=paths.memory.lane._replace(counts=list(counts.T)))
        return paths._replace(ys=counts[:, None], status=status, memory=memory)

    def blindly(paths: Paths, index: Array, t: Array) -> Paths:
        paths = kernel._resume(job._replace(ts=t[None]), paths, _UNTIL_DONE)
        if finite is None:
            return paths
        is_first = index == jnp.sum(rows.times < np.inf)  # later rows at inf read the same state
        return jax.lax.cond(is_first, to_long_run, lambda paths: paths, paths)

    def advance(
        swarm: _Swarm, inputs: tuple[Array, Array, Rows, Guide | None]
    ) -> tuple[_Swarm, _Step]:
        index, t, row, guide = inputs
        if guide is None:
            paths, carried = blindly(swarm.paths, index, t), swarm.log_weights
        else:
            process = JumpProcess.of(net)
            own, most = chances.child(2 * index + 1), _MOST_EVENTS / max(particles, _FEWEST_BLIND)
            paths, undoing = guided(process, guide.tilts, swarm.paths, own, most)
            carried = swarm.log_weights + undoing
        states = paths.ys[:, 0] / net.size
        alive = paths.status == Status.OK
        densities = jax.vmap(lambda x: experiment.log_densities(kinetics, row, x))(states)
        usable = alive[:, None] & ~jnp.isnan(densities)
        # Running sums over the columns give each cell's term given those before it.
        logs = jnp.cumsum(jnp.where(usable, densities, -np.inf), axis=1)
        logs += jnp.where(alive, carried, 0.0)[:, None]
        totals = jax.nn.logsumexp(logs, axis=0) - np.log(particles)
        # An empty cell has no term, so what the weights gained waits for the next full one.
        shown = jnp.where(jnp.cumsum(~jnp.isnan(row.values)) > 0, totals, 0.0)
        terms = jnp.where(totals == -np.inf, -np.inf, jnp.diff(shown, prepend=0.0))
        is_lost = totals[-1] == -np.inf
        weights = jnp.where(is_lost, 1.0, jnp.exp(logs[:, -1] - totals[-1]))
        promise = jnp.ones(particles)
        if guide is not None:
            promise = _promise(guide.outlook, jnp.asarray(paths.ys[:, 0]), logs[:, -1])
        weights *= promise
        ancestors = _systematic(weights, uniform(chances.word(2 * index)))
        outgrew = (paths.status == Status.EVENT_LIMIT) | (paths.status == Status.COUNT_LIMIT)
        status = jnp.max(jnp.where(outgrew & jnp.any(alive), Status.OK, paths.status))
        filtered = Filtered(terms, jnp.var(weights) / particles, states, ancestors)
        branched = kernel._branched(paths, ancestors, t, is_lost)
        owed = jnp.where(is_lost, 0.0, totals[-1] - shown[-1])
        swarm = _Swarm(_reset(branched, row, net._structure), owed - jnp.log(promise[ancestors]))
        return swarm, _Step(filtered, status, is_lost)

    read = rows._replace(times=as_read(net._structure, rows.times))
    paths = kernel._start(job)
    guide = None
    if _is_guided(net):
        guide = guide_for(net, experiment, jnp.stack(paths.memory.lane.counts).mean(axis=1))
    numbered = jnp.arange(len(times)), jnp.asarray(times), read, guide
    last, steps = jax.lax.scan(advance, _Swarm(paths, jnp.zeros(particles)), numbered)
    # Once no particle fits, the rest is skipped, and what it reports means nothing.
    is_skipped = jnp.cumsum(steps.is_lost) - steps.is_lost > 0
    statuses = jnp.where(is_skipped, Status.OK, steps.status).astype(jnp.int32)
    first = jnp.argmax(statuses != Status.OK)
    return steps.filtered, Report(statuses[first], first, jnp.sum(last.paths.memory.lane.steps))


def one_lineage(filtered: Filtered, particle: Int[Array, ""]) -> Float[Array, "time species"]:
    """The history of one final particle: a draw from the smoothing distribution."""

    def back(i: Array, step: Filtered) -> tuple[Array, Array]:
        return step.ancestors[i], step.states[step.ancestors[i]]

    return jax.lax.scan(back, particle.astype(filtered.ancestors.dtype), filtered, reverse=True)[1]
