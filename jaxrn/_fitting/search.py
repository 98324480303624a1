"""The search for the posterior's modes, which also settles the solver or the truncation."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import Executor

import numpy as np

from .._solve.settings import ODE, explicit_budget
from .._status import Status
from .evaluator import Evaluator
from .model import Model
from .modes import Mode, candidates, climb, distinct_modes
from .population import Restricted, population_modes, with_groups_alike
from .sizing import first_sized, sized_about, with_a_possible_point

_TRIAL_POINTS = 16


def _with_settings(model: Model, ode: ODE) -> Model:
    return model.under(dataclasses.replace(model.likelihood, ode=ode))


def search(
    model: Model,
    starts: int,
    rng: np.random.Generator,
    pool: Executor,
    tick: Callable[[], object],
) -> tuple[Evaluator, list[Mode]]:
    """The modes, and an evaluator with the solver or the truncation that suits them."""
    if not model.likelihood.is_truncated:
        return _with_best_solver(model, starts, rng, pool, tick)
    model = first_sized(model)
    while True:
        evaluate = Evaluator(model, pool)
        points = candidates(model.net, starts, rng)
        if model.effects.blocks:
            alike, points = with_groups_alike(evaluate, points, rng)
            modes = distinct_modes(alike, climb(alike, points, starts, tick), points)
            evaluate, modes = population_modes(alike, modes, points, starts, rng)
        else:
            evaluate = with_a_possible_point(evaluate, points.zs[:_TRIAL_POINTS], pool)
            modes = distinct_modes(evaluate, climb(evaluate, points, starts, tick), points)
        evaluate, modes_stand = sized_about(evaluate, modes, rng, pool)
        if modes_stand:
            return evaluate, modes
        model = model.under(evaluate.model.likelihood)


def _with_best_solver(
    model: Model,
    starts: int,
    rng: np.random.Generator,
    pool: Executor,
    tick: Callable[[], object],
) -> tuple[Evaluator, list[Mode]]:
    """The modes, and an evaluator with the one solver that suits them.

    Compiling both solvers would double the wait, so "auto" is settled here: the
    explicit solver stays only if it has steps to spare at the optimum and over most of the prior.
    """
    ode = model.likelihood.ode
    is_auto = ode.solver == "auto"
    budget = min(explicit_budget(model.experiments.stops.shape[1]), ode.max_steps)
    first_choice = dataclasses.replace(ode, solver="explicit", max_steps=budget) if is_auto else ode
    evaluate = Evaluator(_with_settings(model, first_choice), pool)
    drawing = pool.submit(candidates, model.net, starts, rng)  # which compiles a little too
    evaluate.compile()
    points = drawing.result()
    if model.effects.blocks:
        evaluate, points = with_groups_alike(evaluate, points, rng)

    def finished(modes: list[Mode]) -> tuple[Evaluator, list[Mode]]:
        if isinstance(evaluate, Restricted):
            return population_modes(evaluate, modes, points, starts, rng)
        return evaluate, modes

    if not is_auto:
        return finished(distinct_modes(evaluate, climb(evaluate, points, starts, tick), points))

    trial = evaluate(points.zs[:_TRIAL_POINTS])
    if np.mean(trial.status == Status.TOO_MANY_STEPS) < 0.5:
        ends = climb(evaluate, points, starts, tick)
        modes = distinct_modes(evaluate, ends, points)
        is_easy_at_best = modes[0].steps < budget / 4
        if is_easy_at_best and np.mean(evaluate(ends).steps > budget / 2) < 0.25:
            final, modes = finished(modes)
            if modes[0].steps < budget / 4:  # one subject may be stiff where the typical one is not
                return final, modes
    stiff = _with_settings(model, dataclasses.replace(ode, solver="stiff"))
    return _with_best_solver(stiff, starts, rng, pool, tick)
