"""`fit`: from a network and data to a posterior."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from .._arrays import Seed, is_traced, key_words, seed_of
from .._errors import (
    JaxrnError,
    UnsupportedError,
    listing,
    require_choice,
    require_count,
    require_positive,
    warn,
)
from .._formats.tables import read_data
from .._likelihoods.log_likelihood import PARTICLES, Likelihood
from .._network.network import Network, checked
from .._network.structure import Structure
from .._observation.study import lay_out
from .._runtime import cores
from .._solve.caveats import derivative_caveats
from .._solve.settings import ODE, checked_settings
from .._threads import ContextExecutor, workspace
from . import reporting
from .groups import as_groups
from .methods import METHODS, Request
from .nuts import MAX_TREE_DEPTH
from .priors import check_priors, with_priors
from .result import Fit
from .target import Target

FIT_SETTINGS = ODE(rtol=1e-6, max_steps=50_000)


def _require_unfitted(structure: Structure, columns: Collection[str]) -> None:
    for prior in structure.priors:
        used = structure.with_sources({prior.name, *structure.inputs(*prior.expressions)})
        if shared := sorted(used.intersection(columns)):
            raise prior.error(
                f"The data set '{shared[0]}' row by row, so it can neither have a prior nor be "
                f"part of one. Remove the prior of {prior.name}, or the column."
            )


def _shared_effects(structure: Structure, experiments: int) -> list[str]:
    """A prior with fitted arguments of its own reads like a population, but has one member."""
    fitted = {prior.name for prior in structure.priors}
    parents = {
        prior.name: fitted & structure.with_sources(structure.inputs(*prior.expressions))
        for prior in structure.priors
    }
    direct = structure.inputs(*(e for o in structure.observations for e in o.expressions))
    in_model = structure.with_sources({*direct, *structure.kinetic_inputs, *structure.species})
    messages = []
    for name, own in parents.items():
        of_others = (theirs for other, theirs in parents.items() if other != name)
        if experiments > 1 and (alone := sorted(own.difference(in_model, *of_others))):
            messages.append(
                f"The prior of {name} uses the fitted {listing(alone)}, as a random effect's "
                f"would, but one {name} is fitted for all {experiments} experiments. For one in "
                f"each, call log_likelihood from a NumPyro model of your own."
            )
    return messages


def fit(
    net: Network,
    data: Any,
    likelihood: str = "ode",
    method: str = "nuts",
    chains: int = 4,
    warmup: int = 1000,
    draws: int = 1000,
    key: Seed = 0,
    *,
    priors: Mapping[str, Any] | None = None,
    starts: int = 32,
    target_accept: float = 0.8,
    particles: int | None = None,
    ode: ODE | None = None,
    progress: bool = True,
) -> Fit:
    """The posterior of every value that has a prior.

    Args:
        net: The network, with priors. Without `observe` lines, columns match species by name and
            have Normal noise, whose sd `sigma_<name>` is fitted too.
        data: Anything that `read_data` takes.
        likelihood: As for `log_likelihood`.
        method: "nuts" is NumPyro's No-U-Turn sampler. "map" draws from Laplace's approximation at
            the mode, and "svi" from a variational Gaussian; both give one chain. The "particle"
            likelihood has no gradient, so it is always sampled by "pmmh", pseudo-marginal MCMC.
        chains: How many chains to run, on all cores.
        warmup: Draws for adaptation in each chain, which are discarded.
        draws: Draws to keep from each chain.
        key: An integer or a JAX key.
        priors: More priors, by name: NumPyro distributions, or text such as "LogNormal(0, 1)".
        starts: How many optimisations seek the mode at which the chains begin.
        target_accept: The sampler's acceptance rate. Raise it if draws diverge.
        particles: For the "particle" likelihood. By default they are tuned at the mode.
        ode: The solver's settings. The default is `ODE(rtol=1e-6, max_steps=50_000)`.
        progress: Whether to show a progress bar on stderr.
    """
    require_choice("method", method, METHODS)
    method = "pmmh" if (likelihood, method) == ("particle", "nuts") else method
    if (likelihood == "particle") != (method == "pmmh"):
        raise UnsupportedError(
            f"method='{method}' cannot use the '{likelihood}' likelihood: 'particle' has no "
            f"gradient, and 'pmmh' is for it alone. Leave method out."
        )
    for name, count, least in (
        ("chains", chains, 1),
        ("warmup", warmup, 0),
        ("draws", draws, 1),
        ("starts", starts, 1),
    ):
        require_count(name, count, least)
    require_positive("target_accept", target_accept, below=1)
    settings = checked_settings(ode, FIT_SETTINGS)
    chosen = Likelihood(likelihood, settings, PARTICLES if particles is None else particles)
    data, words = read_data(data), key_words(key)
    if is_traced(net, words, data.columns):
        raise JaxrnError("fit cannot run under a JAX transformation. Use log_likelihood there.")
    layout = lay_out(with_priors(checked(net), priors), data)
    net, panel = layout.net, layout.panel
    chosen.require_support(net, panel.observations)
    check_priors(net, panel)
    _require_unfitted(net._structure, panel.parameters)
    early = [*chosen.table_warnings(layout), *_shared_effects(net._structure, len(layout.labels))]
    if method != "pmmh":
        early += derivative_caveats(net._structure)
    for message in early:  # before the wait, so that a fit that was not meant can be stopped
        warn(message)
    rng, names = np.random.default_rng(np.asarray(words)), [p.name for p in net._structure.priors]
    with workspace(), ContextExecutor(cores() + 1) as pool:
        request = Request(
            chains, int(warmup), draws, starts, float(target_accept), particles, progress, rng, pool
        )
        outcome = METHODS[method](Target(net, panel, chosen), request)

    samples = dict(zip(names, outcome.values.T.reshape(-1, outcome.chains, draws), strict=True))
    messages = [
        *reporting.sampler_warnings(samples, outcome.statistics, 2**MAX_TREE_DEPTH - 1),
        *reporting.rival_warnings(outcome.modes, outcome.zs, names),
        *outcome.messages,
    ]
    for message in messages:
        warn(message)
    terms = outcome.terms.reshape(outcome.chains, draws, *panel.values.shape)
    used = outcome.likelihood
    return Fit(
        net,
        data,
        likelihood,
        method,
        seed_of(words),
        (*early, *messages),
        {} if method == "pmmh" else dict(zip(names, outcome.modes[0].values.tolist(), strict=True)),
        used.particles if method == "pmmh" else None,
        as_groups(samples, outcome.statistics, terms, layout),
        dataclasses.replace(used.ode, max_steps=max(settings.max_steps, ODE.max_steps)),
    )
