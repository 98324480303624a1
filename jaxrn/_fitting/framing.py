"""Measures each group's frame about one point, by differences of the evaluator's gradient.

Groups are independent given their context, so one evaluation moves an effect in all of them, and
the number of evaluations does not grow with theirs. Finer blocks are framed first. They then follow
a coarser effect as it moves, so that its frame is of its marginal likelihood.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from .._runtime import QUICK_COMPILE, tuned_jit
from .effects import Placed
from .evaluator import Evaluator
from .frame import Frame
from .model import Model

Vector = Float[np.ndarray, " fitted"]
_FIRST_STEP = 1e-3  # in the prior's widths
_SMALL_STEP = 0.02  # in posterior standard deviations, as are those below
_WIDE_STEP = 0.5
_RETREATS = (1.0, 0.1, 0.01)  # the shares of a step to try, while one side is impossible
_LEAST_INFORMATION = 0.02  # beside the prior's, below which a trend in it is only noise
_STEEPEST_TREND = 1.0  # of the log of a likelihood's width, for each sd of the context


def placed(model: Model, z: Vector) -> list[Placed]:
    return jax.device_get(tuned_jit(Model.placed, **QUICK_COMPILE)(model, z))


def _differences(
    evaluate: Evaluator, z: Vector, moves: Float[np.ndarray, "move fitted"]
) -> Float[np.ndarray, "move fitted"]:
    """How the potential's gradient changes over each move, or zero if that cannot be found."""
    changes = np.zeros_like(moves)
    wanted = np.arange(len(moves))
    for share in _RETREATS:
        if not len(wanted):
            break
        results = evaluate(z + share * np.concatenate([moves[wanted], -moves[wanted]]))
        up, down = np.split(results.gradient, 2)
        is_possible = np.isfinite(results.potential + results.gradient.sum(axis=1))
        is_found = is_possible.reshape(2, -1).all(axis=0)
        changes[wanted[is_found]] = (up[is_found] - down[is_found]) / (2 * share)
        wanted = wanted[~is_found]
    return changes


class _Gauge(NamedTuple):
    """Measures one block, while it and all before it are centred."""

    evaluate: Evaluator
    number: int
    positions: Int[np.ndarray, "group effect"]

    def placed(self, z: Vector) -> Placed:
        return placed(self.evaluate.model, z)[self.number]

    def precision(
        self, z: Vector, steps: Float[np.ndarray, "group effect"]
    ) -> Float[np.ndarray, "group effect effect"]:
        """What the data add to the curvature of the prior's bell, which is never negative."""
        effects = np.arange(steps.shape[1])
        moves = np.zeros((len(effects), len(z)))
        moves[effects, self.positions] = steps
        changes = _differences(self.evaluate, z, moves)[:, self.positions]
        hessian = np.moveaxis(changes, 0, -1) / steps[:, None, :]
        width = self.placed(z).prior.width
        unit = width[:, :, None] * width[:, None, :]
        added = unit * (hessian + hessian.swapaxes(1, 2)) / 2 - np.eye(len(effects))
        curvatures, axes = np.linalg.eigh(np.nan_to_num(added))
        return (axes * np.maximum(curvatures, 0)[:, None, :]) @ axes.swapaxes(1, 2) / unit


def _diagonal(matrices: Float[np.ndarray, "group effect effect"]) -> np.ndarray:
    return np.diagonal(matrices, axis1=1, axis2=2)


def _measured(
    gauge: _Gauge, z: Vector, sds: Float[np.ndarray, "context fitted"]
) -> tuple[Frame, Float[np.ndarray, "group effect"]]:
    """The block's frame, and its residuals there. `sds` move each part of the context by one sd."""
    here = gauge.placed(z)
    of_prior = here.prior.width**-2
    rough = gauge.precision(z, _FIRST_STEP * here.prior.width)
    steps = _WIDE_STEP / np.sqrt(_diagonal(rough) + of_prior)
    precision = gauge.precision(z, steps)
    whole = precision + of_prior[:, :, None] * np.eye(steps.shape[1])
    gradient = np.nan_to_num(gauge.evaluate(z[None]).gradient[0, gauge.positions])

    def pull(at: Placed) -> Float[np.ndarray, "group effect"]:
        """The part of the potential's gradient that is due to the prior's bell."""
        return (at.coordinates - at.prior.centre) / at.prior.width**2

    def log_information(z: Vector) -> Float[np.ndarray, "group effect"]:
        return np.log(_diagonal(gauge.precision(z, steps)) + _LEAST_INFORMATION * of_prior)

    slope = pull(here) - gradient
    cross = np.zeros((*steps.shape, len(sds)))
    stretch = np.zeros_like(cross)
    changes = _differences(gauge.evaluate, z, _SMALL_STEP * sds)[:, gauge.positions] / _SMALL_STEP
    for part, (move, change) in enumerate(zip(sds, changes, strict=True)):
        up = gauge.placed(z + _SMALL_STEP * move)
        down = gauge.placed(z - _SMALL_STEP * move)
        sd = (up.context - down.context)[:, [part]] / (2 * _SMALL_STEP)
        # The effects follow the context, so that the trend is the one along the posterior's ridge.
        along = move.copy()
        along[gauge.positions] = -np.linalg.solve(whole, change[..., None])[..., 0]
        rise = log_information(z + _WIDE_STEP * along) - log_information(z - _WIDE_STEP * along)
        trend = np.clip(rise / (4 * _WIDE_STEP), -_STEEPEST_TREND, _STEEPEST_TREND)
        of_data = (pull(up) - pull(down)) / (2 * _SMALL_STEP) - change
        stretch[..., part] = np.nan_to_num(trend / sd)
        cross[..., part] = np.nan_to_num((of_data - trend * slope) / sd)
    frame = Frame(
        here.context, here.coordinates, slope, precision, cross, stretch, np.asarray(False)
    )
    return frame, np.linalg.solve(np.linalg.cholesky(whole), gradient[..., None])[..., 0]


def reframed(
    evaluate: Evaluator, z: Vector, shared_sds: Float[np.ndarray, " shared"]
) -> tuple[Evaluator, Vector]:
    """An evaluator whose frames are measured at this point, and the point in their coordinates."""
    model = evaluate.model
    blocks = model.effects.blocks
    positions = model.effects.positions(len(shared_sds))
    sds = np.append(shared_sds, np.zeros(len(z) - len(shared_sds)))
    where = {name: np.array([i]) for i, name in enumerate(model.names)}
    before = placed(model, z)
    z = z.copy()
    for block, own, at in zip(blocks, positions, before, strict=True):
        z[own] = at.coordinates
        sds[own] = (_diagonal(np.asarray(block.frame.precision)) + at.prior.width**-2) ** -0.5
        where |= {prior.name: column for prior, column in zip(block.priors, own.T, strict=True)}
    frames = [block.frame.blanked(is_centred=True) for block in blocks]
    for number, block in reversed(list(enumerate(blocks))):
        context = (*model.names, *block.context)
        moves = np.zeros((len(context), len(z)))
        for move, name in zip(moves, context, strict=True):
            move[where[name]] = sds[where[name]]
        gauge = _Gauge(evaluate.of(model.framed(frames)), number, positions[number])
        frames[number], z[positions[number]] = _measured(gauge, z, moves)
    return evaluate.of(model.framed(frames)), z


def unframed(evaluate: Evaluator, z: Vector) -> tuple[Evaluator, Vector]:
    """The same in non-centred coordinates, where a draw from the prior is about standard normal."""
    model = evaluate.model
    positions = model.effects.positions(len(model.names))
    before = placed(model, z)
    z = z.copy()
    for own, at in zip(positions, before, strict=True):
        z[own] = (at.coordinates - at.prior.centre) / at.prior.width
    frames = [block.frame.blanked(is_centred=False) for block in model.effects.blocks]
    return evaluate.of(model.framed(frames)), z
