"""How the law moves from one time to the next, through switches and timed events."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import Numeric
from ..._kinetics.counts import JumpProcess, Watch
from ..._kinetics.forcing import forcings, variation
from ..._kinetics.frozen import unmoved
from ..._kinetics.kinetics import Kinetics
from ..._kinetics.long_run import finite_times, is_over, last_change, reaches_long_run
from ..._kinetics.switches import switches
from ..._solve.settings import ODE
from ..._status import Status
from .box import MAX_WORK, Box
from .generator import Fence, Generator, generator
from .law import Counts, Law, certain, counts_at, counts_of, placed
from .layout import is_forced
from .long_run import long_run
from .magnus import Varying, stepped
from .starts import Start
from .uniformisation import DEPTH_TO_SPARE, NEGLIGIBLE_FAULT, Moved, uniformised

_FAR = 1e30  # a time; beyond any data, and still finite when doubled
_NOTABLE_PULSE = 0.1  # of a forcing's range, that a step may not pass over unseen
_SHORTEST_PULSE = 1e-7  # of the interval


class Progress(NamedTuple):
    law: Law
    t: Float[Array, ""]
    watch: Watch | None  # None without events
    passed: Bool[Array, " switch"]
    lost: Float[Array, " axis"]  # since it was last set to zero
    status: Int[Array, ""]
    steps: Int[Array, ""]

    def failing(self, status: Numeric) -> "Progress":
        """The first failure stands."""
        first = jnp.where(self.status == Status.OK, status, self.status)
        return self._replace(status=first.astype(jnp.int32))

    def after(self, moved: Moved) -> "Progress":
        return self.failing(moved.status)._replace(
            law=self.law._replace(p=moved.p),
            lost=self.lost + moved.lost,
            steps=self.steps + moved.steps,
        )


class Evolution(NamedTuple):
    box: Box
    process: JumpProcess
    ode: ODE
    depth: Float[Array, ""]  # as in `uniformised`
    fence: Fence | None = None

    @property
    def most_steps(self) -> int:
        return min(self.ode.max_steps, int(MAX_WORK / self.box.states))

    def _switch_times(self) -> Float[Array, " switch"]:
        kinetics = self.process.kinetics
        gaps = switches(kinetics.written).gaps
        return jnp.array([kinetics.crossing(gap)[0] for gap in gaps], float)

    def _held(self, progress: Progress) -> Kinetics:
        """With each switch held on the side of it that has been reached."""
        times = jnp.clip(jax.lax.stop_gradient(self._switch_times()), -_FAR, _FAR)
        held = times + jnp.where(progress.passed, 1.0, -1.0) * (1 + jnp.abs(times))
        return self.process.kinetics.holding(tuple(held))

    def _rates(self, progress: Progress, t: Float[Array, ""]) -> Generator:
        return generator(self.box, JumpProcess(self._held(progress)), t, progress.law, self.fence)

    def _varying(self, progress: Progress, end: Float[Array, ""]) -> Varying:
        kinetics, run = jax.lax.stop_gradient((self._held(progress), (progress.t, end)))

        def hides_a_pulse(first: Array, last: Array) -> Array:
            if not forcings(kinetics.structure):
                return jnp.asarray(False)
            within, change = variation(kinetics, (first, last), run)
            is_short = last - first <= _SHORTEST_PULSE * (run[1] - run[0])
            return jnp.any(within - change > _NOTABLE_PULSE) & ~is_short

        floor = jnp.exp(DEPTH_TO_SPARE - self.depth)
        return Varying(lambda t: self._rates(progress, t), hides_a_pulse, self.ode.rtol, floor)

    def moved_to(self, progress: Progress, counts: Counts) -> Progress:
        """With each state's probability at its new counts, and the box placed about them."""
        law, lost = placed(self.box, progress.law.p, counts, progress.law.base)
        return progress._replace(law=law, lost=progress.lost + lost)

    def _rested(self, start: Start, blank: Progress) -> Progress:
        kinetics = self.process.kinetics
        structure = kinetics.written
        assert kinetics.rest is not None and start.at_rest is not None
        box = self.box.without(structure.counters)
        law, lost = certain(box, start.at_rest)
        rates = generator(box, JumpProcess(kinetics.rest), 0.0, law)
        rested = blank._replace(law=law, lost=lost).after(long_run(box, rates, law.p))
        # What no reaction changes takes its own start after the rest.
        is_own = unmoved(structure)
        is_fixed = is_own & ~box.link.any(axis=1)
        law = rested.law._replace(base=jnp.where(is_fixed, start.counts, law.base))
        if np.array_equal(is_fixed, is_own):
            return rested._replace(law=law)
        counts = [start.counts[i] if is_own[i] else n for i, n in enumerate(counts_of(box, law))]
        return self.moved_to(rested._replace(law=law), counts)

    def begun(self, start: Start) -> Progress:
        kinetics = self.process.kinetics
        t0 = jnp.asarray(kinetics.t0, float)
        watch = self.process.first_watch(list(start.counts)) if kinetics.written.events else None
        law, lost = certain(self.box, start.counts)
        passed = self._switch_times() < t0
        progress = Progress(law, t0, watch, passed, lost, jnp.int32(Status.OK), jnp.zeros((), int))
        return progress if kinetics.rest is None else self._rested(start, progress)

    def _flowed(self, progress: Progress, end: Float[Array, ""]) -> Progress:
        duration = end - progress.t
        duration -= jax.lax.stop_gradient(jnp.minimum(duration, 0.0))  # within an instant
        is_live = (progress.status == Status.OK) & jnp.any(progress.law.p > 0)
        duration = jnp.where(is_live, duration, 0.0)
        left = jnp.maximum(self.most_steps - progress.steps, 0)
        p = progress.law.p
        if is_forced(self.process.kinetics.written):
            begun = Moved(p, jnp.zeros_like(progress.lost), progress.status, jnp.zeros((), int))
            varying = self._varying(progress, end)
            moved = stepped(varying, begun, progress.t, duration, self.depth, left)
        else:
            moved = uniformised(self._rates(progress, progress.t), p, duration, self.depth, left)
        return progress.after(moved)._replace(t=end)

    def _after_events(self, progress: Progress) -> Progress:
        """Events are timed, so they fire in every state alike, and set parameters alike."""
        assert progress.watch is not None
        box, law, watch = self.box, progress.law, progress.watch
        structure = self.process.kinetics.written
        likeliest = jnp.argmax(law.p)

        def settle(counts: Counts) -> tuple[Counts, Watch]:
            return self.process.settle(watch.stop, counts, watch)

        targets = (structure.index[a.target] for e in structure.events for a in e.assignments)
        if box.axes_under(targets):
            every = [jnp.broadcast_to(n, law.p.shape) for n in counts_of(box, law)]
            counts, watches = jax.vmap(settle)(every)
            typical, after = jax.tree.map(lambda leaf: leaf[likeliest], (counts, watches))
            is_spoilt = sum(~(counts[axis.species] >= 0) for axis in box.axes) > 0
            is_bad = jnp.sum(jnp.where(is_spoilt, law.p, 0.0)) > NEGLIGIBLE_FAULT
            sound = progress._replace(law=law._replace(p=jnp.where(is_spoilt, 0.0, law.p)))
            progress = self.moved_to(sound, counts)
        else:
            typical, after = settle(counts_at(box, law, jnp.unravel_index(likeliest, box.shape)))
            is_bad = jnp.asarray(False)
        base = jnp.where(structure.signed, jnp.stack(typical), law.base)
        is_bad |= jnp.any(jnp.isnan(base))
        progress = progress._replace(law=progress.law._replace(base=base), watch=after)
        return progress.failing(jnp.where(is_bad, Status.BAD_EVENT, Status.OK))

    def advanced(self, progress: Progress, end: Float[Array, ""]) -> Progress:
        """To a finite time, after any event of that instant."""
        switch_times = self._switch_times()
        if progress.watch is None and not len(switch_times):
            return self._flowed(progress, end)

        def stretch(carry: tuple[Progress, Array]) -> tuple[Progress, Array]:
            progress, _ = carry
            ahead = jnp.append(jnp.where(progress.passed, np.inf, switch_times), np.inf)
            first = jnp.argmin(ahead)
            is_switch = ahead[first] <= end
            stop = jnp.where(is_switch, ahead[first], end)
            is_event = jnp.asarray(False)
            if progress.watch is not None:
                is_event = progress.watch.stop <= stop
                stop = jnp.where(is_event, progress.watch.upcoming.time, stop)
            progress = self._flowed(progress, stop)
            is_passed = is_switch & ~is_event & (np.arange(len(switch_times)) == first)
            progress = progress._replace(passed=progress.passed | is_passed)
            if progress.watch is not None:
                progress = jax.lax.cond(is_event, self._after_events, lambda same: same, progress)
            is_endless = progress.steps > 2 * self.most_steps
            progress = progress.failing(jnp.where(is_endless, Status.TOO_MANY_STEPS, Status.OK))
            return progress, (is_switch | is_event) & (progress.status == Status.OK)

        return jax.lax.while_loop(lambda carry: carry[1], stretch, (progress, jnp.asarray(True)))[0]

    def stops(self, times: Float[Array, " time"]) -> tuple[Array, Bool[Array, " time"]]:
        """The finite time to advance to for each, and which one then goes on to the long run."""
        kinetics = self.process.kinetics
        if not reaches_long_run(kinetics.written):
            return times, jnp.zeros(len(times), bool)
        is_first = jnp.arange(len(times)) == jnp.sum(times < np.inf)
        return finite_times(times, last_change(kinetics), kinetics.t0), is_first

    def reached(self, progress: Progress, end: Float[Array, ""], is_long_run: Array) -> Progress:
        """At one of the `stops`."""
        kinetics = self.process.kinetics
        progress = self.advanced(progress, end)
        if not reaches_long_run(kinetics.written):
            return progress

        def settled(progress: Progress) -> Progress:
            law = progress.law
            progress = progress.after(long_run(self.box, self._rates(progress, end), law.p))
            far_corner = jnp.stack(counts_at(self.box, law, self.box.shape)) / self.process.size
            is_alone = is_over(*jax.lax.stop_gradient((kinetics, end, far_corner)))
            return progress.failing(jnp.where(is_alone, Status.OK, Status.NO_STEADY_STATE))

        return jax.lax.cond(is_long_run, settled, lambda same: same, progress)
