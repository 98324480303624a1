"""`fit`: from a network and data to a posterior."""

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np
from jaxtyping import Float

from .._arrays import Seed, is_traced, key_words, seed_of
from .._errors import (
    JaxrnError,
    UnsupportedError,
    require_choice,
    require_count,
    require_positive,
    warn,
)
from .._formats.files import PathLike
from .._formats.tables import Table, read_data
from .._likelihoods.base import Likelihood
from .._likelihoods.table import likelihood_named
from .._network.network import Network
from .._patience import showing_compilation
from .._runtime import cores
from .._sharing.checkpoint import saved_seed
from .._sharing.ledger import keeping
from .._solve.settings import ODE, checked_settings
from .._threads import ContextExecutor, workspace
from . import reporting, sizing
from .box import Box
from .boxed import boxed, closed_box
from .groups import as_groups, posterior_group, scalar_draws
from .identity import problem_parts
from .laplace import by_laplace
from .model import FIT_SETTINGS, Model, prepared
from .nuts import by_nuts
from .priors import GivenPrior
from .pseudo_marginal import by_pseudo_marginal
from .request import Outcome, Request
from .result import Fit
from .surface import Surface
from .trajectory import MAX_TREE_DEPTH
from .variational import by_variational
from .waterfall import starts_groups, starts_warnings

METHODS: dict[str, Callable[[Model, Request], Outcome]] = {
    "nuts": by_nuts,
    "map": by_laplace,
    "svi": by_variational,
    "pmmh": by_pseudo_marginal,
}


def _method_for(likelihood: Likelihood, asked: str) -> str:
    require_choice("method", asked, METHODS)
    method = "pmmh" if likelihood.is_random and asked == "nuts" else asked
    if likelihood.is_random != (method == "pmmh"):
        raise UnsupportedError(
            f"method='{method}' cannot use the '{likelihood.name}' likelihood: 'particle' has no "
            f"gradient, and 'pmmh' is for it alone. Leave method out."
        )
    return method


def _within_tolerance(
    method: Callable[[Model, Request], Outcome], model: Model, request: Request
) -> Outcome:
    """The method is run again, with a wider truncation, if any draw went beyond what it holds."""
    while True:
        outcome = method(model, request)
        if outcome.losses is None or outcome.losses.worst <= sizing.TOLERANCE:
            return outcome
        if outcome.losses.wider is None:
            message = (
                f"At some draws the truncation may cost the log likelihood as much as "
                f"{outcome.losses.worst:.2g}, so the posterior's tails may be wrong. It can grow "
                f"no further. Use narrower priors, or likelihood='particle'."
            )
            return outcome._replace(messages=[*outcome.messages, message])
        model = model.under(outcome.losses.wider)


def _values_at_mode(
    model: Model, box: Box | None, outcome: Outcome
) -> Float[np.ndarray, " fitted"] | None:
    if outcome.likelihood.is_random:
        return None
    best = outcome.modes[0]
    if box is None:
        return best.values
    ends = best.ends
    if not ends:
        surface = Surface(model.under(outcome.likelihood), box)
        ends = [surface.minimise(box.coordinates(best.values))]
    return box.values(min(ends, key=lambda end: end.value).x)


def fit(
    net: Network,
    data: Table,
    likelihood: str = "ode",
    method: str = "nuts",
    chains: int = 4,
    warmup: int | None = None,
    draws: int = 1000,
    key: Seed = 0,
    *,
    priors: Mapping[str, GivenPrior] | None = None,
    starts: int = 32,
    target_accept: float = 0.8,
    particles: int | None = None,
    ode: ODE | None = None,
    progress: bool = True,
    inputs: Table | None = None,
    checkpoint: PathLike | None = None,
) -> Fit:
    """The posterior of every value that has a prior.

    Args:
        net: The network, with priors. Without `observe` lines, columns match species by name and
            have Normal noise, whose sd `sigma_<name>` is fitted too.
        data: Anything that `read_data` takes.
        likelihood: As for `log_likelihood`.
        method: "nuts" is the No-U-Turn sampler. "map" draws from Laplace's approximation at
            the mode, and "svi" from a variational Gaussian; both give one chain. The "particle"
            likelihood has no gradient, so it is always sampled by "pmmh", pseudo-marginal MCMC.
        chains: How many chains to run, on all cores.
        warmup: Draws for adaptation in each chain, which are discarded. By default, NUTS takes
            200 if the posterior proves near a Gaussian, and up to 1,000 if not; "pmmh" takes 1,000.
        draws: Draws to keep from each chain.
        key: An integer or a JAX key.
        priors: More priors, by name: NumPyro distributions, or text such as "LogNormal(0, 1)".
        starts: How many optimisations seek the mode at which the chains begin. If every prior has
            two bounds, they seek the optimum within those, and `Fit.starts` says how each ended.
        target_accept: The sampler's acceptance rate. Raise it if draws diverge.
        particles: For the "particle" likelihood. By default they are tuned at the mode.
        ode: The solver's settings. The default is `ODE(rtol=1e-6, max_steps=50_000)`.
        progress: Whether to show a progress bar on stderr.
        inputs: A table of the columns that `input` and `given` read, if the data lack them.
        checkpoint: A folder in which to save progress. The same call then resumes from it.
    """
    settings = checked_settings(ode, FIT_SETTINGS)
    chosen = likelihood_named(likelihood, settings, particles)
    method = _method_for(chosen, method)
    require_count("chains", chains)
    if warmup is not None:
        require_count("warmup", warmup, least=0)
        warmup = int(warmup)
    require_count("draws", draws)
    require_count("starts", starts)
    require_positive("target_accept", target_accept, below=1)
    table = read_data(data)
    input_table = None if inputs is None else read_data(inputs)
    words = key_words(saved_seed(checkpoint) if key is None else key)
    if is_traced(net, words, table.columns):
        raise JaxrnError("fit cannot run under a JAX transformation. Use log_likelihood there.")
    model, study, early_messages = prepared(net, table, input_table, chosen, priors)

    box = closed_box(model)
    if box is not None and not chosen.is_truncated:  # which is sized in the usual coordinates
        model = boxed(model, box)

    rng = np.random.default_rng(np.asarray(words))
    parts = problem_parts(net, table, input_table) | {
        "priors": dict(priors or {}),
        "likelihood": likelihood,
        "method": method,
        "chains": chains,
        "warmup": warmup,
        "draws": draws,
        "starts": starts,
        "target_accept": target_accept,
        "particles": particles,
        "ode": settings,
    }
    with (
        workspace() as devices,
        keeping("fit", seed_of(words), parts, checkpoint, devices),
        showing_compilation(progress),
        ContextExecutor(cores() + 1) as pool,
    ):
        request = Request(
            chains, warmup, draws, starts, float(target_accept), particles, progress, rng, pool
        )
        outcome = _within_tolerance(METHODS[method], model, request)
        at_mode = _values_at_mode(model, box, outcome)

    by_chain = (outcome.chains, draws)
    posterior = posterior_group(model.by_name(outcome.values.reshape(*by_chain, -1)), study)
    samples = scalar_draws(posterior)
    searched = starts_groups(outcome.modes[0].ends if outcome.modes else ())
    messages = [
        *starts_warnings(searched),
        *reporting.sampler_warnings(samples, outcome.statistics, 2**MAX_TREE_DEPTH - 1),
        *reporting.rival_warnings(outcome.modes, outcome.zs, model.names),
        *outcome.messages,
    ]
    for message in messages:
        warn(message)
    terms = outcome.terms.reshape(*by_chain, *outcome.terms.shape[1:])
    used = outcome.likelihood
    mode = {} if at_mode is None else {n: v.tolist() for n, v in model.by_name(at_mode).items()}
    groups = as_groups(posterior, outcome.statistics, terms, study, used) | searched
    if used.is_truncated and outcome.losses is not None:
        groups |= reporting.truncation_groups(outcome.losses, by_chain, used.describe_truncation())
    return Fit(
        net=study.net,
        data=study.data,
        likelihood=likelihood,
        method=method,
        seed=seed_of(words),
        warnings=(*study.notes, *early_messages, *messages),
        mode=mode,
        particles=used.particles if used.is_random else None,
        inputs=input_table,
        _groups=groups,
        _ode=dataclasses.replace(used.ode, max_steps=max(settings.max_steps, ODE.max_steps)),
    )
