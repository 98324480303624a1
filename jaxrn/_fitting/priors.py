"""Priors as NumPyro distributions, and the map from unconstrained coordinates to values."""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from .._arrays import Numeric, stack, untraced
from .._errors import JaxrnError
from .._language.expression import Expression, Number, names_in
from .._language.families import PRIORS, infinite_fault
from .._language.operations import evaluate
from .._language.statements import Prior, Statement, Value
from .._language.syntax import parse_statements
from .._network.assembly import prior_quantile, require_settable
from .._network.network import Network, build
from .._network.structure import Structure
from .distributions import (
    OnItsSupport,
    checked_median,
    draws_of,
    true_support,
    with_float_arguments,
)
from .truncated import OWN_FAMILIES

GivenPrior: TypeAlias = dist.Distribution | str
_FEWEST_AS_VECTOR = 3  # priors of one family; compiling one alone takes about a tenth of a second


def _as_text_can_name(name: str, given: dist.Distribution) -> Prior | None:
    """The same prior as a statement of model text, which can be saved, if there is one."""
    family = type(given).__name__
    holder = given  # of the location and the scale
    if "Truncated" in family and hasattr(given, "base_dist"):
        holder = given.base_dist
        family = f"Truncated{type(holder).__name__}"
    if family not in PRIORS or not type(given).__module__.startswith("numpyro."):
        return None
    arguments = []
    for argument, default in PRIORS[family].arguments.items():
        value: Numeric = getattr(
            holder if argument in ("loc", "scale") else given, argument, default
        )
        arguments.append(Number(float(value)))
    return Prior(name, family, tuple(arguments))


def _as_statements(net: Network, name: str, given: GivenPrior) -> list[Statement]:
    if isinstance(given, str):
        return parse_statements(f"{name} ~ {given}", f"priors['{name}']")
    if not isinstance(given, dist.Distribution) or given.shape() != () or given.support.is_discrete:
        raise JaxrnError(
            f"The prior of {name} must be a continuous scalar NumPyro distribution, or text such "
            f"as 'LogNormal(0, 1)'."
        )
    if named := _as_text_can_name(name, given):
        return [named]
    given = with_float_arguments(given)
    prior = Prior(name, type(given).__name__, (), given)
    median = checked_median(name, given)
    if name in net._structure.settable:
        return [prior]
    return [prior, Value(name, Number(median))]


def each_priors(structure: Structure) -> list[Prior]:
    return [prior for prior in structure.priors if prior.by is not None]


def shared_priors(structure: Structure) -> list[Prior]:
    return [prior for prior in structure.priors if prior.by is None]


def _grouped_as_before(statement: Statement, structure: Structure) -> Statement:
    """A new distribution for an `each` value leaves it one."""
    groupings = {prior.name: prior.by for prior in each_priors(structure)}
    if isinstance(statement, Prior) and statement.name in groupings:
        return dataclasses.replace(statement, by=groupings[statement.name])
    return statement


def _is_infinite(expression: Expression) -> bool:
    is_literal = not list(names_in(expression))
    return is_literal and bool(np.isinf(untraced(evaluate, expression, {})))


def _require_proper(prior: Prior, values: Mapping[str, Numeric]) -> None:
    if prior.distribution is not None:
        return
    family = PRIORS[prior.family]
    arguments = (evaluate(expression, values) for expression in prior.expressions)
    if fault := infinite_fault(family, dict(zip(family.arguments, arguments, strict=True))):
        raise prior.error(f"The {prior.family} prior of {prior.name} is not valid: {fault}.")
    # Which sides are bounded is settled when a prior compiles, before names have values.
    for expression in prior.expressions:
        if np.any(np.isinf(evaluate(expression, values))) and not _is_infinite(expression):
            raise prior.error(
                f"A bound of the prior of {prior.name} is infinite by way of a name. Leave that "
                f"bound out."
            )


def with_priors(net: Network, priors: Mapping[str, GivenPrior] | None) -> Network:
    if priors is not None and not isinstance(priors, Mapping):
        raise JaxrnError(
            "priors must map names to distributions, as in {'k': dist.LogNormal(0, 1)}."
        )
    default_noise = [] if net._structure.observations else [f"sigma_{name}" for name in net.species]
    for name in set(priors or ()).difference(default_noise):
        require_settable(net._structure, name)
    if priors:
        statements = [s for name, given in priors.items() for s in _as_statements(net, name, given)]
        net = build([_grouped_as_before(s, net._structure) for s in statements], net)
    if not net._structure.priors:
        example = next(iter(net._structure.parameters), net.species[0])
        raise JaxrnError(
            f"There is nothing to fit, since no value has a prior. Add one, such as '{example} ~ "
            f"LogNormal(0, 1)'."
        )
    values = net._values
    for prior in net._structure.priors:
        _require_proper(prior, values)
    return net.replace({prior.name: values[prior.name] for prior in net._structure.priors})


def arguments_of(prior: Prior, net: Network) -> dict[str, Numeric]:
    return _arguments_at(prior, net._values)


def _arguments_at(prior: Prior, values: Mapping[str, Numeric]) -> dict[str, Numeric]:
    named = zip(PRIORS[prior.family].arguments, prior.expressions, strict=True)
    # NumPyro takes an infinite bound as one left out.
    return {name: evaluate(e, values) for name, e in named if not _is_infinite(e)}


def distribution_of(prior: Prior, net: Network) -> dist.Distribution:
    if prior.distribution is not None:
        return OnItsSupport(prior.distribution, untraced(true_support, prior.distribution))
    return _of_family(prior.family, arguments_of(prior, net))


def _of_family(family: str, arguments: Mapping[str, Numeric]) -> dist.Distribution:
    if family in OWN_FAMILIES:
        return OWN_FAMILIES[family](**arguments)
    return getattr(dist, family)(**arguments, validate_args=False)


def through_priors(
    net: Network, priors: Collection[Prior], site: Callable[[str, dist.Distribution], Numeric]
) -> Network:
    """The network with these values set by `site`, in turn, since a prior may use others."""
    for prior in priors:
        net = net.replace({prior.name: site(prior.name, distribution_of(prior, net))})
    return net


def _placed(distribution: dist.Distribution, coordinate: Array) -> tuple[Array, Array]:
    """The value at a coordinate, and the coordinate's log density."""
    transform = dist.biject_to(distribution.support)
    value = transform(coordinate)
    return value, distribution.log_prob(value) + transform.log_abs_det_jacobian(coordinate, value)


def _alike(priors: Collection[Prior], structure: Structure) -> list[list[Prior]]:
    """Large groups of one family and the same bounded sides, which use no fitted value."""
    fitted = {prior.name for prior in structure.priors}
    groups = defaultdict(list)
    for prior in priors:
        used = names_in(*prior.expressions)
        is_fixed = not used or fitted.isdisjoint(structure.with_sources(used))
        if prior.distribution is None and is_fixed:
            groups[prior.family, *map(_is_infinite, prior.expressions)].append(prior)
    return [group for group in groups.values() if len(group) >= _FEWEST_AS_VECTOR]


def _placed_alike(
    group: list[Prior], net: Network, coordinates: Float[Array, " prior"]
) -> tuple[Float[Array, " prior"], Float[Array, " prior"]]:
    def one(arguments: dict[str, Array], coordinate: Array) -> tuple[Array, Array]:
        return _placed(_of_family(group[0].family, arguments), coordinate)

    values = net._values
    each = [_arguments_at(prior, values) for prior in group]
    stacked = {name: jnp.asarray(stack([own[name] for own in each]), float) for name in each[0]}
    return jax.vmap(one)(stacked, coordinates)


def constrain(
    net: Network, z: Float[Array, " fitted"]
) -> tuple[Network, Float[Array, " fitted"], Float[Array, ""]]:
    """The network at these coordinates, its shared values, and the log prior density of `z`."""
    priors = shared_priors(net._structure)
    places = {prior.name: place for place, prior in enumerate(priors)}
    values: dict[str, Array] = {}
    log_densities = [jnp.zeros(())]
    for group in _alike(priors, net._structure):
        names = [prior.name for prior in group]
        own, densities = _placed_alike(group, net, z[np.array([places[name] for name in names])])
        values.update(zip(names, jnp.unstack(own), strict=True))
        log_densities.append(jnp.sum(densities))

    def site(name: str, distribution: dist.Distribution) -> Array:
        values[name], log_density = _placed(distribution, z[places[name]])
        log_densities.append(log_density)
        return values[name]

    others = [prior for prior in priors if prior.name not in values]
    net = through_priors(net.replace(values) if values else net, others, site)
    in_order = jnp.asarray(stack([values[name] for name in places]))
    return net, in_order, functools.reduce(jnp.add, log_densities)


@jax.jit
def unconstrain(net: Network, points: Float[Array, "point fitted"]) -> Float[Array, "point fitted"]:
    def one(values: Float[Array, " fitted"]) -> Float[Array, " fitted"]:
        coordinates: list[Array] = []

        def site(name: str, distribution: dist.Distribution) -> Array:
            value = values[len(coordinates)]
            coordinates.append(dist.biject_to(distribution.support).inv(value))
            return value

        through_priors(net, net._structure.priors, site)
        return jnp.stack(coordinates)

    return jax.vmap(one)(points)


def _drawn_from(prior: Prior, net: Network, count: int, rng: np.random.Generator) -> Numeric:
    """A stratified sample. The network may have a value for each draw."""
    if prior.distribution is not None:
        return draws_of(prior.distribution, int(rng.integers(2**31)), count)
    levels = (rng.permutation(count) + rng.uniform(size=count)) / count
    return prior_quantile(prior, levels, net._values)


def with_new_effects(
    net: Network, paths: int, rng: np.random.Generator, keep: Collection[str] = ()
) -> Network:
    """The network with a new subject on each path: a draw from each `each` prior not in `keep`."""
    for prior in each_priors(net._structure):
        if prior.name not in keep:
            net = net.replace({prior.name: _drawn_from(prior, net, paths, rng)})
    return net


def draw_priors(
    net: Network, count: int, rng: np.random.Generator
) -> Float[np.ndarray, "draw fitted"]:
    """A Latin hypercube sample of the prior. An `each` value is that of one new subject."""
    draws: dict[str, Numeric] = {}
    for prior in net._structure.priors:
        draws[prior.name] = _drawn_from(prior, net.replace(draws), count, rng)
    return np.stack(list(draws.values()), axis=1)
