"""Priors as NumPyro distributions, and the map from unconstrained coordinates to values."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from .._arrays import Numeric, untraced
from .._errors import JaxrnError, closest
from .._language.expression import Expression, Number, names_in
from .._language.families import PRIORS, infinite_fault
from .._language.operations import evaluate
from .._language.statements import Prior, Statement, Value, expressions_of
from .._language.syntax import parse_statements
from .._network.assembly import prior_quantile, require_settable
from .._network.network import Network, build
from .._network.structure import SIZE
from .._observation.study import Panel
from .distributions import (
    TruncatedNormal,
    checked_median,
    draws_of,
    true_support,
    with_float_arguments,
)


def _as_statements(net: Network, name: str, given: Any) -> list[Statement]:
    if isinstance(given, str):
        return parse_statements(f"{name} ~ {given}", f"priors['{name}']")
    if not isinstance(given, dist.Distribution) or given.shape() != () or given.support.is_discrete:
        raise JaxrnError(
            f"The prior of {name} must be a continuous scalar NumPyro distribution, or text such "
            f"as 'LogNormal(0, 1)'."
        )
    base = getattr(given, "base_dist", None) if "Truncated" in type(given).__name__ else None
    family = type(given).__name__ if base is None else f"Truncated{type(base).__name__}"
    if family in PRIORS and type(given).__module__.startswith("numpyro."):
        arguments = (
            getattr(base if base is not None and k in ("loc", "scale") else given, k, d)
            for k, d in PRIORS[family].arguments.items()
        )
        return [Prior(name, family, tuple(Number(float(argument)) for argument in arguments))]  # type: ignore[arg-type]
    given = with_float_arguments(given)
    prior = Prior(name, family, (), given)
    median = checked_median(name, given)
    if name in net._structure.settable:
        return [prior]
    return [prior, Value(name, Number(median))]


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


def with_priors(net: Network, priors: Mapping[str, Any] | None) -> Network:
    if priors is not None and not isinstance(priors, Mapping):
        raise JaxrnError(
            "priors must map names to distributions, as in {'k': dist.LogNormal(0, 1)}."
        )
    default_noise = [] if net._structure.observations else [f"sigma_{name}" for name in net.species]
    for name in set(priors or ()).difference(default_noise):
        require_settable(net._structure, name)
    if priors:
        net = build(
            [s for name, given in priors.items() for s in _as_statements(net, name, given)], net
        )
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


def check_priors(net: Network, panel: Panel) -> None:
    structure = net._structure
    inputs = structure.inputs(*expressions_of(structure.observations, structure.priors))
    used = structure.with_sources({*structure.kinetic_inputs, *inputs, *structure.species, SIZE})
    for prior in structure.priors:
        if prior.name in panel.conditions:
            raise JaxrnError(
                f"'{prior.name}' has a prior, but the data also set it. Remove the prior or the "
                f"column."
            )
        if prior.name in ("chain", "draw"):
            raise JaxrnError(f"ArviZ reserves the name '{prior.name}'. Rename that parameter.")
        if prior.name not in used:
            match = closest(prior.name, used)
            fix = f"Did you mean '{match}'?" if match else "Use it, or remove the prior."
            raise prior.error(
                f"'{prior.name}' has a prior, but no reaction, start or observation uses it. {fix}"
            )
        if shared := structure.with_sources(names_in(*prior.expressions)).intersection(
            panel.conditions
        ):
            raise prior.error(
                f"The prior of {prior.name} cannot depend on the condition '{shared.pop()}'."
            )


def _distribution(prior: Prior, net: Network) -> dist.Distribution:
    if prior.distribution is not None:
        return prior.distribution
    values = net._values
    named = zip(PRIORS[prior.family].arguments, prior.expressions, strict=True)
    # NumPyro takes an infinite bound as one left out.
    arguments = {name: evaluate(e, values) for name, e in named if not _is_infinite(e)}
    if prior.family == "TruncatedNormal":
        return TruncatedNormal(**arguments)
    return getattr(dist, prior.family)(**arguments, validate_args=False)


def _to_support(prior: Prior, distribution: dist.Distribution) -> dist.transforms.Transform:
    if prior.distribution is None:
        return dist.biject_to(distribution.support)
    return dist.biject_to(untraced(true_support, distribution))


def constrain(
    net: Network, z: Float[Array, " fitted"]
) -> tuple[Network, Float[Array, " fitted"], Float[Array, ""]]:
    """The network at these coordinates, its fitted values, and the log prior density of `z`."""
    values, log_prior = [], jnp.zeros(())
    for prior, coordinate in zip(net._structure.priors, z, strict=True):
        distribution = _distribution(prior, net)
        transform = _to_support(prior, distribution)
        values.append(value := transform(coordinate))
        log_prior += distribution.log_prob(value) + transform.log_abs_det_jacobian(
            coordinate, value
        )
        net = net.replace({prior.name: value})
    return net, jnp.stack(values), log_prior


@jax.jit
def unconstrain(net: Network, points: Float[Array, "point fitted"]) -> Float[Array, "point fitted"]:
    def one(values: Array) -> Array:
        priors = net._structure.priors
        at = net.replace({prior.name: value for prior, value in zip(priors, values, strict=True)})
        return jnp.stack(
            [
                _to_support(p, _distribution(p, at)).inv(v)
                for p, v in zip(priors, values, strict=True)
            ]
        )

    return jax.vmap(one)(points)


def draw_priors(
    net: Network, count: int, rng: np.random.Generator
) -> Float[np.ndarray, "draw fitted"]:
    """A Latin hypercube sample of the prior."""
    draws: dict[str, Numeric] = {}
    for prior in net._structure.priors:
        if prior.distribution is not None:
            draws[prior.name] = draws_of(prior.distribution, int(rng.integers(2**31)), count)
        else:
            levels = (rng.permutation(count) + rng.uniform(size=count)) / count
            draws[prior.name] = prior_quantile(prior, levels, net.replace(draws)._values)
    return np.stack(list(draws.values()), axis=1)
