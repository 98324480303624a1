"""Step-size control, with errors that are relative to each component, so units do not matter.

The rule is the integral controller of Hairer, Nørsett and Wanner, Solving Ordinary Differential
Equations I, section II.4. Constants with no other source are this project's choices.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._arrays import Numeric
from .._status import Status
from .settings import ODE
from .system import Flag, Progress, Share, Vector

# The next step is this share of the longest that the error allows, as in Hairer et al. and diffrax.
_SAFETY = 0.9
_MOST_GROWTH = 10.0  # of one step over the last, as in their DOPRI5 and diffrax
_MOST_SHRINKAGE = 0.1  # half of theirs, since the first step is only a guess
_FIRST_STEP = 0.1  # of the first interval
_STRETCH = 0.05  # a step grows by up to this share to save one more; DOPRI5 allows 0.01

# Sensitivities are under error control too: at an equilibrium they alone would limit the step.
_SENSITIVITY_SLACK = 10.0
_ROUNDING = 1e-14  # about 50 times float64's epsilon: the noise in a sum of rates

# Control is relative down to a floor, which is a share of the peak so far.
_USUAL_FLOOR = _ROUNDING**2
_KINK_FLOOR = 1e-12
_COLLAPSED = 1e-10  # a step under this share of s is at a kink
_DRAGGING_STEPS = 2000  # more steps than this mean that rounding noise is being followed
_DRAGGING_STEPS_PER_INTERVAL = 10

_PULSE_RATIO = 20.0  # the error ratio given to a step that may hide a pulse; about halves it
_NARROWEST_PULSE = 1e-12  # of an interval
_RESOLUTION = 1e-15  # a step under this share of s, a few epsilons, no longer moves it
_SHORTEST_STEP = 1e-100  # of an interval: the same limit where s is zero


def first_step(carried: Float[Array, ""], span: Float[Array, ""]) -> Float[Array, ""]:
    """The step that the last interval left, or a guess if there was none."""
    return jnp.where(carried > 0, carried, _FIRST_STEP * span)


def step_end(s: Share, step: Float[Array, ""], span: Float[Array, ""]) -> tuple[Share, Flag]:
    """Where the next step ends, and whether that is the interval's end.

    What is left is cut into equal pieces, so that no sliver remains.
    """
    wanted = jnp.where(span > 0, step / span, 1.0)
    pieces = jnp.maximum(jnp.ceil((1 - s) / wanted - _STRETCH), 1.0)
    is_last = pieces == 1
    return jnp.where(is_last, 1.0, s + (1 - s) / pieces), is_last


def error_floor(now: Progress, s0: Share, s1: Share, intervals_passed: Int[Array, ""]) -> Vector:
    """The absolute error that is always allowed.

    It rises when steps drag on, which rounding noise in a vanished species causes, and when they
    collapse at a kink.
    """
    largest = jnp.where(jnp.max(now.peak) > 0, jnp.max(now.peak), 1.0)
    is_dragging = now.steps > _DRAGGING_STEPS + _DRAGGING_STEPS_PER_INTERVAL * intervals_passed
    noise = jnp.where(is_dragging, _ROUNDING * now.peak, 0.0)
    is_collapsed = s1 - s0 < _COLLAPSED * s0
    scale = jnp.where(now.unborn, largest, now.peak)
    return noise + jnp.where(is_collapsed, _KINK_FLOOR * largest, _USUAL_FLOOR * scale)


def error_ratio(
    ode: ODE, size: Vector, floor: Vector, y0: PyTree, y1: PyTree, error: PyTree
) -> Float[Array, ""]:
    """The largest error over what is allowed; NaN if the step gave no number."""
    allowed = ode.rtol * size + floor + (ode.atol or 0.0)
    state_error, *slope_errors = jax.tree.leaves(error)
    ratio = jnp.max(jnp.abs(state_error) / allowed)
    starts, ends = jax.tree.leaves(y0), jax.tree.leaves(y1)
    for before, after, slope_error in zip(starts[1:], ends[1:], slope_errors, strict=True):
        # A sensitivity is in the state's units, so it may share the state's allowance.
        own = jnp.maximum(jnp.abs(before), jnp.abs(after))
        shared = allowed.reshape(-1, *[1] * (own.ndim - 1)) + _ROUNDING * jnp.max(own, axis=0)
        slope_ratio = jnp.max(jnp.abs(slope_error) / (ode.rtol * own + shared))
        ratio = jnp.maximum(ratio, slope_ratio / _SENSITIVITY_SLACK)
    # A maximum may drop NaN on the CPU, and a sum does not.
    return ratio + 0 * sum(jnp.sum(leaf) for leaf in ends)


def wary_of_pulses(ratio: Float[Array, ""], may_miss: Flag, length: Share) -> Float[Array, ""]:
    """The error ratio, raised to reject a step that may hide a pulse."""
    unseen = may_miss & (length > _NARROWEST_PULSE)
    return jnp.where(unseen, jnp.maximum(ratio, _PULSE_RATIO), ratio)


def growth(ratio: Float[Array, ""], error_order: Numeric) -> Float[Array, ""]:
    """The next step over this one. The error goes as the step to the power of its order."""
    return jnp.clip(_SAFETY * ratio ** (-1 / error_order), _MOST_SHRINKAGE, _MOST_GROWTH)


def is_too_short(step: Float[Array, ""], s: Share, span: Float[Array, ""]) -> Flag:
    return step <= span * jnp.maximum(_RESOLUTION * s, _SHORTEST_STEP)


def status_of(is_stalled: Flag, is_out_of_steps: Flag) -> Int[Array, ""]:
    running = jnp.where(is_out_of_steps, Status.TOO_MANY_STEPS, Status.OK)
    return jnp.where(is_stalled, Status.BLEW_UP, running).astype(jnp.int32)
