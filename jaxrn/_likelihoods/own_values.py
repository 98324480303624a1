"""A likelihood whose experiments have values of their own, at a cost linear in their number."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import map_batch
from .._network.network import Network
from .._observation.experiment import Experiment, Experiments
from .._observation.grouping import OwnValues, with_own_values
from .base import Details, Key, Likelihood


def given_own_values(
    likelihood: Likelihood, net: Network, experiments: Experiments, own: OwnValues, key: Key = None
) -> tuple[Float[Array, ""], Details]:
    """As `likelihood(net, experiments, key)`, with `own` in place of the network's values.

    A likelihood takes its derivative along every input that moves. So it is given one experiment
    at a time, and no solve carries sensitivities to the values of the others.
    """
    if not own:
        return likelihood(net, experiments, key)
    experiments = with_own_values(experiments, own)
    if likelihood.is_random:  # it has no gradient, and must give each experiment its own stream
        return likelihood(net, experiments, key)

    def one(experiment: Experiment) -> tuple[Array, Details]:
        value, details = likelihood(net, Experiments.of_one(experiment))
        return value, jax.tree.map(lambda leaf: leaf[0], details)

    values, details = map_batch(one, experiments.stacked)
    total = jnp.sum(values)
    return jnp.where(jnp.isfinite(total), total, -jnp.inf), details
