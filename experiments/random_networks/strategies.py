"""Hypothesis strategies for structures, and for the cases of a structure.

Times lie on a coarse binary grid, so that they often coincide, and then do so exactly. Every case
of a structure has arrays of the same shapes, so that all share compiled code.
"""

import math
from dataclasses import dataclass

from hypothesis import strategies as st

from . import statements as s
from .cases import Case, Structure
from .statements import Role

SPECIES = ("A", "B", "C")
TICK = 0.25
TICKS = 10  # from t0 to the latest time
OUTPUTS = 5
ROWS = {"first": 4, "second": 3}  # of each experiment

# The molecules that a reaction takes and gives, as positions in a shuffled list of the species.
CONSERVING = [((0,), (1,)), ((0, 1), (1, 1)), ((0, 1), (2,)), ((0, 0), (1,))]
OPEN = [((), (0,)), ((0,), ()), ((), (0, 0)), ((0,), (0, 1)), ((0,), (1, 2)), ((0, 1), (1,))]

# The first of each is what Hypothesis shrinks to. Amounts, levels and inflows are in molecules.
CHOICES = {
    Role.RATE: [1.0, 0.0, 0.3, 0.7, 1.9],
    Role.INFLOW: [1.0, 0.0, 0.4, 1.7],
    Role.GROWTH: [0.25, 0.0, 0.1, 0.4],
    Role.FACTOR: [0.5, 0.0, 1.0, 1.5],
    Role.AMOUNT: [1.0, 0.0, 2.0, 3.0, 5.0],
    Role.LEVEL: [1.0, 2.0, 3.0, 4.0],
    Role.PERIOD: [1.0, 0.75, 1.5],
    Role.PHASE: [0.25, 0.5],
    Role.POSITIVE: [1.0, 0.3, 2.5],
    Role.BACKGROUND: [0.5, 0.0, 0.1],
}
IN_MOLECULES = (Role.INFLOW, Role.AMOUNT, Role.LEVEL)
# Rounding alone decides whether a continuous state that rests on a level has crossed it.
LEVEL_OFFSET = 1 / math.e
CELLS = [1, 0, None, 0, 2, 3, 5, s.TRIALS]


@dataclass(frozen=True)
class Scope:
    """The networks that a property applies to."""

    linear: bool = False
    events: bool = True
    thresholds: bool = True
    whole_levels: bool = False
    families: tuple[type[s.Column], ...] = ()


def _switches(n):
    kinds = [s.Step(f"on{n}"), s.Change(f"on{n}", f"f{n}"), s.Window(f"on{n}", f"off{n}")]
    return st.sampled_from([None] * 6 + kinds)


@st.composite
def _reactions(draw, scope):
    species = SPECIES[: draw(st.sampled_from([2, 1, 3, 2]))]
    is_closed = len(species) > 1 and draw(st.sampled_from([False, False, True]))
    patterns = [
        (taken, given)
        for taken, given in (CONSERVING if is_closed else CONSERVING + OPEN)
        if max(taken + given) < len(species) and not (scope.linear and len(taken) > 1)
    ]
    reactions = []
    for n in range(1, draw(st.sampled_from([2, 1, 3, 4])) + 1):
        order = draw(st.permutations(species))
        taken, given = draw(st.sampled_from(patterns))
        reactants = tuple(order[i] for i in taken)
        products = tuple(order[i] for i in given)
        reactions.append(s.Reaction(f"r{n}", reactants, products, f"k{n}", draw(_switches(n))))
    return tuple(reactions)


def _timed_triggers(n):
    strict = st.sampled_from([False, False, True])
    return st.one_of(
        st.builds(s.Once, st.just(f"T{n}"), strict),
        st.builds(s.Counter, st.just(f"due{n}"), st.just(f"P{n}"), strict),
        st.builds(s.Cycle, st.just(f"P{n}"), st.just(f"w{n}"), st.booleans()),
    )


def _species_actions(species, n):
    doses = [s.Dose(name, f"a{n}") for name in species]
    resets = [s.Reset(name, f"a{n}", Role.AMOUNT) for name in species]
    transfers = [s.Transfer(one, other) for one in species for other in species if one != other]
    return st.one_of([st.sampled_from(kind) for kind in (doses, resets, transfers) if kind])


@st.composite
def _events(draw, scope, reactions):
    species = Structure(reactions).species
    events = []
    for n in range(1, draw(st.sampled_from([1, 2, 0, 2, 3])) + 1):
        if draw(st.sampled_from([True, True, True, False])):
            action = draw(_species_actions(species, n))
        else:
            reaction = draw(st.sampled_from(reactions))
            action = s.Reset(reaction.rate, f"a{n}", reaction.rate_role())
        events.append(s.Event(draw(_timed_triggers(n)), action))
    if scope.thresholds and draw(st.sampled_from([False, False, True])):
        comparison = draw(st.sampled_from([">=", ">", "<=", "<"]))
        trigger = s.Threshold(draw(st.sampled_from(species)), comparison, "L")
        event = s.Event(trigger, draw(_species_actions(species, 0)))
        events.insert(draw(st.integers(0, len(events))), event)
    return tuple(events)


@st.composite
def _columns(draw, scope, species):
    columns = []
    for n in range(1, draw(st.sampled_from([2, 3])) + 1):
        family = draw(st.sampled_from(scope.families))
        columns.append(family(f"y{n}", draw(st.sampled_from(species)), f"s{n}"))
    return tuple(columns)


@st.composite
def structures(draw, scope):
    reactions = draw(_reactions(scope))
    events = draw(_events(scope, reactions)) if scope.events else ()
    columns = draw(_columns(scope, Structure(reactions).species)) if scope.families else ()
    return Structure(reactions, events, columns)


def _numbers(role, size, scope):
    offset = LEVEL_OFFSET if role is Role.LEVEL and not scope.whole_levels else 0.0
    unit = size if role in IN_MOLECULES else 1.0
    return st.sampled_from([(choice - offset) / unit for choice in CHOICES[role]])


@st.composite
def _table(draw, structure, scope, values, instants):
    labels = [label for label, rows in ROWS.items() for _ in range(rows)]
    table = {"experiment": labels, "time": []}
    for rows in ROWS.values():
        table["time"] += sorted(draw(instants) for _ in range(rows))
    for name in structure.conditions:
        other = draw(_numbers(structure.roles[name], values["size"], scope))
        table[name] = [values[name] if label == labels[0] else other for label in labels]
    for column in structure.columns:
        counts = [draw(st.sampled_from(CELLS)) for _ in labels]
        if all(count is None for count in counts[: ROWS[labels[0]]]):
            counts[0] = 0  # a table with no measurement is rightly refused
        table[column.name] = [math.nan if n is None else column.cell(n, values) for n in counts]
    return table


@st.composite
def cases(draw, structure, scope):
    size = draw(st.sampled_from([1.0, 1.0, 2.0, 4.0]))
    t0 = draw(st.sampled_from([0.0, 0.0, 0.5, 1.0]))
    grid = [t0 + TICK * tick for tick in range(TICKS + 1)]
    favourite = draw(st.sampled_from(grid))
    instants = st.sampled_from([*grid, t0, *[favourite] * 5])
    values = {"size": size, "t0": t0}
    for name, role in structure.roles.items():
        if role is Role.TIME:
            values[name] = draw(st.sampled_from([*grid, t0, t0 - TICK, *[favourite] * 8]))
        else:
            values[name] = draw(_numbers(role, size, scope))
    times = [*sorted(draw(instants) for _ in range(OUTPUTS - 1)), grid[-1]]
    table = draw(_table(structure, scope, values, instants)) if structure.columns else {}
    row_order = draw(st.permutations(range(len(table.get("time", [])))))
    return Case(structure, values, times, table, list(row_order), draw(st.integers(0, 99)))
