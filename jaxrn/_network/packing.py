"""A large network's values as `Numbers`, with all that is derived from them worked out once."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from .._arrays import Numeric
from .._language.expression import Name, names_in
from .._language.operations import evaluate
from .._language.statements import Value
from .numbers import Names, Numbers
from .program import Program
from .structure import Structure


class _Packing(NamedTuple):
    given: Names
    derived: Names  # from those alone
    program: Program


@functools.lru_cache(maxsize=64)
def _packing(structure: Structure, loose: frozenset[str]) -> _Packing:
    given = tuple(name for name in structure.leaves if name not in loose)
    known = set(given)
    derived = []
    for value in structure.derived:
        if known.issuperset(names_in(value.expression)):
            known.add(value.name)
            derived.append(value.name)
    program = Program([Name(name) for name in derived], structure.derived)
    return _Packing(given, tuple(derived), program)


def packed_numbers(structure: Structure, numbers: Mapping[str, Numeric]) -> Numbers:
    """The leaves, with the concrete single numbers in one table."""
    loose = {
        name: value
        for name, value in numbers.items()
        if getattr(value, "ndim", 0) or (type(value) is not np.ndarray and _is_tracer(value))
    }
    given, derived, program = _packing(structure, frozenset(loose))
    table = np.array([numbers[name] for name in given], float)
    inputs = Numbers(given, (given,), (table,), {}).vector(program.constants)
    table = np.append(table, program(inputs))
    return Numbers(structure.leaves, (given + derived,), (table,), loose, structure)


def _is_tracer(value: object) -> bool:
    return isinstance(value, jax.core.Tracer)


@functools.lru_cache(maxsize=64)
def _outdated(
    structure: Structure, origin: Structure, listings: tuple[Names, ...], loose: frozenset[str]
) -> list[Value]:
    """The derived values that the first table does not hold as they now are."""
    first, *later = listings
    listed = set(first)
    held = {value.name: value.expression for value in origin.derived if value.name in listed}
    changed = set(loose).union(*later)
    outdated = []
    for value in structure.derived:
        is_held = held.get(value.name) == value.expression and value.name not in changed
        if not is_held or not changed.isdisjoint(names_in(value.expression)):
            changed.add(value.name)
            outdated.append(value)
    return outdated


def resolved(structure: Structure, numbers: Numbers) -> Numbers:
    """As `Structure.resolve`."""
    values = numbers.only(structure.settable)
    for value in _outdated(structure, numbers.origin, numbers.listings, frozenset(numbers.loose)):
        values.loose[value.name] = evaluate(value.expression, values)
    return values
