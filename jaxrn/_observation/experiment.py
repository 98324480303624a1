"""One experiment's rows, and the kinetics that its `observe` lines are read with."""

import dataclasses
from collections.abc import Collection
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Numeric
from .._kinetics.kinetics import Kinetics
from .._language.statements import Let, Observation, expressions_of
from .._network.network import Network
from .._noise.table import NOISE


class Series(NamedTuple):
    """Rows of data, or one row. `parameters` are those that the table sets row by row."""

    times: Float[Numeric, "*time"]
    values: Float[Numeric, "*time column"]
    parameters: dict[str, Float[Numeric, "*time"]]

    def untimed(self) -> "Series":
        """For a solver, which has the times already and would differentiate them twice."""
        return self._replace(times=None)

    def row(self, index: Array, t: Array) -> "Series":
        parameters = {name: values[index] for name, values in self.parameters.items()}
        return Series(t, self.values[index], parameters)

    def applied(self, kinetics: Kinetics) -> Kinetics:
        """The kinetics under this row's parameters."""
        return dataclasses.replace(kinetics, constants=kinetics.constants | self.parameters)


def _following_rows(net: Network, per_row: Collection[str]) -> Network:
    """The network with a `let` for each value that is derived from a row's parameters."""
    structure = net._structure
    following = [
        value
        for value in structure.derived
        if value.name not in per_row
        and not structure.with_sources([value.name]).isdisjoint(per_row)
    ]
    if not following:
        return net
    names = {value.name for value in following}
    structure = dataclasses.replace(
        structure,
        parameters=tuple(name for name in structure.parameters if name not in names),
        derived=tuple(value for value in structure.derived if value.name not in names),
        lets=(*(Let(value.name, value.expression) for value in following), *structure.lets),
    )
    return Network._of(structure, net._numbers)


def observed_kinetics(
    net: Network, observations: tuple[Observation, ...], per_row: Collection[str] = (), *also: str
) -> Kinetics:
    net = _following_rows(net, per_row)
    return Kinetics.of(net, net._structure.inputs(*expressions_of(observations)).union(also))


def log_densities(
    observations: tuple[Observation, ...],
    kinetics: Kinetics,
    row: Series,
    x: Float[Array, " species"],
) -> Float[Array, " column"]:
    """Each cell's log density given the state; zero where the cell is missing."""
    kinetics = row.applied(kinetics)
    terms = [
        NOISE[o.family].log_density(y, *kinetics.evaluate(o.expressions, row.times, x))
        for o, y in zip(observations, row.values, strict=True)
    ]
    return jnp.where(jnp.isnan(row.values), 0.0, jnp.stack(terms))
