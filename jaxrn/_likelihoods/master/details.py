"""One experiment's terms, mixed over its possible starts, with the bound on their error."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._kinetics.counts import JumpProcess
from ..._network.network import Network
from ..._network.structure import SIZE
from ..._observation.experiment import Experiment
from ..._solve.settings import ODE
from ..._solve.stepping import Report
from ..._status import Status
from ..base import Details
from ..draws import with_whole_starts
from .box import Box
from .evolution import Evolution
from .passes import (
    FIRST_DEPTH,
    Passed,
    deep_enough,
    stays_steady,
    through_series,
    through_snapshots,
)
from .readings import Reader, safe_log
from .starts import Start, fitted_starts, starts_of

_GREATEST_LOG = 700.0


def possible_starts(box: Box, started: Network) -> Start:
    return starts_of(started, fitted_starts(started._structure, box.counted))


def _mixed(
    terms: Float[Array, "start group cell"], chances: Float[Array, " start"]
) -> tuple[Float[Array, "group cell"], Float[Array, "start group"]]:
    """Terms whose groups each have one start; and the log of each start's share, given the data."""
    running = jnp.cumsum(terms, axis=-1)
    is_possible = (chances > 0)[:, None, None]
    top = jax.lax.stop_gradient(jnp.max(jnp.where(is_possible, running, -np.inf), axis=0))
    top = jnp.where(top > -np.inf, top, 0.0)
    ratios = jnp.exp(jnp.minimum(running - top, _GREATEST_LOG / 2))
    totals = top + safe_log(jnp.sum(chances[:, None, None] * ratios, axis=0))
    mixed = jnp.where(totals > -np.inf, jnp.diff(totals, prepend=0.0), -np.inf)
    shares = jnp.log(chances)[:, None] + running[..., -1] - totals[:, -1]
    return mixed, jax.lax.stop_gradient(jnp.where(totals[:, -1] > -np.inf, shares, 0.0))


def _errors(passed: Passed, log_shares: Float[Array, "*start #row"]) -> Float[Array, " axis"]:
    costs = jnp.exp(jnp.minimum(passed.log_cost + log_shares, _GREATEST_LOG))
    errors = passed.lost * costs[..., None]
    return jnp.sum(errors.reshape(-1, errors.shape[-1]), axis=0)


def details_of(
    box: Box, ode: ODE, started: Network, experiment: Experiment, to_the_end: bool = False
) -> Details:
    """`to_the_end` counts what is lost after the last measurement too, as a forecast must."""
    process = JumpProcess.of(started)
    reader = Reader(box, experiment, experiment.kinetics(started, SIZE))
    snapshots = experiment.snapshots
    through = through_series if snapshots is None else through_snapshots

    def from_start(start: Start) -> Passed:
        def at_depth(depth: Array) -> Passed:
            return through(Evolution(box, process, ode, depth), reader, start)

        if snapshots is not None and stays_steady(started._structure):
            return at_depth(jnp.asarray(FIRST_DEPTH))
        passed = deep_enough(at_depth)
        return passed._replace(log_cost=jnp.maximum(passed.log_cost, 0.0)) if to_the_end else passed

    starts = possible_starts(box, started)
    if len(starts.chance) == 1:
        passed = from_start(jax.tree.map(lambda leaf: leaf[0], starts))
        terms = passed.reading.terms
        errors = _errors(passed, jnp.zeros(1))
    else:
        each = jax.lax.map(from_start, starts)
        terms = each.reading.terms
        # A series has one start for all of its cells, and a snapshot has its own.
        grouped = terms.reshape(len(terms), 1, -1) if snapshots is None else terms
        mixed, log_shares = _mixed(grouped, starts.chance)
        terms = mixed.reshape(terms.shape[1:])
        errors = _errors(each, log_shares)
        passed = jax.tree.map(lambda leaf: jnp.max(leaf, axis=0), jax.lax.stop_gradient(each))
    if snapshots is not None:
        terms = snapshots.weighted(terms)

    first = jnp.argmax(passed.statuses != Status.OK)
    is_valid = JumpProcess.of(with_whole_starts(started)).is_valid()
    is_valid &= jnp.all(jnp.asarray(experiment.rows.times) >= started.t0)
    status = jnp.where(is_valid, passed.statuses[first], Status.INVALID_VALUE).astype(jnp.int32)
    reached = jnp.where(status == Status.OK, len(passed.statuses), first)
    means = passed.means / started.size
    return Details.of(started, terms, means, Report(status, reached, passed.steps))._replace(
        errors=jnp.where(status == Status.OK, errors, 0.0),
        lost_mass=jnp.where(status == Status.OK, jnp.minimum(passed.lost_mass, 1.0), 0.0),
    )
