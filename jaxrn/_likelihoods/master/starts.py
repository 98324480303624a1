"""The whole counts that a process begins from.

A fitted start lies between two counts, and stands for either, with the chances that give it as the
mean. So the likelihood is continuous in it, and has a slope.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._arrays import Numeric, stack
from ..._errors import UnsupportedError, listing
from ..._kinetics.counts import JumpProcess
from ..._kinetics.frozen import at_rest, unmoved
from ..._network.network import Network
from ..._network.structure import SIZE, Structure
from .box import ALTERNATIVES

_MOST_FITTED = 4  # each doubles the work


class Start(NamedTuple):
    counts: Float[Array, "*start species"]
    at_rest: Float[Array, "*start species"] | None  # what `start steady` begins its rest from
    chance: Float[Array, "*start"]


def start_sources(structure: Structure, species: str) -> set[str]:
    """All that a species' first count follows from."""
    sources = structure.with_sources([species, SIZE])
    settings = () if structure.steady is None else structure.steady.settings
    read = structure.inputs(*(value for name, value in settings if name in sources))
    return sources | structure.with_sources(read)


def fitted_starts(structure: Structure, counted: list[int]) -> dict[str, int]:
    """Each fitted value that sets a start among `counted`, with the species that it is read by."""
    found: dict[str, int] = {}
    names = [prior.name for prior in structure.priors]
    for name in sorted(names, key=lambda name: name not in structure.index):
        following = [
            i
            for i in counted
            if name in start_sources(structure, structure.species[i]) and i not in found.values()
        ]
        if following:
            own = structure.index.get(name)
            found[name] = own if own in following else following[0]
    if len(found) > _MOST_FITTED:
        raise UnsupportedError(
            f"The 'master' likelihood takes at most {_MOST_FITTED} fitted starts, and there are "
            f"{len(found)}: {listing(found)}. Fix some. {ALTERNATIVES}"
        )
    return found


def first_counts(net: Network) -> Float[Numeric, " species"]:
    """Before rounding, and before any rest."""
    own = stack(list(net.initial.values())) * net.size
    if net._structure.steady is None:
        return own
    resting = stack(list(at_rest(net).initial.values())) * net.size
    is_own = unmoved(net._structure)
    return stack([a if mine else b for a, b, mine in zip(own, resting, is_own, strict=True)])


def _at_count(net: Network, name: str, species: int, is_above: bool) -> tuple[Network, Array]:
    """The network whose start is the whole count below or above, and the chance of that count."""

    def count(value: Array) -> Array:
        return jnp.asarray(first_counts(net.replace({name: value}))[species])

    value = jnp.asarray(net._values[name], float)
    exact, slope = jax.jvp(count, (value,), (jnp.ones(()),))
    below = jnp.floor(exact)
    move = (below + is_above - exact) / jnp.where(slope == 0, np.inf, slope)
    chance = exact - below if is_above else 1 - (exact - below)
    return net.replace({name: jax.lax.stop_gradient(value + move)}), chance


def starts_of(net: Network, fitted: dict[str, int]) -> Start:
    """Every combination of the counts below and above the `fitted_starts`."""
    signed = net._structure.signed

    def whole(net: Network) -> Array:
        return jnp.asarray(stack(JumpProcess.of(net).start))

    starts = []
    for sides in itertools.product([False, True], repeat=len(fitted)):
        moved = net
        chance = jnp.ones(())
        for (name, species), is_above in zip(fitted.items(), sides, strict=True):
            moved, own_chance = _at_count(moved, name, species, is_above)
            chance *= own_chance
        resting = None
        if net._structure.steady is not None:
            resting = jnp.where(signed, whole(at_rest(net)), whole(at_rest(moved)))
        starts.append(Start(jnp.where(signed, whole(net), whole(moved)), resting, chance))
    return jax.tree.map(lambda *each: jnp.stack(each), *starts)
