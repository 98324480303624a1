"""The particle likelihood: a bootstrap filter on exact paths, unbiased before the logarithm."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from .._arrays import namespace
from .._language.statements import Observation
from .._network.network import Network
from .._network.structure import SIZE
from .._observation.experiment import Series, log_densities, observed_kinetics
from .._simulation.kernel import Job, Paths
from .._simulation.randomness import streams, uniform
from .._simulation.ssa import SSA
from .._solve.stepping import Report
from .._status import Status

_MOST_EVENTS = 1e10  # over all particles. One that needs more than its share is dropped


def with_whole_starts(net: Network) -> Network:
    """A fitted start is continuous, and stands for the nearest whole count."""
    structure = net._structure
    fitted = {prior.name for prior in structure.priors}
    xp = namespace(*net._numbers.values())
    return net.replace(
        {
            name: xp.round(start * net.size) / net.size
            for name, start in net.initial.items()
            if name in structure.amounts
            and not fitted.isdisjoint(structure.with_sources([name, SIZE]))
        }
    )


class Filtered(NamedTuple):
    terms: Float[Array, "time column"]
    variance: Float[Array, " time"]  # roughly, of the sum of a row's terms
    states: Float[Array, "time particle species"]
    ancestors: Int[Array, "time particle"]  # the states that go on


def _systematic(weights: Float[Array, " particle"], u: Array) -> Int[Array, " particle"]:
    cumulative = jnp.cumsum(weights)
    marks = (jnp.arange(len(weights)) + u) / len(weights) * cumulative[-1]
    return jnp.minimum(jnp.searchsorted(cumulative, marks, side="right"), len(weights) - 1)


def particle_filter(
    particles: int,
    observations: tuple[Observation, ...],
    key: UInt32[Any, " 2"],
    net: Network,
    experiment: Int[Array, ""],
    series: Series,
) -> tuple[Filtered, Report]:
    net, kernel = with_whole_starts(net), SSA(_MOST_EVENTS / particles)
    ids = experiment * (particles + 1) + jnp.arange(particles + 1)
    job, resampling = Job(net, series.times[:1], key, ids[:-1]), streams(key, ids[-1:])
    kinetics = observed_kinetics(net, observations, series.parameters)

    def advance(paths: Paths, inputs: Any) -> tuple[Paths, Any]:
        i, row = inputs
        t = row.times
        paths = kernel._resume(job._replace(ts=t[None]), paths, np.iinfo(np.int64).max)
        states, alive = paths.ys[:, 0] / net.size, paths.status == Status.OK
        densities = jax.vmap(lambda x: log_densities(observations, kinetics, row, x))(states)
        logs = jnp.cumsum(
            jnp.where(alive[:, None] & ~jnp.isnan(densities), densities, -np.inf), axis=1
        )
        totals = jax.nn.logsumexp(logs, axis=0) - np.log(particles)
        lost = totals[-1] == -np.inf
        weights = jnp.where(lost, 1.0, jnp.exp(logs[:, -1] - totals[-1]))
        ancestors = _systematic(weights, uniform(resampling.word(i))[0])
        outgrew = (paths.status == Status.EVENT_LIMIT) | (paths.status == Status.COUNT_LIMIT)
        status = jnp.max(jnp.where(outgrew & jnp.any(alive), Status.OK, paths.status))
        terms = jnp.where(totals == -np.inf, -np.inf, jnp.diff(totals, prepend=0.0))
        filtered = Filtered(terms, jnp.var(weights) / particles, states, ancestors)
        return kernel._branched(paths, ancestors, t, lost), (filtered, status, lost)

    _, (filtered, statuses, lost) = jax.lax.scan(
        advance, kernel._start(job), (jnp.arange(len(series.times)), series)
    )
    # Once no particle fits, the rest is skipped, and what it reports means nothing.
    statuses = jnp.where(jnp.cumsum(lost) - lost > 0, Status.OK, statuses).astype(jnp.int32)
    first = jnp.argmax(statuses != Status.OK)
    return filtered, Report(statuses[first], first, jnp.zeros((), int))


def one_lineage(filtered: Filtered, particle: Int[Array, ""]) -> Float[Array, "time species"]:
    """The history of one final particle: a draw from the smoothing distribution."""

    def back(i: Array, step: Filtered) -> tuple[Array, Array]:
        return step.ancestors[i], step.states[step.ancestors[i]]

    return jax.lax.scan(back, particle.astype(filtered.ancestors.dtype), filtered, reverse=True)[1]
