"""Matches a table to a network, and lays it out as arrays with one row for each experiment."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import Numeric, is_traced, map_batch, namespace, stack
from .._errors import JaxrnError, listing, suggestion
from .._formats.tables import Data
from .._network.expression import Name, Number
from .._network.kinetics import Kinetics
from .._network.network import Network, build
from .._network.statements import Observation, Prior, Statement
from .._network.structure import SIZE, START_TIME
from .._network.validation import check_values
from .noise import NOISE


class Panel(eqx.Module):
    """Shorter experiments are padded with their last time and with missing values.

    Experiments under the same conditions share a setting, of which `examples` holds one each.
    """

    times: Float[Any, "experiment time"]
    values: Float[Any, "experiment time column"]
    conditions: dict[str, Float[Any, " experiment"]]
    settings: Int[Any, " experiment"]
    examples: Int[Any, " setting"]
    observations: tuple[Observation, ...] = eqx.field(static=True)

    def until(self, horizon: Float[Array, ""]) -> Panel:
        values = jnp.where(self.times[..., None] <= horizon, self.values, jnp.nan)
        return dataclasses.replace(self, times=jnp.minimum(self.times, horizon), values=values)


def _match(column: str, names: Iterable[str]) -> str | None:
    """The name itself, or the only one that differs from it in letter case alone."""
    names = list(names)
    alike = [name for name in names if name.casefold() == column.casefold()]
    return column if column in names else alike[0] if len(alike) == 1 else None


def _roles(net: Network, data: Data) -> tuple[dict[str, Numeric], dict[str, Numeric]]:
    """The measured columns and the conditions, each under the model's name for it."""
    structure = net._structure
    observed = [observation.name for observation in structure.observations]
    measurable = observed or [*structure.species, *(let.name for let in structure.lets)]
    settable = [*structure.parameters, SIZE, START_TIME]
    matched: dict[str, Numeric] = {}
    for column, values in data.columns.items():
        name = _match(column, dict.fromkeys([*measurable, *settable]))
        if name is None:
            hint = suggestion(column, [*measurable, *structure.parameters])
            raise JaxrnError(
                f"The data column '{column}' matches no "
                f"{'observe line' if observed else 'species'} and no "
                f"parameter. {hint} Rename or remove it, or add a line 'observe {column} ~ ...'."
            )
        if name in matched:
            raise JaxrnError(f"Two data columns match '{name}'. Rename or remove one.")
        matched[name] = values
    measured = {name: matched[name] for name in measurable if name in matched}
    if not measured or not (
        is_traced(measured) or any(np.any(~np.isnan(v)) for v in measured.values())
    ):
        raise JaxrnError(f"The data hold no measurement of any of: {listing(measurable)}.")
    return measured, {name: values for name, values in matched.items() if name not in measured}


def _with_default_noise(net: Network, measured: dict[str, Numeric]) -> Network:
    """Normal noise on each column, whose sd has a half-normal prior as wide as the data."""
    statements: list[Statement] = []
    for name, values in measured.items():
        sd = f"sigma_{name}"
        statements.append(Observation(name, "Normal", (Name(name), Name(sd))))
        if sd not in net._structure.settable:
            if is_traced(values):
                raise JaxrnError(
                    f"Traced data need a noise model. Add 'observe {name} ~ Normal({name}, sd)'."
                )
            seen = values[~np.isnan(values)]
            spread = (seen.std() or np.abs(seen).max() or 1.0) if len(seen) else 1.0
            # Rounded, so that similar data sets share compiled code.
            statements.append(
                Prior(sd, "HalfNormal", (Number(float(2 ** np.ceil(np.log2(spread)))),))
            )
    return build(statements, net)


def _check_measurements(observation: Observation, values: Numeric, times: Numeric) -> None:
    if observation.family not in NOISE or is_traced(values, times):
        return
    noise = NOISE[observation.family]
    if noise.on_log_scale:
        wrong, fix = (
            values <= 0,
            "values above zero. Leave it empty, or use Normal or Poisson noise",
        )
    elif noise.counts:
        wrong = (values < 0) | (np.abs(values - np.round(values)) > 1e-6)
        fix = "whole counts from zero up. Correct it, or use Normal or LogNormal noise"
    else:
        return
    for row in np.flatnonzero(wrong)[:1]:
        raise JaxrnError(
            f"The column '{observation.name}' holds {values[row]:g} at time {times[row]:g}, "
            f"but {observation.family} noise needs {fix}."
        )


def _check_times(times: Numeric, t0: Numeric) -> None:
    if is_traced(times, t0):
        return
    waits = times - np.reshape(t0, (-1, 1))
    if waits.min() < 0:
        first = times.flat[waits.argmin()]
        raise JaxrnError(
            f"The data begin at {first:g}, before the model's t0. Set 't0 = {first:g}', or remove "
            f"the earlier rows."
        )
    first, wait, span = times.min(), waits.min(), np.ptp(waits)
    like_years = 1500 <= first <= 2200 and np.max(t0) < 1000 and 0 < 3 * span < wait
    if like_years or (len(np.unique(waits)) > 2 and wait > 20 * span):
        raise JaxrnError(
            f"The data begin at {first:g} and span {span:g}, implausibly long after the model "
            f"starts at "
            f"t0 = {np.min(t0):g}. Set 't0 = {first:g}'. If the wait is meant, add an empty row "
            f"at t0 to the data."
        )


def row_layout(data: Data, conditions: dict[str, Numeric]) -> np.ndarray:
    """For each experiment, its rows of the table, padded with -1."""
    groups = data.groups
    if conditions and not data.experiments:
        table = np.stack(list(conditions.values()), axis=1)
        if not np.isnan(table).any():  # each distinct set of conditions is then an experiment
            groups = np.unique(table, axis=0, return_inverse=True)[1].ravel()
    order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
    layout = np.full((len(sizes), sizes.max()), -1)
    layout[np.arange(sizes.max()) < sizes[:, None]] = order
    return layout


def _condition(
    name: str, values: Numeric, layout: np.ndarray, data: Data
) -> Float[np.ndarray, " experiment"]:
    settings = []
    for number, rows in enumerate(layout):
        cells = values[rows[rows >= 0]]
        distinct = np.unique(cells[~np.isnan(cells)])
        if len(distinct) != 1:
            where = f"experiment '{data.experiments[number]}'" if data.experiments else "the data"
            raise JaxrnError(
                f"The column '{name}' sets a parameter, so it needs one value in {where}; it has "
                f"{listing(distinct) or 'none'}. Give each setting its own label in an "
                f"'experiment' column."
            )
        settings.append(distinct[0])
    return np.array(settings)


def lay_out(net: Network, data: Data) -> tuple[Network, Panel, list[str]]:
    """The network with any default noise added, the panel, and a label for each experiment."""
    measured, columns = _roles(net, data)
    if is_traced(columns):
        raise JaxrnError(
            f"The conditions {listing(columns)} cannot be traced columns. Use net.replace instead."
        )
    if not net._structure.observations:
        net = _with_default_noise(net, measured)
    observations = tuple(o for o in net._structure.observations if o.name in measured)
    for observation in observations:
        _check_measurements(observation, measured[observation.name], data.times)
    layout = row_layout(data, columns)
    conditions = {name: _condition(name, values, layout, data) for name, values in columns.items()}
    rows = np.maximum.accumulate(layout, axis=1)
    table = stack([measured[observation.name] for observation in observations], axis=-1)
    values = namespace(table).where(layout[..., None] >= 0, table[rows], np.nan)
    conditioned = net.replace(conditions)
    check_values(conditioned._structure, conditioned._values)
    _check_times(data.times[rows], conditioned.t0)
    described = [
        ", ".join(f"{n} = {v[i]:g}" for n, v in conditions.items()) for i in range(len(layout))
    ]
    _, examples, settings = np.unique(
        np.stack([np.zeros(len(layout)), *conditions.values()], axis=1),
        axis=0,
        return_index=True,
        return_inverse=True,
    )
    panel = Panel(data.times[rows], values, conditions, settings.ravel(), examples, observations)
    return net, panel, list(data.experiments) or described


def over_experiments(function: Any, net: Network, conditions: dict[str, Any], *each: Any) -> Any:
    """`function(net, *each)` for each experiment under its conditions, stacked."""

    def one(conditions: dict[str, Array], *own: Array) -> Any:
        return function(net.replace(conditions), *own)

    if len(each[0]) == 1:
        only = jax.tree.map(lambda array: array[0], (conditions, *each))
        return jax.tree.map(lambda out: out[None], one(*only))
    return map_batch(one, conditions, *each)


def observed_kinetics(net: Network, observations: tuple[Observation, ...], *also: str) -> Kinetics:
    used = net._structure.inputs(
        *(e for observation in observations for e in observation.expressions)
    )
    return Kinetics.of(net, used.union(also))
