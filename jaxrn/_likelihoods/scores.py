"""A likelihood's gradient and Gauss–Newton curvature, from one pass of forward sensitivities."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import map_batch
from .._network.network import Network
from .._noise.table import NOISE
from .._observation.experiment import Experiment, Experiments
from .._solve.settings import forwards
from .base import Details, Likelihood

Arguments = dict[str, Float[Array, "cell argument"]]  # of each family of noise, column by column


class Scores(NamedTuple):
    gradient: Float[Array, " fitted"]
    information: Float[Array, "fitted fitted"]
    details: Details


def _columns_by_family(experiment: Experiment) -> dict[str, list[int]]:
    columns: dict[str, list[int]] = {}
    for i, observation in enumerate(experiment.observations):
        columns.setdefault(observation.family, []).append(i)
    return columns


def _by_family(experiment: Experiment, columns: list[Float[Array, "time argument"]]) -> Arguments:
    return {
        family: jnp.concatenate([columns[i] for i in chosen])
        for family, chosen in _columns_by_family(experiment).items()
    }


def _expected(experiment: Experiment, arguments: Arguments, slopes: Arguments) -> Array:
    """Σ Jᵀ I J over cells: I is a noise's information, and J its arguments' Jacobian."""
    parts = []
    for family, columns in _columns_by_family(experiment).items():
        is_empty = jnp.isnan(experiment.rows.values[:, columns]).T.reshape(-1, 1, 1)
        information = jax.vmap(NOISE[family].information)(*arguments[family].T)
        information = jnp.where(is_empty | ~jnp.isfinite(information), 0.0, information)
        jacobian = jnp.where(is_empty | ~jnp.isfinite(slopes[family]), 0.0, slopes[family])
        weighted = jnp.sum(information[..., None] * jacobian[:, None], axis=2)
        parts.append(jnp.tensordot(jacobian, weighted, ((0, 1), (0, 1))))
    return functools.reduce(jnp.add, parts)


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
            started = experiment.started(network_at(x))
            details, columns = likelihood.with_noise_arguments(started, experiment)
            arguments = _by_family(experiment, columns)
            return (jnp.sum(details.terms), arguments), (details, arguments)

        (gradient, slopes), (details, arguments) = jax.jacfwd(read, has_aux=True)(x)
        return Scores(gradient, _expected(experiment, arguments, slopes), details)

    if likelihood.knows_noise_arguments(experiments):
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
