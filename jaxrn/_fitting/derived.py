"""Quantities that follow from the fitted values, such as R0 or a half-life."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float

from .._language.expression import Name
from .._language.statements import EXPERIMENT
from .._observation.study import Study

Draws = dict[str, Float[np.ndarray, "chain draw *experiment"]]
_AXES = ("chain", "draw", "experiment")


def _by_experiment(study: Study, samples: Draws) -> Draws:
    """Every fitted value with a last axis that broadcasts against the experiments."""
    values = {}
    for prior in study.net._structure.priors:
        draws = samples[prior.name]
        if prior.by is None:
            draws = draws[..., None]
        elif prior.by != EXPERIMENT:
            labels = study.labels_by[prior.by]
            order = list(dict.fromkeys(labels))
            draws = draws[..., [order.index(label) for label in labels]]
        values[prior.name] = draws
    return values


def derived_draws(study: Study, samples: Draws) -> Draws:
    """Each `let` or expression that fitted values settle. Some differ between experiments."""
    conditions = study.experiments.stacked.conditions
    net = study.net.replace(_by_experiment(study, samples) | conditions)
    structure = net._structure
    scope = structure.scope(net._values, net.t0, net.initial.values())
    by_experiment = {*conditions, *(p.name for p in structure.priors if p.by is not None)}
    tabled = {*study.experiments.rows.parameters, *(each.name for each in structure.table_inputs)}
    lets = [let.name for let in structure.lets if structure.is_constant(let.expression)]
    chains, draws, *_ = next(iter(samples.values())).shape
    found = {}
    for name in (*(value.name for value in structure.derived), *lets):
        sources = structure.with_sources(structure.inputs(Name(name)))
        if sources.isdisjoint(samples) or not sources.isdisjoint(tabled):
            continue
        values = np.broadcast_to(scope[name], (chains, draws, len(study.experiments)))
        found[name] = np.array(values[..., 0] if sources.isdisjoint(by_experiment) else values)
    return found


def as_dataset(derived: Draws, labels: list[str]) -> xr.Dataset:
    """A name that an axis has already gains a space, which no name in a model has."""
    arrays = {
        f"{name} value" if name in _AXES else name: (_AXES[: draws.ndim], draws)
        for name, draws in derived.items()
    }
    return xr.Dataset(arrays, {EXPERIMENT: labels})


class Saved(NamedTuple):
    draws: Draws
    labels: list[str]


def from_dataset(group: xr.Dataset) -> Saved:
    draws = {str(name).removesuffix(" value"): each.to_numpy() for name, each in group.items()}
    return Saved(draws, [str(label) for label in group[EXPERIMENT].values])


def by_entry(
    derived: Draws, labels: list[str], only: int | None = None
) -> dict[str, Float[np.ndarray, "chain draw"]]:
    """The shared quantities, then an entry such as `ke[3]` for each experiment, or `only` one."""
    entries = {name: draws for name, draws in derived.items() if draws.ndim == 2}
    numbers = range(len(labels)) if only is None else [only]
    for name, draws in derived.items():
        if draws.ndim > 2:
            entries |= {f"{name}[{labels[i]}]": draws[..., i] for i in numbers}
    return entries
