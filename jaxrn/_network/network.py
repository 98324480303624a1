"""`Network`: an immutable pytree whose structure is static and whose numbers are leaves."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NoReturn

import jax
import numpy as np
from jaxtyping import Float

from .._arrays import Numeric, as_float, stack
from .._errors import JaxrnError, UnknownNameError, UnsupportedError, listing, suggestion
from .._language.expression import ZERO, Call, walk
from .._language.operations import evaluate
from .._language.statements import Let, Statement, Value, expressions_of
from .._language.syntax import parse_statements
from .._runtime import require_float64
from .assembly import EMPTY, assemble, require_settable
from .conservation import reduction_at
from .latex import equations_latex
from .numbers import Numbers, loose_in, selected
from .objects import Formula, Reaction, as_expression, checked_name
from .packing import packed_numbers, resolved
from .printing import model_text
from .structure import SIZE, START_TIME, Structure
from .validation import check_values

if TYPE_CHECKING:
    import diffrax

    from .._formats.files import PathLike


class _ReadOnly(dict[str, Numeric]):
    def __missing__(self, name: str) -> NoReturn:
        raise UnknownNameError(f"Unknown name '{name}'. {suggestion(name, self)}")

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise JaxrnError(
            "A Network is immutable. Use net.replace(name=value), which returns a new one."
        )

    __setitem__ = __delitem__ = update = pop = clear = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def _flatten_mapping(mapping: _ReadOnly) -> tuple[tuple[Numeric, ...], Any]:
    return tuple(mapping.values()), tuple(mapping)


jax.tree_util.register_pytree_node(
    _ReadOnly, _flatten_mapping, lambda names, values: _ReadOnly(zip(names, values, strict=True))
)


@jax.tree_util.register_pytree_with_keys_class
class Network:
    """A reaction network with its values, priors and observations.

    Make one with `parse`, `load` or `models`, or directly from `Reaction` objects.

    Args:
        reactions: The reactions. Species are the names in them, in order of first appearance.
        params: Each parameter's value, or an expression for it in a string.
        initial: Each species' start, likewise. The default is 0.
        lets: Derived quantities, as expressions or JAX functions.
        size: The system size Ω.
        t0: The time at which the starts hold.
    """

    __slots__ = ("_numbers", "_packed", "_structure")
    _structure: Structure
    _numbers: dict[str, Numeric]
    _packed: Network  # kept once a large network of concrete single numbers has been checked

    def __init__(
        self,
        reactions: Iterable[Reaction],
        params: Mapping[str, Numeric] | None = None,
        initial: Mapping[str, Numeric] | None = None,
        *,
        lets: Mapping[str, Formula] | None = None,
        size: Numeric = 1.0,
        t0: Numeric = 0.0,
    ) -> None:
        reactions = list(reactions)
        if not all(isinstance(reaction, Reaction) for reaction in reactions):
            raise JaxrnError(
                "Network takes a list of Reaction objects. For model text, use jaxrn.parse."
            )
        values = {**(params or {}), **(initial or {}), SIZE: size, START_TIME: t0}
        numbers = {name: value for name, value in values.items() if not isinstance(value, str)}
        statements: list[Statement] = [reaction._channel for reaction in reactions]
        statements += [
            Value(checked_name(n), ZERO if n in numbers else as_expression(v))
            for n, v in values.items()
        ]
        statements += [Let(checked_name(n), as_expression(f)) for n, f in (lets or {}).items()]
        self._structure, self._numbers = assemble(statements)
        for name in set(initial or ()).difference(self.species):
            raise JaxrnError(
                f"No reaction has the species '{name}'. {suggestion(name, self.species)}"
            )
        self._numbers = self.replace(numbers)._numbers
        check_values(self._structure, self._values)

    @classmethod
    def _of(cls, structure: Structure, numbers: dict[str, Numeric]) -> Network:
        net = object.__new__(_Packed if isinstance(numbers, Numbers) else Network)
        net._structure, net._numbers = structure, numbers
        return net

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Numeric]], Structure]:
        return [(jax.tree_util.DictKey(n), v) for n, v in self._numbers.items()], self._structure

    def tree_flatten(self) -> tuple[Iterable[Numeric], Structure]:
        return tuple(self._numbers.values()), self._structure

    @classmethod
    def tree_unflatten(cls, structure: Structure, leaves: Iterable[Numeric]) -> Network:
        return cls._of(structure, dict(zip(structure.leaves, leaves, strict=True)))

    @property
    def _values(self) -> dict[str, Numeric]:
        return self._structure.resolve(self._numbers)

    def _read(self, names: Iterable[str]) -> Mapping[str, Numeric]:
        names = tuple(names)
        are_leaves = all(name in self._numbers for name in names)
        values = self._numbers if are_leaves else self._values
        read = ((name, values[name]) for name in names)
        return _ReadOnly({n: v[()] if isinstance(v, np.ndarray) else v for n, v in read})

    @property
    def species(self) -> tuple[str, ...]:
        """The species' names, in the order of every state array."""
        return self._structure.species

    @property
    def params(self) -> Mapping[str, Numeric]:
        """Each parameter's value."""
        return self._read((*self._structure.parameters, *self._structure.held))

    @property
    def initial(self) -> Mapping[str, Numeric]:
        """Each species' start, as a density."""
        return self._read(self.species)

    @property
    def size(self) -> Numeric:
        """The system size Ω: a count is a density times this."""
        return self._read([SIZE])[SIZE]

    @property
    def t0(self) -> Numeric:
        """The time at which the starts hold."""
        return self._read([START_TIME])[START_TIME]

    @property
    def stoichiometry(self) -> Float[Any, "species reaction"]:
        """The net change of each species in each reaction."""
        structure = self._structure
        scope = structure.scope(self._values, self.t0, self.initial.values())
        changes = [{i: evaluate(net, scope) for i, net in c.items()} for c in structure.changes]
        rows = range(len(self.species))
        return stack([stack([change.get(i, 0.0) for change in changes]) for i in rows])

    @property
    def conservation_laws(self) -> list[tuple[dict[str, float], Numeric]]:
        """A basis of the sums that stay constant, each as (weights by species, total)."""
        starts = self.initial
        laws = reduction_at(self._structure, self._values).laws
        weights = [
            {n: float(w) for n, w in zip(self.species, law, strict=True) if w} for law in laws
        ]
        return [
            (law, sum(weight * starts[name] for name, weight in law.items())) for law in weights
        ]

    def replace(self, values: Mapping[str, Numeric] | None = None, /, **named: Numeric) -> Network:
        """A copy with new values for parameters, starts, `size` or `t0`.

        Values may be traced. A value that was an expression stops following its inputs.
        """
        changes = {**(values or {}), **named}
        structure = self._structure
        for name in (name for name in changes if name not in structure.settable_set):
            require_settable(structure, name)
        derived = tuple(value for value in structure.derived if value.name not in changes)
        if len(derived) < len(structure.derived):
            structure = dataclasses.replace(structure, derived=derived)
        numbers = self._numbers | {name: as_float(value, name) for name, value in changes.items()}
        return Network._of(structure, selected(numbers, structure.leaves))

    def extend(self, text: str) -> Network:
        """A copy with more statements of model text. A later statement overrides an earlier one."""
        return build(parse_statements(text), self)

    def to_text(self) -> str:
        """The model as text that `parse` reads back."""
        structure = self._structure
        expressions = expressions_of(structure.statements)
        if any(isinstance(node, Call) and callable(node.operation) for node in walk(*expressions)):
            raise UnsupportedError(
                "A Python function cannot be written as model text. Give it as a string."
            )
        return model_text(structure, checked(self)._numbers)

    def to_sbml(self) -> str:
        """The model as SBML Level 3, which `load` reads back."""
        from .._conversions import to_sbml

        return to_sbml(self)

    def save(self, path: "PathLike") -> None:
        """Write the model as SBML if the name ends in .xml or .sbml, and otherwise as text."""
        from .._conversions import to_file

        to_file(self, path)

    def ode_term(self) -> diffrax.ODETerm:
        """The rate equations as a diffrax term, for the vector of all species. It needs no `args`.

        A model with events is refused. Give the times at which a rate switches as `jump_ts`.
        """
        from .._conversions import to_ode_term

        return to_ode_term(self)

    def __repr__(self) -> str:
        counts = f"{len(self.species)} species, {len(self._structure.channels)} reactions"
        try:
            return f"# Network: {counts}\n{model_text(self._structure, self._numbers)}".rstrip()
        except TypeError:  # JAX puts placeholders in the leaves while it maps over a tree
            return f"<Network: {counts}>"

    def _repr_latex_(self) -> str:
        return equations_latex(self._structure)


@jax.tree_util.register_pytree_node_class
class _Packed(Network):
    """A large network as compiled code takes it. A user never sees one."""

    __slots__ = ()

    def tree_flatten(self) -> tuple[Iterable[Numeric], Structure]:
        return (self._numbers,), self._structure

    @classmethod
    def tree_unflatten(cls, structure: Structure, leaves: Iterable[Numeric]) -> Network:
        net = object.__new__(cls)
        net._structure = structure
        (net._numbers,) = leaves
        return net

    @property
    def _values(self) -> Any:
        assert isinstance(self._numbers, Numbers)
        return resolved(self._structure, self._numbers)


def packed(net: Network) -> Network:
    """If it is large, the network with one leaf for all of its concrete single numbers."""
    if isinstance(net, _Packed) or not net._structure.is_large:
        return net
    if hasattr(net, "_packed"):
        return net._packed
    numbers: Any = packed_numbers(net._structure, net._numbers)
    return Network._of(net._structure, numbers)


def build(
    statements: Sequence[Statement], base: Network | None = None, typed: bool = True
) -> Network:
    """Statements that a person has `typed` are also searched for misspelt names."""
    earlier = (base._structure, base._numbers) if base else (EMPTY, {})
    net = Network._of(*assemble(statements, *earlier, typed))
    check_values(net._structure, packed(net)._values)
    return net


def parse(text: str) -> Network:
    """Read a network from model text."""
    return build(parse_statements(text))


def _has_axes(value: Numeric) -> bool:
    return bool(value.ndim if type(value) is np.ndarray else np.ndim(value))


def _is_plain(value: Numeric) -> bool:
    return type(value) is np.ndarray and value.dtype == np.float64


def per_path_names(net: Network) -> list[str]:
    net = getattr(net, "_packed", net)
    return [name for name, value in loose_in(net._numbers).items() if _has_axes(value)]


def checked(net: Network, *, per_path: bool = False) -> Network:
    """The network, once it is known to be usable. Every public function starts here."""
    require_float64()
    if not isinstance(net, Network):
        raise JaxrnError(
            f"Expected a Network, got {type(net).__name__}. Make one with jaxrn.parse(text), "
            "jaxrn.load(path) or a call such as jaxrn.models.brusselator()."
        )
    if hasattr(net, "_packed"):
        return net
    if not per_path and (arrays := per_path_names(net)):
        raise JaxrnError(
            f"{listing(arrays)} must be one number here, not an array. For a sweep, use jax.vmap."
        )
    if unready := {n: v for n, v in loose_in(net._numbers).items() if not _is_plain(v)}:
        net = net.replace(unready)
    compact = packed(net)
    check_values(net._structure, compact._values)
    if compact is not net and not loose_in(compact._numbers):
        net._packed = compact
    return net
