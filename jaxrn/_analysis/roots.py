"""Roots of the rate equations within a conservation class, from many starts, as array code."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import map_batch, matmul
from .._dynamics.rosenbrock import inverse
from .._errors import UnsupportedError
from .._network.conservation import reduction
from .._network.kinetics import Kinetics
from .._network.network import Network
from .._network.validation import require_no_events

_ITERATIONS = 150


def require_autonomous(net: Network, what: str) -> None:
    require_no_events(net._structure, what)
    if net._structure.depends_on_time:
        raise UnsupportedError(
            f"{what} needs rates that do not depend on time. Put a parameter in place of t, or "
            f"simulate with method='ssa'."
        )


def residual(kinetics: Kinetics, x: Float[Array, " species"]) -> Float[Array, " species"]:
    """The free species' rates of change, then how far each conserved total is from its value."""
    free, _, laws = reduction(kinetics.written)
    return jnp.concatenate([kinetics.drift(kinetics.t0, x)[free], matmul(laws, kinetics.start - x)])


def reduced_jacobian(kinetics: Kinetics, x: Float[Array, " species"]) -> Float[Array, "free free"]:
    free, link, _ = reduction(kinetics.written)
    return matmul(jax.jacfwd(kinetics.drift, 1)(kinetics.t0, x)[free], link)


def _gross(kinetics: Kinetics, x: Float[Array, " species"]) -> Float[Array, " species"]:
    """The size of the terms that cancel in each entry of the residual."""
    free, _, laws = reduction(kinetics.written)
    flows = matmul(abs(kinetics.stoichiometry()), jnp.abs(kinetics.rates(kinetics.t0, x)))
    return jnp.concatenate([flows[free], matmul(np.abs(laws), kinetics.start + x)])


class Roots(NamedTuple):
    states: Float[Any, "*start species"]
    found: Bool[Any, "*start"]
    jacobians: Float[Any, "*start free free"]


def _settle(
    kinetics: Kinetics, guess: Float[Array, " species"], patience: Float[Array, ""]
) -> Roots:
    """Implicit Euler steps that double in length, and so become Newton's method.

    Short first steps follow the flow to a stable state. Infinite ones find saddles too.
    """
    free = reduction(kinetics.written).free
    inertia = (
        np.eye(len(guess))[np.resize(free, len(guess))]
        * (np.arange(len(guess)) < len(free))[:, None]
    )

    def improve(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        count, x, peak, _ = carry
        jacobian = jax.jacfwd(residual, 1)(kinetics, x)
        damping = jnp.max(jnp.abs(jnp.sum(jacobian * inertia, axis=1))) * (
            1e-15 + 2.0**-count / patience
        )
        step = matmul(inverse(damping * inertia - jacobian), residual(kinetics, x))
        after = jnp.maximum(x + step, 0.01 * x)
        still = jnp.all(jnp.abs(step) <= 1e-13 * x + 1e-40 * peak) & (2.0**count * patience > 1e6)
        return count + 1, after, jnp.maximum(peak, after), ~still & jnp.isfinite(jnp.sum(after))

    _, x, peak, _ = jax.lax.while_loop(
        lambda c: c[3] & (c[0] < _ITERATIONS),
        improve,
        (jnp.zeros(()), guess, guess, jnp.asarray(True)),
    )

    def is_root(x: Array) -> Array:
        # A single net rate has no terms to cancel, so the size of its slope counts too.
        slopes = matmul(jnp.abs(jax.jacfwd(residual, 1)(kinetics, x)), x)
        return jnp.all(jnp.abs(residual(kinetics, x)) <= 1e-9 * (_gross(kinetics, x) + slopes))

    # A species on its way to zero never quite arrives.
    snapped = jnp.where(x < 1e-14 * peak, 0.0, x)
    exact, plain = jax.vmap(is_root)(jnp.stack([snapped, x]))
    x = jnp.where(exact, snapped, x)
    jacobian = reduced_jacobian(kinetics, x)
    return Roots(x, (exact | plain) & jnp.isfinite(jnp.sum(x) + jnp.sum(jacobian)), jacobian)


@jax.jit
def settle(kinetics: Kinetics, guesses: Float[Any, "start species"]) -> Roots:
    """Alternate starts follow the flow, or take Newton's steps at once."""
    patience = np.resize([np.inf, 0.1], len(guesses))
    return map_batch(lambda guess, patience: _settle(kinetics, guess, patience), guesses, patience)


def scattered(
    start: Float[Any, " species"], count: int, xp: Any = np
) -> Float[Any, "start species"]:
    """The start twice, then points near it, then points on every scale, some lacking species."""
    rng, shape = np.random.default_rng(0), (count, len(start))
    near = (np.arange(count) < max(count // 2, 16))[:, None]
    factors = 10 ** (rng.uniform(-1.5, 1.5, shape) + ~near * rng.uniform(-10, 10, (count, 1)))
    factors[8:] *= rng.uniform(size=shape)[8:] > 0.4 * (np.arange(count)[8:, None] % 3 == 0)
    factors[:2] = 1
    largest = xp.where(xp.max(start) > 0, xp.max(start), 1.0)
    return factors * xp.where(
        (start > 0) & (rng.uniform(size=(count, 1)) < 0.6) | (factors == 1) & (start > 0),
        start,
        0.3 * largest,
    )


@jax.custom_jvp
def _attached(kinetics: Kinetics, x: Float[Array, " species"]) -> Float[Array, " species"]:
    return x


@_attached.defjvp
def _implicit_function(
    primals: tuple[Kinetics, Array], tangents: tuple[Kinetics, Array]
) -> tuple[Array, Array]:
    kinetics, x = primals[0], _attached(*primals)
    push = jax.jvp(lambda kinetics: residual(kinetics, x), (kinetics,), tangents[:1])[1]
    return x, -matmul(inverse(jax.jacfwd(residual, 1)(kinetics, x)), push)


@jax.jit
def attached(
    kinetics: Kinetics, x: Float[Any, " species"]
) -> tuple[Float[Array, " species"], Float[Array, "free free"]]:
    """A known root and its Jacobian, as differentiable functions of the parameters."""
    x = _attached(kinetics, x)
    return x, reduced_jacobian(kinetics, x)
