"""Roots of the rate equations within a conservation class, from many starts, as array code."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import map_batch, matmul
from .._errors import UnsupportedError
from .._kinetics.kinetics import Kinetics
from .._network.conservation import Reduction, reduction_at
from .._network.network import Network
from .._network.validation import require_no_events
from .._solve.rosenbrock import inverse

_ITERATIONS = 150
_SECANT_STEP = 1e-3


def require_autonomous(net: Network, what: str) -> None:
    require_no_events(net._structure, what)
    if net._structure.depends_on_time:
        raise UnsupportedError(
            f"{what} needs rates that do not depend on time. Put a parameter in place of t, or "
            f"simulate with method='ssa'."
        )


def reduced(kinetics: Kinetics) -> Reduction:
    return reduction_at(kinetics.written, kinetics.constants)


def residual(kinetics: Kinetics, x: Float[Array, " species"]) -> Float[Array, " species"]:
    """The free species' rates of change, then how far each conserved total is from its value."""
    free, _, laws = reduced(kinetics)
    return jnp.concatenate([kinetics.drift(kinetics.t0, x)[free], matmul(laws, kinetics.start - x)])


def reduced_jacobian(kinetics: Kinetics, x: Float[Array, " species"]) -> Float[Array, "free free"]:
    free, link, _ = reduced(kinetics)
    return matmul(jax.jacfwd(kinetics.drift, 1)(kinetics.t0, x)[free], link)


def _gross(kinetics: Kinetics, x: Float[Array, " species"]) -> Float[Array, " species"]:
    """The size of the terms that cancel in each entry of the residual."""
    free, _, laws = reduced(kinetics)
    flows = matmul(abs(kinetics.stoichiometry()), jnp.abs(kinetics.rates(kinetics.t0, x)))
    return jnp.concatenate([flows[free], matmul(abs(laws), abs(kinetics.start) + abs(x))])


def _slopes(kinetics: Kinetics, x: Float[Array, " species"]) -> Float[Array, " species"]:
    """How much each entry of the residual moves when the state changes in proportion."""
    slopes = jnp.abs(jax.jacfwd(residual, 1)(kinetics, x) * x)
    if kinetics.written.signed.any():
        # Far out, the slope of a bounded rate such as sin(x) would let any state pass for a root.
        moved = jax.vmap(residual, (None, 0), 1)(kinetics, x + _SECANT_STEP * jnp.diag(x))
        secants = jnp.abs(moved - residual(kinetics, x)[:, None]) / _SECANT_STEP
        slopes = jnp.fmin(slopes, secants)
    return jnp.sum(slopes, axis=1)


class Roots(NamedTuple):
    states: Float[Any, "*start species"]
    found: Bool[Any, "*start"]
    jacobians: Float[Any, "*start free free"]


def _settle(
    kinetics: Kinetics,
    guess: Float[Array, " species"],
    patience: Float[Array, ""],
    roams: Bool[Array, ""],
) -> Roots:
    """Implicit Euler steps that double in length, and so become Newton's method.

    Short first steps follow the flow to a stable state. Infinite ones find saddles too. Only a
    signed state that `roams` may cross zero, since a rate need not be defined on the other side.
    """
    signed = kinetics.written.signed
    free = reduced(kinetics).free
    inertia = (
        np.eye(len(guess))[np.resize(free, len(guess))]
        * (np.arange(len(guess)) < len(free))[:, None]
    )

    def improve(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        count, x, peak, _ = carry
        jacobian = jax.jacfwd(residual, 1)(kinetics, x)
        fastest = jnp.max(jnp.abs(jnp.sum(jacobian * inertia, axis=1)))
        is_flat = jnp.all(jacobian[: len(free)] == 0)  # as when every rate constant is zero
        damping = jnp.where(is_flat, 1.0, fastest) * (1e-15 + 2.0**-count / patience)
        step = matmul(inverse(damping * inertia - jacobian), residual(kinetics, x))
        after = jnp.maximum(x + step, 0.01 * x)
        if signed.any():
            after = jnp.where(signed & (x < 0), jnp.minimum(x + step, 0.01 * x), after)
            after = jnp.where(signed & roams, x + step, after)
        still = jnp.all(jnp.abs(step) <= 1e-13 * abs(x) + 1e-40 * peak) & (
            2.0**count * patience > 1e6
        )
        return (
            count + 1,
            after,
            jnp.maximum(peak, abs(after)),
            ~still & jnp.isfinite(jnp.sum(after)),
        )

    # A signed state's zero is a difference, and so no more exact than the model's usual numbers.
    peak = jnp.maximum(abs(guess), signed * _largest(kinetics.start, jnp))
    _, x, peak, _ = jax.lax.while_loop(
        lambda c: c[3] & (c[0] < _ITERATIONS),
        improve,
        (jnp.zeros(()), guess, peak, jnp.asarray(True)),
    )

    def is_root(x: Array) -> Array:
        # A single net rate has no terms to cancel, so the size of its slope counts too.
        slopes = _slopes(kinetics, x)
        return jnp.all(jnp.abs(residual(kinetics, x)) <= 1e-9 * (_gross(kinetics, x) + slopes))

    # A species on its way to zero never quite arrives.
    snapped = jnp.where(abs(x) < 1e-14 * peak, 0.0, x)
    exact, plain = jax.vmap(is_root)(jnp.stack([snapped, x]))
    x = jnp.where(exact, snapped, x)
    jacobian = reduced_jacobian(kinetics, x)
    return Roots(x, (exact | plain) & jnp.isfinite(jnp.sum(x) + jnp.sum(jacobian)), jacobian)


@jax.jit
def settle(kinetics: Kinetics, guesses: Float[Any, "start species"]) -> Roots:
    """Alternate starts follow the flow, or take Newton's steps at once."""
    patience = np.resize([np.inf, 0.1], len(guesses))
    return map_batch(functools.partial(_settle, kinetics), guesses, patience, _roams(len(guesses)))


def _roams(count: int) -> Bool[np.ndarray, " start"]:
    return np.resize([True, True, False, False], count)


def _largest(start: Float[Any, " species"], xp: Any) -> Float[Any, ""]:
    return xp.where(xp.any(start != 0), xp.max(abs(start)), 1.0)


def scattered(
    start: Float[Any, " species"], signed: Bool[np.ndarray, " species"], count: int, xp: Any = np
) -> Float[Any, "start species"]:
    """The start twice, then points near it, then points on every scale, some lacking species."""
    rng, shape = np.random.default_rng(0), (count, len(start))
    near = (np.arange(count) < max(count // 2, 16))[:, None]
    factors = 10 ** (rng.uniform(-1.5, 1.5, shape) + ~near * rng.uniform(-10, 10, (count, 1)))
    factors[8:] *= rng.uniform(size=shape)[8:] > 0.4 * (np.arange(count)[8:, None] % 3 == 0)
    factors[:2] = 1
    is_given = (start > 0) | (signed & (start < 0))
    like_start = is_given & ((rng.uniform(size=(count, 1)) < 0.6) | (factors == 1))
    flips = signed & _roams(count)[:, None] & (rng.uniform(size=shape) < 0.5)
    flips[:2] = False
    return np.where(flips, -factors, factors) * xp.where(
        like_start, start, 0.3 * _largest(start, xp)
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
