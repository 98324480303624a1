"""Roots of the rate equations within a conservation class, from many starts, as array code."""

import functools
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import map_batch, matmul, namespace
from .._errors import UnsupportedError
from .._kinetics.frozen import set_at_rest
from .._kinetics.kinetics import Kinetics
from .._network.network import Network
from .._network.validation import require_no_events
from .._solve.roots import Flag, with_derivatives
from .._solve.steady import Balance, reduced, steady_state, usual_size

# Results are NumPy arrays when the search ran from Python, and JAX arrays when it was traced.
Values: TypeAlias = np.ndarray | Array

# The starts take turns: Newton's steps at once, or a short first step that follows the flow.
_FIRST_STEPS = (np.inf, 0.1)
_ROAMS = (True, True, False, False)

# How the starts are scattered.
_UNMOVED = 2  # so that the model's own start is tried with each first step
_WHOLE = 8  # the first starts, which lack no species
_FEWEST_NEAR = 16
_NEAR_DECADES, _FAR_DECADES = 1.5, 10
_CHANCE_ABSENT = 0.4  # for each species, in every third start
_CHANCE_LIKE_START = 0.6
_OTHERWISE = 0.3  # a species' size when it is not like its start, as a share of the largest


def require_autonomous(net: Network, what: str) -> None:
    require_no_events(net._structure, what)
    if starts := set_at_rest(net._structure):
        raise UnsupportedError(
            f"{what} takes its totals from the starts, but 'start steady with' changes the start "
            f"of {starts[0]}. Give that start its value in the model instead."
        )
    if net._structure.depends_on_time:
        raise UnsupportedError(
            f"{what} needs rates that do not depend on time. Put a parameter in place of t, or "
            f"simulate with method='ssa'."
        )


def require_plain_start(net: Network, what: str) -> None:
    if net._structure.steady is not None:
        raise UnsupportedError(
            f"{what} follows a path from the starts as they are written, so it does not support "
            f"'start steady'. Remove that line, or use simulate."
        )


def reduced_jacobian(kinetics: Kinetics, x: Float[Values, " species"]) -> Float[Array, "free free"]:
    """The Jacobian of the free species, when the others follow from the conserved totals."""
    free, link, _ = reduced(kinetics)
    return matmul(jax.jacfwd(kinetics.drift, 1)(kinetics.t0, x)[free], link)


class Roots(NamedTuple):
    states: Float[Values, "*start species"]
    found: Bool[Values, "*start"]
    jacobians: Float[Values, "*start free free"]


def _settle(
    kinetics: Kinetics, guess: Float[Array, " species"], first_step: Float[Array, ""], roams: Flag
) -> Roots:
    state, is_steady = steady_state(Balance(kinetics, first_step, roams), guess)
    jacobian = reduced_jacobian(kinetics, state)
    return Roots(state, is_steady & jnp.isfinite(jacobian).all(), jacobian)


@jax.jit
def settle(kinetics: Kinetics, guesses: Float[Values, "start species"]) -> Roots:
    first_steps = np.resize(_FIRST_STEPS, len(guesses))
    roams = np.resize(_ROAMS, len(guesses))
    return map_batch(functools.partial(_settle, kinetics), guesses, first_steps, roams)


def scattered(
    start: Float[Values, " species"], signed: Bool[np.ndarray, " species"], count: int
) -> Float[Values, "start species"]:
    """The start twice, then points near it, then points on every scale, some lacking species."""
    rng = np.random.default_rng(0)
    shape = (count, len(start))
    index = np.arange(count)[:, None]

    is_far = index >= max(count // 2, _FEWEST_NEAR)
    decades = rng.uniform(-_NEAR_DECADES, _NEAR_DECADES, shape)
    decades += is_far * rng.uniform(-_FAR_DECADES, _FAR_DECADES, (count, 1))
    may_lack = (index >= _WHOLE) & (index % 3 == 0)
    is_absent = may_lack & (rng.uniform(size=shape) <= _CHANCE_ABSENT)
    is_unmoved = index < _UNMOVED
    factors = np.where(is_unmoved, 1.0, np.where(is_absent, 0.0, 10**decades))

    is_given = (start > 0) | (signed & (start < 0))
    like_start = is_given & ((rng.uniform(size=(count, 1)) < _CHANCE_LIKE_START) | is_unmoved)
    sizes = namespace(start).where(like_start, start, _OTHERWISE * usual_size(start))

    may_flip = signed & np.resize(_ROAMS, (count, 1)) & ~is_unmoved
    flips = may_flip & (rng.uniform(size=shape) < 0.5)
    return np.where(flips, -factors, factors) * sizes


@jax.jit
def attached(
    kinetics: Kinetics, x: Float[Values, " species"]
) -> tuple[Float[Array, " species"], Float[Array, "free free"]]:
    """A known root and its Jacobian, as differentiable functions of the parameters."""
    state = with_derivatives(Balance(kinetics), jnp.asarray(x))
    return state, reduced_jacobian(kinetics, state)
