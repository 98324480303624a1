"""What a row of data makes of a law: each cell's term, and the law given the row."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._arrays import Numeric
from ..._kinetics.kinetics import Kinetics
from ..._language.expression import Expression, Name
from ..._language.statements import EXACT, Observation
from ..._network.structure import SIZE, Structure
from ..._noise.exact import agrees
from ..._observation.experiment import Experiment, Rows
from .box import Box
from .generator import Fence
from .law import Law, coordinates, counts_at
from .layout import exact_counts

# A row that seems impossible is believed to be so once less than exp(−this) has been lost.
_SURPRISE_IF_IMPOSSIBLE = 70.0


class Reading(NamedTuple):
    terms: Float[Array, "*row column"]  # each given the cells before it
    # The log of how much likelier the row is in the best state than under the law. Lost mass can
    # add no more than that many times itself to the row's probability. -inf for an empty row.
    surprise: Float[Array, "*row"]

    def bounded(self) -> Float[Array, "*row"]:
        return jnp.where(self.surprise == np.inf, _SURPRISE_IF_IMPOSSIBLE, self.surprise)


def species_read(structure: Structure, observation: Observation) -> list[int]:
    names = structure.inputs(*observation.expressions)
    return [i for i, name in enumerate(structure.species) if name in names]


def safe_log(probability: Array) -> Array:
    is_possible = probability > 0
    return jnp.where(is_possible, jnp.log(jnp.where(is_possible, probability, 1.0)), -np.inf)


class Reader(NamedTuple):
    box: Box
    experiment: Experiment
    kinetics: Kinetics  # with the constants of the `observe` lines, and the size

    def _axes_of(self, observation: Observation) -> tuple[int, ...]:
        return self.box.axes_under(species_read(self.kinetics.written, observation))

    @property
    def axes(self) -> list[int]:
        """Those that any column reads."""
        return sorted({k for o in self.experiment.observations for k in self._axes_of(o)})

    def fence(self, row: Rows) -> tuple[int, Fence] | None:
        """The first column that counts a one-way axis, and where it stops paths in this row."""
        steps = {axis.species: axis.steps for axis in self.box.axes}
        for column, i in exact_counts(self.experiment, self.kinetics.written).items():
            if i in steps and min(steps[i]) * max(steps[i]) >= 0:
                seen = jnp.round(row.values[column] * self.kinetics.constants[SIZE])
                return column, Fence(i, int(np.sign(sum(steps[i]))), seen)
        return None

    def _log_densities(self, law: Law, row: Rows, column: int) -> Float[Array, "..."]:
        """Over the axes that the column reads; the rest have a width of one."""
        axes = self._axes_of(self.experiment.observations[column])
        shape = [width if k in axes else 1 for k, width in enumerate(self.box.shape)]
        places = coordinates(shape)
        counts = [jnp.broadcast_to(n, places[0].shape) for n in counts_at(self.box, law, places)]
        states = jnp.stack(counts, axis=1) / self.kinetics.constants[SIZE]
        logs = jax.vmap(lambda x: self.experiment.log_densities(self.kinetics, row, x)[column])
        found = logs(states).reshape(shape)
        return jnp.where(jnp.isfinite(found), found, -np.inf)

    def read(self, law: Law, p: Float[Array, "..."], row: Rows) -> tuple[Array, Reading]:
        """`p` has the box's shape, or is summed over axes that no column reads."""
        observations = self.experiment.observations
        columns = list(range(len(observations)))
        if (fenced := self.fence(row)) is not None:  # states beyond it must go before others count
            columns.insert(0, columns.pop(fenced[0]))
        terms = {}
        surprise = jnp.zeros(())
        for column in columns:
            observation = observations[column]
            is_empty = jnp.isnan(row.values[column])
            logs = self._log_densities(law, row, column)
            others = tuple(k for k in range(p.ndim) if logs.shape[k] < p.shape[k])
            is_held = jnp.any(p > 0, axis=others, keepdims=True)
            fixed = jax.lax.stop_gradient(logs)
            top = jnp.max(jnp.where(is_held, fixed, -np.inf))
            top = jnp.where(top > -np.inf, top, 0.0)
            weighted = p * jnp.exp(jnp.where(logs <= top, logs - top, -np.inf))
            total = jnp.sum(weighted)
            term = jnp.where(is_empty, 0.0, top + safe_log(total))
            best = 0.0 if observation.family == EXACT else jnp.max(fixed)
            surprise += jnp.where(is_empty, 0.0, jnp.where(total > 0, best - term, np.inf))
            p = jnp.where(is_empty, p, _normalised(weighted, total))
            terms[column] = term
        surprise = jnp.where(jnp.all(jnp.isnan(row.values)), -np.inf, surprise)
        in_order = jnp.stack([terms[column] for column in sorted(terms)])
        return p, Reading(in_order, jax.lax.stop_gradient(surprise))

    def counted_axes(self) -> list[int] | None:
        """Each column's axis, if every column is the exact count along an axis of its own."""
        by_name: dict[Expression, int] = {
            Name(axis.name): k for k, axis in enumerate(self.box.axes)
        }
        observations = self.experiment.observations
        axes = [by_name.get(o.expressions[0]) if o.family == EXACT else None for o in observations]
        found = [k for k in dict.fromkeys(axes) if k is not None]
        is_plain = len(found) == len(axes) and not self.experiment.rows.censoring
        return found if is_plain else None

    def looked_up(
        self,
        origins: Float[Array, "moment axis"],
        ps: Float[Array, "moment ..."],
        moments: Numeric,
        values: Float[Numeric, "row column"],
    ) -> Reading:
        """As `read` for many rows, given `counted_axes`. A row's first cell has its whole term."""
        axes = self.counted_axes()
        assert axes is not None
        size = self.kinetics.constants[SIZE]
        is_empty = jnp.isnan(values)
        is_found = jnp.ones(len(values), bool)
        index = [jnp.zeros(len(values), int)] * len(self.box.axes)
        for column, k in enumerate(axes):
            # One more place along the axis holds the sum over it, for empty cells.
            ps = jnp.concatenate([ps, jnp.sum(ps, axis=k + 1, keepdims=True)], axis=k + 1)
            width = self.box.shape[k]
            count = jnp.round(values[:, column] * size)
            place = count - origins[moments, k]
            is_inside = (place >= 0) & (place < width) & agrees(values[:, column], count / size)
            is_found &= is_inside | is_empty[:, column]
            index[k] = jnp.where(is_inside, place, width).astype(int)
        logs = safe_log(jnp.where(is_found, ps[(moments, *index)], 0.0))
        is_first = ~is_empty & (jnp.cumsum(~is_empty, axis=1) == 1)
        surprise = jnp.where(is_first.any(axis=1), -jax.lax.stop_gradient(logs), -np.inf)
        return Reading(jnp.where(is_first, logs[:, None], 0.0), surprise)


def _normalised(weighted: Array, total: Array) -> Array:
    """In two steps, since the derivative of a quotient squares a total that may be tiny."""
    scale = jax.lax.stop_gradient(jnp.where(total > 0, total, 1.0))
    return (weighted / scale) / jnp.where(total > 0, total / scale, 1.0)
