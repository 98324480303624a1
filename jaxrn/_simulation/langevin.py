"""`method="cle"`: the chemical Langevin equation, by Heun's method on each reaction's flux.

The step is planned on the rate equations and rounded to a power of two. It therefore stays the same
under a small change of parameters, and a path is a smooth function of them.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import matmul
from .._equations.lna import feasible, has_negative_rate
from .._equations.rate_equations import solve_rate_equations
from .._errors import require_positive
from .._kinetics.forcing import forcings, variation
from .._kinetics.kinetics import Kinetics
from .._network.network import Network
from .._network.validation import require_no_events, require_noise
from .._solve.settings import ODE
from .._solve.stops import Stops
from .._solve.tangents import in_forward_mode
from .._status import Status
from .kernel import Job, Kernel, Paths, over_lanes
from .randomness import Stream, streams

_PILOT_TIMES = 256


def fastest_rate(kinetics: Kinetics, t: Array, x: Float[Array, " species"]) -> Float[Array, ""]:
    """An estimate of the Jacobian's largest eigenvalue that does not depend on units."""
    jacobian = jnp.abs(jax.jacfwd(kinetics.drift, 1)(t, feasible(x)))
    return jnp.max(jnp.sum(jnp.sqrt(jacobian * jacobian.T), axis=1))


def _root(value: Array) -> Array:
    return jnp.where(value > 0, jnp.sqrt(jnp.where(value > 0, value, 1.0)), 0.0)


def _moved(
    x: Float[Array, " species"],
    changes: Float[Any, "species reaction"],
    fluxes: Float[Array, " reaction"],
) -> Float[Array, " species"]:
    """x after the fluxes, cut back where they would overdraw a species, so totals are kept."""
    transfers = changes * fluxes
    drawn = -jnp.sum(jnp.minimum(transfers, 0.0), axis=1)
    share = jnp.where(drawn > x, x / jnp.where(drawn > x, drawn, 1.0), 1.0)
    cut = jnp.min(jnp.where(transfers < 0, share[:, None], 1.0), axis=0)
    free = x + jnp.sum(transfers, axis=1)
    return jnp.where(jnp.any(free < 0), feasible(x + jnp.sum(transfers * cut, axis=1)), free)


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

    def _prepare(self, net: Network, ts: Any) -> None:
        require_noise(net._structure)
        require_no_events(net._structure, "The Langevin method")

    def _plan(self, kinetics: Kinetics, end: Array) -> tuple[Float[Array, ""], Int[Array, ""]]:
        horizon, status = (
            end - kinetics.t0,
            jnp.where(kinetics.is_valid(), Status.OK, Status.INVALID_VALUE),
        )
        if self.dt is not None:
            step = jnp.asarray(self.dt, float)
        else:
            times = kinetics.t0 + horizon * np.linspace(0, 1, _PILOT_TIMES)
            xs, report = solve_rate_equations(ODE(rtol=1e-5), kinetics, times)
            rate = jnp.max(jax.vmap(fastest_rate, (None, 0, 0))(kinetics, times, xs))
            step, status = self.tolerance * horizon / jnp.maximum(rate * horizon, 10), report.status
            step = 2 ** jnp.round(jnp.log2(step))
        too_many = (status == Status.OK) & (horizon > self.max_steps * step)
        return step, jnp.where(too_many, Status.TOO_STIFF, status).astype(jnp.int32)

    def _resolving(
        self, kinetics: Kinetics, t: Array, span: Array, end: Array, part: Array
    ) -> Array:
        """`part` of the span, halved until no rate's dependence on time varies much within it."""

        def too_long(part: Array) -> Array:
            within, _ = variation(kinetics, (t, t + part * span), (kinetics.t0, end))
            return jnp.any(within > self.tolerance) & (part > 1e-9)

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
        changes, span = kinetics.stoichiometry(), right - left
        share = 1 / jnp.maximum(jnp.ceil(jax.lax.stop_gradient(span) / planned - 1e-6), 1.0)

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
            rates = kinetics.rates(t, x)
            central = kinetics.rates(t + h / 2, feasible(x + matmul(changes, rates) * h / 2))
            noise = _root(central * h / size) * stream.normals(steps, len(rates))
            guess = _moved(x, changes, rates * h + noise)
            later = kinetics.rates(t + h, guess)
            after = _moved(x, changes, (rates + later) * h / 2 + noise)
            scale = 1 / jnp.sqrt(x + 1 / size)
            slope = jnp.linalg.norm(matmul(changes, later - rates) * scale) / jnp.linalg.norm(
                (jnp.abs(guess - x) + 1 / size) * scale
            )
            status = jnp.select(
                [
                    ~jnp.isfinite(jnp.sum(after)),
                    has_negative_rate(kinetics, t, x),
                    steps > self.max_steps,
                ],
                [Status.BLEW_UP, Status.NEGATIVE_RATE, Status.TOO_STIFF],
                Status.OK,
            )
            return done + part, _Walk(
                after, steps + 1, jax.lax.stop_gradient(slope), status.astype(jnp.int32)
            )

        return jax.lax.while_loop(
            lambda c: (c[0] < 1 - 1e-9) & (span > 0) & (c[1].status == Status.OK),
            step,
            (jnp.zeros(()), walk),
        )[1]

    def _start(self, job: Job) -> Paths:
        fixed = jax.lax.stop_gradient((job.net, job.ts[-1]))
        plans = over_lanes(
            lambda net: self._plan(Kinetics.of(net), fixed[1]), fixed[0], len(job.ids)
        )

        def path(
            net: Network, ts: Array, stream: Stream, plan: tuple[Array, Array]
        ) -> tuple[Array, tuple[Array, Array]]:
            kinetics = Kinetics.of(net)
            stops = Stops.of(kinetics, ts)
            ends = ts
            places: Array | slice = slice(None)
            if stops is not None:
                ends = jnp.append(ts, jnp.stack(stops.times))[stops.order]
                places = stops.places[: len(ts)]

            def interval(walk: _Walk, span: tuple[Array, Array, Array]) -> tuple[_Walk, Any]:
                i, left, right = span
                held = kinetics if stops is None else stops.held(kinetics, i)
                walk = self._cross(held, net.size, stream, plan[0], ts[-1], left, right, walk)
                if stops is not None:
                    # No step crosses an interval of no length, but that length has a derivative.
                    moved = walk.x + (right - left) * held.drift(left, walk.x)
                    walk = walk._replace(x=jnp.where(right == left, moved, walk.x))
                return walk, (walk.x, walk.status == Status.OK)

            starts = jnp.append(net.t0, ends[:-1])
            status = jnp.where(
                jnp.all(ends >= starts) & (net.size > 0), plan[1], jnp.int32(Status.INVALID_VALUE)
            )
            last, (xs, fine) = jax.lax.scan(
                interval,
                _Walk(feasible(kinetics.start), jnp.zeros((), int), jnp.zeros(()), status),
                (jnp.arange(len(ends)), starts, ends),
            )
            return jnp.where(fine[:, None], xs, np.nan)[places], (
                last.status,
                jnp.sum(fine[places]),
            )

        def paths(
            arguments: tuple[Network, Array, Stream, Any],
        ) -> tuple[Array, tuple[Array, Array]]:
            net, ts, *each = arguments
            return over_lanes(
                lambda net, stream, plan: path(net, ts, stream, plan), net, len(job.ids), *each
            )

        ys, (status, reached) = in_forward_mode(paths)(
            (job.net, job.ts, streams(job.key, job.ids), plans)
        )
        return Paths(ys, status, reached)
