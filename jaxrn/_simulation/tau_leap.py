"""`method="tau"`: adaptive tau-leaping, after Cao, Gillespie and Petzold (2006).

Reactions that could soon exhaust a species fire one at a time, and a leap that would still make a
count negative is taken again at half the length. Two things are added. Rates are taken at the
leap's midpoint, which makes the mean second order. And a leap is short beside each species'
lifetime, without which the variance at a steady state of large counts is far too great.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import stack
from .._errors import require_positive
from .._kinetics.counts import JumpProcess, is_vector, stacked_counts
from .._kinetics.entries import Dense, Entries, entries_of
from .._network.structure import Structure
from .._solve.stepping import select
from .jumps import JumpKernel, Lane, Step
from .randomness import exponential, poisson, uniform

_CRITICAL_FIRINGS = 10  # a reaction that could exhaust a species in so few is critical
_FEWEST_LEAPT_EVENTS = 2  # below which a leap gains nothing over exact steps
_MOST_TRIANGULAR = 64  # terms, whose running sums are each taken from the start
_ASSUMED_ORDER = 2  # of a law's own dependence on species


def _as_vector(propensities: Any) -> Float[Array, " reaction"]:
    return jnp.asarray(propensities if is_vector(propensities) else stack(propensities))


def _running_sums(values: Float[Array, " n"]) -> Float[Array, " n"]:
    """A zero must add exactly nothing, which a sum in a tree does not promise."""
    if len(values) <= _MOST_TRIANGULAR:
        return jnp.sum(jnp.where(np.tri(len(values), dtype=bool), values, 0.0), axis=1)
    return jax.lax.scan(lambda total, value: (total + value,) * 2, jnp.zeros(()), values)[1]


def _orders(structure: Structure) -> Float[np.ndarray, " species"]:
    """The highest order of any reaction whose rate depends on each species, or else zero."""
    orders = np.zeros(len(structure.species))
    for channel in structure.channels:
        used = {name for name in structure.inputs(channel.law) if name in structure.index}
        order = sum(count for _, count in channel.reactants) if channel.mass_action else 0
        if used:
            order += _ASSUMED_ORDER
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
        return lane._replace(events=lane.steps, window=jnp.full((), np.inf, float))

    def _longest_leap(
        self, step: Step, s: Dense | Entries, counts: Array, rates: Float[Array, " reaction"]
    ) -> Float[Array, ""]:
        """The leap over which no species' mean change, sd or loss passes what is allowed."""
        orders = _orders(step.process.kinetics.structure)
        allowed = jnp.maximum(self.tolerance * counts / np.maximum(orders, 1), 1.0)
        drift = s.times(s.amounts, rates)
        spread = s.times(s.amounts**2, rates)
        loss = s.times(jnp.maximum(-s.amounts, 0), rates)
        pace = jnp.maximum(jnp.maximum(jnp.abs(drift), loss) / allowed, spread / allowed**2)
        return 1 / jnp.max(jnp.where(orders > 0, pace, 0.0))

    def _is_steady(self, step: Step, lane: Lane, span: Array) -> Bool[Array, ""]:
        """Whether the rates' own dependence on time stays within the tolerance over `span`."""
        if not step.process.kinetics.written.depends_on_time:
            return jnp.asarray(True)
        bounds = step.process.propensity_bounds((lane.t, lane.t + span), lane.counts)
        low, high = map(_as_vector, bounds)
        allowed = jnp.maximum(self.tolerance * low, self.tolerance**2 / span)
        is_indivisible = lane.t + span / 2 == lane.t
        return jnp.all(high - low <= allowed) | is_indivisible

    def _step(self, step: Step, lane: Lane) -> Lane:
        assert lane.window is not None and lane.events is not None
        s = entries_of(step.process.kinetics)
        s = s._replace(amounts=jnp.round(s.amounts))
        counts = stacked_counts(lane.counts)
        as_held: Any = jnp.asarray if is_vector(lane.counts) else list
        signed = step.process.kinetics.written.signed
        stream = step.stream.child(lane.steps)

        # How far to leap, and which reactions must fire one at a time.
        stop, _ = step.clear_until(lane, step.target)
        room = jnp.minimum(stop - lane.t, lane.window)
        rates = _as_vector(step.propensities(lane.t + room / 2, lane.counts))
        left = s.of_species(jnp.abs(counts)) + _CRITICAL_FIRINGS * s.amounts
        critical = s.reaction_minima(left, 0.0) < 0
        leap = self._longest_leap(step, s, counts, jnp.where(critical, 0.0, rates))
        exact = leap * jnp.sum(rates) < _FEWEST_LEAPT_EVENTS
        critical = critical | exact
        room = jnp.where(exact, room, jnp.minimum(room, leap))

        # The first critical reaction, by the direct method, ends the leap early.
        cumulative = _running_sums(jnp.where(critical, rates, 0.0))
        wait = exponential(stream.word(-1)) / jnp.abs(cumulative[-1])
        span = jnp.minimum(room, wait)
        chosen = jnp.sum(cumulative <= uniform(stream.word(-2)) * cumulative[-1])

        # Each other reaction fires Poisson(a(midpoint) · span) times.
        drift = s.times(s.amounts, jnp.where(critical, 0.0, rates))
        halfway = jnp.maximum(counts + drift * span / 2, np.where(signed, -np.inf, 0.0))
        central = _as_vector(step.propensities(lane.t + span / 2, as_held(halfway)))
        # A law that is valid at whole counts may not be between them.
        means = jnp.where(critical, 0.0, jnp.where(central >= 0, central, rates) * span)
        firings = poisson(stream, means) + ((wait < room) & (jnp.arange(len(rates)) == chosen))
        after = counts + s.times(s.amounts, firings)

        steady = self._is_steady(step, lane, room) & step.clear_until(lane, lane.t + room)[1]
        t = jnp.where(span >= stop - lane.t, stop, lane.t + span)
        taken = Lane(
            t=t,
            holds_until=t,
            counts=as_held(after),
            steps=lane.steps + 1,
            events=lane.events + jnp.sum(firings).astype(int),
            # A leap that was cut short by a stop does not shrink the window.
            window=2 * jnp.maximum(room, jnp.where(t == stop, lane.window / 2, 0)),
            watch=lane.watch,
        )
        is_accepted = steady & ~jnp.any((after < 0) & ~signed)
        retried = lane._replace(steps=lane.steps + 1, window=room / 2)
        moved = select(is_accepted, taken, retried)

        faulty = steady & ~(jnp.sum(rates) < np.inf)
        fault_time = lane.t + jnp.nan_to_num(room, posinf=0) / 2
        moved = select(faulty, lane._replace(t=fault_time, holds_until=jnp.asarray(np.nan)), moved)
        return select((lane.t < step.target) & ~jnp.isnan(lane.holds_until), moved, _waiting(lane))


def _waiting(lane: Lane) -> Lane:
    """A lane at its output time, whose counts hold until just after it, unless it has failed."""
    just_after = jnp.nextafter(lane.t, np.inf) + 1e-300  # XLA flushes what follows 0 back to 0
    return lane._replace(holds_until=jnp.where(jnp.isnan(lane.holds_until), np.nan, just_after))
