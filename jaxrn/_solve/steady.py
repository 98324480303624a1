"""One steady state of the rate equations, with the conserved totals of the model's start."""

from typing import ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import matmul, namespace
from .._kinetics.kinetics import Kinetics
from .._network.conservation import Reduction, reduction_at
from .dense import inverse
from .roots import Equations, Flag, Matrix, Trial, Vector, find_root, with_derivatives

State: TypeAlias = Float[Array, " species"]

# Implicit Euler steps are measured in units of the fastest species' own time.
_LONGEST_STEP = 1e15  # finite, so that a singular Jacobian still gives a step
_AS_GOOD_AS_NEWTON = 1e6
_LEAST_KEPT = 0.01  # the share of an amount that one step must leave
# A state is still when its step is below these shares of itself and of its peak.
_STILL, _STILL_AT_ZERO = 1e-13, 1e-40
_VANISHED = 1e-14  # as a share of a species' peak
_BALANCED = 1e-9  # a root's residual, as a share of the terms that cancel in it
_SECANT_STEP = 1e-3  # as a share of the state


def reduced(kinetics: Kinetics) -> Reduction:
    return reduction_at(kinetics.written, kinetics.constants)


def imbalance(kinetics: Kinetics, x: State) -> State:
    """The free species' rates of change, then how far each conserved total is from its value."""
    free, _, laws = reduced(kinetics)
    return jnp.concatenate([kinetics.drift(kinetics.t0, x)[free], matmul(laws, kinetics.start - x)])


def usual_size(start: Float[np.ndarray | Array, " species"]) -> Float[np.ndarray | Array, ""]:
    """The largest start, or 1 if all are zero."""
    xp = namespace(start)
    return xp.where(xp.any(start != 0), xp.max(abs(start)), 1.0)


class Balance(Equations):
    """Solved by implicit Euler steps that double in length, and so become Newton's method.

    This is pseudo-transient continuation (Kelley and Keyes, SIAM J. Numer. Anal. 35, 1998).

    Attributes:
        first_step: A short one follows the flow at first, which favours a stable state. An
            infinite one is Newton's. Either can end at a saddle if it starts near one.
        roams: Whether a signed state may cross zero, beyond which a rate need not be defined.
    """

    kinetics: Kinetics
    first_step: Float[Array, ""] | float = np.inf
    roams: Flag | bool = True
    max_steps: ClassVar[int] = 150

    def residual(self, point: Vector) -> Vector:
        return imbalance(self.kinetics, point)

    def _step_length(self, earlier: Int[Array, ""]) -> Float[Array, ""]:
        return self.first_step * 2.0 ** earlier.astype(float)

    def step(self, residual: Vector, jacobian: Matrix, earlier: Int[Array, ""]) -> Vector:
        """Solves (M/h − J) step = f, where M picks the free species and h is the step's length."""
        free = reduced(self.kinetics).free
        inertia = np.zeros(jacobian.shape)
        inertia[np.arange(len(free)), free] = 1
        fastest = jnp.max(jnp.abs(jnp.sum(jacobian * inertia, axis=1)))
        is_flat = jnp.all(jacobian[: len(free)] == 0)  # as when every rate constant is zero
        pace = jnp.where(is_flat, 1.0, fastest)
        damping = pace * (1 / _LONGEST_STEP + 1 / self._step_length(earlier))
        return matmul(inverse(damping * inertia - jacobian), residual)

    def moved(self, point: Vector, step: Vector) -> Vector:
        signed = self.kinetics.written.signed
        proposed, limit = point + step, _LEAST_KEPT * point
        after = jnp.maximum(proposed, limit)
        if signed.any():
            after = jnp.where(signed & (point < 0), jnp.minimum(proposed, limit), after)
            after = jnp.where(signed & self.roams, proposed, after)
        return after

    def peak(self, trial: Trial) -> Vector:
        """A signed state's zero is a difference, so no more exact than the model's usual size."""
        floor = self.kinetics.written.signed * usual_size(self.kinetics.start)
        return jnp.maximum(trial.peak, floor)

    def has_converged(self, trial: Trial) -> Flag:
        tolerance = _STILL * abs(trial.point) + _STILL_AT_ZERO * self.peak(trial)
        is_undamped = self._step_length(trial.earlier) > _AS_GOOD_AS_NEWTON
        return jnp.all(abs(trial.step) <= tolerance) & is_undamped


def _gross(kinetics: Kinetics, x: State) -> State:
    """The size of the terms that cancel in each entry of the imbalance."""
    free, _, laws = reduced(kinetics)
    flows = matmul(abs(kinetics.stoichiometry()), jnp.abs(kinetics.rates(kinetics.t0, x)))
    return jnp.concatenate([flows[free], matmul(abs(laws), abs(kinetics.start) + abs(x))])


def _slopes(kinetics: Kinetics, x: State) -> State:
    """How much each entry of the imbalance moves when the state changes in proportion."""
    slopes = jnp.abs(jax.jacfwd(imbalance, 1)(kinetics, x) * x)
    if kinetics.written.signed.any():
        # Far out, the slope of a bounded rate such as sin(x) would let any state pass for a root.
        moved = jax.vmap(imbalance, (None, 0), 1)(kinetics, x + _SECANT_STEP * jnp.diag(x))
        secants = jnp.abs(moved - imbalance(kinetics, x)[:, None]) / _SECANT_STEP
        slopes = jnp.fmin(slopes, secants)
    return jnp.sum(slopes, axis=1)


def _is_steady(kinetics: Kinetics, x: State) -> Flag:
    # A single net rate has no terms to cancel, so the size of its slope counts too.
    size = _gross(kinetics, x) + _slopes(kinetics, x)
    return jnp.all(jnp.abs(imbalance(kinetics, x)) <= _BALANCED * size)


def steady_state(balance: Balance, guess: State) -> tuple[State, Flag]:
    """The state that the search reaches, differentiable in the kinetics, and whether it is steady.

    That is judged by the rates, since rounding can keep the steps from ever becoming still.
    """
    fixed = jax.lax.stop_gradient(balance)
    last = find_root(fixed, guess).last
    # A species on its way to zero never quite arrives.
    snapped = jnp.where(abs(last.after) < _VANISHED * fixed.peak(last), 0.0, last.after)
    candidates = jnp.stack([snapped, last.after])
    is_steady = jax.vmap(_is_steady, (None, 0))(fixed.kinetics, candidates)
    state = jnp.where(is_steady[0], snapped, last.after)
    return with_derivatives(balance, state), is_steady.any() & jnp.isfinite(state).all()
