"""The search within bounds: many starts, each minimised to the end, on all cores."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, wait

import jax
import numpy as np
from jaxtyping import Float

from .._progress import progress_bar
from .._runtime import cores
from .._solve.flow import settled
from .._solve.settings import ODE, explicit_budget
from .._threads import ContextExecutor
from .boxed import BoxedEvaluator, BoxedModel
from .modes import no_start
from .priors import draw_priors
from .surface import Surface
from .trust_region import Optimum, minimise

# A start begins at the first of its tries that can be solved.
Tries = Float[np.ndarray, "try fitted"]
_TRIES = 8
_TRIAL_STARTS = 8
_STIFF_SPAN = 1e6  # a rate that may range over such a factor is stiff in much of the box
_SPARE = 4  # the explicit solver stays if it needs under this part of its budget
_MOST_HARD_SHARE = 0.25
# Oscillating data give an optimum for each wrong frequency. A short stretch has few, so some
# starts fit these growing shares of the time span first.
_SHARES = (1 / 8, 1 / 4, 1 / 2, 3 / 4)
_GRADUAL_EVERY = 4
_STAGE_EVALUATIONS = 10
_STAGE_TOLERANCE = 1e-2
_REFRESH_SECONDS = 0.5


def drawn_starts(model: BoxedModel, count: int, rng: np.random.Generator) -> list[Tries]:
    """The model's own values, and then Latin hypercube samples of the prior."""
    draws = np.stack([draw_priors(model.net, count, rng) for _ in range(_TRIES)], axis=1)
    own = np.array([[float(model.net._numbers[name]) for name in model.names]])
    box = model.box
    if count == 1:  # the only start must not be lost
        own = np.concatenate([own, draws[0]])
    return [box.coordinates(np.clip(tries, box.least, box.most)) for tries in (own, *draws[1:])]


def _horizons(surface: Surface) -> list[float]:
    times = np.asarray(surface.model.experiments.rows.times)
    times = times[times < np.inf]
    if not times.size or np.ptp(times) == 0:
        return []
    return [times.min() + share * np.ptp(times) for share in _SHARES]


def run_start(surface: Surface, tries: Tries, number: int) -> Optimum:
    """A start's number settles how it runs, so the result does not depend on the cores."""
    first = next((x for x in tries[:-1] if surface(x).value < np.inf), tries[-1])
    x = first
    spent = 0
    for horizon in _horizons(surface) if number % _GRADUAL_EVERY == 1 else ():
        early = functools.partial(surface, horizon=horizon)
        stage = minimise(early, x, surface.box.bounds, None, _STAGE_TOLERANCE, _STAGE_EVALUATIONS)
        x = stage.x
        spent += stage.evaluations
    end = surface.minimise(x)
    if end.value == np.inf and x is not first:
        end = surface.minimise(first)
    return end._replace(evaluations=spent + end.evaluations)


def run_starts(surface: Surface, starts: Sequence[Tries], progress: bool) -> list[Optimum]:
    with (
        progress_bar(len(starts), "Searching", "start", progress) as bar,
        ContextExecutor(cores()) as pool,
    ):
        futures = [pool.submit(run_start, surface, tries, i) for i, tries in enumerate(starts)]
        waiting = set(futures)
        best = np.inf
        while waiting:
            done, waiting = wait(waiting, _REFRESH_SECONDS, FIRST_COMPLETED)
            best = min([best, *(future.result().value for future in done)])
            bar.set_postfix_str(f"best {best:.2f}", refresh=False)
            bar.update(len(done))
    return [future.result() for future in futures]


def solvers_to_try(model: BoxedModel) -> Iterator[ODE]:
    """The explicit solver is passed over where it would be compiled in vain."""
    structure = model.net._structure
    ode = model.likelihood.ode
    if not isinstance(ode.solver, str) or ode.solver != "auto":
        yield ode
        return
    box = model.box
    is_wide = np.array(box.is_log) & (box.upper - box.lower >= np.log(_STIFF_SPAN))
    has_wide_rate = not structure.with_sources(structure.kinetic_inputs).isdisjoint(
        np.array(model.names)[is_wide]
    )
    is_stiff = has_wide_rate or settled(ode, structure).solver == "stiff"
    if model.likelihood.has_intrinsic_noise or not is_stiff:
        budget = min(explicit_budget(model.experiments.stops.shape[1]), ode.max_steps)
        yield dataclasses.replace(ode, solver="explicit", max_steps=budget)
    yield dataclasses.replace(ode, solver="stiff")


def _are_easy(steps: Sequence[int], ode: ODE) -> bool:
    return bool(np.mean(np.array(steps) > ode.max_steps / _SPARE) <= _MOST_HARD_SHARE)


def search_box(
    model: BoxedModel,
    count: int,
    rng: np.random.Generator,
    pool: Executor,
    progress: bool,
    compile_ahead: Callable[[BoxedModel], object],
) -> tuple[BoxedEvaluator, list[Optimum]]:
    """Where each start ends, and an evaluator with the one solver that suits the ends."""
    starts = drawn_starts(model, count, rng)
    choices = list(solvers_to_try(model))
    for ode in choices:
        is_last = ode is choices[-1]
        chosen = jax.device_put(model.under(dataclasses.replace(model.likelihood, ode=ode)))
        surface = Surface(chosen, model.box, then=functools.partial(compile_ahead, chosen))
        trial = (surface(tries[0]).steps for tries in starts[:_TRIAL_STARTS])
        if not is_last and not _are_easy(list(trial), ode):
            continue
        ends = run_starts(surface, starts, progress)
        best = min(ends, key=lambda end: end.value)
        if _are_easy([best.steps], ode) and _are_easy([end.steps for end in ends], ode):
            break
    evaluate = BoxedEvaluator(surface, pool)
    if best.value == np.inf:
        tried = np.stack([evaluate.logits_near(end.x)[-1] for end in ends])
        raise no_start(evaluate, evaluate(tried))
    return evaluate, ends
