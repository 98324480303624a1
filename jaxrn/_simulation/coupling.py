"""Two copies of a network as one, whose exact paths stay as close together as they can.

This is the split coupling of Anderson (2012). Each reaction fires in both copies at the lesser of
its two propensities, and in one alone at the excess. So each copy by itself is exact.
"""

import functools
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from .._arrays import Numeric, Seed, Tensor
from .._language.expression import ONE, ZERO, Expression, Name, Number, call, substitute
from .._language.statements import Channel, Let
from .._network.network import Network
from .._network.structure import SIZE, START_TIME, Structure
from .hosts import locally
from .simulate import Method, simulate

_COPIES = (" below", " above")


def _propensity(
    structure: Structure, j: int, copy: str, renamed: Mapping[str, Expression]
) -> Expression:
    """Reaction j's propensity in one copy, which is zero where it would overdraw a species."""
    channel = structure.channels[j]
    size = Name(SIZE + copy)
    if channel.mass_action:
        factors = [
            call("-", Name(s + copy), Number(k))
            for s, n in channel.reactants
            for k in range(int(n))
        ]
        limits = [call(">", factor, ZERO) for factor in factors]
    else:
        factors = []
        after = (
            call("+", Name(structure.species[i] + copy), substitute(net, renamed))
            for i, net in structure.changes[j].items()
        )
        limits = [call(">=", count, ZERO) for count in after]
    scale = call("^", size, Number(1.0 - len(factors)))
    whole = call("*", substitute(channel.law, renamed), scale, *factors)
    return call("piecewise", whole, call("and", ONE, *limits), ZERO)


@functools.lru_cache(maxsize=8)
def _coupled(structure: Structure) -> Structure:
    """Its species are counts, and its size is one."""
    lets = []
    halves = []
    for copy in _COPIES:
        plain = (*structure.parameters, SIZE, *(let.name for let in structure.lets))
        renamed: dict[str, Expression] = {name: Name(name + copy) for name in plain}
        renamed |= {s: call("/", Name(s + copy), Name(SIZE + copy)) for s in structure.species}
        lets += [
            Let(let.name + copy, substitute(let.expression, renamed)) for let in structure.lets
        ]
        for j, channel in enumerate(structure.channels):
            lets.append(Let(f"propensity {j}{copy}", _propensity(structure, j, copy, renamed)))
            reactants = tuple((s + copy, n) for s, n in channel.reactants)
            products = tuple((s + copy, substitute(n, renamed)) for s, n in channel.products)
            halves.append((reactants, products, Name(lets[-1].name)))
    channels = []
    count = len(structure.channels)
    for (left, right, a), (other_left, other_right, b) in zip(
        halves[:count], halves[count:], strict=True
    ):
        channels += [
            Channel(None, left + other_left, right + other_right, call("min", a, b), False),
            Channel(None, left, right, call("max", call("-", a, b), ZERO), False),
            Channel(None, other_left, other_right, call("max", call("-", b, a), ZERO), False),
        ]
    species, parameters = (
        tuple(name + copy for copy in _COPIES for name in names)
        for names in (structure.species, (*structure.parameters, SIZE))
    )
    return Structure(species, parameters, tuple(channels), (), tuple(lets), (), ())


def coupled_counts(
    structure: Structure,
    below: Mapping[str, Numeric],
    above: Mapping[str, Numeric],
    ts: Float[Tensor, " time"],
    method: Method,
    paths: int,
    key: Seed,
) -> list[Float[np.ndarray, "path time species"]]:
    """Each copy's counts. Its values hold starts as counts."""
    both = _coupled(structure)
    numbers = {SIZE: 1.0, START_TIME: below[START_TIME]}
    for copy, values in zip(_COPIES, (below, above), strict=True):
        numbers |= {name + copy: value for name, value in values.items()}
    net = Network._of(both, {name: np.asarray(numbers[name], float) for name in both.leaves})
    with locally():
        return np.split(simulate(net, ts, method, paths, key).ys, 2, axis=-1)
