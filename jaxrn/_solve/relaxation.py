"""Whether, and how soon, the rate equations of a frozen network come to rest from their starts."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import Numeric, matmul
from .._kinetics.frozen import with_paces
from .._kinetics.kinetics import Kinetics
from .._network.conservation import reduction
from .._status import Status
from .flow import DRIFT_JACOBIAN, Flow, solve
from .settings import ODE
from .steady import State, usual_size
from .system import Flag

_RELAXATION_TIMES = 20  # to wait at least, which leaves 2e-9 of any deviation
_MOST_DOUBLINGS = 100
_MOST_STEPS = 50_000  # a cycle uses them all, so this is also the cost of finding one
_NEUTRAL = 1e-12  # an eigenvalue under this share of the largest is zero but for rounding
_VANISHED = 1e-14  # as a share of a species' peak
# A rate of change as a share of the terms that cancel in it: at rest, and at rest but for rounding.
_BALANCED, _EXACTLY_BALANCED = 1e-9, 1e-14
_UNFOLLOWED = 1e-10  # of the largest amount: a smaller one needs no relative accuracy
_PROBE_SCALES = np.array([1e-6, 1.0, 1e6])  # so that a threshold is seen from both sides
_UNRESTORED = 1e-3  # the part of a reaction's change that no drift undoes, beyond rounding
_FEW_INDIVIDUALS = 1e-9  # a mean count that no ensemble would see
ROUGH = ODE(rtol=1e-6)  # for random paths, which need only the duration


class Relaxation(NamedTuple):
    """None of this has a derivative."""

    status: Int[Array, ""]
    duration: Float[Array, ""]  # a power of two, or zero for starts on an unstable equilibrium
    state: State
    vanished: Bool[Array, " species"]
    peak: State
    paces: Float[Array, " reaction"]  # zero for a reaction that must be kept from starting


def paced(kinetics: Kinetics, paces: Float[Array, " reaction"]) -> Kinetics:
    return dataclasses.replace(kinetics, constants=with_paces(kinetics.constants, paces))


def stiff(ode: ODE) -> ODE:
    """Near an equilibrium every problem is stiff, and a long implicit step is Newton's."""
    return dataclasses.replace(ode, solver="stiff", max_steps=min(ode.max_steps, _MOST_STEPS))


def floored(size: Float[Array, " component"], species: int) -> Float[Array, " component"]:
    return size + _UNFOLLOWED * jnp.max(size[:species])


def _can_fire(kinetics: Kinetics) -> Bool[Array, " reaction"]:
    """False for a reaction that needs a species that is absent, and that nothing can make."""
    start = kinetics.start
    uneven = 1 + np.sqrt(np.arange(2, len(start) + 2) + 0.1) % 1  # so that no two terms cancel
    probes = _PROBE_SCALES[:, None] * uneven * jnp.where(start == 0, usual_size(start), start)
    touches = jnp.asarray(kinetics.stoichiometry() != 0)

    def spread(_: int, fires: Array) -> Array:
        is_present = (start != 0) | jnp.any(touches & fires, axis=1)
        states = jnp.vstack([probes * is_present, start])
        return jnp.any(jax.vmap(kinetics.rates, (None, 0))(0.0, states) != 0, axis=0)

    return jax.lax.fori_loop(0, len(start) + 1, spread, jnp.zeros(touches.shape[1], bool))


def _jacobian(kinetics: Kinetics, x: State) -> Float[Array, "species species"]:
    jacobian = kinetics.dense_jacobian(0.0, x)
    return jnp.where(jnp.isfinite(jacobian), jacobian, 0.0)


def _within_totals(kinetics: Kinetics, jacobian: Array) -> Float[Array, "free free"]:
    free, link, _ = reduction(kinetics.written)
    return matmul(jacobian[free], link) if len(free) else jnp.zeros((1, 1))


def fastest_time(kinetics: Kinetics, x: State) -> Float[Array, ""]:
    """Roughly, as a power of two; one if nothing relaxes."""
    jacobian = jnp.abs(_jacobian(kinetics, x))
    rate = jnp.max(jnp.sum(jnp.sqrt(jacobian * jacobian.T), axis=1))
    return 2 ** -jnp.ceil(jnp.log2(jnp.where(rate > 0, rate, 1.0)))


class _Point(NamedTuple):
    imbalance: Float[Array, ""]  # the largest, as a share of the terms that cancel in it
    is_unstable: Flag
    wait: Float[Array, ""]  # until the slowest deviation has died away


def _examined(kinetics: Kinetics, x: State) -> _Point:
    jacobian = _jacobian(kinetics, x)
    gross = matmul(abs(kinetics.stoichiometry()), jnp.abs(kinetics.rates(0.0, x)))
    # A single net rate has no terms to cancel, so the size of its slope counts too.
    size = gross + matmul(jnp.abs(jacobian), jnp.abs(x))
    drift = jnp.abs(kinetics.drift(0.0, x))
    imbalance = jnp.max(jnp.nan_to_num(jnp.where(drift == 0, 0.0, drift / size), nan=np.inf))
    eigenvalues = jnp.linalg.eigvals(_within_totals(kinetics, jacobian))
    rounding = _NEUTRAL * jnp.max(jnp.abs(eigenvalues))
    slowest = jnp.min(jnp.where(eigenvalues.real < -rounding, -eigenvalues.real, np.inf))
    return _Point(imbalance, jnp.any(eigenvalues.real > rounding), _RELAXATION_TIMES / slowest)


class _Search(NamedTuple):
    doublings: Int[Array, ""]
    steps: Int[Array, ""]
    elapsed: Float[Array, ""]
    x: State
    peak: State
    vanished: Bool[Array, " species"]
    has_settled: Flag
    has_failed: Flag


def relaxation(
    ode: ODE, kinetics: Kinetics, is_wanted: Flag | bool = True, negligible: Numeric = 0.0
) -> Relaxation:
    """Integrate for twice as long each time, until the state is balanced and stable.

    An amount that dwindles counts as gone once it is below `negligible`.
    """
    kinetics, negligible = jax.lax.stop_gradient((kinetics, negligible))
    start = kinetics.start
    can_fire = _can_fire(kinetics)
    # Rounding must not seed a species that is absent.
    confined = paced(kinetics, can_fire.astype(float))
    flow = Flow(
        start=lambda kinetics, _: kinetics.start,
        field=lambda kinetics, t, x, _: kinetics.drift_terms(t, x),
        magnitude=lambda x: floored(jnp.abs(x), len(x)),
        jacobian=DRIFT_JACOBIAN,
    )
    first_span = fastest_time(confined, start)
    # A signed state's zero is a difference, so no more exact than the model's usual size.
    least_peak = kinetics.written.signed * usual_size(start)

    def double(at: _Search) -> _Search:
        span = jnp.where(at.elapsed > 0, at.elapsed, first_span)
        here = dataclasses.replace(confined, starts=kinetics.starts_from(kinetics.feasible(at.x)))
        ends, report = solve(flow, stiff(ode), here, span[None])
        x = ends[0]
        elapsed = at.elapsed + span
        peak = jnp.maximum(at.peak, jnp.abs(x))
        # A species on its way to zero never quite arrives.
        is_small = jnp.abs(x) <= jnp.maximum(_VANISHED * jnp.maximum(peak, least_peak), negligible)
        points = jax.vmap(_examined, (None, 0))(confined, jnp.stack([x * ~is_small, x]))
        is_balanced = points.imbalance <= _BALANCED
        settled = is_balanced & ~points.is_unstable & (elapsed >= points.wait)
        steps = at.steps + report.steps
        has_failed = (report.status != Status.OK) | (is_balanced & points.is_unstable)[1]
        has_failed |= ~settled.any() & ((steps > _MOST_STEPS) | (at.doublings >= _MOST_DOUBLINGS))
        vanished = is_small & settled[0]
        return _Search(
            at.doublings + 1, steps, elapsed, x, peak, vanished, settled.any(), has_failed
        )

    at_start = _examined(confined, start)
    is_poised = at_start.is_unstable & (at_start.imbalance <= _EXACTLY_BALANCED)
    is_valid = kinetics.is_valid()
    none = jnp.zeros((), int)
    is_skipped = ~(is_valid & is_wanted)
    first = _Search(none, none, jnp.zeros(()), start, abs(start), start == 0, is_poised, is_skipped)
    last = jax.lax.while_loop(lambda at: ~(at.has_settled | at.has_failed), double, first)
    state = jnp.where(last.vanished, 0.0, last.x)

    # Where an absent species could not invade, its reactions stay on, for the derivatives in it.
    free = _examined(kinetics, state)
    paces = jnp.where(free.is_unstable, can_fire, True).astype(float)
    wait = 2 ** jnp.ceil(jnp.log2(jnp.where(free.is_unstable, 0.0, free.wait)))
    is_woken = jnp.any(~can_fire & (kinetics.rates(0.0, state) != 0))
    is_found = last.has_settled & ~last.has_failed & ~is_woken
    status = jnp.where(is_found, Status.OK, Status.NO_STEADY_STATE)
    status = jnp.where(is_valid, status, Status.INVALID_VALUE).astype(jnp.int32)
    duration = jnp.where(is_found, jnp.maximum(last.elapsed, wait), 0.0)
    return Relaxation(status, duration, state, last.vanished, last.peak, paces)


def mixing_time(kinetics: Kinetics, size: Numeric, is_wanted: Flag | bool = True) -> Relaxation:
    """The relaxation for random paths, which also need a drift that undoes all their noise."""
    kinetics = jax.lax.stop_gradient(kinetics)
    found = relaxation(ROUGH, kinetics, is_wanted, _FEW_INDIVIDUALS / size)
    is_firing = kinetics.rates(0.0, found.state) != 0
    free = reduction(kinetics.written).free
    if not len(free):
        return found
    jumps = kinetics.stoichiometry()[free] * is_firing
    jacobian = _within_totals(kinetics, _jacobian(kinetics, found.state))
    unrestored = jumps - jacobian @ (jnp.linalg.pinv(jacobian, _NEUTRAL) @ jumps)
    wanders = jnp.any(abs(unrestored) > _UNRESTORED) | (is_firing.any() & (found.duration == 0))
    fails = wanders & (found.status == Status.OK)
    return found._replace(
        status=jnp.where(fails, Status.NO_STEADY_STATE, found.status).astype(jnp.int32),
        duration=jnp.where(fails, 0.0, found.duration),
    )
