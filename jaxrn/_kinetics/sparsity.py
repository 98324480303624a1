"""Which entries of the stoichiometry and the Jacobian can be other than zero."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from .._language.expression import ONE, TIME, Call, Expression, Name, Number
from .._network.program import Program
from .._network.structure import Structure
from .._sparse import Sparse
from .switches import switch_time, switches


class Changes(NamedTuple):
    """S. Where an entry is not a number, `matrix` holds one, and `factors` hold it."""

    matrix: Sparse
    factors: tuple[Expression, ...] | None  # for each entry; None if all are numbers


@functools.lru_cache(maxsize=64)
def sparse_changes(structure: Structure) -> Changes:
    species = [i for change in structure.changes for i in change]
    reactions = [j for j, change in enumerate(structure.changes) for _ in change]
    amounts = [net for change in structure.changes for net in change.values()]
    weights = [net.value if isinstance(net, Number) else 1.0 for net in amounts]
    factors = tuple(ONE if isinstance(net, Number) else net for net in amounts)
    matrix = Sparse(species, reactions, weights, (len(structure.species), len(structure.channels)))
    return Changes(matrix, None if all(factor is ONE for factor in factors) else factors)


def clocks_of(written: Structure) -> tuple[str, ...]:
    return (TIME, *map(switch_time, range(len(switches(written).gaps))))


@functools.lru_cache(maxsize=64)
def rate_program(written: Structure, with_slopes: bool) -> Program:
    structure = switches(written).structure
    rates = []
    for channel in structure.channels:
        reactants = channel.reactants if channel.mass_action else ()
        powers = (Call("^", (Name(name), Number(int(order)))) for name, order in reactants)
        rates.append(Call("*", (channel.law, *powers)))
    lets, species, amounts = structure.lets, structure.species, structure.amounts
    return Program(rates, lets, species, amounts, clocks_of(written), with_slopes)


@dataclass(frozen=True, eq=False)
class Pattern:
    """Sorted by row and then by column, with the whole diagonal."""

    rows: Int[np.ndarray, " entry"]
    columns: Int[np.ndarray, " entry"]


class Linearisation(NamedTuple):
    """J = S ∂ρ/∂x."""

    pattern: Pattern
    entries: Sparse  # from the slopes of `rate_program`
    changes: Sparse  # picks the entry of S in each entry of `entries`


@functools.lru_cache(maxsize=64)
def linearisation(structure: Structure) -> Linearisation:
    species = len(structure.species)
    s = sparse_changes(structure).matrix
    slopes = np.array(rate_program(structure, True).slopes, int).reshape(-1, 2)
    firsts = np.searchsorted(s.columns, np.arange(s.shape[1] + 1))
    terms = [(k, e) for k, j in enumerate(slopes[:, 0]) for e in range(firsts[j], firsts[j + 1])]
    sources, changes = np.array(terms, int).reshape(-1, 2).T
    cells = s.rows[changes] * species + slopes[sources, 1]
    kept = np.union1d(cells, np.arange(species) * (species + 1))
    shape = (len(kept), len(slopes))
    entries = Sparse(np.searchsorted(kept, cells), sources, s.weights[changes], shape)
    pattern = Pattern(*np.divmod(kept, species))
    return Linearisation(pattern, entries, Sparse.picking(changes, len(s.rows)))


def jacobian_pattern(structure: Structure) -> Pattern:
    """The places of `Kinetics.jacobian_entries`."""
    return linearisation(structure).pattern
