"""A network as a function of chosen inputs, for derivatives with respect to them."""

import dataclasses
from collections.abc import Iterable, Sequence

from jaxtyping import Float

from .._arrays import Tensor
from .._errors import JaxrnError
from .._language.expression import Name, call
from .._language.statements import Value
from .._network.assembly import require_settable
from .._network.network import Network


def chosen_names(
    net: Network, params: Iterable[str] | None, default: Iterable[str]
) -> tuple[str, ...]:
    if isinstance(params, str):
        params = [params]
    names = tuple(default if params is None else params)
    for name in names:
        require_settable(net._structure, name)
    if not names or len(set(names)) < len(names):
        raise JaxrnError("params must name at least one parameter, start or size, and each once.")
    return names


def shifted(net: Network, names: Sequence[str], shifts: Float[Tensor, " input"]) -> Network:
    """The network with each named value moved. One that is derived still follows its own inputs."""
    structure = net._structure
    by_name = dict(zip(names, shifts, strict=True))
    offsets = {
        f"shift of {v.name}": by_name[v.name] for v in structure.derived if v.name in by_name
    }
    derived = tuple(
        Value(v.name, call("+", v.expression, Name(f"shift of {v.name}")))
        if v.name in by_name
        else v
        for v in structure.derived
    )
    structure = dataclasses.replace(
        structure, parameters=(*structure.parameters, *offsets), derived=derived
    )
    numbers = offsets | {n: v + by_name[n] if n in by_name else v for n, v in net._numbers.items()}
    return Network._of(structure, {name: numbers[name] for name in structure.leaves})
