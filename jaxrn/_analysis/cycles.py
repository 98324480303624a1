"""`limit_cycle`: a stable periodic orbit, found by running the model and then by shooting."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._arrays import is_traced, stack, untraced
from .._equations.rate_equations import RATE_EQUATIONS
from .._errors import JaxrnError
from .._kinetics.kinetics import Kinetics
from .._network.network import Network, checked
from .._solve.flow import solve
from .._solve.settings import ODE
from .equilibria import eigenvalues_of, find_equilibria, known_kinetics, signs
from .quantities import quantity
from .roots import reduced, require_autonomous

SAMPLES = 2049
_ACCURATE = ODE(rtol=1e-10, max_steps=300_000)


@dataclasses.dataclass(frozen=True, eq=False)
class Cycle:
    """A limit cycle: `orbit` holds the densities at the times `ts`, from 0 to `period`.

    `multipliers` are Floquet's within the conservation class, largest first. One of them is 1.
    `cycle["A"]` reads a quantity along the orbit, as in a run.
    """

    period: Float[Any, ""]
    ts: Float[Any, " time"]
    orbit: Float[Any, "time species"]
    multipliers: Complex[np.ndarray, " free"]
    species: tuple[str, ...]
    _net: Network

    def __getitem__(self, name: str) -> Float[Any, " time"]:
        return quantity(self._net, name, self.orbit, self.ts)

    def __repr__(self) -> str:
        return f"<Limit cycle of period {self.period}>"


def from_state(kinetics: Kinetics, state: Float[Any, " species"]) -> Kinetics:
    return dataclasses.replace(kinetics, starts=tuple(state), t0=np.zeros(()))


@jax.jit
def _path(
    kinetics: Kinetics, state: Float[Any, " species"], duration: Float[Any, ""]
) -> Float[Array, "time species"]:
    """Evenly spaced states from `state` on; NaN from where the solve fails."""
    states, report = solve(
        RATE_EQUATIONS,
        _ACCURATE,
        from_state(kinetics, kinetics.feasible(state)),
        duration * np.linspace(0, 1, SAMPLES),
    )
    return jnp.where((jnp.arange(SAMPLES) < report.reached)[:, None], states, np.nan)


def path_from(
    kinetics: Kinetics, state: np.ndarray, duration: float
) -> Float[np.ndarray, "time species"]:
    return np.asarray(untraced(_path, kinetics, np.asarray(state), np.asarray(duration, float)))


def _mismatch(
    kinetics: Kinetics, unknowns: Float[Array, " unknown"], plane: tuple[Array, Array]
) -> Float[Array, " unknown"]:
    """Zero where the state returns after the period, with the right totals, on the given plane."""
    (free, _, laws), state = reduced(kinetics), unknowns[:-1]
    ends, report = solve(RATE_EQUATIONS, _ACCURATE, from_state(kinetics, state), unknowns[-1:])
    returned = jnp.where(report.reached > 0, (ends[0] - state)[free], np.nan)
    return jnp.concatenate(
        [returned, laws @ (state - kinetics.start), ((state - plane[0]) @ plane[1])[None]]
    )


@jax.jit
def _shot(kinetics: Kinetics, unknowns: Float[Any, " unknown"], plane: Any) -> tuple[Array, Array]:
    return jax.jacfwd(lambda u: (_mismatch(kinetics, u, plane),) * 2, has_aux=True)(unknowns)


def _first_return(
    path: Float[np.ndarray, "time species"], duration: float
) -> tuple[np.ndarray, Any] | None:
    """A state and period near a cycle, and a plane across it, from the later half of a path."""
    tail = path[len(path) // 2 :]
    swing = np.ptp(tail, axis=0)
    sizes = np.abs(tail)
    moving = swing > 1e-6 * sizes.max(axis=0) + 1e-12 * sizes.max()
    if not moving.any():
        return None
    weights = moving / np.where(moving, swing, 1)
    scaled = tail * weights
    speeds = np.linalg.norm(np.diff(scaled, axis=0), axis=1)[: len(tail) // 2]
    # Mid-paced, so that the samples resolve the crossing, and with no species near zero.
    usable = (speeds >= np.median(speeds)) & (speeds <= np.quantile(speeds, 0.9))
    anchor = int(
        np.argmax(
            np.where(
                usable,
                np.min((sizes[: len(speeds)] / (sizes.max(axis=0) + 1e-300))[:, moving], axis=1),
                -1,
            )
        )
    )
    heading, offsets = scaled[anchor + 1] - scaled[anchor], scaled[anchor:] - scaled[anchor]
    ahead = offsets @ heading
    for i in np.flatnonzero((ahead[:-1] < 0) & (ahead[1:] >= 0)):
        share = ahead[i] / (ahead[i] - ahead[i + 1])
        if np.linalg.norm((1 - share) * offsets[i] + share * offsets[i + 1]) < 0.03:
            return np.append(tail[anchor], (i + share) * duration / (len(path) - 1)), (
                tail[anchor],
                heading * weights,
            )
    return None


def _refined(
    kinetics: Kinetics, unknowns: np.ndarray, plane: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Newton's method on the return map: the state and period, Jacobian and multipliers."""
    (free, link, _), guess = reduced(kinetics), unknowns
    signed = np.append(kinetics.written.signed, False)  # the period is last
    for _ in range(20):
        jacobian, mismatch = map(np.asarray, _shot(kinetics, unknowns, plane))
        if (
            not np.isfinite(jacobian).all()
            or not np.isfinite(mismatch).all()
            or not 0.5 < unknowns[-1] / guess[-1] < 2
        ):
            return None
        multipliers = np.linalg.eigvals(
            jacobian[: len(free), :-1] @ link + np.eye(len(free))
        ).astype(complex)
        if (
            np.sum(np.abs(multipliers - 1) < 1e-3) > 1
            and np.abs(mismatch[:-1]).max() < 1e-6 * abs(guess[:-1]).max()
        ):
            raise JaxrnError(
                "The orbits are closed but not isolated, so there is no one limit cycle: the "
                "period depends on the start."
            )
        step = np.linalg.solve(jacobian, mismatch)
        unknowns = np.where(signed, unknowns - step, np.maximum(unknowns - step, 0.5 * unknowns))
        floor = np.where(signed, 1e-10, 1e-13) * abs(unknowns[:-1]).max()
        if np.all(np.abs(step) <= 1e-8 * abs(unknowns) + floor):
            return unknowns, jacobian, multipliers[np.argsort(-np.abs(multipliers))]
    return None


def time_scale(jacobians: list[np.ndarray]) -> float:
    """A first guess at the time over which something happens: a turn, or the slowest decay."""
    values = np.concatenate([eigenvalues_of(jacobian) for jacobian in jacobians] or [np.zeros(0)])
    turning = values[np.abs(values.imag) > 0.2 * np.abs(values.real)]
    rates = (
        np.abs(turning.imag)
        if len(turning)
        else np.abs(values[np.abs(values) > 1e-12 * np.abs(values).max(initial=0)])
    )
    return float(2 * np.pi / rates.min()) if len(rates) else 1.0


def _starts(
    kinetics: Kinetics, equilibria: list[tuple[np.ndarray, np.ndarray]]
) -> Iterator[np.ndarray]:
    """The model's start, then a nudge from each unstable equilibrium."""
    yield stack(kinetics.starts)
    link = reduced(kinetics).link
    for state, jacobian in equilibria:
        # A signed state has room to move even at zero.
        room = np.where(kinetics.written.signed, abs(state).max() or 1.0, state)
        if np.any(signs(eigenvalues_of(jacobian)) > 0) and room.min() > 0:
            values, vectors = np.linalg.eig(jacobian)
            direction = link @ vectors[:, np.argmax(values.real)].real
            yield state + 0.05 * direction / np.max(np.abs(direction) / room)


def _search(kinetics: Kinetics) -> tuple[np.ndarray, np.ndarray, np.ndarray, Any]:
    equilibria = find_equilibria(kinetics)[0]
    for state in _starts(kinetics, equilibria):
        duration = 12 * time_scale([jacobian for _, jacobian in equilibria])
        for _ in range(5):
            path = path_from(kinetics, state, duration)
            if not np.isfinite(path).all():
                break
            # A long run settles the transient, and a shorter one resolves the turns.
            for span, tail in (
                (duration, path),
                (duration / 12, path_from(kinetics, path[-1], duration / 12)),
            ):
                if (guess := _first_return(tail, span)) and (found := _refined(kinetics, *guess)):
                    orbit = path_from(kinetics, found[0][:-1], found[0][-1])
                    is_cycle = np.any(
                        np.ptp(orbit, axis=0)
                        > 1e-4 * abs(orbit).max(axis=0) + 1e-9 * abs(orbit).max()
                    )
                    if is_cycle and abs(found[2][0] - 1) < 1e-4:
                        return *found, guess[1]
            state, duration = path[-1], 4 * duration
            swing = np.ptp(path[SAMPLES // 2 :], axis=0)
            if np.all(swing <= 1e-6 * abs(state) + 1e-12 * abs(path).max()):
                break
    raise JaxrnError(
        "No stable limit cycle was found from the start or near an unstable equilibrium. See "
        "equilibria(net), or set a start near the cycle."
    )


@jax.jit
def _moved(kinetics: Kinetics, unknowns: Array, jacobian: Array, plane: Any) -> tuple[Array, Array]:
    """One more Newton step, which changes nothing but carries the implicit first derivative."""
    unknowns = unknowns - jnp.linalg.solve(jacobian, _mismatch(kinetics, unknowns, plane))
    return unknowns[-1], _path(kinetics, unknowns[:-1], unknowns[-1])


def limit_cycle(net: Network) -> Cycle:
    """The stable limit cycle of the rate equations. Its period and orbit have first derivatives."""
    require_autonomous(net := checked(net), "limit_cycle")
    kinetics = Kinetics.of(net)
    unknowns, jacobian, multipliers, plane = _search(
        known := known_kinetics(kinetics, "limit_cycle")
    )
    period, orbit = (
        _moved(kinetics, unknowns, jacobian, plane)
        if is_traced(kinetics)
        else (unknowns[-1], path_from(known, unknowns[:-1], unknowns[-1]))
    )
    return Cycle(period, period * np.linspace(0, 1, SAMPLES), orbit, multipliers, net.species, net)
