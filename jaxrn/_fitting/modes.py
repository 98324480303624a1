"""Finds the posterior's modes from the prior alone, with a Gaussian approximation to each."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._errors import JaxrnError
from .._likelihoods.log_likelihood import impossible_cell
from .._network.network import Network
from .._status import Status
from .curvature import laplace_factor
from .evaluator import Evaluation, Evaluator
from .optimum import descend
from .priors import draw_priors, unconstrain
from .trust_region import Optimum

_CANDIDATES_PER_START = 8
_NEAR = slice(4, None, 4)  # the candidates that stay near the model's own values
_QUARTILES_APART = 1.35  # standard deviations, in a Gaussian
_WIDEST_LOG_SCALE = 2.0
# Oscillating data give a mode for each wrong frequency. A short stretch has few, so half of the
# starts fit these growing shares of the time span first.
_SHARES = (1 / 8, 1 / 4, 1 / 2, 3 / 4)
_STAGE_ROUNDS = 25
_FINAL_ROUNDS = 300
_STAGE_TOLERANCE = 1e-2  # in the log density
_FINAL_TOLERANCE = 1e-4
_MOST_MODES = 6
_NEGLIGIBLE = 10  # below the best mode, in logs, besides one for each coordinate
ROUNDS = len(_SHARES) * _STAGE_ROUNDS + _FINAL_ROUNDS

Vectors = Float[np.ndarray, "*point fitted"]


class Mode(NamedTuple):
    """`z + offsets(standard normal)` approximates the posterior near this mode.

    The factor is for the shared values. The residuals of effects are independent, with `widths`.
    """

    z: Float[np.ndarray, " fitted"]
    factor: Float[np.ndarray, "shared shared"]
    values: Float[np.ndarray, " fitted"]
    potential: float
    steps: int
    widths: Float[np.ndarray, " residual"] = np.zeros(0)
    narrowed: int = 0  # how many of the factor's axes were cut short, to stay on a curved ridge
    ends: Sequence[Optimum] = ()  # for the best mode of a search within bounds, all of its starts

    @property
    def log_mass(self) -> float:
        return float(np.linalg.slogdet(self.factor)[1]) - self.potential

    def offsets(self, whitened: Vectors) -> Vectors:
        shared, residuals = np.split(whitened, [len(self.factor)], axis=-1)
        return np.concatenate([shared @ self.factor.T, residuals * self.widths], axis=-1)

    def slopes(self, gradient: Vectors) -> Vectors:
        """A gradient with respect to the whitened coordinates."""
        shared, residuals = np.split(gradient, [len(self.factor)], axis=-1)
        return np.concatenate([shared @ self.factor, residuals * self.widths], axis=-1)


def _spread(zs: Float[np.ndarray, "draw fitted"]) -> Float[np.ndarray, " fitted"]:
    """The sd of a Gaussian with the same quartiles, or 1 where rounding leaves none."""
    low, high = np.nanquantile(zs, [0.25, 0.75], axis=0)
    return np.where(high > low, (high - low) / _QUARTILES_APART, 1.0)


class Candidates(NamedTuple):
    zs: Float[np.ndarray, "candidate fitted"]
    scale: Float[np.ndarray, " fitted"]  # the prior's spread, cut to a step that is safe to take

    @property
    def spread(self) -> Float[np.ndarray, " fitted"]:
        """The prior's whole spread."""
        return np.maximum(_spread(np.delete(self.zs, _NEAR, axis=0)), self.scale)


def candidates(net: Network, starts: int, rng: np.random.Generator) -> Candidates:
    """The model's own values, then draws from the prior."""
    draws = draw_priors(net, max(starts * _CANDIDATES_PER_START, 64), rng)
    draws[0] = [float(net._numbers[prior.name]) for prior in net._structure.priors]
    zs = np.array(unconstrain(net, draws))
    bounded = np.any(zs != draws, axis=0)
    usable = np.where(np.isfinite(zs), zs, np.nan)
    usable[0, np.isnan(usable).all(axis=0)] = 0.0  # every draw was rounded onto a bound
    middle = np.nanmedian(usable, axis=0)
    scale = np.minimum(_spread(usable), np.where(bounded, _WIDEST_LOG_SCALE, np.inf))
    # A very vague prior draws absurd values, so some candidates stay near the model's own.
    usable[0] = np.where(np.isnan(usable[0]), middle, usable[0])
    offsets = scale * rng.normal(size=usable[_NEAR].shape)
    usable[_NEAR] = usable[0] + offsets * rng.uniform(size=(len(offsets), 1))
    return Candidates(np.where(np.isnan(usable), middle, usable), scale)


def of_shared(points: Candidates, net: Network) -> Candidates:
    """Without the columns of `each` values."""
    is_shared = np.array([prior.by is None for prior in net._structure.priors])
    return Candidates(points.zs[:, is_shared], points.scale[is_shared])


def no_start(evaluate: Evaluator, results: Evaluation) -> JaxrnError:
    solved = np.flatnonzero(results.status == Status.OK)
    if len(solved):
        cause = (
            impossible_cell(results.terms[solved[0]], evaluate.model.experiments)
            or "the prior density is zero"
        )
        cause = f"For example, {cause}. Check the starts, the noise and the priors"
    else:
        commonest = Status(int(np.bincount(results.status).argmax()))
        cause = f"Every solve failed: {evaluate.model.likelihood.advice[commonest]}"
    return JaxrnError(
        f"None of {len(results.status)} points drawn from the prior can explain the data. {cause}."
    )


def climb(
    evaluate: Evaluator, pool: Candidates, starts: int, tick: Callable[[], object]
) -> Float[np.ndarray, "start fitted"]:
    """Where the starts end: half are the best candidates, and half are any that can be solved."""
    results = evaluate(pool.zs)
    finite = np.flatnonzero(np.isfinite(results.potential))
    if not len(finite):
        raise no_start(evaluate, results)
    best = finite[np.argsort(results.potential[finite])][: (starts + 1) // 2]
    chosen = np.array(list(dict.fromkeys([*best, *finite]))[:starts])
    zs = first = pool.zs[np.resize(chosen, starts)]
    times = np.asarray(evaluate.model.experiments.rows.times)
    times = np.where(times < np.inf, times, np.max(times, initial=0.0, where=times < np.inf))
    wanted = np.arange(starts) < len(chosen)
    gradual = wanted & (np.arange(starts) % 2 == 1)
    for share in _SHARES if np.ptp(times) > 0 else ():
        horizons = np.where(gradual, times.min() + share * np.ptp(times), np.nan)
        zs = descend(evaluate, zs, pool.scale, horizons, _STAGE_ROUNDS, _STAGE_TOLERANCE, tick)
    zs = np.where(np.isfinite(evaluate(zs).potential)[:, None], zs, first)
    horizons = np.where(wanted, np.inf, np.nan)
    ends = descend(evaluate, zs, pool.scale, horizons, _FINAL_ROUNDS, _FINAL_TOLERANCE, tick)
    return ends[wanted]


def distinct_modes(
    evaluate: Evaluator, zs: Float[np.ndarray, "start fitted"], pool: Candidates
) -> list[Mode]:
    """The separate optima that could matter, with the most posterior mass first."""
    results = evaluate(zs)
    modes: list[Mode] = []
    for i in np.argsort(results.potential):
        potential = float(results.potential[i])
        is_negligible = bool(modes) and potential > modes[0].potential + _NEGLIGIBLE + zs.shape[1]
        if is_negligible or len(modes) == _MOST_MODES:
            break
        if not any(is_connected(evaluate, mode, zs[i], potential) for mode in modes):
            factor = laplace_factor(evaluate, zs[i], pool.scale, pool.spread)
            modes.append(Mode(zs[i], factor, results.values[i], potential, int(results.steps[i])))
    return sorted(modes, key=lambda mode: -mode.log_mass)


def is_connected(evaluate: Evaluator, mode: Mode, z: np.ndarray, potential: float) -> bool:
    """Whether no barrier stands on the straight line from the mode to the point."""
    if np.linalg.norm(np.linalg.solve(mode.factor, z - mode.z)) < 1:
        return True
    between = mode.z + np.linspace(0.1, 0.9, 9)[:, None] * (z - mode.z)
    return bool(evaluate(between).potential.max() < potential + 1)
