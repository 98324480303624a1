"""A likelihood's terms for rows of snapshots, at each of a posterior's draws."""

import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import map_batch
from .._likelihoods.base import Likelihood
from .._likelihoods.own_values import given_own_values
from .._network.network import Network
from .._observation.experiment import Experiments
from .._observation.grouping import OwnValues, grouping_of
from .._observation.study import Study
from .priors import each_priors

Draws = Mapping[str, Float[np.ndarray, "draw ..."]]


@functools.partial(jax.jit, static_argnums=0)
def _mapped(
    likelihood: Likelihood, net: Network, experiments: Experiments, shared: Draws, own: OwnValues
) -> tuple[Float[Array, "draw experiment row"], Int[Array, " draw"]]:
    def one(shared: Draws, own: OwnValues) -> tuple[Array, Array]:
        _, details = given_own_values(likelihood, net.replace(shared), experiments, own)
        return jnp.sum(details.terms, axis=-1), jnp.max(details.report.status)

    return map_batch(one, shared, own)


def row_terms(
    likelihood: Likelihood, study: Study, experiments: Experiments, draws: Draws
) -> tuple[Float[np.ndarray, "draw experiment row"], Int[np.ndarray, " draw"]]:
    """Each row's term, and each draw's status. The experiments are any of the study's."""
    numbers = np.asarray(experiments.stacked.number, int)
    own = {
        prior.name: draws[prior.name][:, grouping_of(study, prior).members[numbers]]
        for prior in each_priors(study.net._structure)
    }
    shared = {name: values for name, values in draws.items() if name not in own}
    return jax.device_get(_mapped(likelihood, study.net, experiments, shared, own))
