"""From a fit to its profiles."""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from ..._errors import JaxrnError, UnsupportedError, listing, require_choice, require_positive, warn
from ..._formats.files import PathLike
from ..._likelihoods.log_likelihood import sized_at
from ..._network.network import Network
from ..._patience import showing_compilation
from ..._progress import progress_bar
from ..._runtime import cores
from ..._sharing.ledger import each, keeping
from ..._sharing.tasks import Task
from ..._solve.settings import ODE
from ..._threads import workspace
from ..box import Box
from ..identity import fit_parts
from ..model import FIT_SETTINGS, Model, model_of
from ..result import Fit
from ..surface import Surface
from ..trust_region import Mask, Optimum, Vector
from .results import Profile, Profiles, fall_at
from .walks import BETTER, Side, Terrain, Walk

_TOLERANCE = 1e-5
_MOST_EVALUATIONS = 200  # for one point, which starts near its optimum
_REACH_IN_LOGS = np.log(1e6)  # how far to follow a value whose prior has no bound
_REACH_IN_SCALES = 1e4
_MOST_RESTARTS = 5
_STARTING_DRAWS = 4
_TRUNCATION_TOLERANCE = 1e-3

Sides = dict[int, tuple[Side, Side]]


def _model_for(fit: Fit) -> Model:
    study = fit._posterior.study
    likelihood = fit._posterior.likelihood
    if likelihood.is_random:
        raise UnsupportedError(
            f"The '{likelihood.name}' likelihood is a random estimate, which cannot be maximised. "
            f"Profile a fit under 'lna' or 'master'."
        )
    # A profile goes far from the posterior, where an easy model can turn stiff.
    ode = fit._ode
    solver = "auto" if ode.solver == "explicit" else ode.solver
    steps = FIT_SETTINGS.max_steps if ode.max_steps == ODE.max_steps else ode.max_steps
    ode = dataclasses.replace(ode, solver=solver, max_steps=steps)
    model = model_of(study, dataclasses.replace(likelihood, ode=ode))
    if model.effects.blocks:
        raise UnsupportedError(
            "With 'each' values, the likelihood is an integral over them, which is not profiled. "
            "Use the posterior's intervals, in fit.summary()."
        )
    return model


def _starts(fit: Fit, model: Model, box: Box) -> list[Vector]:
    """The mode, or else some draws."""
    if fit.mode:
        return [box.coordinates(np.array([fit.mode[name] for name in model.names]))]
    draws = np.stack([fit.samples[name].ravel() for name in model.names], axis=1)
    return list(box.coordinates(draws[:: -(-len(draws) // _STARTING_DRAWS)]))


def _limits(box: Box, best: Optimum) -> tuple[Vector, Vector]:
    far = _REACH_IN_SCALES * np.maximum(box.scale, np.abs(best.x))
    reach = np.where(box.is_log, _REACH_IN_LOGS, far)
    lower = np.where(np.isfinite(box.lower), box.lower, best.x - reach)
    upper = np.where(np.isfinite(box.upper), box.upper, best.x + reach)
    return lower, upper


def _sides(
    surface: Surface, best: Optimum, indices: list[int], level: float, progress: bool
) -> Sides:
    def minimise(start: Vector, held: Mask) -> Optimum:
        return surface.minimise(start, held, False, _TOLERANCE, _MOST_EVALUATIONS)

    terrain = Terrain(lambda x: surface(x, with_prior=False).value, minimise, surface.box.bounds)
    cutoff = np.sqrt(2 * fall_at(level))
    limits = _limits(surface.box, best)
    jobs = [(index, float(limit[index])) for index in indices for limit in limits]

    def walk(job: tuple[int, float], task: Task) -> Side:
        index, limit = job
        return Walk(terrain, best, index, cutoff).towards(limit, task)

    with progress_bar(len(jobs), "Profiling", "side", progress) as bar:
        sides = each("side", walk, jobs, cores(), (surface.model, best, cutoff), tick=bar.update)
    return dict(zip(indices, zip(sides[::2], sides[1::2], strict=True), strict=True))


def _points(sides: Sides) -> list[Optimum]:
    return [point for side in itertools.chain(*sides.values()) for point in side.points]


def _from_the_best(
    surface: Surface, starts: list[Vector], indices: list[int], level: float, progress: bool
) -> tuple[Optimum, Sides]:
    """A profile that finds a better optimum begins again from there."""
    optima = [surface.minimise(start, with_prior=False) for start in starts]
    best = first = min(optima, key=lambda optimum: optimum.value)
    if not np.isfinite(best.value):
        raise JaxrnError("The likelihood cannot be computed at this fit's best values. Fit again.")
    for _ in range(_MOST_RESTARTS):
        sides = _sides(surface, best, indices, level, progress)
        found = min([best, *_points(sides)], key=lambda point: point.value)
        if found.value >= best.value - BETTER:
            break
        best = surface.minimise(found.x, with_prior=False)
    else:
        raise JaxrnError(
            f"Profiles found a better optimum {_MOST_RESTARTS} times over, so the fit is far from "
            f"the best, or the likelihood has none. Raise starts, or bound the priors."
        )
    if best is not first:
        warn(
            f"A profile found a log likelihood {first.value - best.value:.3g} higher than the "
            f"fit's, and the profiles are about that optimum. Fit again with more starts."
        )
    return best, sides


def _sized(model: Model, box: Box, xs: Sequence[Vector]) -> Model:
    nets: list[Network] = [
        model.net.replace(dict(zip(model.names, box.values(x), strict=True))) for x in xs
    ]
    return model.under(sized_at(model.likelihood, nets, model.experiments, _TRUNCATION_TOLERANCE))


def _profile(
    name: str, index: int, box: Box, best: Optimum, sides: tuple[Side, Side], level: float
) -> Profile:
    def value_at(position: float) -> float:
        return float(box.values(np.where(np.arange(len(best.x)) == index, position, best.x))[index])

    def end_of(side: Side, bound: float) -> float:
        if side.end is not None:
            return value_at(side.end)
        return np.nan if side.has_failed else float(bound)

    below, above = sides
    points = [*reversed(below.points), best, *above.points]
    return Profile(
        name=name,
        values=np.array([value_at(point.x[index]) for point in points]),
        log_likelihood=-np.array([point.value for point in points]),
        best=value_at(best.x[index]),
        level=level,
        interval=(end_of(below, box.least[index]), end_of(above, box.most[index])),
        bounded=(below.end is not None, above.end is not None),
        is_log=box.is_log[index],
    )


def profiles(
    fit: Fit, names: Sequence[str] | None, level: float, progress: bool, checkpoint: PathLike | None
) -> Profiles:
    require_positive("level", level, below=1)
    model = _model_for(fit)
    names = model.names if names is None else list(dict.fromkeys(names))
    for name in names or [""]:
        require_choice("fitted value", name, model.names)
    indices = [model.names.index(name) for name in names]
    parts = fit_parts(fit) | {"names": ", ".join(names), "level": level}
    with (
        workspace() as devices,
        keeping("profile", None, parts, checkpoint, devices),
        showing_compilation(progress),
    ):
        box = Box.of(model.net)
        starts = _starts(fit, model, box)
        sized = _sized(model, box, starts)
        while True:  # until any truncation holds the profiles' ends too
            model = sized
            best, sides = _from_the_best(Surface(model, box), starts, indices, level, progress)
            ends = [side.points[-1].x for side in itertools.chain(*sides.values()) if side.points]
            sized = _sized(model, box, [best.x, *ends])
            if sized.likelihood == model.likelihood:
                break
    found = Profiles(
        _profile(name, index, box, best, sides[index], float(level))
        for name, index in zip(names, indices, strict=True)
    )
    if unfinished := [name for name in found if np.isnan(found[name].interval).any()]:
        warn(
            f"The profile of {listing(unfinished)} met values at which the likelihood cannot be "
            f"computed, so an end of its interval is unknown. Its plot shows how far it went."
        )
    return found
