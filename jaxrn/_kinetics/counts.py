"""The network as a jump process on whole counts n = size · x."""

import functools
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import Numeric, is_traced, namespace
from .._errors import JaxrnError
from .._language.expression import TIME, Number
from .._language.statements import Channel
from .._network.network import Network
from .._network.printing import channel_text
from .._network.structure import SIZE
from .._network.validation import require_noise
from .entries import Entries
from .events import Carrier, Events, first_watched, watched_truths
from .intervals import Interval, bounds
from .kinetics import Kinetics
from .propensities import laws_of, propensity_table
from .ranges import ranges
from .sparsity import sparse_changes
from .timing import AT, BEFORE, Break, Moment, break_at
from .triggers import require_landing

# A list with a value or an array for each species. Or, for a large network, one vector.
Counts: TypeAlias = Any

MAX_COUNT = 2.0**53  # float64 holds every whole number up to here
_LEAST_WAIT = 1e-300  # what is just after a time of zero
# Rounding a start to a count may move it by this share of itself, plus this much.
_START_SHARE = 0.05
_START_SLACK = 1e-6
_WHOLE = 1e-9  # a reaction's change is whole if it is this near a whole number


def is_vector(counts: Counts) -> bool:
    return isinstance(counts, jax.Array)


def stacked_counts(counts: Counts) -> Float[Array, "*lane species"]:
    return counts if is_vector(counts) else jnp.stack(counts, axis=-1)


def _rounds_badly(count: Numeric) -> Numeric:
    return abs(namespace(count).round(count) - count) > _START_SHARE * count + _START_SLACK


def _is_fractional(amount: Numeric) -> Numeric:
    return abs(namespace(amount).round(amount) - amount) > _WHOLE


def _require_countable(subject: str, counts: np.ndarray) -> None:
    too_large = counts[counts > MAX_COUNT]
    if too_large.size:
        raise JaxrnError(
            f"{subject} {too_large[0]:.3g} individuals, over the count limit of {MAX_COUNT:.3g}. "
            "Lower size, or use method='ode', 'lna' or 'cle'."
        )
    fractional = counts[_rounds_badly(counts)]
    if fractional.size:
        raise JaxrnError(
            f"{subject} {fractional[0]:.4g} individuals, which is not near a whole number. A count "
            "is the start times size: set size, the number of individuals in one unit of amount."
        )


class Watch(NamedTuple):
    """What a path remembers of its events' conditions."""

    settled: Moment  # of the last break that was acted on
    upcoming: Break
    watched: Bool[Array, " watched"]

    @property
    def stop(self) -> Array:
        """When to act on the upcoming break: before every output of its instant, or after all."""
        time, phase, slack = self.upcoming
        return jnp.where(phase == AT, time - slack, time + slack + _LEAST_WAIT)


class JumpProcess(eqx.Module):
    """Propensities come in the form that the counts were given in."""

    kinetics: Kinetics

    @classmethod
    def of(cls, net: Network) -> "JumpProcess":
        require_noise(net._structure)
        require_landing(net._structure, {TIME})
        return cls(Kinetics.of(net, [SIZE]))

    @property
    def size(self) -> Numeric:
        return self.kinetics.constants[SIZE]

    @property
    def start(self) -> list[Numeric]:
        return [
            x * self.size if signed else namespace(x, self.size).round(abs(x) * self.size)
            for x, signed in zip(self.kinetics.starts, self.kinetics.written.signed, strict=True)
        ]

    @property
    def start_vector(self) -> Float[Array, " species"]:
        counts = self.kinetics.start * self.size
        return jnp.where(self.kinetics.written.signed, counts, jnp.round(abs(counts)))

    def first_watch(self, counts: Counts) -> Watch:
        """The watch just before the start, which is its first break."""
        t0 = jnp.asarray(self.kinetics.t0, float)
        watched = first_watched(self.kinetics, stacked_counts(counts) / self.size)
        return Watch(Moment(t0, jnp.asarray(BEFORE, float)), break_at(t0, AT), watched)

    def settle(self, t: Numeric, counts: Counts, watch: Watch) -> tuple[Counts, Watch]:
        """The counts after any events that are due by `t`, which set the nearest whole ones."""
        kinetics, signed = self.kinetics, self.kinetics.written.signed

        def whole(x: Array) -> Array:
            return jnp.where(signed, x * self.size, jnp.round(x * self.size))

        def act(carry: tuple[Array, Array, Watch]) -> tuple[Array, Array, Watch]:
            is_due, counts, watch = carry
            at = jax.tree.map(
                functools.partial(jnp.where, t >= watch.stop), watch.upcoming.moment, watch.settled
            )
            x = counts / self.size
            # A timed event happens at its own time, although the lane stops just beside it.
            now = jnp.where(t >= watch.stop, at.clock, jnp.maximum(t, at.clock))
            carrier = Carrier(tidy=lambda x: jnp.where(signed, x, whole(x) / self.size))
            done = Events.of(kinetics).settle(watch.settled, watch.watched, at, now, x, carrier)
            watch = Watch(at, done.upcoming, done.watched)
            return ~is_due, jnp.where(done.y == x, counts, whole(done.y)), watch

        stacked, now = stacked_counts(counts), jnp.maximum(t, watch.settled.clock)
        watched = watched_truths(kinetics, watch.settled, now, stacked / self.size)
        is_due = (t >= watch.stop) | jnp.any(watched != watch.watched)
        # A loop of at most one pass. Unlike `cond`, it is skipped under `vmap` if no lane needs it.
        _, stacked, watch = jax.lax.while_loop(lambda c: c[0], act, (is_due, stacked, watch))
        return stacked if is_vector(counts) else list(stacked), watch

    def changes(self) -> list[dict[int, Numeric]]:
        return [
            {i: namespace(net).round(net) for i, net in change.items()}
            for change in self.kinetics.changes()
        ]

    def _densities(self, counts: Counts) -> Counts:
        # Multiplying is faster, but a threshold needs the exact quotient.
        if is_vector(counts):
            return counts / self.size if self.kinetics.has_thresholds else counts * (1 / self.size)
        if self.kinetics.has_thresholds:
            return [n / self.size for n in counts]
        return [n * (1 / self.size) for n in counts]

    def factors(self, channel: Channel) -> list[tuple[int, int]]:
        """Mass action multiplies count[i] − k for each (i, k)."""
        index = self.kinetics.structure.index
        return [(index[species], k) for species, n in channel.reactants for k in range(int(n))]

    def _per_combination(self, law: Numeric, channel: Channel) -> Numeric:
        return law * self.size ** (1 - len(self.factors(channel)))

    def _scaled(self, laws: Any, counts: Counts) -> Any:
        """Mass action gives k Ω^(1 − order) n (n − 1) …, and any other law Ω ρ(n / Ω)."""
        structure = self.kinetics.structure
        if is_vector(counts):
            table = propensity_table(self.kinetics.written)
            return table.scaled(laws, counts, self.size, Entries.of(self.kinetics))
        propensities = []
        for channel, law, change, written in zip(
            structure.channels, laws, self.changes(), structure.changes, strict=True
        ):
            xp = namespace(law, self.size, *counts)
            if channel.mass_action:
                factors = [counts[i] - k if k else counts[i] for i, k in self.factors(channel)]
                propensity = self._per_combination(law, channel)
                for factor in factors:
                    propensity = propensity * factor
                # With no reactant left it cannot fire, even where its constant is undefined.
                limits = (
                    [] if structure.is_constant(channel.law) else [factor > 0 for factor in factors]
                )
            else:
                propensity = self.size * law
                limits = [
                    counts[i] + change[i] >= 0
                    for i, net in written.items()
                    if not (isinstance(net, Number) and net.value > 0)
                ]
            for limit in limits:
                propensity = xp.where(limit, propensity, 0.0)
            propensities.append(propensity)
        return propensities

    def propensities(self, t: Numeric, counts: Counts) -> Any:
        """Each reaction's events per unit time; zero where firing would make a count negative."""
        kinetics, x = self.kinetics, self._densities(counts)
        if is_vector(counts):
            return self._scaled(kinetics.vector(laws_of(kinetics.structure), t, x), counts)
        return self._scaled(kinetics.laws(t, x), counts)

    def propensity_bounds(self, times: Interval, counts: Counts) -> tuple[Any, Any]:
        """The least and the greatest propensities over a stretch of time with no event."""
        written = self.kinetics.written
        if is_vector(counts):
            x = self._densities(counts)
            lows, highs = ranges(self.kinetics, written, laws_of(written), times, x)
            return self._scaled(lows, counts), self._scaled(highs, counts)
        scope = self.kinetics.scope(times[0], self._densities(counts))
        laws = bounds(written, [channel.law for channel in written.channels], scope, times)
        least = self._scaled([low for low, _ in laws], counts)
        greatest = self._scaled([high for _, high in laws], counts)
        return least, greatest

    def is_valid(self) -> Bool[Array, ""]:
        """What `require_whole` asks of concrete numbers, for traced ones."""
        counts = jnp.where(self.kinetics.written.signed, 0.0, self.kinetics.start * self.size)
        amounts = jnp.asarray(Entries.of(self.kinetics).amounts)
        has_bad_start = jnp.any(_rounds_badly(counts) | (counts > MAX_COUNT))
        has_bad_change = jnp.any(_is_fractional(amounts))
        return self.kinetics.is_valid() & (self.size > 0) & ~(has_bad_start | has_bad_change)

    def require_whole(self) -> None:
        structure = self.kinetics.written
        amounts = [
            (name, "starts at", x)
            for name, x in zip(structure.species, self.kinetics.starts, strict=True)
        ]
        for target, value, _ in (a for event in structure.events for a in event.assignments):
            if structure.is_constant(value):
                fixed = self.kinetics.evaluate([value], self.kinetics.t0, self.kinetics.starts)
                amounts.append((target, "is set to", fixed[0]))
        size = self.size
        for name, verb, amount in amounts:
            if name in structure.amounts and not is_traced(amount, size):
                _require_countable(f"{name} {verb}", np.ravel(amount * size))
        written = sparse_changes(structure)
        if written.factors is None and not np.any(_is_fractional(written.matrix.weights)):
            return
        for channel, change in zip(structure.channels, self.kinetics.changes(), strict=True):
            for i, net in change.items():
                if not is_traced(net) and np.any(_is_fractional(net)):
                    raise channel.error(
                        f"'{channel_text(channel)}' changes {structure.species[i]} by a fraction, "
                        "and a jump method needs whole numbers. Make it whole, or use "
                        "method='ode', 'lna' or 'cle'."
                    )
