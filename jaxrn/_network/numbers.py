"""Named numbers in a few vectors, since each leaf of a tree is an argument and an operation."""

from __future__ import annotations

import functools
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._arrays import Numeric, namespace, stack
from .._sparse import Sparse

Names = tuple[str, ...]


@functools.lru_cache(maxsize=256)
def _places(listings: tuple[Names, ...]) -> dict[str, tuple[int, int]]:
    """Each name's table, and its position there. A later table hides an earlier one."""
    return {name: (k, i) for k, names in enumerate(listings) for i, name in enumerate(names)}


@functools.lru_cache(maxsize=256)
def _as_set(names: Names) -> frozenset[str]:
    return frozenset(names)


class _Reading(NamedTuple):
    picks: dict[int, Sparse]  # from each table that holds any
    loose: Names
    order: Sparse


@functools.lru_cache(maxsize=256)
def _reading(listings: tuple[Names, ...], loose: Names, wanted: Names) -> _Reading:
    places = _places((*listings, loose))
    tables, positions = np.array([places[name] for name in wanted]).T
    picks = {
        k: Sparse.picking(positions[tables == k], len(names))
        for k, names in enumerate(listings)
        if k in tables
    }
    used = tuple(loose[i] for i in positions[tables == len(listings)])
    order = np.argsort(np.argsort(tables, kind="stable"))
    return _Reading(picks, used, Sparse.picking(order, len(wanted)))


@jax.tree_util.register_pytree_node_class
class Numbers(Mapping[str, Numeric]):
    """`listings` name the entries of `tables`. What is set afterwards is `loose`, a leaf apiece.

    So a value that is traced, or differs by path, takes no other with it. `origin` is what the
    first table was made for.
    """

    def __init__(
        self,
        names: Names,
        listings: tuple[Names, ...],
        tables: tuple[Float[Numeric, " entry"], ...],
        loose: dict[str, Numeric],
        origin: Hashable = None,
    ) -> None:
        self.names = names
        self.listings = listings
        self.tables = tables
        self.loose = loose
        self.origin = origin

    def tree_flatten(self) -> tuple[tuple[Any, ...], Hashable]:
        return (self.tables, self.loose), (self.names, self.listings, self.origin)

    @classmethod
    def tree_unflatten(cls, static: Any, children: Any) -> Numbers:
        names, listings, origin = static
        tables, loose = children
        return cls(names, listings, tables, loose, origin)

    @functools.cached_property
    def _known(self) -> frozenset[str]:
        return _as_set(self.names)

    @functools.cached_property
    def places(self) -> dict[str, tuple[int, int]]:
        return _places(self.listings)

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __contains__(self, name: object) -> bool:
        return name in self._known

    def __getitem__(self, name: str) -> Numeric:
        if name in self.loose:
            return self.loose[name]
        if name not in self._known:
            raise KeyError(name)
        table, position = self.places[name]
        return self.tables[table][position, ...]

    def __or__(self, changes: Mapping[str, Numeric]) -> Numbers:
        names = self.names + tuple(name for name in changes if name not in self._known)
        return Numbers(names, self.listings, self.tables, self.loose | dict(changes), self.origin)

    def only(self, names: Names) -> Numbers:
        kept = _as_set(names)
        loose = {name: value for name, value in self.loose.items() if name in kept}
        return Numbers(names, self.listings, self.tables, loose, self.origin)

    def with_table(self, names: Names, values: Float[Numeric, " entry"]) -> Numbers:
        """With these names set from one vector."""
        given = _as_set(names)
        loose = {name: value for name, value in self.loose.items() if name not in given}
        every = self.names + tuple(name for name in names if name not in self._known)
        return Numbers(every, (*self.listings, names), (*self.tables, values), loose, self.origin)

    def joined(self, names: Collection[str]) -> Numbers:
        """With these loose numbers in a table of their own."""
        values = [self.loose[name] for name in names]
        return self.with_table(tuple(names), stack(values)) if values else self

    @property
    def are_single(self) -> bool:
        return not any(getattr(value, "ndim", 0) for value in self.loose.values())

    def vector(self, names: Names) -> Float[Numeric, "name ..."]:
        if not names:
            return np.zeros(0)
        picks, loose, order = _reading(self.listings, tuple(self.loose), names)
        if any(np.ndim(self.loose[name]) for name in loose):
            return stack([self[name] for name in names])
        parts = [pick @ self.tables[k] for k, pick in picks.items()]
        parts += [stack([self.loose[name] for name in loose])] if loose else []
        return order @ (parts[0] if len(parts) == 1 else namespace(*parts).concatenate(parts))


def selected(numbers: Mapping[str, Numeric], names: Iterable[str]) -> Any:
    """These of the numbers, held as they were."""
    if isinstance(numbers, Numbers):
        return numbers.only(tuple(names))
    return {name: numbers[name] for name in names}


def with_values(numbers: Any, names: Names, values: Float[Numeric, "name *lane"]) -> Any:
    if isinstance(numbers, Numbers) and values.ndim == 1:
        return numbers.with_table(names, values)
    return numbers | {name: values[k, ...] for k, name in enumerate(names)}


def vector_of(numbers: Mapping[str, Numeric], names: Names) -> Float[Numeric, "name ..."]:
    if isinstance(numbers, Numbers):
        return numbers.vector(names)
    return stack([numbers[name] for name in names])


def loose_in(numbers: Mapping[str, Numeric]) -> Mapping[str, Numeric]:
    """The numbers that are leaves of their own. No others differ by path."""
    return numbers.loose if isinstance(numbers, Numbers) else numbers
