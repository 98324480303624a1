"""`method="nuts"`: the No-U-Turn sampler, whitened about the mode, with a thread for each chain.

Chains advance in short stretches, so the bar moves and Ctrl-C is prompt.
"""

import dataclasses
import time
from collections.abc import Callable
from concurrent.futures import Future

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._patience import showing_compilation, wait_for
from .._runtime import cores
from .._sharing.ledger import each
from .._sharing.tasks import Task
from . import reporting
from .boxed import BoxedModel
from .chains import SHORTEST_WARMUP, Chain, Draws, Plan, advance, is_finished, started
from .evaluator import Evaluator
from .model import Model
from .modes import Mode
from .request import Outcome, Request, likelihood_warnings
from .sizing import losses_at

_STRETCH_SECONDS = 0.25
_STRETCH_GROWTH = 4
_PROBES = 256


def _progress(plan: Plan, chain: Chain) -> int:
    """In the bar's draws. It allows for the shortest warm-up, so a longer one fills that slowly."""
    if plan.warmup is not None:
        return int(chain.done)
    warming = min(chain.done, chain.warmup)
    return int(chain.done - warming + SHORTEST_WARMUP * warming // chain.warmup)


def _joined(parts: list[Draws]) -> Draws:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def _sample(
    evaluate: Evaluator, mode: Mode, plan: Plan, request: Request, tick: Callable[[int], object]
) -> Draws:
    """The kept draws of each chain in turn."""
    starts = [started(evaluate, mode, plan, request.rng) for _ in range(request.chains)]

    def one(number: int, task: Task) -> Draws:
        chain, stretches = task.resumed((starts[number], []))

        def state() -> tuple[Chain, list[Draws]]:
            return chain, [_joined(stretches)]

        most = 1
        while not is_finished(plan, chain):
            began = time.perf_counter()
            before = chain
            chain, draws = advance(evaluate, plan, chain, most)
            stretches.append(draws)
            in_time = (chain.done - before.done) * _STRETCH_SECONDS / (time.perf_counter() - began)
            most = int(np.clip(in_time, 1, min(_STRETCH_GROWTH * most, evaluate.longest_stretch)))
            task.report(_progress(plan, chain))
            task.pause(state)
        return _joined(stretches)

    # A chain is sound from any start, so one from a machine that rounds otherwise will serve.
    given = (evaluate.model, plan, [chain.key for chain in starts])
    length = request.warmup_or(SHORTEST_WARMUP) + plan.draws
    # More threads than cores share them evenly, so that three chains keep two cores busy.
    threads = 2 * cores()
    numbers = list(range(request.chains))
    return _joined(each("chain", one, numbers, threads, given, tick=tick, length=length))


def _statuses_nearby(
    evaluate: Evaluator,
    zs: Float[np.ndarray, "draw fitted"],
    diverged: Bool[np.ndarray, " draw"],
    rng: np.random.Generator,
) -> Int[np.ndarray, " probe"]:
    """The sampler sees a failed solve only as a divergence. So, after one, look for failures."""
    if not diverged.any():
        return np.zeros(0, int)
    around = zs[rng.choice(np.flatnonzero(diverged), _PROBES)]
    offsets = zs[rng.choice(len(zs), _PROBES)] - zs[rng.choice(len(zs), _PROBES)]
    return evaluate(around + offsets).status


def _compiled_unseen(evaluate: Evaluator) -> Evaluator:
    with showing_compilation(False):  # the search has the line
        evaluate.compile()
    return evaluate


def by_nuts(model: Model, request: Request) -> Outcome:
    plan = Plan(request.warmup, request.draws, request.target_accept)
    compiling: list[Future[Evaluator]] = []

    def compile_ahead(model: BoxedModel) -> None:
        """A search within bounds has a program of its own, with the curvature in it."""
        compiling.append(request.pool.submit(_compiled_unseen, Evaluator(model, request.pool)))

    evaluate, modes = request.modes(dataclasses.replace(model, is_sampled=True), compile_ahead)
    if compiling:
        evaluate = wait_for(compiling[-1])
    with request.sampling_bar(SHORTEST_WARMUP) as bar:
        draws = _sample(evaluate, modes[0], plan, request, bar.update)
    zs, at = evaluate.unpacked(draws.readings)
    by_draw = {"lp": -at.potential, **draws.statistics._asdict()}
    statistics = {name: flat.reshape(request.chains, -1) for name, flat in by_draw.items()}
    nearby = _statuses_nearby(evaluate, zs, statistics["diverging"].ravel(), request.rng)
    messages = reporting.failure_warnings(nearby, model.likelihood.advice) + likelihood_warnings(
        model, at
    )
    likelihood = evaluate.model.likelihood
    losses = losses_at(evaluate, zs, at, request.pool)
    return Outcome(
        request.chains, zs, at.values, at.terms, statistics, modes, likelihood, messages, losses
    )
