"""`method="cle"`: the chemical Langevin equation, by Heun's method on each reaction's flux.

The step is planned on the rate equations and rounded to a power of two. It therefore stays the same
under a small change of parameters, and a path is a smooth function of them.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._arrays import Tensor, rows
from .._equations.lna import feasible, has_negative_rate
from .._equations.rate_equations import solve_rate_equations
from .._errors import require_positive
from .._kinetics.entries import Dense, Entries, entries_of
from .._kinetics.forcing import forcings, variation
from .._kinetics.frozen import unmoved
from .._kinetics.kinetics import Kinetics
from .._kinetics.long_run import left_alone, without_long_run
from .._kinetics.sparsity import jacobian_pattern
from .._network.network import Network
from .._network.structure import Structure
from .._network.validation import require_no_events, require_noise
from .._padding import Count, scan_first
from .._solve.settings import ODE
from .._solve.stops import Stops
from .._solve.tangents import in_forward_mode
from .._sparse import Sparse
from .._status import Status
from .burn_in import BurnIn, after_last_change, before_start, in_finite_time, times_to_run
from .kernel import Job, Kernel, Paths, first_fault, over_lanes
from .randomness import Stream, streams

_PILOT_TIMES = 256
_PILOT_SOLVER = ODE(rtol=1e-5)
_FEWEST_TIME_SCALES = 10  # in a run, so that a slow model still gets short steps
_LEAST_PART = 1e-9  # of an interval, that is worth a step
_COUNT_ROUNDING = 1e-6  # so that a whole number of steps does not round up


@functools.lru_cache(maxsize=64)
def _mirrored(structure: Structure) -> tuple[Sparse, Sparse]:
    """From the Jacobian's entries to its transpose's in the same places, and to its rows' sums."""
    pattern, species = jacobian_pattern(structure), len(structure.species)
    rows, columns = pattern.rows, pattern.columns
    _, own, other = np.intersect1d(
        rows * species + columns, columns * species + rows, return_indices=True
    )
    mirror = Sparse(own, other, None, (len(rows), len(rows)))
    return mirror, Sparse.picking(rows, species).transposed


def fastest_rate(kinetics: Kinetics, t: Array, x: Float[Array, " species"]) -> Float[Array, ""]:
    """An estimate of the Jacobian's largest eigenvalue that does not depend on units."""
    if kinetics.written.is_large:
        entries = jnp.abs(kinetics.jacobian_entries(t, feasible(x)))
        mirror, row_sums = _mirrored(kinetics.written)
        return jnp.max(row_sums @ jnp.sqrt(entries * (mirror @ entries)))
    jacobian = jnp.abs(jax.jacfwd(kinetics.drift, 1)(t, feasible(x)))
    return jnp.max(jnp.sum(jnp.sqrt(jacobian * jacobian.T), axis=1))


def _root(value: Array) -> Array:
    """A square root whose value and derivative are zero at zero and below."""
    return jnp.where(value > 0, jnp.sqrt(jnp.where(value > 0, value, 1.0)), 0.0)


def _moved(
    x: Float[Array, " species"],
    changes: Dense | Entries,
    fluxes: Float[Array, " reaction"],
) -> Float[Array, " species"]:
    """x after the fluxes, cut back where they would overdraw a species, so totals are kept."""
    transfers = changes.amounts * changes.of_reactions(fluxes)
    drawn = -changes.species_sums(jnp.minimum(transfers, 0.0))
    share = jnp.where(drawn > x, x / jnp.where(drawn > x, drawn, 1.0), 1.0)
    cut = changes.reaction_minima(jnp.where(transfers < 0, changes.of_species(share), 1.0), 1.0)
    free = x + changes.species_sums(transfers)
    limited = x + changes.species_sums(transfers * changes.of_reactions(cut))
    return jnp.where(jnp.any(free < 0), feasible(limited), free)


class _Plan(NamedTuple):
    step: Float[Array, ""]
    status: Int[Array, ""]


class _Wait(NamedTuple):
    """A burn-in, as planned."""

    plan: _Plan
    duration: Float[Array, ""]


class _Plans(NamedTuple):
    run: _Plan
    rest: _Wait | None  # under `start steady`
    long_run: _Wait | None  # for a time of inf


class _Walk(NamedTuple):
    x: Float[Array, " species"]
    steps: Int[Array, ""]
    stiffness: Float[Array, ""]  # as the last step found it
    status: Int[Array, ""]


@dataclass(frozen=True)
class CLE(Kernel):
    """The chemical Langevin equation: continuous, never negative, and differentiable.

    Args:
        tolerance: The step, as a share of the fastest time scale along the rate equations.
        dt: A longest step to use instead.
        max_steps: The most steps for one path.
    """

    tolerance: float = 0.1
    dt: float | None = None
    max_steps: float = 5e6

    _name = "cle"
    _cpu_lanes = 64

    def __post_init__(self) -> None:
        require_positive("tolerance", self.tolerance)
        require_positive("max_steps", self.max_steps, below=1e18)
        if self.dt is not None:
            require_positive("dt", self.dt)

    def _prepare(self, net: Network, ts: Float[Tensor, " time"]) -> PyTree:
        require_noise(net._structure)
        require_no_events(net._structure, "The Langevin method")
        return times_to_run(net, ts)

    def _plan(self, kinetics: Kinetics, end: Array) -> _Plan:
        horizon = end - kinetics.t0
        status = jnp.where(kinetics.is_valid(), Status.OK, Status.INVALID_VALUE)
        if self.dt is not None:
            step = jnp.asarray(self.dt, float)
        else:
            times = kinetics.t0 + horizon * np.linspace(0, 1, _PILOT_TIMES)
            xs, report = solve_rate_equations(_PILOT_SOLVER, kinetics, times)
            rate = jnp.max(jax.vmap(fastest_rate, (None, 0, 0))(kinetics, times, xs))
            status = report.status
            step = self.tolerance * horizon / jnp.maximum(rate * horizon, _FEWEST_TIME_SCALES)
            step = 2 ** jnp.round(jnp.log2(step))
        too_many = (status == Status.OK) & (horizon > self.max_steps * step)
        return _Plan(step, jnp.where(too_many, Status.TOO_STIFF, status).astype(jnp.int32))

    def _wait(self, alone: Kinetics, burn_in: BurnIn) -> _Wait:
        step, status = self._plan(alone, burn_in.duration)
        status = jnp.where(burn_in.status == Status.OK, status, burn_in.status)
        return _Wait(_Plan(step, status), burn_in.duration)

    def _plans(self, net: Network, end: Array, has_long_run: bool) -> _Plans:
        kinetics = Kinetics.of(without_long_run(net))
        rest = None if kinetics.rest is None else self._wait(kinetics.rest, before_start(net))
        long_run = None
        if has_long_run:
            burn_in = after_last_change(net, end)
            long_run = self._wait(Kinetics.of(left_alone(kinetics, burn_in.start)), burn_in)
        return _Plans(self._plan(kinetics, end), rest, long_run)

    def _resolving(
        self, kinetics: Kinetics, t: Array, span: Array, end: Array, part: Array
    ) -> Array:
        """`part` of the span, halved until no rate's dependence on time varies much within it."""

        def too_long(part: Array) -> Array:
            within, _ = variation(kinetics, (t, t + part * span), (kinetics.t0, end))
            return jnp.any(within > self.tolerance) & (part > _LEAST_PART)

        return jax.lax.while_loop(too_long, lambda part: part / 2, part)

    def _cross(
        self,
        kinetics: Kinetics,
        size: Array,
        stream: Stream,
        planned: Array,
        end: Array,
        left: Array,
        right: Array,
        walk: _Walk,
    ) -> _Walk:
        """The walk from `left` to `right`, in equal steps of at most `planned`."""
        changes = entries_of(kinetics)
        span = right - left
        count = jnp.ceil(jax.lax.stop_gradient(span) / planned - _COUNT_ROUNDING)
        share = 1 / jnp.maximum(count, 1.0)

        def step(carry: tuple[Array, _Walk]) -> tuple[Array, _Walk]:
            done, (x, steps, stiffness, _) = carry
            # Noise may carry a path somewhere stiffer than planned for.
            part = jnp.minimum(
                jnp.minimum(share, 1 - done), jax.lax.stop_gradient(1 / (stiffness * span))
            )
            t = left + done * span
            if forcings(kinetics.structure):
                part = self._resolving(*jax.lax.stop_gradient((kinetics, t, span, end, part)))
            h = part * span

            # Each flux is (r(x) + r(guess)) h / 2 + √(r(midpoint) h / size) ξ.
            rates = kinetics.rates(t, x)
            halfway = x + changes.times(changes.amounts, rates) * h / 2
            central = kinetics.rates(t + h / 2, feasible(halfway))
            noise = _root(central * h / size) * stream.normals(steps, len(rates))
            guess = _moved(x, changes, rates * h + noise)
            later = kinetics.rates(t + h, guess)
            after = _moved(x, changes, (rates + later) * h / 2 + noise)

            # The stiffness is |ΔF| / |Δx| over the step, with each species in units of its noise.
            scale = 1 / jnp.sqrt(x + 1 / size)
            drift_change = jnp.linalg.norm(changes.times(changes.amounts, later - rates) * scale)
            distance = jnp.linalg.norm((jnp.abs(guess - x) + 1 / size) * scale)
            stiffness = jax.lax.stop_gradient(drift_change / distance)
            status = first_fault(
                (~jnp.isfinite(jnp.sum(after)), Status.BLEW_UP),
                (has_negative_rate(kinetics, t, x), Status.NEGATIVE_RATE),
                (steps > self.max_steps, Status.TOO_STIFF),
            )
            return done + part, _Walk(after, steps + 1, stiffness, status)

        def goes_on(carry: tuple[Array, _Walk]) -> Bool[Array, ""]:
            done, walk = carry
            return (done < 1 - _LEAST_PART) & (span > 0) & (walk.status == Status.OK)

        _, walk = jax.lax.while_loop(goes_on, step, (jnp.zeros(()), walk))
        return walk

    def _burnt_in(
        self, alone: Kinetics, size: Array, stream: Stream, wait: _Wait, walk: _Walk
    ) -> _Walk:
        status = jnp.where(walk.status == Status.OK, wait.plan.status, walk.status)
        walk = walk._replace(status=status)
        end = wait.duration
        return self._cross(alone, size, stream, wait.plan.step, end, jnp.zeros(()), end, walk)

    def _path(
        self,
        net: Network,
        ts: Float[Array, " time"],
        is_late: Bool[Array, " time"],
        count: Count,
        stream: Stream,
        plans: _Plans,
    ) -> tuple[Float[Array, "time species"], tuple[Int[Array, ""], Int[Array, ""]]]:
        """The states, then the status and how many times were reached."""
        kinetics = Kinetics.of(net)
        plan = plans.run
        stops = Stops.of(kinetics, ts, count)
        ends = ts
        places: Array | slice = slice(None)
        if stops is not None:
            ends = jnp.append(ts, jnp.stack(stops.times))[stops.order]
            places = stops.places[: len(ts)]
            count = None if count is None else count + len(stops.times)

        def interval(walk: _Walk, i: Array) -> tuple[_Walk, tuple[Array, Array]]:
            left, right = rows(starts, i), rows(ends, i)
            held = kinetics if stops is None else stops.held(kinetics, i)
            walk = self._cross(held, net.size, stream, plan.step, ts[-1], left, right, walk)
            if stops is not None:
                # No step crosses an interval of no length, but that length has a derivative.
                moved = walk.x + (right - left) * held.drift(left, walk.x)
                walk = walk._replace(x=jnp.where(right == left, moved, walk.x))
            return walk, (walk.x, walk.status == Status.OK)

        starts = jnp.append(net.t0, ends[:-1])
        is_valid = jnp.all(ends >= starts) & (net.size > 0)
        status = jnp.where(is_valid, plan.status, jnp.int32(Status.INVALID_VALUE))
        first = _Walk(feasible(kinetics.start), jnp.zeros((), int), jnp.zeros(()), status)
        if kinetics.rest is not None and plans.rest is not None:
            early = first._replace(x=feasible(kinetics.rest.start))
            rested = self._burnt_in(kinetics.rest, net.size, stream, plans.rest, early)
            first = rested._replace(x=jnp.where(unmoved(net._structure), first.x, rested.x))
        last, records = scan_first(count, interval, first, len(ends))
        xs, fine = records
        xs = xs[places]
        fine = fine[places]
        if plans.long_run is not None:
            alone = Kinetics.of(left_alone(kinetics, last.x))
            last = self._burnt_in(alone, net.size, stream, plans.long_run, last)
            xs = jnp.where(is_late[:, None], last.x, xs)
            fine = jnp.where(is_late, last.status == Status.OK, fine)
        return jnp.where(fine[:, None], xs, np.nan), (last.status, jnp.sum(fine))

    def _start(self, job: Job) -> Paths:
        lanes = len(job.ids)
        ts = jnp.asarray(in_finite_time(job).ts)
        fixed_net, end = jax.lax.stop_gradient((job.net, ts[-1]))
        has_long_run = job.tables is not None
        plans = over_lanes(lambda net: self._plans(net, end, has_long_run), fixed_net, lanes)

        def paths(
            arguments: tuple[Network, Array, Array, Count, Stream, _Plans],
        ) -> tuple[Array, tuple[Array, Array]]:
            net, ts, is_late, count, *each = arguments
            return over_lanes(
                lambda net, *own: self._path(net, ts, is_late, count, *own), net, lanes, *each
            )

        is_late = jnp.isposinf(job.ts)
        arguments = (job.net, ts, is_late, job.count_of_times, streams(job.key, job.ids), plans)
        ys, (status, reached) = in_forward_mode(paths)(arguments)
        return Paths(ys, status, reached)
