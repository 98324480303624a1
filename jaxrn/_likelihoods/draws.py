"""Networks whose fitted values are draws from a posterior."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import PyTree

from .._arrays import map_batch, namespace
from .._kinetics.frozen import set_at_rest
from .._language.expression import Expression, Name, call
from .._language.statements import Value
from .._network.network import Network, per_path_names
from .._network.structure import SIZE


def over_draws(function: Callable[..., PyTree], drawn: Network, *each: PyTree) -> PyTree:
    """`function(network, *own)` for each draw, stacked."""
    arrays = {name: drawn._numbers[name] for name in per_path_names(drawn)}
    return map_batch(lambda own, *rest: function(drawn.replace(own), *rest), arrays, *each)


def some_draws(drawn: Network, most: int) -> list[Network]:
    """Networks with one value each: where each value is least and greatest, then evenly spread."""
    arrays = {name: np.asarray(drawn._numbers[name]) for name in per_path_names(drawn)}
    count = max(map(len, arrays.values()), default=1)
    extremes = (int(pick(values)) for values in arrays.values() for pick in (np.argmax, np.argmin))
    spread = np.linspace(0, count - 1, most).astype(int).tolist()
    chosen = list(dict.fromkeys([*extremes, *spread]))[:most]
    return [drawn.replace({name: values[i] for name, values in arrays.items()}) for i in chosen]


def _whole(amount: Expression) -> Expression:
    return call("/", call("round", call("*", amount, Name(SIZE))), Name(SIZE))


def _with_whole_rest(net: Network, names: list[str]) -> Network:
    """These starts round themselves, since a number in their place would not follow `with`."""
    structure = net._structure
    assert structure.steady is not None
    sizing = structure.with_sources([SIZE])
    derived = tuple(
        Value(value.name, _whole(value.expression)) if value.name in names else value
        for value in sorted(structure.derived, key=lambda value: value.name not in sizing)
    )
    settings = tuple(
        (name, _whole(value) if name in structure.amounts else value)
        for name, value in structure.steady.settings
    )
    steady = dataclasses.replace(structure.steady, settings=settings)
    return Network._of(dataclasses.replace(structure, derived=derived, steady=steady), net._numbers)


def with_whole_starts(net: Network) -> Network:
    """A fitted start is continuous, and stands for the nearest whole count."""
    structure = net._structure
    fitted = {prior.name for prior in structure.priors}
    xp = namespace(*net._numbers.values())
    rounded = {
        name: xp.round(start * net.size) / net.size
        for name, start in net.initial.items()
        if name in structure.amounts and not fitted.isdisjoint(structure.with_sources([name, SIZE]))
    }
    if fitted and (changed := set_at_rest(structure)):
        following = [name for name in changed if name in structure.amounts]
        following = [name for name in following if name not in structure.leaves]
        net = _with_whole_rest(net, following)
        rounded = {name: start for name, start in rounded.items() if name not in following}
    return net.replace(rounded)
