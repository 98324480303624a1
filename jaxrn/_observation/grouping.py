"""Which experiments share each value of an `each` prior."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .._arrays import Numeric, is_traced
from .._errors import JaxrnError, listing
from .._language.statements import EXPERIMENT, Prior
from .._network.network import Network
from .._network.validation import check_values
from .experiment import Experiments
from .study import Study

OwnValues = Mapping[str, Float[Numeric, " experiment"]]


class Grouping(NamedTuple):
    labels: list[str]  # in order of first appearance
    members: Int[np.ndarray, " experiment"]  # the group that each experiment is in

    @property
    def firsts(self) -> Int[np.ndarray, " group"]:
        """The first experiment of each group."""
        return np.unique(self.members, return_index=True)[1]

    def mixed(self, values: Float[Numeric, " experiment"]) -> list[str]:
        """The groups within which these values differ."""
        values = np.asarray(values)
        differs = values != values[self.firsts][self.members]
        return [self.labels[group] for group in np.unique(self.members[differs])]


def grouping_of(study: Study, prior: Prior) -> Grouping:
    if prior.by == EXPERIMENT:
        return Grouping(study.labels, np.arange(len(study.labels)))
    if prior.by not in study.labels_by:
        raise prior.error(
            f"{prior.name} has a value for each label in the column '{prior.by}', but the data "
            f"have no such column. Add it, or leave out 'by {prior.by}'."
        )
    members, labels = pd.factorize(np.array(study.labels_by[prior.by], object))
    return Grouping(list(labels), members)


def _with_arrays(net: Network) -> list[Prior]:
    """The `each` priors whose values are arrays."""
    return [p for p in net._structure.priors if p.by and np.ndim(net._numbers.get(p.name, 0))]


def without_own_values(net: Network) -> Network:
    """The network with a first entry in place of each array of `each` values."""
    if not isinstance(net, Network):  # which `checked` explains
        return net
    arrays = {prior.name: net._numbers[prior.name] for prior in _with_arrays(net)}
    firsts = {name: array.ravel()[0] for name, array in arrays.items() if array.size}
    return net.replace(jax.lax.stop_gradient(firsts) if is_traced(firsts) else firsts)


def own_values(study: Study, net: Network) -> OwnValues:
    """Each experiment's entries of the network's arrays of `each` values."""
    conditions = study.experiments.stacked.conditions
    own = {}
    for prior in _with_arrays(net):
        values = net._numbers[prior.name]
        labels, members = grouping_of(study, prior)
        if values.shape != (len(labels),):
            raise JaxrnError(
                f"{prior.name} has the shape {values.shape}, but must be one number, or "
                f"{len(labels)}: one for each {prior.by}, in the order {listing(labels)}."
            )
        if prior.name in conditions or prior.name in study.experiments.rows.parameters:
            raise JaxrnError(f"{prior.name} is an array, but the data also set it. Remove one.")
        own[prior.name] = values[members]
    if own:
        check_values(study.net._structure, study.net.replace({**conditions, **own})._values)
    return own


def with_own_values(experiments: Experiments, own: OwnValues) -> Experiments:
    """The experiments with these as further conditions, so that no two share a setting."""
    conditions = {**experiments.stacked.conditions, **own}
    each = jnp.arange(len(experiments))
    return Experiments(dataclasses.replace(experiments.stacked, conditions=conditions), each, each)
