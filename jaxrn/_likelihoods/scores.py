"""A likelihood's gradient and Gauss–Newton curvature, from one pass of forward sensitivities."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import map_batch, stack
from .._equations.rate_equations import RATE_EQUATIONS
from .._kinetics.kinetics import Kinetics
from .._kinetics.long_run import as_read
from .._network.network import Network
from .._noise.table import NOISE
from .._observation.experiment import Experiment, Experiments, Rows
from .._solve.flow import nan_beyond
from .._solve.settings import forwards
from .._solve.settling import solve_settling
from .base import Details, Likelihood
from .counters import kept_after

Arguments = dict[str, Float[Array, "cell argument"]]  # of each family of noise, row by row


class Scores(NamedTuple):
    gradient: Float[Array, " fitted"]
    information: Float[Array, "fitted fitted"]
    details: Details


def _columns_by_family(experiment: Experiment) -> dict[str, list[int]]:
    columns: dict[str, list[int]] = {}
    for i, observation in enumerate(experiment.observations):
        columns.setdefault(observation.family, []).append(i)
    return columns


def _with_arguments(
    likelihood: Likelihood, net: Network, experiment: Experiment
) -> tuple[Details, Arguments]:
    started = experiment.started(net)

    def visit(kinetics: Kinetics, index: Array, t: Array, x: Array, rows: Rows) -> tuple:
        return x * kept_after(rows.row(index, t), started._structure), x

    rows = experiment.rows
    flow = RATE_EQUATIONS._replace(visit=visit)
    resets = Rows(None, None, {}, rows.closes, {})
    solved, report = solve_settling(flow, likelihood.ode, Kinetics.of(started), rows.times, resets)
    states = nan_beyond(report, solved)
    kinetics = experiment.kinetics(started)
    read = rows._replace(times=as_read(started._structure, rows.times))
    terms = jax.vmap(functools.partial(experiment.log_densities, kinetics))(read, states)

    def at(row: Rows, x: Array) -> dict[str, Array]:
        applied = row.applied(kinetics)
        each = [
            jnp.asarray(stack(applied.evaluate(o.expressions, row.times, x)), float)
            for o in experiment.observations
        ]
        columns = _columns_by_family(experiment)
        return {family: jnp.stack([each[i] for i in columns[family]]) for family in columns}

    arguments = jax.tree.map(lambda a: a.reshape(-1, a.shape[-1]), jax.vmap(at)(read, states))
    return Details.of(started, terms, states, report), arguments


def _expected(experiment: Experiment, arguments: Arguments, slopes: Arguments) -> Array:
    """Σ Jᵀ I J over cells: I is a noise's information, and J its arguments' Jacobian."""
    parts = []
    for family, columns in _columns_by_family(experiment).items():
        is_empty = jnp.isnan(experiment.rows.values[:, columns]).reshape(-1, 1, 1)
        information = jax.vmap(NOISE[family].information)(*arguments[family].T)
        information = jnp.where(is_empty | ~jnp.isfinite(information), 0.0, information)
        jacobian = jnp.where(is_empty | ~jnp.isfinite(slopes[family]), 0.0, slopes[family])
        weighted = jnp.sum(information[..., None] * jacobian[:, None], axis=2)
        parts.append(jnp.tensordot(jacobian, weighted, ((0, 1), (0, 1))))
    return functools.reduce(jnp.add, parts)


def has_expected_information(likelihood: Likelihood, experiments: Experiments) -> bool:
    return not likelihood.has_intrinsic_noise and not experiments.are_snapshots


def scores(
    likelihood: Likelihood,
    network_at: Callable[[Float[Array, " fitted"]], Network],
    x: Float[Array, " fitted"],
    experiments: Experiments,
) -> Scores:
    """The expected information where the noise's arguments are known, and else the empirical."""
    likelihood = dataclasses.replace(likelihood, ode=forwards(likelihood.ode))

    def expected(experiment: Experiment) -> Scores:
        def read(x: Array) -> tuple[tuple[Array, Arguments], tuple[Details, Arguments]]:
            details, arguments = _with_arguments(likelihood, network_at(x), experiment)
            return (jnp.sum(details.terms), arguments), (details, arguments)

        (gradient, slopes), (details, arguments) = jax.jacfwd(read, has_aux=True)(x)
        return Scores(gradient, _expected(experiment, arguments, slopes), details)

    if has_expected_information(likelihood, experiments):
        gradients, informations, details = map_batch(expected, experiments.stacked)
        return Scores(gradients.sum(axis=0), informations.sum(axis=0), details)

    def terms(x: Array) -> tuple[Array, Details]:
        details = likelihood.details(network_at(x), experiments, None)
        return details.terms, details

    slopes, details = jax.jacfwd(terms, has_aux=True)(x)
    snapshots = experiments.stacked.snapshots
    cells = 1.0 if snapshots is None else jnp.maximum(snapshots.weights, 1.0)[..., None, None]
    information = jnp.tensordot(slopes / cells, slopes, ((0, 1, 2), (0, 1, 2)))
    return Scores(slopes.sum(axis=(0, 1, 2)), information, details)
