"""Where to look first for the exact posterior."""

import contextlib
from typing import NamedTuple

import numpy as np

from ..._errors import JaxrnError
from ..model import Model
from ..modes import candidates
from ..priors import unconstrain
from ..request import Request
from .mixtures import Mixture, Part, Points, fitted_to, matched

_WIDENING = 3.0
_LEAST_SPREAD = 1e-6  # of the prior's, in case the draws have none


class Starts(NamedTuple):
    likeliest: Mixture  # the best guess at the exact posterior
    first: Mixture  # that, the fit, and wider laws
    prior: Part


def _noisy_modes(noisy: Model, request: Request) -> Mixture | None:
    with contextlib.suppress(JaxrnError):
        noisy.likelihood.require_support_of(noisy.net, noisy.experiments)
        _, modes = request.modes(noisy)
        return Mixture.of(*(Part(mode.z, mode.factor) for mode in modes))
    return None


def starts_for(noisy: Model, values: Points, request: Request) -> Starts:
    """From the fit's draws, and from the modes under a `noisy` likelihood.

    A fit that ignores intrinsic noise can be far from the exact posterior, and far too narrow to
    find it. One that has rival modes has left them out.
    """
    rng = request.rng
    pool = candidates(noisy.net, request.starts, rng)
    prior = Part(np.median(pool.zs, axis=0), np.diag(pool.scale))
    zs = np.asarray(unconstrain(noisy.net, values))
    zs = zs[np.isfinite(zs).all(axis=1)]
    if not len(zs):  # every draw was rounded onto a bound
        zs = pool.zs
    weights = np.ones(len(zs))
    whole = matched(zs, weights, _LEAST_SPREAD * prior.factor)
    own = fitted_to(zs, weights, whole, rng)
    modes = _noisy_modes(noisy, request)
    guesses = [own] if modes is None else [modes, own]
    narrow = Mixture.joined((1, guess) for guess in guesses)
    first = Mixture.joined(
        [(0.7, narrow), (0.25, narrow.widened(_WIDENING)), (0.05, Mixture.of(prior))]
    )
    return Starts(guesses[0], first, prior)
