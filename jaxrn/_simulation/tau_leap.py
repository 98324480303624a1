"""`method="tau"`: adaptive tau-leaping, after Cao, Gillespie and Petzold (2006).

Reactions that could soon exhaust a species fire one at a time, and a leap that would still make a
count negative is taken again at half the length. Two things are added. Rates are taken at the
leap's midpoint, which makes the mean second order. And a leap is short beside each species'
lifetime, without which the variance at a steady state of large counts is far too great.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import matmul, stack
from .._errors import require_positive
from .._kinetics.counts import JumpProcess
from .._network.structure import Structure
from .._solve.stepping import select
from .jumps import JumpKernel, Lane, Step
from .randomness import exponential, poisson, uniform

_CRITICAL_FIRINGS = 10


def _orders(structure: Structure) -> Float[np.ndarray, " species"]:
    """The highest order of any reaction whose rate depends on each species, or else zero."""
    orders = np.zeros(len(structure.species))
    for channel in structure.channels:
        used = {name for name in structure.inputs(channel.law) if name in structure.index}
        order = sum(count for _, count in channel.reactants) * channel.mass_action + 2 * bool(used)
        for name in used.union(name for name, _ in channel.reactants):
            orders[structure.index[name]] = max(orders[structure.index[name]], order, 1)
    watched = structure.inputs(*(event.condition for event in structure.events))
    return np.maximum(orders, [name in watched for name in structure.species]) * ~structure.signed


@dataclass(frozen=True)
class TauLeap(JumpKernel):
    """Tau-leaping: many reactions at a time, in whole counts that never go negative.

    Args:
        tolerance: How much a propensity may change in one leap, relative to itself.
        max_steps: The most leaps for one path.
    """

    tolerance: float = 0.03
    max_steps: float = 1e8

    _name = "tau"
    _cpu_lanes = 64

    def __post_init__(self) -> None:
        require_positive("tolerance", self.tolerance, below=1)
        require_positive("max_steps", self.max_steps, below=1e18)

    @property
    def _step_limit(self) -> int:
        return int(self.max_steps)

    def _first(self, process: JumpProcess, lane: Lane) -> Lane:
        return lane._replace(events=lane.steps, window=jnp.full((), np.inf))

    def _longest_leap(
        self, step: Step, changes: Array, counts: Array, rates: Float[Array, " reaction"]
    ) -> Float[Array, ""]:
        orders = _orders(step.process.kinetics.structure)
        allowed = jnp.maximum(self.tolerance * counts / np.maximum(orders, 1), 1.0)
        drift, spread, loss = (
            matmul(weights, rates) for weights in (changes, changes**2, jnp.maximum(-changes, 0))
        )
        pace = jnp.maximum(jnp.maximum(jnp.abs(drift), loss) / allowed, spread / allowed**2)
        return 1 / jnp.max(jnp.where(orders > 0, pace, 0.0))

    def _is_steady(self, step: Step, lane: Lane, span: Array) -> Bool[Array, ""]:
        """Whether the rates' own dependence on time stays within the tolerance over `span`."""
        if not step.process.kinetics.written.depends_on_time:
            return jnp.asarray(True)
        low, high = map(stack, step.process.propensity_bounds((lane.t, lane.t + span), lane.counts))
        return jnp.all(
            high - low <= jnp.maximum(self.tolerance * low, self.tolerance**2 / span)
        ) | (lane.t + span / 2 == lane.t)

    def _step(self, step: Step, lane: Lane) -> Lane:
        assert lane.window is not None and lane.events is not None
        changes, counts = jnp.round(step.process.kinetics.stoichiometry()), jnp.stack(lane.counts)
        signed, stream = step.process.kinetics.written.signed, step.stream.child(lane.steps)
        stop = step.clear_until(lane, step.target)[0]
        room = jnp.minimum(stop - lane.t, lane.window)
        rates = jnp.asarray(stack(step.propensities(lane.t + room / 2, lane.counts)))
        critical = jnp.any(jnp.abs(counts)[:, None] + _CRITICAL_FIRINGS * changes < 0, axis=0)
        leap = self._longest_leap(step, changes, counts, jnp.where(critical, 0.0, rates))
        exact = leap * jnp.sum(rates) < 2  # a leap would gain nothing
        critical, room = critical | exact, jnp.where(exact, room, jnp.minimum(room, leap))

        cumulative = jnp.sum(
            jnp.where(np.tri(len(rates), dtype=bool) & critical, rates, 0.0), axis=1
        )
        wait = exponential(stream.word(-1)) / jnp.abs(cumulative[-1])
        span = jnp.minimum(room, wait)
        chosen = jnp.sum(cumulative <= uniform(stream.word(-2)) * cumulative[-1])
        halfway = jnp.maximum(
            counts + matmul(changes, jnp.where(critical, 0.0, rates)) * span / 2,
            np.where(signed, -np.inf, 0.0),
        )
        central = stack(step.propensities(lane.t + span / 2, list(halfway)))
        # A law that is valid at whole counts may not be between them.
        means = jnp.where(critical, 0.0, jnp.where(central >= 0, central, rates) * span)
        firings = poisson(stream, means) + ((wait < room) & (jnp.arange(len(rates)) == chosen))
        after = counts + matmul(changes, firings)

        steady = self._is_steady(step, lane, room) & step.clear_until(lane, lane.t + room)[1]
        t = jnp.where(span >= stop - lane.t, stop, lane.t + span)
        taken = Lane(
            t,
            t,
            list(after),
            lane.steps + 1,
            lane.events + jnp.sum(firings).astype(int),
            2 * jnp.maximum(room, jnp.where(t == stop, lane.window / 2, 0)),
            lane.watch,
        )
        moved = select(
            steady & ~jnp.any((after < 0) & ~signed),
            taken,
            lane._replace(steps=lane.steps + 1, window=room / 2),
        )
        faulty = steady & ~(jnp.sum(rates) < np.inf)
        moved = select(
            faulty,
            lane._replace(
                t=lane.t + jnp.nan_to_num(room, posinf=0) / 2, holds_until=jnp.asarray(np.nan)
            ),
            moved,
        )
        waiting = lane._replace(
            holds_until=jnp.where(
                jnp.isnan(lane.holds_until), np.nan, jnp.nextafter(lane.t, np.inf) + 1e-300
            )
        )
        return select((lane.t < step.target) & ~jnp.isnan(lane.holds_until), moved, waiting)
