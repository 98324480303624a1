"""The search for the posterior's modes, which also settles the choice of solver."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np

from .._solve.settings import explicit_budget
from .._status import Status
from .modes import Mode, candidates, climb, distinct_modes
from .target import Evaluator, Target


def _with_solver(target: Target, **settings: Any) -> Target:
    ode = dataclasses.replace(target.likelihood.ode, **settings)
    return Target(target.net, target.panel, dataclasses.replace(target.likelihood, ode=ode))


def search(
    target: Target,
    starts: int,
    rng: np.random.Generator,
    pool: Executor,
    tick: Callable[[], object],
    compile_ahead: Callable[[Target], object] = lambda _: None,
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
    pool_of_starts = candidates(target.net, starts, rng)
    evaluate.compile(then=lambda: compile_ahead(evaluate.target))
    if is_auto:
        first = evaluate(pool_of_starts.zs[:16])
        if np.mean(first.status == Status.TOO_MANY_STEPS) < 0.5:
            ends = climb(evaluate, pool_of_starts, starts, tick)
            modes = distinct_modes(evaluate, ends, pool_of_starts)
            if modes[0].steps < budget / 4 and np.mean(evaluate(ends).steps > budget / 2) < 0.25:
                return evaluate, modes
        return search(_with_solver(target, solver="stiff"), starts, rng, pool, tick, compile_ahead)
    return evaluate, distinct_modes(
        evaluate, climb(evaluate, pool_of_starts, starts, tick), pool_of_starts
    )
