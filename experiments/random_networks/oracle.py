"""The master equation and the rate equations of a drawn model, in NumPy and SciPy alone.

A state maps every name to its value: the densities, and the numbers, which events may also set.
A reaction's firings are one more density, which each reading sets back to zero.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import expm_multiply, splu

from .statements import Role

LOST_MASS = 1e-9  # the most probability that the truncation may lose
FIRST_LIMIT = 12
LIMIT_GROWTH = 1.6
MOST_STATES = 60_000
MOST_WORK = 1e6  # in one stretch: the states, times the jumps of the busiest
JUST_BEFORE = 1e-12
AGE = 30.0  # the time that a system is left alone for, between two looks at it
AGES = 12
STILL = 1e-10  # the most that a system at rest changes in an age


class Undecided(Exception):
    """The case cannot tell right from wrong, so it is not counted as checked."""


def _follow(system, structure, values, times):
    """What `system` reads at each time. It can `advance`, `settle`, `fire` and `recount` too."""
    t0 = values["t0"]
    if structure.steady:
        at_rest = structure.steady.at_rest(values)
        system.settle([r.constant(t0 - JUST_BEFORE, at_rest) for r in structure.reactions])
    firings = [pair for e in structure.timed_events for pair in e.firings(values, max(times))]
    instants = {t0, *times, *(t for t, _ in firings)}
    instants |= {t for course in structure.courses for t, _ in course.filled(values)}
    instants |= {values[name] for name, role in structure.roles.items() if role is Role.TIME}
    readings = {}
    now = t0
    for instant in sorted(t for t in instants if t0 <= t <= max(times)):
        if instant == np.inf:
            system.settle([r.constant(now + 1, system.values) for r in structure.reactions])
        elif instant > now:
            system.advance(now, instant)
        now = instant
        due = [event for t, event in firings if t == now]
        system.fire([event for event in due if not event.trigger.strict])
        readings[now] = system.read()
        if now in times:
            system.recount()
        system.fire([event for event in due if event.trigger.strict])
    return [readings[t] for t in times]


def _after(events, state):
    for event in events:
        state = state | event.action.changes(state)
    return state


def _rate_constants(structure, values, start, end):
    """Their values at `start` and their slopes. Between two instants, each is straight in time."""
    third = (end - start) / 3
    early, late = (
        np.array([reaction.constant(t, values) for reaction in structure.reactions])
        for t in (start + third, end - third)
    )
    return early - (late - early), (late - early) / third


def _at_rest(x, age):
    """What remains of x once one more `age`, which gives it and its change, changes nothing."""
    for _ in range(AGES):
        x, change = age(x)
        if change < STILL:
            return x
    raise Undecided("it is too slow to come to rest")


class _RateEquations:
    def __init__(self, structure, values):
        self.structure = structure
        self.values = dict(values)
        self.watched = structure.threshold_event
        self._begin()

    def _begin(self):
        self.recount()
        self.holds = self.watched is not None and self.watched.trigger.holds(self.values)

    def _drift(self, names, constants, slopes=0.0, origin=0.0):
        reactions = self.structure.reactions
        orders = np.array([[r.reactants.count(name) for name in names] for r in reactions])
        changes = np.array([r.change(names) for r in reactions])
        return lambda t, x: ((constants + slopes * (t - origin)) * np.prod(x**orders, 1)) @ changes

    def settle(self, constants):
        species = self.structure.species
        drift = self._drift(species, np.array(constants))

        def age(x):
            later = solve_ivp(drift, (0, AGE), x, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
            return later, np.abs(later - x).sum()

        rest = _at_rest([self.values[name] for name in species], age)
        self.values = self.values | dict(zip(species, np.maximum(rest, 0), strict=True))
        self._begin()

    def read(self):
        return self.values

    def recount(self):
        self.values = self.values | dict.fromkeys(self.structure.counters, 0.0)

    def fire(self, events):
        before = self.values
        self.values = _after(events, before)
        if self.watched is None:
            return
        species = self.watched.trigger.species
        if self.values[species] != before[species]:  # else it may sit on the level, to rounding
            self._turn(self.watched.trigger.holds(self.values))

    def _turn(self, holds):
        fires = holds and not self.holds
        self.holds = holds
        if fires:
            self.fire([self.watched])

    def _at(self, x):
        return self.values | dict(zip(self.structure.states, x, strict=True))

    def advance(self, start, end):
        species = self.structure.states
        constants, slopes = _rate_constants(self.structure, self.values, start, end)
        drift = self._drift(species, constants, slopes, start)

        def crossing(t, x):
            return self.watched.trigger.excess(self._at(x))

        crossing.terminal = True
        while start < end:
            crossing.direction = -1 if self.holds else 1
            solution = solve_ivp(
                drift,
                (start, end),
                [self.values[name] for name in species],
                "DOP853",
                events=crossing if self.watched else None,
                max_step=0.05 if self.watched else np.inf,
                rtol=1e-11,
                atol=1e-13,
            )
            assert solution.success, solution.message
            start = solution.t[-1]
            self.values = self._at(solution.y[:, -1])
            if solution.status == 1:
                self._turn(not self.holds)


def rate_equations(structure, values, times):
    """The state at each time."""
    return _follow(_RateEquations(structure, values), structure, values, times)


def _evolved(p, generator, slope, duration):
    """The probabilities after a time, under the generator + slope · t."""
    busiest = np.max(-generator.diagonal() - duration * slope.diagonal() / 2)
    if len(p) * busiest * duration > MOST_WORK:
        raise Undecided("the master equation is too stiff for its size")
    if not slope.count_nonzero():
        return expm_multiply(generator * duration, p)
    solution = solve_ivp(
        lambda t, p: generator @ p + t * (slope @ p),
        (0, duration),
        p,
        "DOP853",
        t_eval=[duration],
        rtol=1e-11,
        atol=1e-15,
    )
    assert solution.success, solution.message
    return np.maximum(solution.y[:, -1], 0)


class _MasterEquation:
    """Counts below `limits`, and then a sink for each species that passes its limit."""

    def __init__(self, structure, values, limits):
        self.structure = structure
        self.zeros = dict.fromkeys(structure.counters, 0.0)
        self.values = values | self.zeros
        self.limits = limits
        self.counts = np.indices(limits).reshape(len(limits), -1).T
        self.p = np.zeros(len(self.counts) + len(limits))
        self.p[self._index(self._counts(self.values))[0]] = 1.0
        self.watched = structure.threshold_event
        self.generators = [self._unit_generator(r, self.watched) for r in structure.reactions]

    def _state(self, counts):
        densities = counts.T / self.values["size"]
        return self.values | dict(zip(self.structure.states, densities, strict=True))

    def _counts(self, state):
        densities = [np.broadcast_to(state[s], len(self.counts)) for s in self.structure.states]
        return np.rint(np.transpose(densities) * self.values["size"]).astype(int)

    def _index(self, counts):
        beyond = counts >= self.limits
        inside = np.ravel_multi_index(counts.T, self.limits, mode="clip")
        return np.where(beyond.any(axis=1), len(self.counts) + beyond.argmax(axis=1), inside)

    def _destinations(self, moved, event):
        """Where each state ends up, once its move to `moved` has set off any threshold `event`."""
        counts = self._counts(moved)
        if event:
            held = event.trigger.holds(self._state(self.counts))
            fires = event.trigger.holds(self._state(counts)) & ~held
            counts = np.where(fires[:, None], self._counts(_after([event], moved)), counts)
        return self._index(counts)

    def _unit_generator(self, reaction, watched):
        species = self.structure.states
        size = self.values["size"]
        propensity = np.full(len(self.counts), size)
        for position, name in enumerate(reaction.reactants):
            taken = reaction.reactants[:position].count(name)
            propensity *= np.maximum(self.counts[:, species.index(name)] - taken, 0) / size
        sources = np.arange(len(self.counts))
        targets = self._destinations(self._state(self.counts + reaction.change(species)), watched)
        shape = (len(self.p), len(self.p))
        gains = sparse.csr_array((propensity, (targets, sources)), shape)
        return gains - sparse.csr_array((propensity, (sources, sources)), shape)

    def advance(self, start, end):
        generator, slope = (
            sum(weight * unit for weight, unit in zip(weights, self.generators, strict=True))
            for weights in _rate_constants(self.structure, self.values, start, end)
        )
        # Conserved totals leave most of the box out of reach, and its corners are the stiffest.
        reached = self.p > 0
        links = abs(generator) + abs(slope)
        while (wider := reached | (links @ reached > 0)).sum() > reached.sum():
            reached = wider
        kept = np.flatnonzero(reached)
        generator, slope = generator[kept][:, kept], slope[kept][:, kept]
        self.p[kept] = _evolved(self.p[kept], generator, slope, end - start)

    def settle(self, constants):
        """By long implicit Euler steps, which keep every stationary law. No event acts."""
        units = (self._unit_generator(reaction, None) for reaction in self.structure.reactions)
        generator = sum(weight * unit for weight, unit in zip(constants, units, strict=True))
        step = splu((sparse.eye_array(len(self.p)) - AGE * generator).tocsc()).solve
        inside = len(self.counts)

        def age(p):
            later = np.maximum(step(step(p)), 0)
            moves = np.abs(later - p)
            return later, moves[:inside].sum() - moves[inside:].sum()  # a leak is judged elsewhere

        self.p = _at_rest(self.p, age)

    def _move(self, moved):
        sinks = np.arange(len(self.counts), len(self.p))
        self.p = np.bincount(
            np.append(self._destinations(moved, self.watched), sinks), self.p, len(self.p)
        )

    def recount(self):
        self._move(self._state(self.counts) | self.zeros)

    def fire(self, events):
        if not events:
            return
        moved = _after(events, self._state(self.counts))
        self._move(moved)
        self.values |= {r.rate: moved[r.rate] for r in self.structure.reactions}

    def read(self):
        return self.p.copy()


@dataclass(frozen=True)
class Law:
    """`probabilities` is (time, state), and `counts` is (state, species)."""

    counts: np.ndarray
    probabilities: np.ndarray

    def mean(self):
        return self.probabilities @ self.counts

    def cov(self):
        offsets = self.counts - self.mean()[:, None]
        return np.einsum("ts,tsi,tsj->tij", self.probabilities, offsets, offsets)


def master_equation(structure, values, times):
    """The law of the counts at each time, on a box that grows until it loses next to nothing."""
    limits = np.full(len(structure.states), FIRST_LIMIT)
    while limits.prod() <= MOST_STATES:
        system = _MasterEquation(structure, values, limits)
        readings = np.array(_follow(system, structure, values, times))
        inside, lost = np.split(readings, [len(system.counts)], axis=1)
        leaking = lost.max(axis=0) > LOST_MASS / len(limits)
        if not leaking.any():
            reached = inside.any(axis=0)
            return Law(system.counts[reached], inside[:, reached])
        limits = np.where(leaking, LIMIT_GROWTH * limits, limits).astype(int)
    raise Undecided("the master equation has too many states")
