"""The search within bounds: many rough starts on all cores, of which the best are finished."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float
from tqdm import tqdm

from .._progress import progress_bar
from .._runtime import cores
from .._sharing.ledger import each
from .._solve.flow import settled
from .._solve.settings import ODE, explicit_budget
from .boxed import BoxedEvaluator, BoxedModel
from .modes import no_start
from .priors import draw_priors
from .surface import Surface
from .trust_region import Optimum, Vector, minimise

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
# Most starts end far above the best, and rough solves show that in a third of the steps.
_ROUGH_RTOL = 1e-3
_ROUGH_TOLERANCE = 1e-4
_ROUGH_CRAWL = 0.02
_FINE_CRAWL = 1e-3
# A long plateau may hide a great fall, so the leaders are finished however far behind they are.
_LEADING_SHARE = 0.1
_FEWEST_LEADING = 8
_CONTENDING = 3.0  # above the best value
_ERROR_FACTOR = 10.0  # precise data magnify a rough solve's error, which widens that margin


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


class Scouted(NamedTuple):
    """Where rough solves led. The end is evaluated at the model's own tolerance."""

    end: Optimum
    hope: float  # the least value that finishing it might give

    @property
    def value(self) -> float:
        return self.end.value


_Result = TypeVar("_Result", Scouted, Optimum)


def _descended(surface: Surface, x: Vector, number: int) -> Optimum:
    bounds = surface.box.bounds
    spent = 0
    for horizon in _horizons(surface) if number % _GRADUAL_EVERY == 1 else ():
        early = functools.partial(surface, horizon=horizon, rtol=_ROUGH_RTOL)
        stage = minimise(early, x, bounds, None, _STAGE_TOLERANCE, _STAGE_EVALUATIONS)
        x = stage.x
        spent += stage.evaluations
    whole = functools.partial(surface, rtol=_ROUGH_RTOL)
    end = minimise(whole, x, bounds, tolerance=_ROUGH_TOLERANCE, crawl=_ROUGH_CRAWL)
    return end._replace(evaluations=spent + end.evaluations)


def scout(surface: Surface, tries: Tries, number: int) -> Scouted:
    """A start's number settles how it runs, so the result does not depend on the cores."""
    first = next((x for x in tries[:-1] if surface(x).value < np.inf), tries[-1])
    rough = _descended(surface, first, number)
    end = rough._replace(**surface(rough.x)._asdict(), evaluations=rough.evaluations + 1)
    error = abs(end.value - rough.value)
    if not np.isfinite(error):
        again = minimise(surface, first, surface.box.bounds, crawl=_ROUGH_CRAWL)
        end = again._replace(evaluations=end.evaluations + again.evaluations)
        error = 0.0
    return Scouted(end, end.value - _CONTENDING - _ERROR_FACTOR * error)


def contenders(scouted: Sequence[Scouted]) -> list[int]:
    """The starts that are worth finishing, best first."""
    values = [start.value for start in scouted]
    best = min(values)
    leading = max(_FEWEST_LEADING, _LEADING_SHARE * len(values))
    ranked = (int(i) for i in np.argsort(values, kind="stable") if values[i] < np.inf)
    return [i for rank, i in enumerate(ranked) if rank < leading or scouted[i].hope < best]


def finish(surface: Surface, end: Optimum, crawl: float = _FINE_CRAWL) -> Optimum:
    onward = minimise(surface, end.x, surface.box.bounds, crawl=crawl)
    return onward._replace(evaluations=end.evaluations + onward.evaluations)


def _each(
    work: Callable[[int], _Result],
    numbers: Sequence[int],
    given: object,
    title: str,
    progress: bool,
) -> list[_Result]:
    bar: tqdm = progress_bar(len(numbers), title, "start", progress)
    best = np.inf

    def show(result: _Result) -> None:
        nonlocal best
        best = min(best, result.value)
        bar.set_postfix_str(f"best {best:.2f}", refresh=False)

    with bar:
        return each(
            title.lower(), lambda i, _: work(i), numbers, cores(), given, tick=bar.update, seen=show
        )


def run_starts(surface: Surface, starts: Sequence[Tries], progress: bool) -> list[Optimum]:
    everyone = list(range(len(starts)))
    given = (surface.model, starts)
    scouted = _each(lambda i: scout(surface, starts[i], i), everyone, given, "Searching", progress)
    ends = [start.end for start in scouted]
    chosen = contenders(scouted)
    if not chosen:
        return ends
    finished = _each(lambda i: finish(surface, ends[i]), chosen, given, "Refining", progress)
    for i, end in zip(chosen, finished, strict=True):
        ends[i] = end
    best = min(chosen, key=lambda i: ends[i].value)
    if not ends[best].converged:
        ends[best] = finish(surface, ends[best], crawl=0.0)
    return ends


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
