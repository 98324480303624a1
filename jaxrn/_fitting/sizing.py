"""A truncated likelihood, sized for where the posterior lies. Others pass through unchanged."""

import contextlib
from concurrent.futures import Executor
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from .._errors import UnsupportedError, warn
from .._likelihoods.base import Likelihood
from .._likelihoods.master.box import ALTERNATIVES
from .._network.network import Network
from .evaluator import Evaluation, Evaluator
from .model import Model
from .modes import Mode
from .priors import constrain, draw_priors

TOLERANCE = 1e-3  # of the bound on the log likelihood's error, at every draw
_TOLERANCE_AT_PROBES = 1e-5  # stricter, since a sampler goes further than they do
_PROBES = 48
_PROBE_REACH = 2.0  # times the mode's sd
_PLAUSIBLE = 12  # below the mode, in logs, besides two for each coordinate
_SURVEYED_DRAWS = 8
_MOST_BLIND_GROWTHS = 3
# Of one evaluation without its gradient. A fit needs thousands, and NUTS about 50,000.
_MOST_SECONDS = 0.25
_NOTABLE_SECONDS = 0.03
_MODEST_SECONDS = 2e-3

Points = Float[np.ndarray, "point fitted"]


class Losses(NamedTuple):
    """What a truncation costs at each of some points."""

    errors: Float[np.ndarray, "point axis"]
    lost_mass: Float[np.ndarray, " point"]
    wider: Likelihood | None = None  # one that was found to hold all of these points

    @classmethod
    def of(cls, at: Evaluation) -> "Losses":
        return cls(at.errors, at.lost_mass)

    @property
    def worst(self) -> float:
        return float(np.max(self.errors.sum(axis=1), initial=0.0))


def grown(model: Model, losses: Losses, tolerance: float) -> Model:
    errors = losses.errors.max(axis=0)
    return model.under(model.likelihood.grown(errors, float(losses.lost_mass.max()), tolerance))


def losses_at(evaluate: Evaluator, zs: Points, at: Evaluation, pool: Executor) -> Losses:
    """A bound that is past the tolerance may be loose. So a wider truncation measures the error."""
    losses = Losses.of(at)
    bounds = losses.errors.sum(axis=1)
    suspects = np.flatnonzero(bounds > TOLERANCE)
    if not len(suspects):
        return losses
    there = Evaluation(*(field[suspects] for field in at))
    try:
        while Losses.of(there).worst > _TOLERANCE_AT_PROBES:
            evaluate = Evaluator(
                grown(evaluate.model, Losses.of(there), _TOLERANCE_AT_PROBES), pool
            )
            there = evaluate(zs[suspects])
    except UnsupportedError:
        return losses
    measured = np.abs(at.potential[suspects] - there.potential) + there.errors.sum(axis=1)
    errors = losses.errors.copy()
    errors[suspects] *= np.minimum(measured / bounds[suspects], 1.0)[:, None]
    return Losses(errors, losses.lost_mass, evaluate.model.likelihood)


def _networks(model: Model, values: Points) -> list[Network]:
    """From shared values. `each` values stay as the model has them."""
    net = jax.device_get(model.net)
    return [net.replace(dict(zip(model.names, row, strict=True))) for row in values]


@jax.jit
def _shared_values(net: Network, zs: Points) -> Array:
    return jax.vmap(lambda z: constrain(net, z)[1])(zs)


def _networks_at(model: Model, zs: Points) -> list[Network]:
    some = np.resize(zs[:: max(len(zs) // _SURVEYED_DRAWS, 1)], (_SURVEYED_DRAWS, zs.shape[1]))
    return _networks(model, np.asarray(_shared_values(model.net, some[:, : len(model.names)])))


def work_of(model: Model, zs: Points) -> float:
    """Roughly the seconds that one evaluation takes near these points; or a refusal."""
    return covering(model, zs).likelihood.seconds(_networks_at(model, zs), model.experiments)


def covering(model: Model, zs: Points) -> Model:
    """The model, with a truncation that looks wide enough near these points; or a refusal."""
    nets = _networks_at(model, zs)
    model.likelihood.require_support_of(nets[0], jax.device_get(model.experiments))
    return model.under(model.likelihood.covering(nets, model.experiments))


def _require_affordable(model: Model, nets: list[Network]) -> float:
    """The least time that an evaluation takes at any of these values."""
    seconds = min(model.likelihood.seconds([net], model.experiments) for net in nets)
    if seconds > _MOST_SECONDS:
        raise UnsupportedError(
            f"One evaluation of the '{model.likelihood.name}' likelihood, on "
            f"{model.likelihood.describe_truncation()}, would take about {seconds:.2g} s, past a "
            f"fit's limit of {_MOST_SECONDS:g} s. {ALTERNATIVES}"
        )
    return seconds


def first_sized(model: Model) -> Model:
    """Before any search. The model's own values may be absurd, so the data come first."""
    priors = model.net._structure.priors
    draws = draw_priors(model.net, _SURVEYED_DRAWS, np.random.default_rng(0))
    nets = [model.net, *_networks(model, draws[:, [prior.by is None for prior in priors]])]
    experiments = model.experiments
    likelihood = model.likelihood.covering(nets[:1], experiments, follows_rates=False)
    with contextlib.suppress(UnsupportedError):
        wider = likelihood.covering(nets[:1], experiments)
        modest = max(_MODEST_SECONDS, 2 * likelihood.seconds(nets[:1], experiments))
        likelihood = wider if wider.seconds(nets[:1], experiments) <= modest else likelihood
    model = model.under(likelihood)
    seconds = _require_affordable(model, nets)
    if seconds > _NOTABLE_SECONDS:
        warn(
            f"One evaluation of the '{likelihood.name}' likelihood takes {seconds:.2g} s or more "
            f"here, and a fit needs thousands. It is faster to fit under 'lna', and then verify."
        )
    return model


def with_a_possible_point(evaluate: Evaluator, zs: Points, pool: Executor) -> Evaluator:
    """If no point can explain the data, it may be that the truncation does not reach them."""
    for _ in range(_MOST_BLIND_GROWTHS):
        at = evaluate(zs)
        losses = Losses.of(at)
        if np.isfinite(at.potential).any() or losses.worst <= TOLERANCE:
            break
        evaluate = Evaluator(grown(evaluate.model, losses, TOLERANCE), pool)
    return evaluate


def sized_about(
    evaluate: Evaluator, modes: list[Mode], rng: np.random.Generator, pool: Executor
) -> tuple[Evaluator, bool]:
    """An evaluator that holds all that is plausible, and whether the modes stand under it."""
    best = modes[0]
    centres = np.array([mode.z for mode in modes])
    at_modes = Losses.of(evaluate(centres))
    if at_modes.worst > 10 * TOLERANCE:
        nets = _networks(evaluate.model, best.values[None, : len(evaluate.model.names)])
        # They may be far from the true modes, so the truncation grows one step, and no further.
        model = grown(evaluate.model, at_modes, TOLERANCE)
        _require_affordable(model, nets)
        return Evaluator(model, pool), False
    normals = _PROBE_REACH * rng.normal(size=(_PROBES, len(best.z)))
    probes = np.concatenate([centres, best.z + best.offsets(normals)])
    while True:
        at = evaluate(probes)
        is_plausible = at.potential < best.potential + _PLAUSIBLE + 2 * len(best.z)
        losses = Losses(at.errors[is_plausible], at.lost_mass[is_plausible])
        if losses.worst <= _TOLERANCE_AT_PROBES:
            return evaluate, True
        try:
            evaluate = Evaluator(grown(evaluate.model, losses, _TOLERANCE_AT_PROBES), pool)
        except UnsupportedError:  # the draws themselves will show whether that matters
            return evaluate, True
