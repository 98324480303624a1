"""The one implementation of a network's rates, as pure array code."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import Numeric, is_traced, matmul, stack
from .._language.expression import TIME, Expression, Number
from .._language.operations import evaluate
from .._language.statements import JUMP, expressions_of
from .._network.network import Network, packed
from .._network.numbers import Numbers, selected
from .._network.scope import Scope
from .._network.structure import SIZE, START_TIME, Structure
from .._network.validation import ROUNDING, require_tables_read
from .frozen import at_rest
from .sparsity import linearisation, rate_program, sparse_changes
from .switches import switch_time, switches

# Past this many reactions, gathers and a matrix product compile faster than a term for each.
_UNROLLED_REACTIONS = 16


class Starts(eqx.Module):
    """A large network's starts: a sequence that is not made of one leaf for each species."""

    numbers: Numbers

    def __len__(self) -> int:
        return len(self.numbers)

    def __iter__(self) -> Iterator[Numeric]:
        return iter(self.numbers.values())

    def __getitem__(self, index: int) -> Numeric:
        return self.numbers[self.numbers.names[index]]


class Kinetics(eqx.Module):
    """The numbers that the dynamics depend on, and no others, since each costs a sensitivity."""

    written: Structure = eqx.field(static=True)
    constants: dict[str, Numeric]
    starts: tuple[Numeric, ...] | Starts
    t0: Numeric
    held_times: tuple[Numeric, ...] | None = None
    rest: Kinetics | None = None  # under `start steady`, those whose long run is the true start

    @classmethod
    def of(cls, net: Network, also: Iterable[str] = ()) -> Kinetics:
        net = packed(net)
        structure = net._structure
        values = net._values
        require_tables_read(structure)
        needed = structure.kinetic_inputs.union(also)
        names = (*structure.parameters, SIZE, START_TIME)
        constants = selected(values, (name for name in names if name in needed))
        own = selected(values, structure.species)
        starts = Starts(own) if isinstance(own, Numbers) else tuple(own.values())
        rest = None if structure.steady is None else cls.of(at_rest(net), needed & {SIZE})
        return cls(structure, constants, starts, values[START_TIME], rest=rest)

    @property
    def structure(self) -> Structure:
        return switches(self.written).structure

    @property
    def has_thresholds(self) -> bool:
        return any(map(self.structure.uses_state, switches(self.written).others))

    @property
    def start(self) -> Float[Array, " species"]:
        if isinstance(self.starts, Starts):
            return jnp.asarray(self.starts.numbers.vector(self.written.species))
        return jnp.asarray(stack(self.starts))

    def starts_from(self, x: Float[Numeric, " species"]) -> tuple[Numeric, ...] | Starts:
        """The vector, in the form of `starts`."""
        if not self.written.is_large:
            return tuple(x[i, ...] for i in range(len(x)))
        species = self.written.species
        return Starts(Numbers(species, (species,), (x,), {}))

    def starts_with(
        self, is_replaced: Bool[np.ndarray, " species"], x: Float[Array, " species"]
    ) -> tuple[Numeric, ...] | Starts:
        """`starts`, with some taken from x. The rest cost no sensitivity that they did not."""
        if isinstance(self.starts, Starts):
            names = tuple(itertools.compress(self.written.species, is_replaced))
            return Starts(self.starts.numbers.with_table(names, x[np.flatnonzero(is_replaced)]))
        return tuple(x[i] if is_replaced[i] else own for i, own in enumerate(self.starts))

    def holding(self, times: tuple[Numeric, ...]) -> Kinetics:
        """The same kinetics with each timed switch held as it stands at its own of the `times`."""
        return Kinetics(self.written, self.constants, self.starts, self.t0, times)

    def _held(self, t: Numeric) -> dict[str, Numeric]:
        times = self.held_times or (t,) * len(switches(self.written).gaps)
        return {switch_time(k): time for k, time in enumerate(times)}

    def _lazy_scope(self, t: Numeric, x: Iterable[Numeric]) -> Scope:
        state = x if hasattr(x, "__getitem__") else list(x)
        return Scope(self.structure, self.constants, {TIME: t} | self._held(t), state)

    def scope(self, t: Numeric, x: Iterable[Numeric]) -> Any:
        if self.written.is_large:
            return self._lazy_scope(t, x)
        return self.structure.scope(self.constants | self._held(t), t, x)

    def vector(
        self, expressions: tuple[Expression, ...], t: Numeric, x: Float[Numeric, " species"]
    ) -> Float[Numeric, " expression"]:
        """`evaluate` at one state, in code that does not grow with a large network."""
        if self.written.is_large and (scope := self._lazy_scope(t, x)).is_flat:
            return scope.vector(expressions)
        return stack(self.evaluate(expressions, t, x))

    def evaluate(
        self, expressions: Iterable[Expression], t: Numeric, x: Iterable[Numeric]
    ) -> list[Numeric]:
        scope = self.scope(t, x)
        amounts = self.structure.amounts
        return [evaluate(expression, scope, amounts) for expression in expressions]

    def laws(self, t: Numeric, x: Iterable[Numeric]) -> list[Numeric]:
        return self.evaluate((channel.law for channel in self.structure.channels), t, x)

    def changes(self) -> list[dict[int, Numeric]]:
        """For each reaction, the net change of each species that it changes."""
        scope = self.scope(self.t0, self.starts)
        return [
            {i: evaluate(net, scope) for i, net in change.items()}
            for change in self.structure.changes
        ]

    def stoichiometry(self) -> Float[Numeric, "species reaction"]:
        """S. It stays a NumPy constant unless a coefficient is traced."""
        structure = self.structure
        if self.written.is_large and (factors := self.change_factors()) is not None:
            factors = factors if is_traced(factors) else np.asarray(factors)
            return sparse_changes(self.written).matrix.scaled(
                factors, np.eye(len(structure.channels))
            )
        matrix: Numeric = np.zeros((len(structure.species), len(structure.channels)))
        variable = []
        for column, (written, change) in enumerate(
            zip(structure.changes, self.changes(), strict=True)
        ):
            for row, amount in change.items():
                if isinstance(written[row], Number):
                    matrix[row, column] = amount
                else:
                    variable.append((row, column, amount))
        for row, column, amount in variable:
            place = np.zeros(matrix.shape, bool)
            place[row, column] = True
            matrix = matrix + amount * place
        return matrix

    def change_factors(self) -> Float[Numeric, " entry"] | None:
        """What multiplies each entry of `sparse_changes`, unless all are numbers."""
        factors = sparse_changes(self.written).factors
        return None if factors is None else self.vector(factors, self.t0, self.start)

    def changed_by(self, fluxes: Float[Numeric, "reaction ..."]) -> Float[Numeric, "species ..."]:
        """S times the fluxes."""
        if not self.written.is_large:
            return matmul(self.stoichiometry(), fluxes)
        matrix, factors = sparse_changes(self.written).matrix, self.change_factors()
        return matrix @ fluxes if factors is None else matrix.scaled(factors, fluxes)

    def rate_terms(self, t: Numeric, x: Sequence[Numeric]) -> list[Numeric]:
        """Each reaction's macroscopic rate, from one value or array per species."""
        rates = self.laws(t, x)
        for j, channel in enumerate(self.structure.channels):
            for species, order in channel.reactants if channel.mass_action else ():
                amount = x[self.structure.index[species]]
                rates[j] = rates[j] * (amount if order == 1 else amount ** int(order))
        return rates

    def rates(self, t: Numeric, x: Float[Array, " species"]) -> Float[Array, " reaction"]:
        structure = self.structure
        if self.written.is_large:
            scope = self._lazy_scope(t, jnp.asarray(x, float))
            return jnp.asarray(scope.run(rate_program(self.written, False)))
        if len(structure.channels) <= _UNROLLED_REACTIONS:
            return jnp.asarray(stack(self.rate_terms(t, list(x))))
        # Constant laws go in an array of their own, which XLA can then build outside any loop.
        laws = self.laws(t, list(x))
        varies = [not structure.is_constant(channel.law) for channel in structure.channels]
        constants = [1.0 if varying else law for law, varying in zip(laws, varies, strict=True)]
        rates = jnp.asarray(stack(constants))
        # Every other factor is gathered from the state, then a one, then the laws that vary.
        padded = jnp.append(x, stack([1.0, *itertools.compress(laws, varies)]))
        if any(varies):
            rates = rates * padded[len(x) + np.cumsum(varies) * varies]
        for factors in _reactant_table(structure).T:
            rates = rates * padded[factors]
        return rates

    def net_change(self, fluxes: Sequence[Numeric]) -> list[Numeric]:
        """S times one flux per reaction, with the sparse stoichiometry unrolled."""
        totals: list[Numeric] = [None] * len(self.starts)
        for flux, change in zip(fluxes, self.changes(), strict=True):
            for i, amount in change.items():
                totals[i] = amount * flux if totals[i] is None else totals[i] + amount * flux
        return [np.float64(0) if total is None else total for total in totals]

    def drift_terms(self, t: Numeric, x: Float[Array, " species"]) -> Array | list[Numeric]:
        """`drift`, left as a list of scalars where that is how it is computed."""
        if self.written.is_large or len(self.structure.channels) > _UNROLLED_REACTIONS:
            return self.changed_by(self.rates(t, x))
        return self.net_change(self.rate_terms(t, list(x)))

    def drift(self, t: Numeric, x: Float[Array, " species"]) -> Float[Array, " species"]:
        """F = Sρ, the right-hand side of the rate equations."""
        return jnp.asarray(self.drift_terms(t, x))

    def rates_and_jacobian(
        self, t: Numeric, x: Float[Array, " species"]
    ) -> tuple[Float[Array, " reaction"], Float[Array, " entry"]]:
        _, entries, changes = linearisation(self.written)
        both = self._lazy_scope(t, jnp.asarray(x, float)).run(rate_program(self.written, True))
        rates, slopes = jnp.split(jnp.asarray(both), [len(self.written.channels)])
        factors = self.change_factors()
        if factors is None:
            return rates, entries @ slopes
        return rates, entries.scaled(changes @ factors, slopes)

    def jacobian_entries(self, t: Numeric, x: Float[Array, " species"]) -> Float[Array, " entry"]:
        """∂F/∂x, at the places of `jacobian_pattern`."""
        return self.rates_and_jacobian(t, x)[1]

    def dense_jacobian(
        self, t: Numeric, x: Float[Array, " species"]
    ) -> Float[Array, "species species"]:
        if not self.written.is_large:
            return jax.jacfwd(self.drift, 1)(t, x)
        pattern, entries = linearisation(self.written).pattern, self.jacobian_entries(t, x)
        return jnp.zeros((len(x), len(x))).at[pattern.rows, pattern.columns].set(entries)

    def crossing(self, gap: Expression) -> tuple[Array, Array]:
        """When an expression linear in time is zero, and its sign from then on."""
        scope = self.scope(self.t0, self.starts)
        at_zero, slope = jax.jvp(lambda t: evaluate(gap, scope | {TIME: t}), (0.0,), (1.0,))
        time = jnp.where(slope == 0, -np.inf, -at_zero / jnp.where(slope == 0, 1.0, slope))
        return time, jnp.sign(jnp.where(slope == 0, at_zero, slope))

    def feasible(self, x: Float[Array, " species"]) -> Float[Array, " species"]:
        """The nearest state with no negative amount."""
        return jnp.where((x < 0) & ~self.written.signed, 0.0, x)

    def is_valid(self) -> Bool[Array, ""]:
        """What `check_values` asks of concrete numbers, for traced ones."""
        structure = self.structure
        written = expressions_of(c for c in structure.channels if c.kind == JUMP)
        fixed = tuple(
            e
            for e in dict.fromkeys(written)
            if structure.is_constant(e) and not isinstance(e, Number)
        )
        constants = jnp.asarray(self.vector(fixed, self.t0, self.start))
        start = jnp.where(structure.signed, 0.0, self.start)
        return jnp.all(constants >= 0) & jnp.all(start >= -ROUNDING * jnp.max(start))


def _reactant_table(structure: Structure) -> np.ndarray:
    """For each reaction, the index of each mass-action factor; one past the last species pads."""
    rows = [
        [structure.index[s] for s, order in channel.reactants for _ in range(int(order))]
        if channel.mass_action
        else []
        for channel in structure.channels
    ]
    width = max(map(len, rows))
    return np.array(
        [row + [len(structure.species)] * (width - len(row)) for row in rows], dtype=int
    )
