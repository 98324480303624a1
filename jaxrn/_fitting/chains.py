"""A chain of NUTS as a tree of arrays, and its warm-up.

A chain depends on no other. Its draws do not depend on where its stretches end.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, UInt32
from scipy.special import ndtri

from . import masses
from .evaluator import Evaluator
from .modes import Mode
from .trajectory import Statistics, Whitening
from .walk import STATISTICS, StepSize, Walker

LONGEST_WARMUP = 1000  # unless one is asked for
_REVISIONS = (50, 150, 300, 550)  # after so many draws, and once more before the last tuning
_LAST_TUNING = 50  # draws, for the step size alone
_FEWEST_FOR_REVISION = 40
_FEWEST_TO_SETTLE = 150
SHORTEST_WARMUP = _FEWEST_TO_SETTLE + _LAST_TUNING
_SETTLED_CHANGE = 1.5
_SETTLED_MISFIT = 1.6
_FIRST_STEP_SIZE = 0.5  # about right for a whitened posterior
_START_REACHES = np.array([1, 1, 0.5, 0.5, 0.2, 0.1, 0.01, 0])  # in sd, in the order tried
_START_SLACK = 10  # how much less probable than the mode, in logs, a start may be


class Plan(NamedTuple):
    warmup: int | None  # None ends it once the posterior has proved to be near a Gaussian
    draws: int
    target_accept: float


class Chain(NamedTuple):
    key: UInt32[np.ndarray, " 2"]
    done: Int[np.ndarray, ""]  # draws so far, with those of the warm-up
    warmup: Int[np.ndarray, ""]  # its length, as far as is known
    reading: Float[np.ndarray, " entry"]  # at the last draw
    whitening: Whitening
    step: StepSize
    history: Float[np.ndarray, "draw 2*fitted"]  # positions and gradients, during the warm-up


class Draws(NamedTuple):
    """Those that are kept. `Evaluator.unpacked` reads the readings."""

    readings: Float[np.ndarray, "draw entry"]
    statistics: Statistics


def started(evaluate: Evaluator, mode: Mode, plan: Plan, rng: np.random.Generator) -> Chain:
    """A chain that starts at a draw from the mode's Gaussian, drawn in until it is plausible."""
    size = len(mode.z)
    tries = rng.normal(size=(len(_START_REACHES), size)) * _START_REACHES[:, None]
    readings = evaluate.readings(mode.z + mode.offsets(tries))
    _, results = evaluate.unpacked(readings)
    is_plausible = results.potential < mode.potential + _START_SLACK + 2 * size
    return Chain(
        key=rng.integers(2**32, size=2, dtype=np.uint32),
        done=np.array(0),
        warmup=np.array(LONGEST_WARMUP if plan.warmup is None else plan.warmup),
        reading=readings[np.argmax(is_plausible & np.isfinite(results.gradient).all(axis=1))],
        whitening=Whitening(mode.factor, mode.widths),
        step=StepSize.about(np.log(_FIRST_STEP_SIZE)),
        history=np.zeros((0, 2 * size)),
    )


def draws_left(plan: Plan, chain: Chain) -> int:
    """At most, since the warm-up may yet end early."""
    return int(chain.warmup + plan.draws - chain.done)


def is_finished(plan: Plan, chain: Chain) -> bool:
    return draws_left(plan, chain) == 0


def _revisions(warmup: int) -> list[int]:
    """After how many draws the whitening is revised."""
    last = warmup - min(_LAST_TUNING, warmup // 2)
    earlier = [point for point in _REVISIONS if point + _LAST_TUNING <= last]
    return [*earlier, last] if last >= _FEWEST_FOR_REVISION else []


def _revised(plan: Plan, chain: Chain) -> Chain:
    done = int(chain.done)
    zs, gradients = np.split(chain.history[done // 3 :], 2, axis=1)
    whitening, change, misfit = masses.revised(chain.whitening, zs, gradients)
    chain = chain._replace(whitening=whitening, step=StepSize.about(chain.step.average))
    is_settled = change < _SETTLED_CHANGE and misfit < _SETTLED_MISFIT
    if plan.warmup is None and done >= _FEWEST_TO_SETTLE and is_settled:
        return chain._replace(warmup=np.array(done + _LAST_TUNING))
    return chain


def _random_words(chain: Chain, count: int, size: int) -> np.ndarray:
    """A row for each of the next draws, which follows from its number alone."""
    generator = np.random.PCG64(chain.key.tolist())
    generator.advance(int(chain.done) * size)
    return generator.random_raw((count, size))


def advance(evaluate: Evaluator, plan: Plan, chain: Chain, most: int) -> tuple[Chain, Draws]:
    """The chain after at least one more draw and at most `most`, and those of them to keep."""
    done, warmup = int(chain.done), int(chain.warmup)
    is_warming = done < warmup
    revisions = _revisions(warmup)
    until = min(end for end in (*revisions, warmup, warmup + plan.draws) if end > done)
    count = min(most, until - done, evaluate.longest_stretch)

    size = chain.history.shape[1] // 2
    words = _random_words(chain, count, size + 1)
    momenta = ndtri(((words[:, 1:] >> 12) + 0.5) * 2.0**-52)
    target = np.array(plan.target_accept if is_warming else np.nan)
    walker = Walker(chain.reading, chain.whitening, np.array(chain.step), target, words[:, 0])
    rows, step = evaluate.walk(walker, momenta)

    done += count
    chain = chain._replace(done=np.array(done), reading=rows[-1, :-STATISTICS], step=step)
    if is_warming:
        chain = chain._replace(history=np.concatenate([chain.history, rows[:, : 2 * size]]))
        rows = rows[:0]
    if done in revisions:
        chain = _revised(plan, chain)
    if done == warmup:
        chain = chain._replace(step=StepSize.about(step.average), history=chain.history[:0])
    found = Statistics(*rows[:, -STATISTICS:].T)
    found = found._replace(diverging=found.diverging > 0, n_steps=found.n_steps.astype(int))
    return chain, Draws(rows[:, :-STATISTICS], found)
