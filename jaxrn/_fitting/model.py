"""The one Bayesian model: `fit` samples it, and `numpyro_model` hands it to NumPyro."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, Float
from numpyro.distributions import Distribution

from .._errors import UnsupportedError, warn
from .._formats.tables import Data, Table, read_data
from .._language.statements import Prior
from .._likelihoods.base import Details, Key, Likelihood
from .._likelihoods.log_likelihood import compiled
from .._likelihoods.own_values import given_own_values
from .._likelihoods.table import likelihood_named
from .._network.network import Network, checked, packed
from .._observation.experiment import Experiments
from .._observation.grouping import OwnValues
from .._observation.study import Study, study_of
from .._solve.caveats import derivative_caveats
from .._solve.settings import ODE, checked_settings
from .._solve.tangents import in_forward_mode
from .effects import Constrained, Effects, Placed, effects_of
from .frame import Frame
from .groups import axis_of
from .prior_checks import (
    check_priors,
    lone_group_warnings,
    shared_effect_warnings,
    unmeasured_warnings,
)
from .priors import GivenPrior, constrain, shared_priors, through_priors, with_priors

FIT_SETTINGS = ODE(rtol=1e-6, max_steps=50_000)
# Little padding, since every gradient pays for it.
_USUAL_ROWS = 32
_SPARE_CELLS = 128
_LIKELIHOOD_SITE = "log likelihood"  # with a space, so that no parameter can share it


class Point(NamedTuple):
    """What the model gives at one point, besides its density."""

    values: Float[Array, " fitted"]
    details: Details


def _site(name: str, distribution: Distribution, shape: tuple[int, ...] = ()) -> Array:
    value = numpyro.sample(name, distribution)
    if np.shape(value) != shape:
        raise UnsupportedError(
            f"NumPyro gave {name} the shape {np.shape(value)}, as under a plate, but a network "
            f"takes {f'the shape {shape}' if shape else 'one number'}. For a value in each "
            f"experiment, write 'each {name} ~ ...'. Or call the model once for each member, under "
            f"numpyro.handlers.scope, or map log_likelihood with jax.vmap."
        )
    return jnp.asarray(value, float)


class Model(eqx.Module):
    """Priors, and then the likelihood.

    `z` is the shared values in unconstrained coordinates, and then the residuals of any effects.

    Both views walk `through_priors`. `fit`'s does so without NumPyro's handlers, whose one stack
    is shared by all threads, since it traces on several at once.
    """

    net: Network
    experiments: Experiments
    likelihood: Likelihood = eqx.field(static=True)
    effects: Effects
    # Whether its compiled gradient is to come with the sampler around it.
    is_sampled: bool = eqx.field(static=True, default=False, kw_only=True)

    @property
    def names(self) -> list[str]:
        """Of the shared values."""
        return [prior.name for prior in shared_priors(self.net._structure)]

    @property
    def size(self) -> int:
        return len(self.names) + sum(self.effects.sizes.values())

    def by_name(self, values: Float[np.ndarray, "*point fitted"]) -> dict[str, np.ndarray]:
        """In the order of the priors. An effect has a last axis of groups."""
        named = {name: values[..., i] for i, name in enumerate(self.names)}
        first = len(named)
        for name, size in self.effects.sizes.items():
            named[name] = values[..., first : first + size]
            first += size
        return {prior.name: named[prior.name] for prior in self.net._structure.priors}

    def framed(self, frames: Sequence[Frame]) -> Self:
        return dataclasses.replace(self, effects=self.effects.framed(frames))

    def under(self, likelihood: Likelihood) -> Self:
        return dataclasses.replace(self, likelihood=likelihood)

    def padded(self) -> Self:
        """For code that other numbers of rows reuse. Its terms have spare rows, which are zero."""
        experiments = self.likelihood.padded(self.experiments, _USUAL_ROWS, _SPARE_CELLS)
        return dataclasses.replace(self, experiments=experiments)

    def unpadded(self, terms: Float[np.ndarray, "... row column"]) -> np.ndarray:
        return terms[..., : self.experiments.rows.values.shape[1], :]

    def sample(self) -> Network:
        """The model as NumPyro's statements."""

        def plated(prior: Prior, distribution: Distribution, groups: int) -> Array:
            with numpyro.plate(axis_of(prior, self.net._structure), groups):
                return _site(prior.name, distribution, (groups,))

        net = through_priors(self.net, shared_priors(self.net._structure), _site)
        by_group, own = self.effects.sample(net, self.experiments.stacked.conditions, plated)
        used, own = self._used(net, own) if own else (net, own)
        value = compiled(self.likelihood, packed(used), self.experiments, own=own)[0]
        numpyro.factor(_LIKELIHOOD_SITE, value)
        return net.replace(by_group)

    def _used(self, net: Network, own: OwnValues) -> tuple[Network, OwnValues]:
        """Without what only priors use, since a solve would carry a sensitivity to each."""
        used = net._structure.used
        shared = {name: net._numbers[name] for name in self.names if name in used}
        return self.net.replace(shared), {name: own[name] for name in own if name in used}

    def _constrained(self, z: Float[Array, " fitted"]) -> tuple[Network, Array, Constrained]:
        """The network at the shared values, all fitted values, and the effects."""
        shared, residuals = jnp.split(z, [len(self.names)])
        net, values, log_prior = constrain(self.net, shared)
        own = self.effects.constrain(net, self.experiments.stacked.conditions, shared, residuals)
        own = own._replace(log_density=log_prior + own.log_density)
        return net, jnp.concatenate([values, *own.by_group]), own

    def placed(self, z: Float[Array, " fitted"]) -> list[Placed]:
        return self._constrained(z)[2].blocks

    def log_density(self, z: Float[Array, " fitted"], key: Key = None) -> tuple[Array, Point]:
        """The log posterior density of `z`, up to a constant; -inf where it has none."""
        own: OwnValues = {}
        if self.effects.blocks:
            net, values, effects = self._constrained(z)
            net, own = self._used(net, effects.by_experiment)
            log_prior = effects.log_density
        else:
            net, values, log_prior = constrain(self.net, z)
        log_likelihood, details = given_own_values(self.likelihood, net, self.experiments, own, key)
        total = log_prior + log_likelihood
        return jnp.where(jnp.isfinite(total), total, -jnp.inf), Point(values, details)

    def potential(self, z: Float[Array, " fitted"]) -> tuple[Array, Point]:
        """Minus `log_density`, differentiable in both modes."""
        # There may be too many coordinates for forward mode as a whole.
        if self.effects.blocks or self.likelihood.takes_adjoint(self.net, len(z)):
            density, point = self.log_density(z)
        else:
            density, point = in_forward_mode(lambda both: both[0].log_density(both[1]))((self, z))
        return -density, point


def model_of(study: Study, likelihood: Likelihood) -> Model:
    return Model(
        packed(study.net), likelihood.condensed(study.experiments), likelihood, effects_of(study)
    )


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
    check_priors(study)
    messages = [
        *study.warnings(likelihood.has_intrinsic_noise),
        *shared_effect_warnings(structure, len(study.experiments)),
        *lone_group_warnings(study),
        *unmeasured_warnings(structure),
        *([] if likelihood.is_random else derivative_caveats(structure)),
    ]
    for message in messages:  # before any wait, so that a fit that was not meant can be stopped
        warn(message)
    return model_of(study, likelihood), study, messages


def numpyro_model(
    net: Network,
    data: Table,
    likelihood: str = "ode",
    *,
    priors: Mapping[str, GivenPrior] | None = None,
    ode: ODE | None = None,
    inputs: Table | None = None,
    limits: Mapping[str, int] | None = None,
) -> Callable[[], Network]:
    """The model that `fit` samples, as a NumPyro model with no arguments.

    It has a site for each prior, named as that is, and the factor "log likelihood". The site of an
    `each` prior is in a plate, and centred. The model returns the network at the sampled values,
    for use in a larger model. The arguments are as for `fit`, and `limits` as for `log_likelihood`.
    """
    chosen = likelihood_named(likelihood, checked_settings(ode, FIT_SETTINGS))
    if chosen.is_random:
        raise UnsupportedError(
            f"The '{likelihood}' likelihood is a random estimate with no gradient, so NumPyro's "
            f"samplers would give a wrong posterior. Use jaxrn.fit, or likelihood='lna'."
        )
    input_table = None if inputs is None else read_data(inputs)
    model, study, _ = prepared(net, read_data(data), input_table, chosen, priors)
    model = dataclasses.replace(model, net=study.net)  # the user is handed it, so not packed
    sized = chosen.holding(model.net, model.experiments, limits or {})
    model = model.under(sized.for_compiled_code())

    def reaction_network() -> Network:
        return model.sample()

    return reaction_network
