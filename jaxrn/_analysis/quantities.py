"""What a name means in a result: a species, a concentration, a `let` or a parameter."""

from collections.abc import Container

import numpy as np
from jaxtyping import Array, Float

from .._arrays import Numeric, namespace
from .._errors import UnknownNameError, suggestion
from .._network.network import Network
from .._network.structure import IMPORTED


def own_name(name: str, known: Container[str], species: tuple[str, ...]) -> str:
    """The model's name for what a user calls `name`."""
    if name in species:
        return name
    if f"{IMPORTED}{name}" in known:  # an SBML id that is reserved here
        return f"{IMPORTED}{name}"
    if name in known:
        return name
    # With no compartment, a density is a concentration.
    return {f"[{each}]": each for each in species}.get(name, name)


def quantity(
    net: Network, name: str, states: Float[np.ndarray | Array, "... species"], ts: Numeric = None
) -> Numeric:
    """The named quantity at each state, read as in a run. Any batch axes of `net` come first."""
    shape = states.shape[:-1]

    def aligned(value: Numeric) -> Numeric:
        spare = (1,) * (len(shape) - np.ndim(value))
        return namespace(value).reshape(value, np.shape(value) + spare)

    constants = {key: aligned(value) for key, value in net._values.items()}
    columns = [states[..., i] for i in range(len(net.species))]
    scope = net._structure.scope(constants, aligned(net.t0) if ts is None else ts, columns)
    name = own_name(name, scope, net.species)
    if name not in scope:
        raise UnknownNameError(f"This result has no '{name}'. {suggestion(name, scope)}")
    return namespace(scope[name]).broadcast_to(scope[name], shape)[()]
