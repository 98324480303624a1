"""Networks whose fitted values are draws from a posterior."""

from collections.abc import Callable

from jaxtyping import PyTree

from .._arrays import map_batch, namespace
from .._network.network import Network, per_path_names
from .._network.structure import SIZE


def over_draws(function: Callable[..., PyTree], drawn: Network, *each: PyTree) -> PyTree:
    """`function(network, *own)` for each draw, stacked."""
    arrays = {name: drawn._numbers[name] for name in per_path_names(drawn)}
    return map_batch(lambda own, *rest: function(drawn.replace(own), *rest), arrays, *each)


def with_whole_starts(net: Network) -> Network:
    """A fitted start is continuous, and stands for the nearest whole count."""
    structure = net._structure
    fitted = {prior.name for prior in structure.priors}
    xp = namespace(*net._numbers.values())
    return net.replace(
        {
            name: xp.round(start * net.size) / net.size
            for name, start in net.initial.items()
            if name in structure.amounts
            and not fitted.isdisjoint(structure.with_sources([name, SIZE]))
        }
    )
