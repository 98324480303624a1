"""Which species a box must count, and how far they can go, from the reactions alone."""

from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._errors import UnsupportedError
from ..._kinetics.switches import switches, thawed
from ..._kinetics.triggers import triggers
from ..._language.expression import TIME, Name
from ..._language.statements import EXACT, Observation, expressions_of
from ..._network.conservation import reduce_changes
from ..._network.printing import expression_text
from ..._network.structure import Structure
from ..._observation.experiment import Experiment
from .box import ALTERNATIVES, Axis, Box


def needed_species(structure: Structure, observations: Iterable[Observation]) -> list[int]:
    """Those that are measured, and all that bear on them. The rest are summed out exactly."""
    conditions = (event.condition for event in structure.events)
    needed = set(structure.inputs(*expressions_of(observations), *conditions))
    while True:
        before = len(needed)
        for channel, change in zip(structure.channels, structure.changes, strict=True):
            if any(structure.species[i] in needed for i in change):
                needed |= structure.inputs(channel.law) | {name for name, _ in channel.reactants}
        for event in structure.events:
            values = (a.value for a in event.assignments if a.target in needed)
            needed |= structure.inputs(*values)
        if len(needed) == before:
            return [i for i, name in enumerate(structure.species) if name in needed]


def require_timed(structure: Structure, needed: Iterable[int]) -> None:
    """Refuse what changes the rates or the state at times that are not known in advance."""
    found = triggers(structure)
    if found.watched:
        raise UnsupportedError(
            f"The 'master' likelihood takes only events whose times are known in advance, and "
            f"'{expression_text(found.watched[0])}' must be watched for. Use likelihood='particle'."
        )
    for name in (structure.species[i] for i in needed):
        if name in structure.held and name not in found.foreseen:
            raise UnsupportedError(
                f"An event sets {name} from the counts, so it is random, and the 'master' "
                f"likelihood follows only whole counts. {ALTERNATIVES}"
            )
    held = switches(structure)
    for jump in (node for node in held.others if TIME in held.structure.inputs(node)):
        raise UnsupportedError(
            f"The 'master' likelihood must know when a rate jumps, and cannot tell that of "
            f"'{expression_text(thawed(jump))}'. Set a parameter with events instead, as in "
            f"'every 24 from 12: light = 0'. {ALTERNATIVES}"
        )


def is_forced(structure: Structure) -> bool:
    """Whether a rate varies with time between switches and events."""
    return TIME in switches(structure).structure.rate_inputs


def reassigned(structure: Structure) -> Bool[np.ndarray, " species"]:
    """The amounts that something besides a reaction sets."""
    targets = {a.target for event in structure.events for a in event.assignments}
    return np.isin(structure.species, [*targets, *structure.counters]) & ~structure.signed


def exact_counts(experiment: Experiment, structure: Structure) -> dict[int, int]:
    """By column of a series, each species that it counts exactly and that no event sets."""
    if experiment.snapshots is not None:
        return {}
    targets = {a.target for event in structure.events for a in event.assignments}
    plain = {Name(name): i for i, name in enumerate(structure.species) if name not in targets}
    return {
        column: plain[o.expressions[0]]
        for column, o in enumerate(experiment.observations)
        if o.family == EXACT
        and o.expressions[0] in plain
        and o.name not in experiment.rows.censoring
    }


def caps(
    changes: Int[np.ndarray, "reaction species"],
    starts: Float[np.ndarray, " species"],
    unlimited: Bool[np.ndarray, " species"],
) -> Float[np.ndarray, " species"]:
    """The most of each species that any firings can make. There is no end to the `unlimited`."""
    from scipy.optimize import linprog

    moves = np.concatenate([changes, np.eye(len(starts))[unlimited]]).T
    found = np.full(len(starts), np.inf)
    for i in np.flatnonzero(~unlimited):
        best = linprog(-moves[i], A_ub=-moves, b_ub=starts)
        if best.success:
            found[i] = np.floor(starts[i] - best.fun + 1e-6)
    return found


def box_of(
    structure: Structure,
    changes: Int[np.ndarray, "reaction species"],
    order: Sequence[int],
    widths: Float[np.ndarray, " species"],
    tops: Float[np.ndarray, " species"],
    has_long_run: bool,
) -> Box:
    """`order` has the amounts to count. Conservation laws give the later from the earlier."""
    reactions = np.flatnonzero(changes[:, order].any(axis=1))
    is_set = reassigned(structure)
    moves = [dict(enumerate(map(float, changes[j, order]))) for j in reactions]
    moves += [{place: 1.0} for place, i in enumerate(order) if is_set[i]]
    reduced = reduce_changes(moves, len(order))
    axes = []
    for place, follows in zip(reduced.free, reduced.link.T, strict=True):
        i = int(order[place])
        link = np.zeros(len(structure.species))
        link[list(order)] = follows
        steps = tuple(map(int, changes[reactions, i]))
        width = int(min(widths[i], tops[i] + 1))
        axes.append(Axis(i, structure.species[i], width, float(tops[i]), steps, tuple(link)))
    return Box((), tuple(map(int, reactions)), has_long_run).with_axes(axes)
