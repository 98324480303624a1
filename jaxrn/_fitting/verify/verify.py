"""From a fit to its `Verification`."""

import dataclasses
import warnings

import numpy as np
from jaxtyping import Int

from ..._arrays import seed_of
from ..._errors import JaxrnError, JaxrnWarning, require_choice, require_count, warn
from ..._formats.files import PathLike
from ..._likelihoods.lna import LinearNoise
from ..._likelihoods.master.likelihood import Master
from ..._likelihoods.particle import Particle
from ..._observation.study import Study
from ..._patience import showing_compilation
from ..._progress import progress_bar
from ..._runtime import cores
from ..._sharing.ledger import keeping
from ..._threads import ContextExecutor, workspace
from ..effects import effects_of
from ..estimates import Estimate
from ..fitting import fit as refit
from ..groups import as_groups, posterior_group
from ..identity import fit_parts
from ..model import FIT_SETTINGS, Model, model_of
from ..posterior import Words
from ..reporting import truncation_groups
from ..request import Request
from ..result import Fit
from ..sizing import Losses, work_of
from ..steady_terms import steady_terms
from .doubts import doubts_about, resampling_errors
from .exact import Exact, Filtered, Truncated, cheapest
from .importance import FEWEST_EFFECTIVE, Evaluated, Sample, explore
from .mixtures import Points
from .starts import starts_for
from .verification import Verification
from .weights import MOST_ERROR, equally_weighted

_MASTER = Master(FIT_SETTINGS)
_PARTICLE = Particle(FIT_SETTINGS)
_SEARCH_STARTS = 16
_TYPICAL_POINTS = 24
_DRAWS = (4000, 16_000)  # the second if a long tail needs them
_FEWEST_EVALUATIONS = 10


def _exact_for(study: Study, name: str | None, typical: Points, rng: np.random.Generator) -> Exact:
    master = model_of(study, _MASTER)
    particle = model_of(study, _PARTICLE)
    if name is None:
        return cheapest(master, particle, typical, rng)
    return Truncated(master, typical) if name == _MASTER.name else Filtered(particle, typical, rng)


def _weighed(
    fit: Fit, name: str | None, evaluations: int, progress: bool, rng: np.random.Generator
) -> tuple[Model, Sample]:
    study = fit._posterior.study
    noisy = model_of(study, LinearNoise(FIT_SETTINGS))
    values = np.stack([fit.samples[name].ravel() for name in noisy.names], axis=1)
    with ContextExecutor(cores() + 1) as pool:
        search = Request(1, 0, 1, _SEARCH_STARTS, 0.8, None, progress, rng, pool)
        starts = starts_for(noisy, values, search)
    exact = _exact_for(study, name, starts.likeliest.draw(_TYPICAL_POINTS, rng), rng)
    with progress_bar(0, f"Weighing by '{exact.model.likelihood.name}'", "point", progress) as bar:

        def evaluate(zs: Points) -> Evaluated:
            bar.total = bar.n + len(zs)  # how many are needed shows only as they come
            return exact.evaluate(zs, rng, bar.update)

        def review(sample: Sample) -> Sample:
            worth = f"worth {sample.effective:.0f} of {FEWEST_EFFECTIVE} draws"
            bar.set_postfix_str(worth, refresh=False)
            return exact.reviewed(sample, rng)

        sample = explore(evaluate, starts.first, starts.prior, evaluations, rng, review)
    return exact.model, sample


def _chosen(sample: Sample, rng: np.random.Generator) -> Int[np.ndarray, " draw"]:
    values = sample.points.values
    for count in _DRAWS:
        chosen = equally_weighted(values, sample.weights, count, rng)
        if resampling_errors(sample, values[chosen]).max() <= MOST_ERROR / 2:
            break
    return chosen


def _by_weights(
    fit: Fit, words: Words, name: str | None, evaluations: int, progress: bool
) -> Verification:
    rng = np.random.default_rng([*np.asarray(words), 1])  # apart from the fit's own stream
    model, sample = _weighed(fit, name, evaluations, progress, rng)
    exact = model.likelihood
    if sample.is_empty:
        raise JaxrnError(
            f"Under the '{exact.name}' likelihood, none of {len(sample)} points could explain the "
            f"data, so the fit rests on its approximation alone. Look for measurements that no "
            f"whole counts can give, and give exact columns some noise."
        )
    chosen = _chosen(sample, rng)
    draws = sample.points.values[chosen]
    doubts = doubts_about(sample, draws, model.names, exact.name, rng)
    study = fit._posterior.study
    posterior = posterior_group(model.by_name(draws[None]), study)
    terms = sample.points.terms[chosen]
    if exact.is_random:
        unused = np.zeros(len(chosen), int)
        zs, densities = sample.points.zs[chosen], sample.points.densities[chosen]
        terms = steady_terms(model, Estimate(zs, densities, draws, terms, unused, unused), rng)
    groups = as_groups(posterior, {}, terms[None], study, exact)
    if exact.is_truncated:
        losses = Losses(sample.points.errors[chosen], sample.points.lost_mass[chosen])
        groups |= truncation_groups(losses, (1, len(chosen)), exact.describe_truncation())
    corrected = dataclasses.replace(
        fit,
        likelihood=exact.name,
        method="importance",
        seed=seed_of(words),
        warnings=(*study.notes, *doubts),
        mode={},
        particles=exact.particles if exact.is_random else None,
        _groups=groups,
        _saved_derived=None,
    )
    return Verification(corrected, tuple(doubts), min(sample.effective, len(chosen)), fit)


def _by_sampling(
    fit: Fit, words: Words, name: str | None, progress: bool, checkpoint: PathLike | None
) -> Verification:
    """Weights collapse in the many dimensions of `each` values, so chains take their place."""
    study = fit._posterior.study
    if name is None:
        master = model_of(study, _MASTER)
        try:
            work_of(master, np.zeros((1, master.size)))
            name = _MASTER.name
        except JaxrnError:
            name = _PARTICLE.name
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxrnWarning)  # they become the doubts
        corrected = refit(
            study.net,
            fit.data,
            name,
            key=seed_of(words),
            inputs=fit.inputs,
            progress=progress,
            checkpoint=checkpoint,
        )
    known = {*study.notes, *study.warnings(True)}
    doubts = [message for message in corrected.warnings if message not in known]
    effective = float(corrected.summary().ess_bulk.min())
    if not doubts and not effective >= FEWEST_EFFECTIVE:
        doubts.append(
            f"The exact chains are worth only {effective:.0f} draws, where {FEWEST_EFFECTIVE} are "
            f"needed. Fit with likelihood='{name}', and more draws."
        )
    return Verification(corrected, tuple(doubts), effective, fit)


def verify(
    fit: Fit,
    words: Words,
    likelihood: str | None,
    evaluations: int,
    progress: bool,
    checkpoint: PathLike | None,
) -> Verification:
    if likelihood is not None:
        require_choice("exact likelihood", likelihood, (_MASTER.name, _PARTICLE.name))
    require_count("evaluations", evaluations, _FEWEST_EVALUATIONS)
    with workspace() as devices, showing_compilation(progress):
        if effects_of(fit._posterior.study).blocks:
            check = _by_sampling(fit, words, likelihood, progress, checkpoint)
        else:
            parts = fit_parts(fit) | {"likelihood": likelihood, "evaluations": evaluations}
            with keeping("verify", seed_of(words), parts, checkpoint, devices):
                check = _by_weights(fit, words, likelihood, evaluations, progress)
    if not check.reliable:
        warn(" ".join(["This check is not reliable.", *check.doubts]))
    return check
