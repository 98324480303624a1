"""Hypothesis strategies for structures, and for the cases of a structure.

Times lie on a coarse binary grid, so that they often coincide, and then do so exactly. Every case
of a structure has arrays of the same shapes, so that all share compiled code.
"""

import itertools
import math
from dataclasses import dataclass, replace

from hypothesis import strategies as st

from . import statements as s
from .cases import Case, Structure, by_column, place
from .columns import TRIALS, Column
from .statements import EXPERIMENTS, Role

SPECIES = ("A", "B", "C")
TICK = 0.25
TICKS = 10  # from t0 to the latest time
OUTPUTS = 5
ROWS = dict(zip(EXPERIMENTS, (4, 3), strict=True))  # besides those of doses and inputs
SITES = dict(zip(EXPERIMENTS, ("south", "north"), strict=True))
START_TIMES = [0.0, 0.0, 0.5, 1.0]

# The molecules that a reaction takes and gives, as positions in a shuffled list of the species.
CONSERVING = [((0,), (1,)), ((0, 1), (1, 1)), ((0, 1), (2,)), ((0, 0), (1,))]
OPEN = [((), (0,)), ((0,), ()), ((), (0, 0)), ((0,), (0, 1)), ((0,), (1, 2)), ((0, 1), (1,))]

# The first of each is what Hypothesis shrinks to. Amounts, levels and inflows are in molecules.
CHOICES = {
    Role.RATE: [1.0, 0.0, 0.3, 0.7, 1.9],
    Role.INFLOW: [1.0, 0.0, 0.4, 1.7],
    Role.GROWTH: [0.25, 0.0, 0.1, 0.4],
    Role.DECAY: [2.5, 3.1],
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
CELLS = [1, 0, None, 0, 2, 3, 5, TRIALS]
LIMITS = [1, 2, 3, 5]  # of censored cells
# The rows of doses and inputs. Their times are few, so that they often tie.
COURSE_TIMES = [1.0, 0.0, 0.5, 1.0, 1.25, 1.75, 1.75, 2.5]
DOSES = [1.0, 2.0, 3.0, 0.0, None]
SIGNALS = [1.0, 0.0, 0.5, 1.5, None]


@dataclass(frozen=True)
class Scope:
    """The networks that a property applies to."""

    linear: bool = False
    events: bool = True
    tables: bool = True  # of doses and inputs
    steady_starts: bool = True
    long_runs: bool = True  # a last time of inf
    thresholds: bool = True
    whole_levels: bool = False
    traced_data: bool = False  # which can hold no dose, input or censored cell
    families: tuple[type[Column], ...] = ()


@st.composite
def _course(draw, name, choices):
    """Each experiment has a value, since an input with none is rightly refused."""
    cells = []
    for label, rows in ROWS.items():
        times = sorted(draw(st.sampled_from(COURSE_TIMES)) for _ in range(rows))
        numbers = [draw(st.sampled_from(choices)) for _ in times]
        if all(number is None for number in numbers):
            numbers[0] = choices[0]
        cells += [(label, t, number) for t, number in zip(times, numbers, strict=True)]
    return s.Course(name, tuple(cells))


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
    if scope.tables and draw(st.sampled_from([False, True, False])):
        chosen = draw(st.integers(0, len(reactions) - 1))
        signal = s.Input(draw(_course("u", SIGNALS)), draw(st.booleans()))
        reactions[chosen] = replace(reactions[chosen], switch=signal)
    return tuple(reactions)


def _settling(reactions):
    """The reactions, and more that bring them to rest: an exchange, or else a flow through."""
    species = Structure(reactions).species
    if len(species) == 2 and all(len(r.reactants) == len(r.products) for r in reactions):
        sides = [(species[:1], species[1:]), (species[1:], species[:1])]
    else:
        sides = [((), species[:1]), *(((name,), ()) for name in species)]
    numbered = enumerate(sides, len(reactions) + 1)
    added = (s.Reaction(f"r{n}", *pair, f"k{n}", settles=bool(pair[0])) for n, pair in numbered)
    return (*reactions, *added)


def _timed_triggers(n, must_end):
    strict = st.sampled_from([False, False, True])
    once = st.builds(s.Once, st.just(f"T{n}"), strict)
    firsts = st.sampled_from([f"T{n}", None, f"T{n}"])
    lasts = st.just(f"end{n}") if must_end else st.sampled_from([f"end{n}", None, f"end{n}"])
    every = st.builds(s.Every, st.just(f"P{n}"), firsts, lasts)
    if must_end:
        return once | every
    return st.one_of(
        once,
        st.builds(s.Counter, st.just(f"due{n}"), st.just(f"P{n}"), strict),
        st.builds(s.Cycle, st.just(f"P{n}"), st.just(f"w{n}"), st.booleans()),
        every,
    )


def _species_actions(species, n):
    doses = [s.Dose(name, f"a{n}") for name in species]
    resets = [s.Reset(name, f"a{n}", Role.AMOUNT) for name in species]
    transfers = [s.Transfer(one, other) for one in species for other in species if one != other]
    return st.one_of([st.sampled_from(kind) for kind in (doses, resets, transfers) if kind])


@st.composite
def _events(draw, scope, reactions, must_end):
    species = Structure(reactions).species
    events = []
    for n in range(1, draw(st.sampled_from([1, 2, 0, 2, 3])) + 1):
        if draw(st.sampled_from([True, True, True, False])):
            action = draw(_species_actions(species, n))
        else:
            reaction = draw(st.sampled_from(reactions))
            action = s.Reset(reaction.rate, f"a{n}", reaction.rate_role())
        events.append(s.Event(draw(_timed_triggers(n, must_end)), action))
    if scope.tables and draw(st.sampled_from([False, True, False])):
        replaces = draw(st.sampled_from([False, False, True]))
        dose = s.TabledDose(draw(st.sampled_from(species)), "amt", replaces)
        event = s.Event(s.Given(draw(_course("amt", DOSES))), dose)
        events.insert(draw(st.integers(0, len(events))), event)
    if scope.thresholds and not must_end and draw(st.sampled_from([False, False, True])):
        comparison = draw(st.sampled_from([">=", ">", "<=", "<"]))
        trigger = s.Threshold(draw(st.sampled_from(species)), comparison, "L")
        event = s.Event(trigger, draw(_species_actions(species, 0)))
        events.insert(draw(st.integers(0, len(events))), event)
    return tuple(events)


@st.composite
def _columns(draw, scope, reactions, may_count):
    readable = list(Structure(reactions).species * 2)
    if may_count:
        readable.append(draw(st.sampled_from(reactions)).firings)
    columns = []
    for n in range(1, draw(st.sampled_from([2, 3])) + 1):
        family = draw(st.sampled_from(scope.families))
        is_censored = draw(st.sampled_from([False, False, True])) and not scope.traced_data
        columns.append(family(f"y{n}", draw(st.sampled_from(readable)), f"s{n}", is_censored))
    return tuple(columns)


@st.composite
def structures(draw, scope):
    reactions = draw(_reactions(scope))
    # A third species leaves the oracle's master equation no room for firings or for a rest.
    is_small = len(Structure(reactions).species) < len(SPECIES)
    sometimes = st.sampled_from([False, True, False, False])
    starts_steady = scope.steady_starts and is_small and draw(sometimes)
    ends_at_inf = scope.long_runs and is_small and draw(sometimes)
    rests = starts_steady or ends_at_inf
    if rests:
        reactions = _settling(reactions)
    events = draw(_events(scope, reactions, ends_at_inf)) if scope.events else ()
    columns = draw(_columns(scope, reactions, not ends_at_inf)) if scope.families else ()
    structure = Structure(reactions, events, columns, ends_at_inf=ends_at_inf)
    if starts_steady:
        settings = [s.Reset(r.rate, "resting", r.rate_role()) for r in reactions]
        structure = replace(structure, steady=s.Steady(draw(st.sampled_from([*settings, None]))))
    if not columns and is_small and not rests and draw(st.booleans()):
        structure = replace(structure, count=s.Count(draw(st.sampled_from(reactions)).firings))
    if columns and structure.conditions and draw(st.sampled_from([False, False, True])):
        each = s.Each(structure.conditions[0], draw(st.sampled_from([None, "site"])))
        structure = replace(structure, each=each)
    if columns and structure.courses and not scope.traced_data:
        structure = replace(structure, has_one_table=draw(st.booleans()))
    return structure


def _numbers(role, size, scope):
    offset = LEVEL_OFFSET if role is Role.LEVEL and not scope.whole_levels else 0.0
    unit = size if role in IN_MOLECULES else 1.0
    return st.sampled_from([(choice - offset) / unit for choice in CHOICES[role]])


@st.composite
def _cells(draw, column, values, labels):
    """The first experiment always has a measurement, and a censored one if the column may."""
    counts = [draw(st.sampled_from(CELLS)) for _ in labels]
    firsts = labels.count(labels[0])
    if all(count is None for count in counts[:firsts]):
        counts[0] = 0
    cells = [math.nan if n is None else column.cell(n, values) for n in counts]
    if column.is_censored:
        for last in (firsts - 1, len(cells) - 1, len(cells) - 1):
            limit = column.cell(draw(st.sampled_from(LIMITS)), values)
            cells[draw(st.integers(0, last))] = f"{draw(st.sampled_from('<>'))}{limit}"
    return cells


@st.composite
def _table(draw, structure, scope, values, instants):
    rows = [
        {"experiment": label, "time": draw(instants)}
        for label, count in ROWS.items()
        for _ in range(count)
    ]
    if structure.ends_at_inf:
        for last in itertools.accumulate(ROWS.values()):
            rows[last - 1]["time"] = math.inf
    if structure.has_one_table:
        empty = {course.name: math.nan for course in structure.courses}
        rows = [row | empty for row in rows] + structure.course_rows()
    table = by_column(sorted(rows, key=place))
    labels = table["experiment"]
    if structure.each and structure.each.by:
        table[structure.each.by] = [SITES[label] for label in labels]
    for name in structure.conditions:
        other = draw(_numbers(structure.roles[name], values["size"], scope))
        table[name] = [values[name] if label == labels[0] else other for label in labels]
    for column in structure.columns:
        table[column.name] = draw(_cells(column, values, labels))
    return table


@st.composite
def _row_order(draw, structure, table):
    """Doses and inputs stay in order, and then so do the experiments, to share compiled code."""
    order = list(draw(st.permutations(range(len(table.get("time", []))))))
    if not table or not structure.courses:
        return order
    columns = [table[course.name] for course in structure.courses if course.name in table]
    ordered = [row for row in order if not all(math.isnan(cells[row]) for cells in columns)]
    turns = iter(sorted({0, *ordered}))
    return [next(turns), *(next(turns) if row in ordered else row for row in order if row != 0)]


def _start_times(structure):
    """No dose and no row of data may come before the start."""
    doses = [e.trigger.course for e in structure.events if isinstance(e.trigger, s.Given)]
    courses = structure.courses if structure.has_one_table else doses
    latest = min((t for course in courses for _, t, _ in course.cells), default=math.inf)
    return [t0 for t0 in START_TIMES if t0 <= latest]


@st.composite
def cases(draw, structure, scope):
    size = draw(st.sampled_from([1.0, 1.0, 2.0, 4.0]))
    t0 = draw(st.sampled_from(_start_times(structure)))
    grid = [t0 + TICK * tick for tick in range(TICKS + 1)]
    tabled = [t for course in structure.courses for _, t, _ in course.cells if t >= t0]
    favourite = draw(st.sampled_from([*grid, *tabled * 3]))
    instants = st.sampled_from([*grid, t0, *[favourite] * 5])
    values = {"size": size, "t0": t0}
    for name, role in structure.roles.items():
        if role is Role.TIME:
            values[name] = draw(st.sampled_from([*grid, t0, t0 - TICK, *[favourite] * 8]))
        else:
            values[name] = draw(_numbers(role, size, scope))
    times = [*sorted(draw(instants) for _ in range(OUTPUTS - 1)), grid[-1]]
    if structure.ends_at_inf:
        times[-1] = math.inf
    table = draw(_table(structure, scope, values, instants)) if structure.columns else {}
    row_order = draw(_row_order(structure, table))
    return Case(structure, values, times, table, row_order, draw(st.integers(0, 99)))
