"""`fit`: from a network and data to a posterior."""

import dataclasses
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from .._arrays import Seed, is_traced, key_words, seed_of
from .._dynamics.settings import ODE, checked_settings, explicit_budget
from .._errors import JaxrnError, require_choice, require_count, require_positive, warn
from .._formats.tables import read_data
from .._network.network import Network, checked
from .._progress import progress_bar
from .._runtime import cores
from .._status import Status
from . import nuts, reporting
from .likelihood import Likelihood
from .modes import ROUNDS, Mode, candidates, climb, distinct_modes
from .panel import lay_out
from .priors import check_priors, with_priors
from .result import Fit, as_groups
from .target import Evaluator, Target

FIT_SETTINGS = ODE(rtol=1e-6, max_steps=50_000)


def _with_solver(target: Target, **settings: Any) -> Target:
    ode = dataclasses.replace(target.likelihood.ode, **settings)
    return Target(target.net, target.panel, dataclasses.replace(target.likelihood, ode=ode))


def _search(
    target: Target,
    starts: int,
    rng: np.random.Generator,
    pool: ThreadPoolExecutor,
    compile_ahead: Callable[[Target], object],
    tick: Callable[[], object],
) -> tuple[Evaluator, list[Mode]]:
    """The modes, and an evaluator with the one solver that suits them.

    Compiling both solvers into the sampler would double the wait, so "auto" is settled here: the
    explicit solver stays only if it has steps to spare at the optimum and over most of the prior.
    """
    is_auto = target.likelihood.ode.solver == "auto"
    budget = min(explicit_budget(target.panel.times.shape[1]), target.likelihood.ode.max_steps)
    evaluate = Evaluator(
        _with_solver(target, solver="explicit", max_steps=budget) if is_auto else target, pool
    )
    pool_of_starts = candidates(evaluate, starts, rng)
    evaluate.compile(then=lambda: compile_ahead(evaluate.target))
    if is_auto:
        first = evaluate(pool_of_starts.zs[:16])
        if np.mean(first.status == Status.TOO_MANY_STEPS) < 0.5:
            ends = climb(evaluate, pool_of_starts, starts, tick)
            modes = distinct_modes(evaluate, ends, pool_of_starts.scale)
            if modes[0].steps < budget / 4 and np.mean(evaluate(ends).steps > budget / 2) < 0.25:
                return evaluate, modes
        return _search(_with_solver(target, solver="stiff"), starts, rng, pool, compile_ahead, tick)
    return evaluate, distinct_modes(
        evaluate, climb(evaluate, pool_of_starts, starts, tick), pool_of_starts.scale
    )


def _statuses_nearby(
    evaluate: Evaluator, zs: np.ndarray, diverged: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The sampler sees a failed solve only as a divergence. So, after one, look for failures."""
    if not diverged.any():
        return np.zeros(0, int)
    around = zs[rng.choice(np.flatnonzero(diverged), 256)]
    return evaluate(around + (zs[rng.choice(len(zs), 256)] - zs[rng.choice(len(zs), 256)])).status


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
    ode: ODE | None = None,
    progress: bool = True,
) -> Fit:
    """The posterior of every value that has a prior.

    Args:
        net: The network, with priors. Without `observe` lines, columns match species by name and
            have Normal noise, whose sd `sigma_<name>` is fitted too.
        data: Anything that `read_data` takes.
        likelihood: As for `log_likelihood`.
        method: "nuts", NumPyro's No-U-Turn sampler.
        chains: How many chains to run, on all cores.
        warmup: Draws for adaptation in each chain, which are discarded.
        draws: Draws to keep from each chain.
        key: An integer or a JAX key.
        priors: More priors, by name: NumPyro distributions, or text such as "LogNormal(0, 1)".
        starts: How many optimisations seek the mode at which the chains begin.
        target_accept: The sampler's acceptance rate. Raise it if draws diverge.
        ode: The solver's settings. The default is `ODE(rtol=1e-6, max_steps=50_000)`.
        progress: Whether to show a progress bar on stderr.
    """
    require_choice("method", method, ["nuts"])
    for name, count, least in (
        ("chains", chains, 1),
        ("warmup", warmup, 0),
        ("draws", draws, 1),
        ("starts", starts, 1),
    ):
        require_count(name, count, least)
    require_positive("target_accept", target_accept, below=1)
    chosen, data, words = (
        Likelihood(likelihood, checked_settings(ode, FIT_SETTINGS)),
        read_data(data),
        key_words(key),
    )
    if is_traced(net, words, data.columns):
        raise JaxrnError("fit cannot run under a JAX transformation. Use log_likelihood there.")
    net, panel, labels = lay_out(with_priors(checked(net), priors), data)
    chosen.require_support(panel)
    check_priors(net, panel)
    rng, settings = (
        np.random.default_rng(np.asarray(words)),
        nuts.Settings(int(warmup), float(target_accept)),
    )
    names = [prior.name for prior in net._structure.priors]

    with ThreadPoolExecutor(cores() + 1) as pool:
        compiling = []

        def ahead(target: Target) -> None:
            compiling.append(pool.submit(nuts.compile_sampler, settings, target))

        with progress_bar(ROUNDS, "Finding the mode", "step", progress) as bar:
            evaluate, modes = _search(
                Target(net, panel, chosen), starts, rng, pool, ahead, bar.update
            )
        with progress_bar(chains * (warmup + draws), "Sampling", "draw", progress) as bar:
            reporting.arviz(statistics_only=True)  # loads while the sampler is still compiling
            zs, statistics = nuts.sample(
                settings,
                evaluate,
                compiling[-1].result(),
                modes[0],
                (chains, draws),
                rng,
                bar.update,
            )
        zs = zs.reshape(chains * draws, -1)
        at_draws = evaluate(zs)
        nearby = _statuses_nearby(evaluate, zs, statistics["diverging"].ravel(), rng)

    samples = dict(zip(names, at_draws.values.T.reshape(-1, chains, draws), strict=True))
    messages = [
        *reporting.sampler_warnings(
            reporting.summarise(samples, True), statistics, 2**nuts.MAX_TREE_DEPTH - 1
        ),
        *reporting.rival_warnings(modes, zs, names),
        *reporting.failure_warnings(nearby),
    ]
    for message in messages:
        warn(message)
    groups = as_groups(
        samples,
        statistics,
        at_draws.terms.reshape(chains, draws, *panel.values.shape),
        panel,
        labels,
    )
    used = evaluate.target.likelihood.ode
    predicting = dataclasses.replace(used, max_steps=max(chosen.ode.max_steps, ODE.max_steps))
    return Fit(net, data, likelihood, method, seed_of(words), tuple(messages), groups, predicting)
