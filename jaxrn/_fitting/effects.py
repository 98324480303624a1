"""The values that have `each` priors, and the map from their coordinates to each experiment's."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int

from .._arrays import Numeric
from .._language.statements import EXPERIMENT, Prior
from .._network.network import Network
from .._observation.grouping import OwnValues, grouping_of
from .._observation.study import Study
from .bells import Bell, bell_of
from .frame import Frame
from .prior_checks import sources_of
from .priors import distribution_of, each_priors

ByGroup = Float[Array, " group"]


class Block(eqx.Module):
    """Effects of one grouping that are independent a priori, given those of earlier blocks.

    `context` names the earlier effects that have one value throughout each group.
    """

    priors: tuple[Prior, ...] = eqx.field(static=True)
    context: tuple[str, ...] = eqx.field(static=True)
    members: Int[Numeric, " experiment"]
    firsts: Int[Numeric, " group"]
    frame: Frame

    @property
    def by(self) -> str | None:
        return self.priors[0].by

    @property
    def groups(self) -> int:
        return len(self.firsts)

    def of_groups(self, values: Float[Numeric, " experiment"]) -> ByGroup:
        values = jnp.asarray(values)
        return values if self.by == EXPERIMENT else values[self.firsts]

    def of_experiments(self, values: ByGroup) -> Float[Array, " experiment"]:
        return values if self.by == EXPERIMENT else values[self.members]

    def network(self, net: Network, known: OwnValues) -> Network:
        """The network with a value for each group, from which these priors take their arguments."""
        return net.replace({name: self.of_groups(values) for name, values in known.items()})


class Placed(NamedTuple):
    """One block at one point."""

    coordinates: Float[Numeric, "group effect"]  # unconstrained
    context: Float[Numeric, "group context"]
    prior: Bell


class Constrained(NamedTuple):
    by_group: list[ByGroup]
    by_experiment: dict[str, Float[Array, " experiment"]]
    log_density: Float[Array, ""]  # of the coordinates, under the priors
    blocks: list[Placed]


class Effects(eqx.Module):
    """Coarser groupings come first. In a vector, the effects follow the shared values in turn."""

    blocks: tuple[Block, ...]

    @property
    def sizes(self) -> dict[str, int]:
        return {prior.name: block.groups for block in self.blocks for prior in block.priors}

    def positions(self, first: int) -> list[Int[np.ndarray, "group effect"]]:
        """Where each block is in a vector whose effects begin at `first`."""
        found = []
        for block in self.blocks:
            size = len(block.priors) * block.groups
            found.append(first + np.arange(size).reshape(-1, block.groups).T)
            first += size
        return found

    def framed(self, frames: Sequence[Frame]) -> Self:
        pairs = zip(self.blocks, frames, strict=True)
        return type(self)(tuple(dataclasses.replace(b, frame=frame) for b, frame in pairs))

    def sample(
        self,
        net: Network,
        conditions: OwnValues,
        site: Callable[[Prior, dist.Distribution, int], ByGroup],
    ) -> tuple[dict[str, ByGroup], OwnValues]:
        """What `site(prior, distribution, groups)` gives, by group and by experiment."""
        by_group: dict[str, ByGroup] = {}
        own: dict[str, Array] = {}
        for block in self.blocks:
            of_groups = block.network(net, {**conditions, **own})
            for prior in block.priors:
                by_group[prior.name] = site(prior, distribution_of(prior, of_groups), block.groups)
                own[prior.name] = block.of_experiments(by_group[prior.name])
        return by_group, own

    def constrain(
        self,
        net: Network,
        conditions: OwnValues,
        shared: Float[Array, " shared"],
        residuals: Float[Array, " residual"],
    ) -> Constrained:
        """`net` has the shared values, whose coordinates are `shared`."""
        by_group: list[ByGroup] = []
        own: dict[str, Array] = {}
        unconstrained: dict[str, Array] = {}
        placed = []
        log_density = jnp.zeros(())
        for block, positions in zip(self.blocks, self.positions(0), strict=True):
            of_groups = block.network(net, {**conditions, **own})
            earlier = [block.of_groups(unconstrained[name])[:, None] for name in block.context]
            context = jnp.hstack([jnp.tile(shared, (block.groups, 1)), *earlier])
            bells = _side_by_side([bell_of(p, of_groups) for p in block.priors], block.groups)
            stretch = residuals[positions.min() : positions.max() + 1]
            coordinates, log_determinant = block.frame.effects(
                stretch.reshape(-1, block.groups).T, context, bells
            )
            placed.append(Placed(coordinates, context, bells))
            log_density += log_determinant
            for prior, coordinate in zip(block.priors, coordinates.T, strict=True):
                distribution = distribution_of(prior, of_groups)
                transform = dist.biject_to(distribution.support)
                value = transform(coordinate)
                log_density += jnp.sum(
                    distribution.log_prob(value) + transform.log_abs_det_jacobian(coordinate, value)
                )
                by_group.append(value)
                own[prior.name] = block.of_experiments(value)
                unconstrained[prior.name] = block.of_experiments(coordinate)
        return Constrained(by_group, own, log_density, placed)


def _side_by_side(bells: Sequence[Bell], groups: int) -> Bell:
    def stacked(parts: Sequence[Numeric]) -> Float[Array, "group effect"]:
        return jnp.stack([jnp.broadcast_to(part, groups) for part in parts], axis=1)

    return Bell(*map(stacked, zip(*bells, strict=True)))


def effects_of(study: Study) -> Effects:
    structure = study.net._structure
    priors = each_priors(structure)
    groupings = {prior.name: grouping_of(study, prior) for prior in priors}
    sizes = {name: len(grouping.labels) for name, grouping in groupings.items()}
    depths: dict[str, int] = {}
    for prior in priors:
        parents = sources_of(structure, prior).intersection(depths)
        as_fine = [depths[name] for name in parents if sizes[name] == sizes[prior.name]]
        depths[prior.name] = 1 + max(as_fine, default=0)

    def rank(prior: Prior) -> tuple[int, int, str]:
        return sizes[prior.name], depths[prior.name], str(prior.by)

    blocks: list[Block] = []
    shared = len(structure.priors) - len(priors)
    for _, alike in itertools.groupby(sorted(priors, key=rank), rank):
        together = tuple(alike)
        grouping = groupings[together[0].name]
        earlier = (prior.name for block in blocks for prior in block.priors)
        context = tuple(name for name in earlier if not grouping.mixed(groupings[name].members))
        frame = Frame.blank(len(grouping.labels), len(together), shared + len(context))
        blocks.append(Block(together, context, grouping.members, grouping.firsts, frame))
    return Effects(tuple(blocks))
