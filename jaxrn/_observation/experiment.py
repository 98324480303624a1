"""`Experiment`: all that one series needs. Likelihoods and predictions read nothing else."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._arrays import Numeric, map_batch
from .._kinetics.kinetics import Kinetics
from .._kinetics.long_run import to_long_run
from .._language.statements import Let, Observation, expressions_of
from .._network.network import Network
from .._network.tables import Tables, expanded
from .._noise.table import NOISE
from .._padding import Count
from .._sparse import Sparse


class Rows(NamedTuple):
    """Rows of data, or one row. `parameters` are those that the table sets row by row."""

    times: Float[Numeric, "*time"]
    values: Float[Numeric, "*time column"]  # NaN where a cell is empty
    parameters: dict[str, Float[Numeric, "*time"]]
    # Whether counters of firings begin again after the row. None if there are no counters.
    closes: Bool[Numeric, "*time"] | None
    # For each column with censored cells: -1 if the value is below the number, and 1 if above.
    # Both are strict: a count written <=5 is held as <6.
    censoring: dict[str, Float[Numeric, "*time"]]

    def untimed(self) -> "Rows":
        """For a solver, which has the times already and would differentiate them twice."""
        return self._replace(times=None)

    def row(self, index: Int[Array, ""], t: Float[Array, ""]) -> "Rows":
        return jax.tree.map(lambda column: column[index], self.untimed())._replace(times=t)

    def applied(self, kinetics: Kinetics) -> Kinetics:
        """The kinetics under this row's parameters."""
        return dataclasses.replace(kinetics, constants=kinetics.constants | self.parameters)


class Snapshots(NamedTuple):
    """Rows that are different cells. Each distinct row is held once, in order of time."""

    times: Float[Numeric, " moment"]  # the distinct times, at which alone a solve need stop
    moments: Int[Numeric, " row"]  # each row's place in `times`
    weights: Float[Numeric, " row"]  # how many cells each row stands for; zero in padding

    def weighted(self, terms: Float[Array, "row column"]) -> Float[Array, "row column"]:
        """From the terms of one cell of each row, those of all its cells."""
        weights = self.weights[:, None]
        return weights * jnp.where(weights > 0, terms, 0.0)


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


def observed_kinetics(net: Network, observations: tuple[Observation, ...], *also: str) -> Kinetics:
    """The kinetics, with the constants that these `observe` lines need as well."""
    return Kinetics.of(net, net._structure.inputs(*expressions_of(observations)).union(also))


@functools.lru_cache(maxsize=64)
def _picking(columns: tuple[int, ...], count: int) -> Sparse:
    return Sparse.picking(list(columns), count)


def _log_density(
    observation: Observation, y: Array, side: Numeric | None, arguments: Sequence[Numeric]
) -> Float[Array, ""]:
    """A value's log density, or a censored cell's log probability."""
    noise = NOISE[observation.family]
    if side is None:
        return noise.log_density(y, *arguments)
    floats = [jnp.asarray(argument, float) for argument in arguments]
    return jax.lax.cond(
        side == 0, lambda: noise.log_density(y, *floats), lambda: noise.log_tail(y, side, *floats)
    )


class Experiment(eqx.Module):
    """One series. `observations` are the `observe` lines of its columns, in the table's order.

    `tables` hold the doses and inputs of all experiments, and `number` says which are this one's.
    """

    conditions: dict[str, Float[Numeric, ""]]
    rows: Rows
    observations: tuple[Observation, ...] = eqx.field(static=True)
    tables: Tables = eqx.field(static=True)
    number: Float[Numeric, ""]
    has_inf: bool = eqx.field(static=True)  # whether any experiment has a row at a time of inf
    snapshots: Snapshots | None = None  # None for a series
    # The one likelihood that may read these rows, if they are stand-ins for the table's.
    condensed_for: str | None = eqx.field(static=True, default=None)
    count_of_rows: Count = None  # if the rest are padding; the same in all experiments

    def conditioned(self, net: Network) -> Network:
        return net.replace(self.conditions)

    def started(self, net: Network) -> Network:
        """The network that a likelihood runs, with this experiment's conditions and tables."""
        started = expanded(self.conditioned(net), self.tables, self.number)
        return to_long_run(started) if self.has_inf else started

    def kinetics(self, started: Network, *also: str) -> Kinetics:
        """What this experiment's cells are read with. `also` names more constants to keep."""
        net = _following_rows(started, self.rows.parameters)
        return observed_kinetics(net, self.observations, *also)

    def log_densities(
        self, kinetics: Kinetics, row: Rows, x: Float[Array, " species"]
    ) -> Float[Array, " column"]:
        """Each cell's log density given the state; zero where the cell is empty."""
        kinetics = row.applied(kinetics)
        if kinetics.written.is_large:
            return jnp.where(jnp.isnan(row.values), 0.0, self._by_family(kinetics, row, x))
        terms = [
            _log_density(
                o, y, row.censoring.get(o.name), kinetics.evaluate(o.expressions, row.times, x)
            )
            for o, y in zip(self.observations, row.values, strict=True)
        ]
        return jnp.where(jnp.isnan(row.values), 0.0, jnp.stack(terms))

    def _by_family(
        self, kinetics: Kinetics, row: Rows, x: Float[Array, " species"]
    ) -> Float[Array, " column"]:
        """`log_densities`, in code that grows with the families of noise and not the columns."""
        groups: dict[tuple[str, bool], list[int]] = {}
        for column, o in enumerate(self.observations):
            groups.setdefault((o.family, o.name in row.censoring), []).append(column)
        terms = []
        for (_, is_censored), columns in groups.items():
            alike = [self.observations[column] for column in columns]
            by_argument = zip(*(o.expressions for o in alike), strict=True)
            flat = kinetics.vector(tuple(itertools.chain(*by_argument)), row.times, x)
            arguments = list(jnp.asarray(flat, float).reshape(-1, len(alike)))
            sides = jnp.stack([row.censoring[o.name] for o in alike]) if is_censored else None
            ys = _picking(tuple(columns), len(self.observations)) @ row.values
            terms.append(jax.vmap(functools.partial(_log_density, alike[0]))(ys, sides, arguments))
        order = tuple(itertools.chain(*groups.values()))
        return _picking(order, len(order)).transposed @ jnp.concatenate(terms)

    def parameters_at(self, ts: Float[np.ndarray, " time"]) -> dict[str, Float[Numeric, " time"]]:
        """The parameters that differ by row, each held from its row to the next."""
        if np.array_equal(ts, self.rows.times):  # rows may share a time
            return self.rows.parameters
        latest = np.maximum(np.searchsorted(self.rows.times, ts, side="right") - 1, 0)
        return {name: values[latest] for name, values in self.rows.parameters.items()}

    def with_empty_rows(
        self, ts: Float[np.ndarray, " time"]
    ) -> tuple[Self, Int[np.ndarray, " time"]]:
        """The experiment with an empty row at each of these times, and where those rows are."""
        blanks = np.full((len(ts), len(self.observations)), np.nan)
        empty = jax.tree.map(lambda column: np.zeros(len(ts), column.dtype), self.rows)
        empty = empty._replace(times=ts, values=blanks, parameters=self.parameters_at(ts))
        joined = jax.tree.map(lambda *parts: np.concatenate(parts), self.rows, empty)
        order = np.argsort(joined.times, kind="stable")
        rows = jax.tree.map(lambda column: column[order], joined)
        return dataclasses.replace(self, rows=rows), np.argsort(order)[-len(ts) :]


class Experiments(eqx.Module):
    """Experiments stacked along a first axis. Shorter ones end in empty rows at their last time.

    Those under the same conditions share a setting, of which `examples` holds one each.
    """

    stacked: Experiment
    settings: Int[Numeric, " experiment"]
    examples: Int[Numeric, " setting"]

    @classmethod
    def of_one(cls, experiment: Experiment) -> "Experiments":
        only = jnp.zeros(1, int)
        return cls(jax.tree.map(lambda leaf: leaf[None], experiment), only, only)

    @property
    def rows(self) -> Rows:
        return self.stacked.rows

    @property
    def observations(self) -> tuple[Observation, ...]:
        return self.stacked.observations

    @property
    def are_snapshots(self) -> bool:
        """Known under `jit` too."""
        return self.stacked.snapshots is not None

    @property
    def stops(self) -> Float[Numeric, "experiment time"]:
        """The times at which a solve stops, which its report counts."""
        snapshots = self.stacked.snapshots
        return self.rows.times if snapshots is None else snapshots.times

    def __len__(self) -> int:
        return len(self.settings)

    def __getitem__(self, index: int) -> Experiment:
        return jax.tree.map(lambda leaf: leaf[index], self.stacked)

    def one_of_each_setting(self) -> "Experiments":
        stacked = jax.tree.map(lambda leaf: jnp.asarray(leaf)[self.examples], self.stacked)
        each = jnp.arange(len(self.examples))
        return Experiments(stacked, each, each)

    def padded(self, room: int) -> "Experiments":
        """With empty rows at the last time, up to `room`, which a solve never reaches."""
        rows = jax.device_get(self.rows)
        count = rows.times.shape[1]
        rows = jax.tree.map(lambda column: column[:, np.minimum(np.arange(room), count - 1)], rows)
        rows.values[:, count:] = np.nan
        for sides in rows.censoring.values():
            sides[:, count:] = 0
        counts = np.full(len(self), count)
        stacked = dataclasses.replace(self.stacked, rows=rows, count_of_rows=counts)
        return dataclasses.replace(self, stacked=stacked)

    def until(self, horizon: Float[Array, ""]) -> "Experiments":
        """The experiments with their later rows emptied, so that no solve goes past the horizon."""
        rows = self.rows._replace(
            times=jnp.minimum(self.rows.times, horizon),
            values=jnp.where(self.rows.times[..., None] <= horizon, self.rows.values, jnp.nan),
        )
        snapshots = self.stacked.snapshots
        if snapshots is not None:
            snapshots = snapshots._replace(times=jnp.minimum(snapshots.times, horizon))
        stacked = dataclasses.replace(self.stacked, rows=rows, snapshots=snapshots)
        return dataclasses.replace(self, stacked=stacked)

    def map(self, function: Callable[..., PyTree], net: Network, *each: PyTree) -> PyTree:
        """`function(started network, experiment, *own)` for each experiment, stacked."""

        counts = self.stacked.count_of_rows

        def one(experiment: Experiment, *own: PyTree) -> PyTree:
            if counts is not None:  # one for all, so that a batch shares its loop over the rows
                experiment = dataclasses.replace(experiment, count_of_rows=counts[0])
            return function(experiment.started(net), experiment, *own)

        if len(self) > 1:
            return map_batch(one, self.stacked, *each)
        only = jax.tree.map(lambda leaf: leaf[0], (self.stacked, *each))
        return jax.tree.map(lambda result: result[None], one(*only))
