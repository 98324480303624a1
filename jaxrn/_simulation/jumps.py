"""What the jump methods share: a batch of lanes that each run at their own pace.

Lanes take a block of steps with no memory traffic. One that reaches its next output time waits,
without using up random numbers, until the block ends and its state is recorded. So a path does not
depend on the output times, and lanes do not wait for one another.
"""

import abc
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._arrays import Numeric, Tensor
from .._errors import UnsupportedError
from .._kinetics.counts import MAX_COUNT, Counts, JumpProcess, Watch, is_vector, stacked_counts
from .._kinetics.events import may_change
from .._kinetics.frozen import at_rest, pace_name, unmoved
from .._kinetics.long_run import left_alone
from .._kinetics.propensities import propensity_table
from .._kinetics.timing import SAME_INSTANT
from .._network.network import Network
from .._network.printing import channel_text
from .._network.structure import Structure
from .._status import Status
from .burn_in import BurnIn, after_last_change, before_start, in_finite_time, times_to_run
from .kernel import Job, Paths, ResumableKernel, first_fault, over_lanes
from .randomness import Stream, streams

_SHORTEST_BLOCK = 4
_FIRST_BLOCK = 8
_LONGEST_BLOCK = 4096
_RECORDING_COST = 4000  # of ending a block, in steps of one lane
_RECORDING_COST_PER_LANE = 10
_BLOCK_CHARGE = 16  # steps of a budget, so that short blocks also use it up
_MOST_COMPARED_TIMES = 16  # past which a binary search is faster
_NEGLIGIBLE_EVENTS = 1e-6  # a negative propensity worth fewer over the run is rounding
# These set a burn-in's key apart from the run's own. Any unremarkable words would do.
_KEY_OF_REST = np.array([0x243F6A88, 0x85A308D3], np.uint32)
_KEY_OF_LONG_RUN = np.array([0x13198A2E, 0x03707344], np.uint32)


class Lane(NamedTuple):
    t: Float[Array, ""]
    holds_until: Float[Array, ""]  # the counts are known to hold before this; NaN after a bad rate
    counts: Counts
    steps: Int[Array, ""]
    events: Int[Array, ""] | None = None  # None where every step is an event
    window: Float[Array, ""] | None = None  # how far ahead to look
    watch: Watch | None = None  # None without `when` statements


class Memory(NamedTuple):
    lane: Lane
    stream: Stream
    block: Int[Array, " lane"]


class Step(NamedTuple):
    """What a lane needs in order to take a step."""

    process: JumpProcess
    stream: Stream
    target: Float[Array, ""]  # the next output time, which a step must not pass
    horizon: Float[Array, ""]  # the length of the whole run

    def propensities(self, t: Numeric, counts: Counts) -> Any:
        """NaN where negative by more than rounding, which stops the lane."""
        structure = self.process.kinetics.structure
        raw = self.process.propensities(t, counts)

        def checked(a: Array) -> Array:
            is_sound = a * self.horizon >= -_NEGLIGIBLE_EVENTS
            return jnp.where(is_sound, jnp.where(a > 0, a, 0.0), np.nan)

        if is_vector(counts):
            is_constant = propensity_table(self.process.kinetics.written).is_constant
            return raw if is_constant.all() else jnp.where(is_constant, raw, checked(raw))
        return [
            a if structure.is_constant(channel.law) else checked(a)
            for a, channel in zip(raw, structure.channels, strict=True)
        ]

    def clear_until(self, lane: Lane, end: Array) -> tuple[Array, Array | bool]:
        """`end`, or a timed event before it; and whether no other condition can flip on the way."""
        if lane.watch is None:
            return end, True
        end = jnp.minimum(end, jnp.maximum(lane.watch.stop, lane.t))
        state = jax.tree.map(lambda count: count / self.process.size, lane.counts)
        is_instant = end - lane.t <= SAME_INSTANT * (self.horizon + jnp.abs(end))
        may_flip = may_change(self.process.kinetics, (lane.t, end), state)
        # A condition that turns true exactly at an output must be read there.
        lands = is_instant & may_flip & (lane.t < self.target)
        return jnp.where(lands, jnp.minimum(end, self.target), end), is_instant | ~may_flip


def after_events(process: JumpProcess, lane: Lane) -> Lane:
    if lane.watch is None:
        return lane
    counts, watch = process.settle(lane.t, lane.counts, lane.watch)
    return lane._replace(counts=counts, watch=watch)


def _is_spoilt(structure: Structure, counts: Float[Array, "lane species"]) -> Bool[Array, " lane"]:
    faults = jnp.isnan(counts) | ((counts < 0) & ~structure.signed)
    return jnp.any(faults, axis=-1) & bool(structure.events)


@jax.custom_jvp
def _underivable(inputs: PyTree) -> PyTree:
    return inputs


@_underivable.defjvp
def _refuse(primals: PyTree, tangents: PyTree) -> NoReturn:
    raise UnsupportedError(
        "A jump path is a step function of its parameters, so JAX would find a gradient of zero. "
        "Use sensitivity(net, ts, method='ssa'), or differentiate 'cle', 'lna' or master_equation."
    )


class JumpKernel(ResumableKernel):
    _counts_events = True

    @property
    @abc.abstractmethod
    def _step_limit(self) -> int: ...

    @abc.abstractmethod
    def _first(self, process: JumpProcess, lane: Lane) -> Lane:
        """The starting lane with this method's own fields filled in."""

    @abc.abstractmethod
    def _step(self, step: Step, lane: Lane) -> Lane: ...

    def _on_vectors(self, structure: Structure) -> bool:
        """Whether a lane holds its counts in one vector."""
        return structure.is_large

    @property
    def _event_limit(self) -> float:
        return np.inf

    def _prepare(self, net: Network, ts: Float[Tensor, " time"] | None) -> PyTree:
        JumpProcess.of(net).require_whole()
        if net._structure.steady is not None:
            JumpProcess.of(at_rest(net)).require_whole()
        return times_to_run(net, ts)

    def _burnt_in(
        self, alone: Network, burn_in: BurnIn, key: Tensor, ids: Int[Tensor, " lane"]
    ) -> tuple[Float[Array, "lane species"], Int[Array, " lane"]]:
        """The counts after the burn-in, and its status. Rates are scaled so that it lasts for 1."""
        status = first_fault(
            (burn_in.status != Status.OK, burn_in.status),
            (burn_in.events > self._event_limit, Status.EVENT_LIMIT),
        )
        pace = jnp.where(status == Status.OK, burn_in.duration, 0.0)
        paces = {pace_name(j): pace for j in range(len(alone._structure.channels))}
        job = Job(alone.replace(paces), jnp.ones(1), key, ids)
        paths = self._resume(job, self._start(job), np.iinfo(np.int64).max)
        counts = stacked_counts(paths.memory.lane.counts)
        return counts, jnp.where(status == Status.OK, paths.status, status)

    def _long_run(
        self, job: Job, burn_in: BurnIn, paths: Paths
    ) -> tuple[Float[Array, "lane species"], Int[Array, " lane"]]:
        """Each lane's counts at a time of inf, from those after the last change; and its status."""
        densities = stacked_counts(paths.memory.lane.counts).T / job.net.size
        alone = left_alone(JumpProcess.of(job.net).kinetics, densities)
        counts, status = self._burnt_in(alone, burn_in, job.key ^ _KEY_OF_LONG_RUN, job.ids)
        return counts, jnp.where(paths.status == Status.OK, status, paths.status)

    def _start(self, job: Job) -> Paths:
        net, ts = _underivable((job.net, in_finite_time(job).ts))
        rested = None
        if net._structure.steady is not None:
            key = job.key ^ _KEY_OF_REST
            rested, after_rest = self._burnt_in(at_rest(net), before_start(net), key, job.ids)

        def begin(net: Network, rested: Array | None) -> tuple[Lane, Array]:
            process = JumpProcess.of(net)
            t0 = jnp.asarray(net.t0)
            on_vectors = self._on_vectors(net._structure)
            counts = process.start_vector if on_vectors else list(map(jnp.asarray, process.start))
            if rested is not None:
                kept = jnp.where(unmoved(net._structure), stacked_counts(counts), rested)
                counts = kept if on_vectors else list(kept)
            lane = Lane(t0, t0, counts, jnp.zeros((), int))
            if net._structure.events:
                lane = lane._replace(watch=process.first_watch(lane.counts))
            lane = after_events(process, self._first(process, lane))
            return lane, process.is_valid() & jnp.all(jnp.diff(ts, prepend=t0) >= 0)

        lane, valid = over_lanes(begin, net, len(job.ids), rested)
        zeros = jnp.zeros(len(job.ids), int)
        ys = jnp.full((len(job.ids), len(ts), len(net.species)), np.nan)
        status = jnp.where(valid, Status.OK, Status.INVALID_VALUE).astype(jnp.int32)
        if rested is not None:
            status = jnp.where(valid, after_rest, status)
        memory = Memory(lane, streams(job.key, job.ids), zeros + _FIRST_BLOCK)
        return Paths(ys, status, reached=zeros, events=zeros, memory=memory)

    def _steps(
        self, job: Job, stream: Stream, target: Float[Array, " lane"], lane: Lane, most: Array
    ) -> Lane:
        """The lanes after `most` steps each, or fewer for one that reaches its target."""
        lanes = len(job.ids)

        def step(net: Network, stream: Stream, target: Array, lane: Lane) -> Lane:
            process = JumpProcess.of(net)
            moved = self._step(Step(process, stream, target, job.ts[-1] - net.t0), lane)
            return after_events(process, moved._replace(watch=lane.watch))

        def goes_on(carry: tuple[Array, Lane]) -> Array:
            taken, lane = carry
            # Only a lone lane can afford to ask at each step whether it is still moving.
            waits = (taken > 0) & ~(lane.holds_until[0] <= target[0]) if lanes == 1 else False
            return (taken < most) & jnp.logical_not(waits)

        def advance(carry: tuple[Array, Lane]) -> tuple[Array, Lane]:
            taken, lane = carry
            return taken + 1, over_lanes(step, job.net, lanes, stream, target, lane)

        _, lane = jax.lax.while_loop(goes_on, advance, (jnp.zeros((), int), lane))
        return lane

    def _block(self, job: Job, paths: Paths) -> Paths:
        lane, stream, block = paths.memory
        lanes = len(job.ids)
        running = paths.running
        row = jnp.minimum(paths.reached, len(job.ts) - 1)
        target = jnp.where(running, job.ts[row], -np.inf)
        lane = self._steps(job, stream, target, lane, block[0])
        counts = stacked_counts(lane.counts)
        status = first_fault(
            (~running, paths.status),
            (_is_spoilt(job.net._structure, counts), Status.BAD_EVENT),
            (jnp.isnan(lane.holds_until), Status.BAD_PROPENSITY),
            (~(counts.max(axis=-1) <= MAX_COUNT), Status.COUNT_LIMIT),
            (lane.steps > self._step_limit, Status.EVENT_LIMIT),
        )
        arrived = running & (status == Status.OK) & (lane.holds_until > target)
        # A lane that has not arrived writes too, and will write there again.
        ys = (
            jnp.asarray(paths.ys)
            .at[jnp.arange(lanes), jnp.where(running, row, len(job.ts))]
            .set(counts, mode="drop", unique_indices=True)
        )
        search = "compare_all" if len(job.ts) <= _MOST_COMPARED_TIMES else "scan"
        passed = jnp.searchsorted(job.ts, lane.holds_until, method=search)
        # An arriving lane idles for half a block. Balance that against the cost of ending one.
        ending_cost = _RECORDING_COST + _RECORDING_COST_PER_LANE * lanes
        too_long = jnp.sum(arrived) * block[0] > 2 * ending_cost
        shrinks = too_long | jnp.all(arrived | ~running)
        block = jnp.where(shrinks, block * 2 // 3, block * 5 // 4 + 1)
        block = jnp.clip(block, _SHORTEST_BLOCK, _LONGEST_BLOCK)
        events = lane.steps if lane.events is None else lane.events
        reached = jnp.where(arrived, passed, paths.reached)
        return Paths(ys, status, reached, events, Memory(lane, stream, block))

    def _resume(self, job: Job, paths: Paths, budget: Numeric) -> Paths:
        def goes_on(carry: tuple[Paths, Array]) -> Array:
            paths, left = carry
            return jnp.any(paths.running) & (left > 0)

        def advance(carry: tuple[Paths, Array]) -> tuple[Paths, Array]:
            paths, left = carry
            return self._block(in_finite_time(job), paths), left - paths.memory.block[
                0
            ] - _BLOCK_CHARGE

        paths, _ = jax.lax.while_loop(goes_on, advance, (paths, budget))
        return paths

    def _branched(
        self, paths: Paths, ancestors: Int[Array, " lane"], t: Array, halt: Array
    ) -> Paths:
        """Lanes that go on from their ancestors' states at `t`, each with fresh random numbers."""
        lane = jax.tree.map(lambda leaf: leaf[ancestors], paths.memory.lane)
        now = jnp.full(len(ancestors), t)
        # Steps index a lane's own stream, so they must stay with it and only grow.
        lane = lane._replace(t=now, holds_until=now, steps=paths.memory.lane.steps + 1)
        status = jnp.where(halt, Status.INVALID_VALUE, paths.status[ancestors]).astype(jnp.int32)
        return paths._replace(
            status=status, reached=0 * paths.reached, memory=paths.memory._replace(lane=lane)
        )

    def _finish(self, job: Job, paths: Paths) -> Paths:
        """Fill the output times that one state spanned, and turn counts into densities."""
        rows = jnp.arange(len(job.ts))

        def fill(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            ys, held = carry
            own = jax.lax.dynamic_index_in_dim(ys, i, axis=1)
            held = jnp.where(jnp.isnan(own[..., :1]), held, own)
            return jax.lax.dynamic_update_index_in_dim(ys, held, i, axis=1), held

        count = len(job.ts) if job.count_of_times is None else job.count_of_times
        counts, _ = jax.lax.fori_loop(1, count, fill, (paths.ys, paths.ys[:, :1]))
        if job.tables is not None:
            is_late = job.ts == np.inf
            late, status = self._long_run(job, after_last_change(job.net, job.tables[-1]), paths)
            counts = jnp.where(is_late[:, None], late[:, None], counts)
            finite = jnp.minimum(paths.reached, jnp.argmax(is_late))
            reached = jnp.where(status == Status.OK, paths.reached, finite)
            paths = paths._replace(status=status, reached=reached)
        ys = counts / jnp.reshape(job.net.size, (-1, 1, 1))
        return paths._replace(ys=jnp.where((rows < paths.reached[:, None])[..., None], ys, np.nan))

    def _culprit(self, net: Network, memory: Memory, status: Status) -> str:
        lane = memory.lane
        if status in (Status.BAD_EVENT, Status.NO_STEADY_STATE):
            return ""
        with np.errstate(all="ignore"):
            rates = np.array(JumpProcess.of(net).propensities(lane.t, list(lane.counts)), float)
        is_bad = status == Status.BAD_PROPENSITY
        j = np.argmin(np.where(np.isfinite(rates), rates, -np.inf)) if is_bad else np.argmax(rates)
        largest = int(np.argmax(lane.counts))
        return (
            f" At t = {lane.t:g}, '{channel_text(net._structure.channels[j])}' has the propensity "
            f"{rates[j]:.3g}, "
            f"and the largest count is {net.species[largest]} = {lane.counts[largest]:.3g}."
        )
