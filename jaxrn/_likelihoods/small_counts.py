"""Whether a fit's counts are too small for a likelihood that treats them as continuous."""

import numpy as np
from jaxtyping import Float

from .._errors import listing
from .._language.statements import JUMP, expressions_of
from .._network.network import Network
from .._network.structure import Structure
from .._noise.base import CountNoise
from .._noise.table import NOISE
from .._observation.experiment import Experiments

FEW = 10  # individuals; about where the LNA's Gaussian begins to hold
_ABSENT = 1e-6
_MOST_MAGNIFIED = 3  # a count this many times the largest species' is not of individuals


def influential_species(structure: Structure) -> list[int]:
    """The species that reactions change, and that a rate or a measurement depends on."""
    used = set(structure.rate_inputs | structure.inputs(*expressions_of(structure.observations)))
    used.update(name for channel in structure.channels for name, _ in channel.reactants)
    changed = {i for change in structure.changes for i in change}
    return [i for i, name in enumerate(structure.species) if name in used and i in changed]


def counts_individuals(
    net: Network, experiments: Experiments, peaks: Float[np.ndarray, " species"]
) -> bool:
    """Whether the data show that the state is in individuals, which `size = 1` alone does not."""
    if any(channel.kind != JUMP for channel in net._structure.channels):
        return False
    is_count = [isinstance(NOISE[o.family], CountNoise) for o in experiments.observations]
    values = np.array(experiments.rows.values)
    for column, observation in enumerate(experiments.observations):
        sides = experiments.rows.censoring.get(observation.name, 0)
        values[..., column] = np.where(sides < 0, 0, values[..., column])  # it may be far below
    counts = np.nan_to_num(values[..., is_count])
    fitted = {prior.name for prior in net._structure.priors}
    starts = np.array([x * net.size for name, x in net.initial.items() if name not in fitted])
    are_whole = np.allclose(starts, np.round(starts))
    return are_whole and counts.size > 0 and counts.max() <= _MOST_MAGNIFIED * (peaks.max() + 1)


def small_count_warnings(
    likelihood: str, structure: Structure, peaks: Float[np.ndarray, " species"]
) -> list[str]:
    """`peaks` holds each species' largest mean count, over the start and the times measured."""
    few = [i for i in influential_species(structure) if _ABSENT < peaks[i] < FEW]
    if not few:
        return []
    sizes = listing((f"{structure.species[i]} at most {peaks[i]:.2g}" for i in few), most=4)
    return [
        f"The counts are too small for the '{likelihood}' likelihood, which needs about {FEW} or "
        f"more: the mean has {sizes}. The posterior may be wrong: fit.verify() will tell. Or use "
        f"likelihood='master', or 'particle' if that has too many states. If these are "
        f"concentrations and not counts, set size."
    ]
