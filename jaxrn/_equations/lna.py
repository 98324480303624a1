"""The linear noise approximation: x' = F and V' = JV + VJᵀ + D, with covariance V / size."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._arrays import Numeric, Times, is_traced, matmul, under_transformation
from .._kinetics.events import StateMap
from .._kinetics.kinetics import Kinetics
from .._kinetics.long_run import as_read, ready_for
from .._network.conservation import reduction
from .._network.network import Network, checked, packed
from .._network.structure import Structure
from .._network.validation import require_noise
from .._padding import Count, is_room_for, repeating_last, room_for, shapes_used
from .._patience import patient
from .._solve.flow import Flow, checked_times, failed_where, nan_beyond, raise_if_failed
from .._solve.settings import ODE, attempts, checked_settings
from .._solve.settling import solve_settling
from .._solve.stepping import Report
from .._solve.tangents import push
from .._status import Status, StatusField, WithStatus
from .rate_equations import warn_if_negative
from .sparse_moments import sparse_moments, triangle_places
from .supply import Inputs, supply_for

# Up to this many free species, scalar equations run several times faster than matrices.
_UNROLLED_RANK = 4
_DENSE_RANK = 6  # and up to this many, dense products than sparse ones
_UNROLLED_PICKS = 16  # up to this many entries, slices fuse where a gather would not
_RATE_ROUNDING = 1e-9  # of the largest rate: one that is less negative than this counts as zero


def feasible(x: Float[Array, "... species"]) -> Float[Array, "... species"]:
    """The nearest state with no negative amount. Unlike `maximum`, its slope at zero is one."""
    return jnp.where(x < 0, 0.0, x)


class MomentEquations:
    """The mean of every species, then the upper triangle of V for the free species, as a vector."""

    def __init__(self, structure: Structure) -> None:
        require_noise(structure)
        self.free, self.link, _ = reduction(structure)
        self.species, rank = self.link.shape
        self.rows, self.columns = np.triu_indices(rank)
        self.square = triangle_places(rank)
        is_sparse = structure.is_large or rank > _DENSE_RANK
        self.sparse = sparse_moments(structure) if is_sparse and rank else None

    def pack(
        self, mean: Float[Array, " species"], v: Float[Array, "free free"]
    ) -> Float[Array, " component"]:
        return jnp.concatenate([mean, _pick(v.ravel(), self.rows * len(self.free) + self.columns)])

    def unpack(
        self, y: Float[Array, " component"]
    ) -> tuple[Float[Array, " species"], Float[Array, "free free"]]:
        if self.sparse is not None:
            v = self.sparse.unpacking @ y[self.species :]
            return y[: self.species], v.reshape(self.square.shape)
        return y[: self.species], _pick(y, self.species + self.square)

    def to_species(self, reduced: Float[Array, "free ..."]) -> Float[Array, "species ..."]:
        return reduced if len(self.free) == self.species else matmul(self.link, reduced)

    def to_free(self, full: Float[Array, "species ..."]) -> Float[Array, "free ..."]:
        return full if len(self.free) == self.species else full[self.free]

    def full_covariance(self, v: Float[Array, "free free"]) -> Float[Array, "species species"]:
        return self.to_species(self.to_species(v).T)

    def start(self, kinetics: Kinetics, _: PyTree) -> Float[Array, " component"]:
        return jnp.concatenate([kinetics.start, jnp.zeros(len(self.rows))])

    def field(
        self, kinetics: Kinetics, t: Array, y: Float[Array, " component"], _: PyTree
    ) -> Array | list[Array]:
        """A filter can push a mean below zero. There, F is extended linearly and D held."""
        if self.sparse is not None:
            mean, triangle = jnp.split(y, [self.species])
            x = kinetics.feasible(mean)
            return jnp.concatenate(self.sparse.slopes(kinetics, t, x, mean - x, triangle))
        if len(self.free) <= _UNROLLED_RANK:
            return self._unrolled_field(kinetics, t, list(y))
        mean, v = self.unpack(y)
        x = kinetics.feasible(mean)
        drift, jacobian = push(lambda x: kinetics.drift(t, x), (x,), (np.eye(self.species),))
        spread = matmul(self.to_free(jacobian), self.to_species(v))  # JV
        changes = self.to_free(kinetics.stoichiometry())
        # D = S diag(ρ) Sᵀ, packed.
        noise = matmul(changes[self.rows] * changes[self.columns], kinetics.rates(t, x))
        slopes = self.pack(drift + matmul(jacobian, mean - x), spread + spread.T)
        return slopes + jnp.concatenate([jnp.zeros(self.species), noise])

    def _unrolled_field(self, kinetics: Kinetics, t: Array, y: list[Array]) -> list[Array]:
        """The same equations in scalars, so that XLA sees no gathers and no zeros."""
        mean = y[: self.species]
        v = [[y[self.species + k] for k in row] for row in self.square]
        x = [
            m if signed else feasible(m)
            for m, signed in zip(mean, kinetics.written.signed, strict=True)
        ]
        rates, slope = jax.linearize(lambda x: list(map(jnp.asarray, kinetics.rate_terms(t, x))), x)

        def times_jacobian(direction: list[Numeric]) -> list[Array]:
            return kinetics.net_change(slope([jnp.asarray(d, float) for d in direction]))

        # Each column of V in all species, and then of JV.
        in_full = [
            [sum(w * c for w, c in zip(row, column, strict=True) if w) for row in self.link]
            for column in v
        ]
        spread = [times_jacobian(column) for column in in_full]
        beyond = times_jacobian([m - a for m, a in zip(mean, x, strict=True)])
        slopes = [f + b for f, b in zip(kinetics.net_change(rates), beyond, strict=True)]
        for row, column in zip(self.rows, self.columns, strict=True):
            i, k = self.free[row], self.free[column]
            noise = (
                c[i] * c[k] * r
                for c, r in zip(kinetics.changes(), rates, strict=True)
                if i in c and k in c
            )
            slopes.append(sum(noise, spread[column][i] + spread[row][k]))
        return slopes

    def magnitude(self, y: Float[Array, " component"]) -> Float[Array, " component"]:
        """A covariance's error counts against the two standard deviations, as it may cross zero."""
        size = jnp.abs(y)
        sd = jnp.sqrt(_pick(size, self.species + np.diag(self.square)))
        spread = _pick(sd, self.rows) * _pick(sd, self.columns)
        return jnp.concatenate([size[: self.species], jnp.maximum(spread, size[self.species :])])

    def acted(
        self, act: StateMap, mean: Float[Array, " species"]
    ) -> tuple[Float[Array, " species"], Float[Array, "free free"]]:
        """The mean after an event, and what the event does to a deviation."""
        after, slopes = push(act, (mean,), (self.link,))
        return after, self.to_free(slopes)

    def jump(self, y: Float[Array, " component"], act: StateMap) -> Float[Array, " component"]:
        mean, v = self.unpack(y)
        mean, move = self.acted(act, mean)
        return self.pack(mean, carried(move, v))

    def flow(self, **overrides: PyTree) -> Flow:
        flow = Flow(self.start, self.field, magnitude=self.magnitude, jump=self.jump)
        return flow._replace(**overrides)


def carried(
    move: Float[Array, "free free"], cov: Float[Array, "free free"]
) -> Float[Array, "free free"]:
    """The covariance of a deviation after the propagator `move`."""
    return matmul(move, matmul(move, cov).T)


def _pick(vector: Float[Array, " n"], indices: Int[np.ndarray, "..."]) -> Float[Array, "..."]:
    if not 0 < indices.size <= _UNROLLED_PICKS:
        return vector[indices]
    return jnp.stack([vector[i] for i in indices.ravel()]).reshape(indices.shape)


def has_negative_rate(kinetics: Kinetics, t: Array, x: Float[Array, " species"]) -> Bool[Array, ""]:
    rates = kinetics.rates(t, kinetics.feasible(x))
    return jnp.min(rates) < -_RATE_ROUNDING * jnp.max(jnp.abs(rates))


def check_rates(
    kinetics: Kinetics,
    ts: Float[Array, " time"],
    means: Float[Array, "time species"],
    report: Report,
) -> Report:
    """Fail the report where a rate is negative, as its noise then has no meaning."""
    structure = kinetics.structure
    if all(structure.is_constant(channel.law) for channel in structure.channels):
        return report
    faults = jax.vmap(has_negative_rate, (None, 0, 0))(
        kinetics, as_read(kinetics.written, ts), means
    )
    report = failed_where(faults, Status.NEGATIVE_RATE, report)
    at_start = has_negative_rate(kinetics, kinetics.t0, kinetics.start)
    return failed_where(at_start, Status.NEGATIVE_RATE, report)


class Moments(WithStatus, eqx.Module):
    """The LNA's mean and covariance of the densities. `status` is 0 unless the solve failed."""

    ts: Float[Array, " time"]
    mean: Float[Array, "time species"]
    cov: Float[Array, "time species species"]
    status: StatusField
    species: tuple[str, ...] = eqx.field(static=True)

    @property
    def sd(self) -> Float[Array, "time species"]:
        """Each species' standard deviation."""
        return jnp.sqrt(feasible(jnp.diagonal(self.cov, axis1=-2, axis2=-1)))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _moments(
    ode: ODE, species: tuple[str, ...], net: Network, ts: Float[Array, " time"], count: Count
) -> tuple[Moments, Report]:
    equations = MomentEquations(net._structure)
    kinetics = Kinetics.of(net)
    ys, report = solve_settling(equations.flow(), ode, kinetics, ts, count=count)
    mean, v = jax.vmap(equations.unpack)(ys)
    report = check_rates(kinetics, ts, mean, report)
    report = failed_where(~(net.size > 0), Status.INVALID_VALUE, report)
    cov = jax.vmap(equations.full_covariance)(v) / net.size
    shown = len(species)  # hidden states follow
    mean, cov = nan_beyond(report, mean[:, :shown]), nan_beyond(report, cov[:, :shown, :shown])
    return Moments(ts, mean, cov, report.status, species), report


def _eager_moments(
    ode: ODE, species: tuple[str, ...], net: Network, ts: Float[np.ndarray, " time"]
) -> tuple[Moments, Report]:
    """With room for other times, and without the stiff solver unless it is needed."""
    sizes = len(ts), len(net.species) ** 2
    used = shapes_used((_moments, ode, net._structure))
    room = min((r for r in tuple(used) if is_room_for(r, *sizes)), default=room_for(*sizes))
    used.add(room)
    for attempt in attempts(ode):
        padded, report = patient(_moments)(attempt, species, net, repeating_last(ts, room), len(ts))
        if np.asarray(report.status) == Status.OK:
            break

    def unpadded(rows: Array) -> Array:
        """Cut by NumPy, since JAX would compile for each length."""
        return jax.device_put(np.asarray(rows)[: len(ts)])

    times, mean, cov = map(unpadded, (padded.ts, padded.mean, padded.cov))
    return Moments(times, mean, cov, report.status, species), report


def moments(net: Network, ts: Times, *, ode: ODE | None = None, inputs: Inputs = None) -> Moments:
    """The mean and covariance of the densities at `ts` under the linear noise approximation.

    Exact for networks whose rates are linear. `ode` holds the solver's settings, and `inputs` is as
    for `simulate`.
    """
    net = checked(net)
    times = checked_times(ts, net.t0, takes_inf=True)
    expanded = ready_for(supply_for(net, inputs).expand(net, reactions=()), times)
    settings = checked_settings(ode)
    if is_traced(expanded, times) or under_transformation():
        result, report = _moments(settings, net.species, packed(expanded), times, None)
    else:
        result, report = _eager_moments(settings, net.species, packed(expanded), times)
    raise_if_failed(report.status, report.reached, times)
    warn_if_negative(result.mean, net._structure)
    return result
