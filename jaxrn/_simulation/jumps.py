"""What the jump methods share: a batch of lanes that each run at their own pace.

Lanes take a block of steps with no memory traffic. One that reaches its next output time waits,
without using up random numbers, until the block ends and its state is recorded. So a path does not
depend on the output times, and lanes do not wait for one another.
"""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._arrays import Numeric
from .._errors import UnsupportedError
from .._kinetics.counts import MAX_COUNT, JumpProcess, Watch
from .._kinetics.events import may_change
from .._kinetics.timing import SAME_INSTANT
from .._network.network import Network
from .._network.printing import channel_text
from .._network.structure import Structure
from .._status import Status
from .kernel import Job, Paths, ResumableKernel, over_lanes
from .randomness import Stream, streams

_LONGEST_BLOCK = 4096
_RECORDING_COST = 4000  # of ending a block, in steps of one lane


class Lane(NamedTuple):
    t: Float[Array, ""]
    holds_until: Float[Array, ""]  # the counts are known to hold before this; NaN after a bad rate
    counts: list[Float[Array, ""]]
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

    def propensities(self, t: Numeric, counts: list[Numeric]) -> list[Numeric]:
        """NaN where negative by more than rounding, which stops the lane."""
        structure, raw = self.process.kinetics.structure, self.process.propensities(t, counts)
        return [
            a
            if structure.is_constant(channel.law)
            else jnp.where(a * self.horizon >= -1e-6, jnp.where(a > 0, a, 0.0), np.nan)
            for a, channel in zip(raw, structure.channels, strict=True)
        ]

    def clear_until(self, lane: Lane, end: Array) -> tuple[Array, Any]:
        """`end`, or a timed event before it; and whether no other condition can flip on the way."""
        if lane.watch is None:
            return end, True
        end = jnp.minimum(end, jnp.maximum(lane.watch.stop, lane.t))
        state = [count / self.process.size for count in lane.counts]
        is_instant = end - lane.t <= SAME_INSTANT * (self.horizon + jnp.abs(end))
        may_flip = may_change(self.process.kinetics, (lane.t, end), state)
        # A condition that turns true exactly at an output must be read there.
        lands = is_instant & may_flip & (lane.t < self.target)
        return jnp.where(lands, jnp.minimum(end, self.target), end), is_instant | ~may_flip


def _after_events(process: JumpProcess, lane: Lane) -> Lane:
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
def _refuse(primals: Any, tangents: Any) -> Any:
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

    def _prepare(self, net: Network, ts: Any) -> None:
        JumpProcess.of(net).require_whole()

    def _start(self, job: Job) -> Paths:
        net, ts = _underivable((job.net, job.ts))

        def begin(net: Network) -> tuple[Lane, Array]:
            process = JumpProcess.of(net)
            t0 = jnp.asarray(net.t0)
            lane = Lane(t0, t0, list(map(jnp.asarray, process.start)), jnp.zeros((), int))
            if net._structure.events:
                lane = lane._replace(watch=process.first_watch(lane.counts))
            return _after_events(process, self._first(process, lane)), process.is_valid() & jnp.all(
                jnp.diff(ts, prepend=t0) >= 0
            )

        lane, valid = over_lanes(begin, net, len(job.ids))
        zeros = jnp.zeros(len(job.ids), int)
        ys = jnp.full((len(job.ids), len(ts), len(net.species)), np.nan)
        status = jnp.where(valid, Status.OK, Status.INVALID_VALUE).astype(jnp.int32)
        return Paths(ys, status, zeros, zeros, Memory(lane, streams(job.key, job.ids), zeros + 8))

    def _steps(
        self, job: Job, stream: Stream, target: Float[Array, " lane"], lane: Lane, most: Array
    ) -> Lane:
        """The lanes after `most` steps each, or fewer for one that reaches its target."""
        lanes = len(job.ids)

        def step(net: Network, stream: Stream, target: Array, lane: Lane) -> Lane:
            process = JumpProcess.of(net)
            moved = self._step(Step(process, stream, target, job.ts[-1] - net.t0), lane)
            return _after_events(process, moved._replace(watch=lane.watch))

        def goes_on(carry: tuple[Array, Lane]) -> Array:
            # Only a lone lane can afford to ask at each step whether it is still moving.
            waits = lanes == 1 and (carry[0] > 0) & ~(carry[1].holds_until[0] <= target[0])
            return (carry[0] < most) & jnp.logical_not(waits)

        return jax.lax.while_loop(
            goes_on,
            lambda carry: (
                carry[0] + 1,
                over_lanes(step, job.net, lanes, stream, target, carry[1]),
            ),
            (jnp.zeros((), int), lane),
        )[1]

    def _block(self, job: Job, paths: Paths) -> Paths:
        (lane, stream, block), lanes, running = paths.memory, len(job.ids), paths.running
        row = jnp.minimum(paths.reached, len(job.ts) - 1)
        target = jnp.where(running, job.ts[row], -np.inf)
        lane = self._steps(job, stream, target, lane, block[0])
        counts = jnp.stack(lane.counts, axis=-1)
        status = jnp.select(
            [
                ~running,
                _is_spoilt(job.net._structure, counts),
                jnp.isnan(lane.holds_until),
                ~(counts.max(axis=-1) <= MAX_COUNT),
                lane.steps > self._step_limit,
            ],
            [
                paths.status,
                Status.BAD_EVENT,
                Status.BAD_PROPENSITY,
                Status.COUNT_LIMIT,
                Status.EVENT_LIMIT,
            ],
            Status.OK,
        ).astype(jnp.int32)
        arrived = running & (status == Status.OK) & (lane.holds_until > target)
        # A lane that has not arrived writes too, and will write there again.
        ys = paths.ys.at[jnp.arange(lanes), jnp.where(running, row, len(job.ts))].set(
            counts, mode="drop", unique_indices=True
        )
        passed = jnp.searchsorted(
            job.ts, lane.holds_until, method="compare_all" if len(job.ts) <= 16 else "scan"
        )
        # An arriving lane idles for half a block. Balance that against the cost of ending one.
        too_long = jnp.sum(arrived) * block[0] > 2 * (_RECORDING_COST + 10 * lanes)
        block = jnp.clip(
            jnp.where(too_long | jnp.all(arrived | ~running), block * 2 // 3, block * 5 // 4 + 1),
            4,
            _LONGEST_BLOCK,
        )
        events = lane.steps if lane.events is None else lane.events
        return Paths(
            ys,
            status,
            jnp.where(arrived, passed, paths.reached),
            events,
            Memory(lane, stream, block),
        )

    def _resume(self, job: Job, paths: Paths, budget: Numeric) -> Paths:
        return jax.lax.while_loop(
            lambda carry: jnp.any(carry[0].running) & (carry[1] > 0),
            lambda carry: (self._block(job, carry[0]), carry[1] - carry[0].memory.block[0] - 16),
            (paths, budget),
        )[0]

    def _branched(
        self, paths: Paths, ancestors: Int[Array, " lane"], t: Array, halt: Array
    ) -> Paths:
        """Lanes that go on from their ancestors' states at `t`, each with fresh random numbers."""
        lane, now = (
            jax.tree.map(lambda leaf: leaf[ancestors], paths.memory.lane),
            jnp.full(len(ancestors), t),
        )
        # Steps index a lane's own stream, so they must stay with it and only grow.
        lane = lane._replace(t=now, holds_until=now, steps=paths.memory.lane.steps + 1)
        status = jnp.where(halt, Status.INVALID_VALUE, paths.status[ancestors]).astype(jnp.int32)
        return paths._replace(
            status=status, reached=0 * paths.reached, memory=paths.memory._replace(lane=lane)
        )

    def _finish(self, job: Job, paths: Paths) -> Paths:
        """Fill the output times that one state spanned, and turn counts into densities."""
        rows = jnp.arange(len(job.ts))
        source = jax.lax.cummax(jnp.where(jnp.isnan(paths.ys[..., 0]), 0, rows), axis=1)
        counts = jnp.take_along_axis(paths.ys, source[..., None], axis=1)
        ys = counts / jnp.reshape(job.net.size, (-1, 1, 1))
        return paths._replace(ys=jnp.where((rows < paths.reached[:, None])[..., None], ys, np.nan))

    def _culprit(self, net: Network, memory: Memory, status: Status) -> str:
        lane = memory.lane
        if status == Status.BAD_EVENT:
            return ""
        with np.errstate(all="ignore"):
            rates = np.array(JumpProcess.of(net).propensities(lane.t, lane.counts), float)
        is_bad = status == Status.BAD_PROPENSITY
        j = np.argmin(np.where(np.isfinite(rates), rates, -np.inf)) if is_bad else np.argmax(rates)
        largest = int(np.argmax(lane.counts))
        return (
            f" At t = {lane.t:g}, '{channel_text(net._structure.channels[j])}' has the propensity "
            f"{rates[j]:.3g}, "
            f"and the largest count is {net.species[largest]} = {lane.counts[largest]:.3g}."
        )
