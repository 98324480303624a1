"""The ways from a target density to draws. Each begins at the mode, and gives an `Outcome`."""

import contextlib
import dataclasses
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._errors import JaxrnError
from .._likelihoods.log_likelihood import Likelihood
from .._progress import progress_bar
from . import gaussian, nuts, pseudo_marginal, reporting
from .modes import ROUNDS, Mode, candidates
from .search import search
from .target import Evaluation, Evaluator, Target


class Request(NamedTuple):
    chains: int
    warmup: int
    draws: int
    starts: int
    target_accept: float
    particles: int | None
    progress: bool
    rng: np.random.Generator
    pool: ThreadPoolExecutor

    def modes(self, target: Target, *ahead: Any) -> tuple[Evaluator, list[Mode]]:
        with progress_bar(ROUNDS, "Finding the mode", "step", self.progress) as bar:
            return search(target, self.starts, self.rng, self.pool, bar.update, *ahead)

    def sampling_bar(self) -> Any:
        total = self.chains * (self.warmup + self.draws)
        return progress_bar(total, "Sampling", "draw", self.progress)


class Outcome(NamedTuple):
    """Draws run through each chain in turn."""

    chains: int
    zs: Float[np.ndarray, "draw fitted"]
    values: Float[np.ndarray, "draw fitted"]
    terms: Float[np.ndarray, "draw experiment time column"]
    statistics: dict[str, Float[np.ndarray, "chain draw"]]
    modes: list[Mode]
    likelihood: Likelihood  # with the solver or the particles that were settled on
    messages: list[str]


def _statuses_nearby(
    evaluate: Evaluator, zs: np.ndarray, diverged: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The sampler sees a failed solve only as a divergence. So, after one, look for failures."""
    if not diverged.any():
        return np.zeros(0, int)
    around = zs[rng.choice(np.flatnonzero(diverged), 256)]
    return evaluate(around + (zs[rng.choice(len(zs), 256)] - zs[rng.choice(len(zs), 256)])).status


def _doubts(target: Target, at: Evaluation) -> list[str]:
    likelihood = target.likelihood
    messages = [likelihood.doubt_message] if np.median(at.doubt) > 1 else []
    peaks = np.median(at.peaks, axis=0)
    return messages + likelihood.count_warnings(target.net, target.panel, peaks)


def _by_nuts(target: Target, request: Request) -> Outcome:
    settings = nuts.Settings(request.warmup, request.target_accept)
    compiling: list[Future[Any]] = []
    evaluate, modes = request.modes(
        target, lambda t: compiling.append(request.pool.submit(nuts.compile_sampler, settings, t))
    )
    shape, likelihood = (request.chains, request.draws), evaluate.target.likelihood
    with request.sampling_bar() as bar:
        reporting.arviz(statistics_only=True)  # loads while the sampler is still compiling
        zs, statistics = nuts.sample(
            settings, evaluate, compiling[-1].result(), modes[0], shape, request.rng, bar.update
        )
    at = evaluate(zs := zs.reshape(-1, zs.shape[-1]))
    nearby = _statuses_nearby(evaluate, zs, statistics["diverging"].ravel(), request.rng)
    messages = reporting.failure_warnings(nearby) + _doubts(target, at)
    return Outcome(request.chains, zs, at.values, at.terms, statistics, modes, likelihood, messages)


def _by_gaussian(target: Target, request: Request, variational: bool) -> Outcome:
    evaluate, (best, *rivals) = request.modes(target)
    fitted = best = gaussian.polished(evaluate, best)
    if variational:
        with progress_bar(
            gaussian.VARIATIONAL_STEPS, "Optimising", "step", request.progress
        ) as bar:
            fitted = gaussian.variational(evaluate, best, request.rng, bar.update)
    zs, at, messages = gaussian.draw(evaluate, fitted, request.draws, request.rng)
    likelihood = evaluate.target.likelihood
    messages += _doubts(target, at)
    return Outcome(1, zs, at.values, at.terms, {}, [best, *rivals], likelihood, messages)


def _first_proposal(
    target: Target, request: Request
) -> tuple[pseudo_marginal.Proposal, list[Mode]]:
    """From the mode under a smooth likelihood if one applies, or else from the prior."""
    for kind in ("lna", "ode"):
        smooth = dataclasses.replace(target.likelihood, kind=kind)
        with contextlib.suppress(JaxrnError):
            smooth.require_support(target.net, target.panel.observations)
            modes = request.modes(Target(target.net, target.panel, smooth))[1]
            if np.isfinite(pseudo_marginal.estimate(target, modes[0].z, request.rng).density):
                return pseudo_marginal.Proposal(modes[0].z, modes[0].factor), modes
    zs, scale = candidates(target.net, request.starts, request.rng)
    best = max(zs, key=lambda z: pseudo_marginal.estimate(target, z, request.rng).density)
    return pseudo_marginal.Proposal(best, np.diag(scale) / 2), []


def _by_pseudo_marginal(target: Target, request: Request) -> Outcome:
    proposal, modes = _first_proposal(target, request)
    if request.particles is None:
        target = pseudo_marginal.tuned(target, proposal.centre, request.rng)
    with request.sampling_bar() as bar:
        shape = request.chains, request.warmup, request.draws
        points, chances, statuses = pseudo_marginal.sample(
            target, proposal, shape, request.rng, bar.update
        )
    messages = reporting.failure_warnings(statuses)
    if chances.mean() < 0.03:
        messages.append(
            f"Only {chances.mean():.1%} of moves were accepted, so the chains stick. Raise "
            f"particles above {target.likelihood.particles}."
        )
    zs, values, terms = (
        a.reshape(-1, *a.shape[2:]) for a in (points.z, points.values, points.terms)
    )
    statistics = {"lp": points.density, "acceptance_rate": chances}
    return Outcome(
        request.chains, zs, values, terms, statistics, modes, target.likelihood, messages
    )


METHODS = {
    "nuts": _by_nuts,
    "map": lambda target, request: _by_gaussian(target, request, variational=False),
    "svi": lambda target, request: _by_gaussian(target, request, variational=True),
    "pmmh": _by_pseudo_marginal,
}
