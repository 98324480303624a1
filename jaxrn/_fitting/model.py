"""The one Bayesian model: `fit` samples it, and `numpyro_model` hands it to NumPyro."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, Float
from numpyro.distributions import Distribution

from .._errors import UnsupportedError, warn
from .._formats.tables import Data, Table, read_data
from .._likelihoods.base import Details, Key, Likelihood
from .._likelihoods.log_likelihood import compiled
from .._likelihoods.table import likelihood_named
from .._network.network import Network, checked
from .._observation.experiment import Experiments
from .._observation.study import Study, study_of
from .._solve.caveats import derivative_caveats
from .._solve.settings import ODE, checked_settings
from .._solve.tangents import in_forward_mode
from .prior_checks import check_priors, shared_effect_warnings
from .priors import GivenPrior, constrain, through_priors, with_priors

FIT_SETTINGS = ODE(rtol=1e-6, max_steps=50_000)
_LIKELIHOOD_SITE = "log likelihood"  # with a space, so that no parameter can share it


class Point(NamedTuple):
    """What the model gives at one point, besides its density."""

    values: Float[Array, " fitted"]
    details: Details


class Model(eqx.Module):
    """Priors, and then the likelihood. `z` is the fitted values in unconstrained coordinates.

    Both views walk `through_priors`. `fit`'s does so without NumPyro's handlers, whose one stack
    is shared by all threads, since it traces on several at once.
    """

    net: Network
    experiments: Experiments
    likelihood: Likelihood = eqx.field(static=True)

    @property
    def names(self) -> list[str]:
        return [prior.name for prior in self.net._structure.priors]

    def under(self, likelihood: Likelihood) -> Self:
        return dataclasses.replace(self, likelihood=likelihood)

    def sample(self) -> Network:
        """The model as NumPyro's statements."""

        def site(name: str, distribution: Distribution) -> Float[Array, ""]:
            value = numpyro.sample(name, distribution)
            if np.ndim(value):
                raise UnsupportedError(
                    f"NumPyro gave {name} the shape {np.shape(value)}, as under a plate, but a "
                    f"network takes one number. Call the model once for each member, under "
                    f"numpyro.handlers.scope, or map log_likelihood with jax.vmap."
                )
            return jnp.asarray(value, float)

        net = through_priors(self.net, site)
        numpyro.factor(_LIKELIHOOD_SITE, compiled(self.likelihood, net, self.experiments)[0])
        return net

    def log_density(self, z: Float[Array, " fitted"], key: Key = None) -> tuple[Array, Point]:
        """The log posterior density of `z`, up to a constant; -inf where it has none."""
        net, values, log_prior = constrain(self.net, z)
        log_likelihood, details = self.likelihood(net, self.experiments, key)
        total = log_prior + log_likelihood
        return jnp.where(jnp.isfinite(total), total, -jnp.inf), Point(values, details)

    def potential(self, z: Float[Array, " fitted"]) -> tuple[Array, Point]:
        """Minus `log_density`, differentiable in both modes."""
        density, point = in_forward_mode(lambda both: both[0].log_density(both[1]))((self, z))
        return -density, point


def prepared(
    net: Network,
    data: Data,
    inputs: Data | None,
    likelihood: Likelihood,
    priors: Mapping[str, GivenPrior] | None,
) -> tuple[Model, Study, list[str]]:
    """The checked model, its study, and the warnings that were given about them."""
    study = study_of(with_priors(checked(net), priors), data, inputs)
    likelihood.require_support_of(study.net, study.experiments)
    structure = study.net._structure
    check_priors(structure, study.experiments)
    messages = [
        *study.warnings(likelihood.has_intrinsic_noise),
        *shared_effect_warnings(structure, len(study.experiments)),
        *([] if likelihood.is_random else derivative_caveats(structure)),
    ]
    for message in messages:  # before any wait, so that a fit that was not meant can be stopped
        warn(message)
    return Model(study.net, study.experiments, likelihood), study, messages


def numpyro_model(
    net: Network,
    data: Table,
    likelihood: str = "ode",
    *,
    priors: Mapping[str, GivenPrior] | None = None,
    ode: ODE | None = None,
    inputs: Table | None = None,
) -> Callable[[], Network]:
    """The model that `fit` samples, as a NumPyro model with no arguments.

    It has a site for each prior, named as that is, and the factor "log likelihood". It returns the
    network at the sampled values, for use in a larger model. The arguments are as for `fit`.
    """
    chosen = likelihood_named(likelihood, checked_settings(ode, FIT_SETTINGS))
    if chosen.is_random:
        raise UnsupportedError(
            f"The '{likelihood}' likelihood is a random estimate with no gradient, so NumPyro's "
            f"samplers would give a wrong posterior. Use jaxrn.fit, or likelihood='lna'."
        )
    input_table = None if inputs is None else read_data(inputs)
    model, _, _ = prepared(net, read_data(data), input_table, chosen, priors)

    def reaction_network() -> Network:
        return model.sample()

    return reaction_network
