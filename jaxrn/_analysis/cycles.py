"""`limit_cycle`: a stable periodic orbit, found by running the model and then by shooting."""

import dataclasses
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from .._arrays import is_traced, matmul, stack, untraced
from .._equations.rate_equations import RATE_EQUATIONS
from .._errors import JaxrnError
from .._kinetics.kinetics import Kinetics
from .._network.network import Network, checked
from .._solve.flow import solve
from .._solve.roots import Equations, Flag, Root, Trial, Vector, find_root, with_derivatives
from .._solve.settings import ODE
from .._solve.steady import reduced
from .equilibria import Linearised, eigenvalues_of, find_equilibria, known_kinetics, signs
from .quantities import quantity
from .roots import Values, require_autonomous

SAMPLES = 2049
_ACCURATE = ODE(rtol=1e-10, max_steps=300_000, gradient="forward")
_TINY = 1e-300  # keeps 0 / 0 at zero

# The search runs from each start for this many turns, and then for longer and longer.
_TURNS, _RUNS, _LENGTHENING = 12, 5, 4
_NUDGE = 0.05  # from an unstable equilibrium, as a share of it
_TURNING = 0.2  # an eigenvalue's least imaginary part, as a share of its real part
_NO_RATE = 1e-12  # as a share of the largest eigenvalue
# A species moves if its swing exceeds these shares of its own size and of the largest species'.
_MOVES = 1e-6, 1e-12
_CYCLES = 1e-4, 1e-9
_FASTEST_ANCHOR = 0.9  # a quantile of the speeds
_RETURNED = 0.03  # in units of each species' swing

# Shooting converges to these shares of each unknown, and of the largest species.
_RTOL, _AMOUNT_FLOOR, _SIGNED_FLOOR = 1e-8, 1e-13, 1e-10
_LEAST_KEPT = 0.5  # the share of an amount, or of the period, that one step must leave
_PERIOD_FACTOR = 2  # further than this from the guess, it is another orbit
_CLOSED = 1e-6  # an orbit's mismatch, as a share of the largest species
# How near to 1 a second multiplier is when orbits are neutral, and the largest when one is stable.
_NEUTRAL, _STABLE = 1e-3, 1e-4


@dataclasses.dataclass(frozen=True, eq=False)
class Cycle:
    """A limit cycle: `orbit` holds the densities at the times `ts`, from 0 to `period`.

    `multipliers` are Floquet's within the conservation class, largest first. One of them is 1.
    `cycle["A"]` reads a quantity along the orbit, as in a run.
    """

    period: Float[Values, ""]
    ts: Float[Values, " time"]
    orbit: Float[Values, "time species"]
    multipliers: Complex[np.ndarray, " free"]
    species: tuple[str, ...]
    _net: Network

    def __getitem__(self, name: str) -> Float[Values, " time"]:
        return quantity(self._net, name, self.orbit, self.ts)

    def __repr__(self) -> str:
        return f"<Limit cycle of period {self.period}>"


def from_state(kinetics: Kinetics, state: Float[Values, " species"]) -> Kinetics:
    return dataclasses.replace(kinetics, starts=tuple(state), t0=np.zeros(()))


@jax.jit
def _path(
    kinetics: Kinetics, state: Float[Array, " species"], duration: Float[Array, ""]
) -> Float[Array, "time species"]:
    """Evenly spaced states from `state` on; NaN from where the solve fails."""
    ts = duration * np.linspace(0, 1, SAMPLES)
    restarted = from_state(kinetics, kinetics.feasible(state))
    states, report = solve(RATE_EQUATIONS, _ACCURATE, restarted, ts)
    return jnp.where((jnp.arange(SAMPLES) < report.reached)[:, None], states, np.nan)


def path_from(
    kinetics: Kinetics, state: Float[Values, " species"], duration: float | Float[Values, ""]
) -> Float[np.ndarray, "time species"]:
    return np.asarray(untraced(_path, kinetics, np.asarray(state), np.asarray(duration, float)))


class _Section(NamedTuple):
    """A plane across a path, and the time that the path took to come back to it."""

    anchor: Float[Values, " species"]
    normal: Float[Values, " species"]
    period: Float[Values, ""]


class _Shooting(Equations):
    """A state on the section, with the right totals, that returns to itself; and last, the time."""

    kinetics: Kinetics
    section: _Section
    max_steps: ClassVar[int] = 20

    def residual(self, point: Vector) -> Vector:
        free, _, laws = reduced(self.kinetics)
        state, period = point[:-1], point[-1:]
        ends, report = solve(RATE_EQUATIONS, _ACCURATE, from_state(self.kinetics, state), period)
        missed = jnp.where(report.reached > 0, (ends[0] - state)[free], np.nan)
        excess = laws @ (state - self.kinetics.start)
        off_section = (state - self.section.anchor) @ self.section.normal
        return jnp.concatenate([missed, excess, off_section[None]])

    @property
    def _signed(self) -> Bool[np.ndarray, " unknown"]:
        return np.append(self.kinetics.written.signed, False)

    def moved(self, point: Vector, step: Vector) -> Vector:
        return jnp.where(self._signed, point + step, jnp.maximum(point + step, _LEAST_KEPT * point))

    def has_converged(self, trial: Trial) -> Flag:
        floor = np.where(self._signed, _SIGNED_FLOOR, _AMOUNT_FLOOR) * abs(trial.after[:-1]).max()
        return jnp.all(abs(trial.step) <= _RTOL * abs(trial.after) + floor)

    def is_closed(self, trial: Trial) -> Flag:
        return abs(trial.residual[:-1]).max() < _CLOSED * jnp.abs(self.section.anchor).max()

    def is_hopeless(self, trial: Trial) -> Flag:
        ratio = trial.after[-1] / self.section.period
        return (ratio <= 1 / _PERIOD_FACTOR) | (ratio >= _PERIOD_FACTOR)

    def monodromy(self, trial: Trial) -> Float[Array, "free free"]:
        """M, which carries a small offset once round. The missed distance has the slope M − I."""
        free, link, _ = reduced(self.kinetics)
        return matmul(trial.jacobian[: len(free), :-1], link) + np.eye(len(free))


class _Closing(_Shooting):
    """Shooting that can pause at the first closed orbit, before a neutral one leads it astray."""

    pauses: Flag

    def is_hopeless(self, trial: Trial) -> Flag:
        is_paused = self.pauses & self.is_closed(trial) & ~self.has_converged(trial)
        return super().is_hopeless(trial) | is_paused


@jax.jit
def _shoot(
    kinetics: Kinetics, section: _Section, guess: Vector, pauses: Flag
) -> tuple[Root, Flag, Float[Array, "free free"]]:
    """The search's end, whether its last orbit was closed, and that orbit's monodromy matrix."""
    shooting = _Closing(kinetics, section, pauses)
    root = find_root(shooting, guess)
    return root, shooting.is_closed(root.last), shooting.monodromy(root.last)


class _Orbit(NamedTuple):
    section: _Section
    root: Root
    states: Float[np.ndarray, "time species"]
    multipliers: Complex[np.ndarray, " free"]


def _moving(
    path: Float[np.ndarray, "time species"], shares: tuple[float, float]
) -> Bool[np.ndarray, " species"]:
    sizes = np.abs(path).max(axis=0)
    return np.ptp(path, axis=0) > shares[0] * sizes + shares[1] * sizes.max()


def _stable_orbit(kinetics: Kinetics, section: _Section) -> _Orbit | None:
    """The cycle that shooting from the section finds, unless it is unstable or an equilibrium."""
    guess = np.append(section.anchor, section.period)
    for pauses in (True, False):
        root, is_closed, monodromy = jax.device_get(_shoot(kinetics, section, guess, pauses))
        if not np.isfinite(monodromy).all():
            return None
        multipliers = np.linalg.eigvals(monodromy).astype(complex)
        if is_closed and np.sum(np.abs(multipliers - 1) < _NEUTRAL) > 1:
            raise JaxrnError(
                "The orbits are closed but not isolated, so there is no one limit cycle: the "
                "period depends on the start."
            )
        if root.converged or not is_closed:
            break
        guess = root.value
    multipliers = multipliers[np.argsort(-np.abs(multipliers))]
    if not root.converged or abs(multipliers[0] - 1) >= _STABLE:
        return None
    states = path_from(kinetics, root.value[:-1], root.value[-1])
    return _Orbit(section, root, states, multipliers) if _moving(states, _CYCLES).any() else None


def _anchor(tail: Float[np.ndarray, "time moving"]) -> int:
    """Where to cut the path: in its first half, and with no species near zero.

    It is mid-paced there, so that the samples resolve the crossing.
    """
    half = len(tail) // 2
    speeds = np.linalg.norm(np.diff(tail, axis=0), axis=1)[:half]
    is_mid_paced = (speeds >= np.median(speeds)) & (speeds <= np.quantile(speeds, _FASTEST_ANCHOR))
    sizes = np.abs(tail)
    scarcest = np.min(sizes[:half] / (sizes.max(axis=0) + _TINY), axis=1)
    return int(np.argmax(np.where(is_mid_paced, scarcest, -1)))


def _first_return(path: Float[np.ndarray, "time species"], duration: float) -> _Section | None:
    """A section to which the later half of a path returns at nearly the same place."""
    tail = path[len(path) // 2 :]
    moving = _moving(tail, _MOVES)
    if not moving.any():
        return None
    weights = moving / np.where(moving, np.ptp(tail, axis=0), 1)
    scaled = tail * weights
    anchor = _anchor(scaled[:, moving])
    offsets = scaled[anchor:] - scaled[anchor]
    heading = offsets[1]
    ahead = offsets @ heading
    for i in np.flatnonzero((ahead[:-1] < 0) & (ahead[1:] >= 0)):
        share = ahead[i] / (ahead[i] - ahead[i + 1])
        crossing = (1 - share) * offsets[i] + share * offsets[i + 1]
        if np.linalg.norm(crossing) < _RETURNED:
            period = (i + share) * duration / (len(path) - 1)
            return _Section(tail[anchor], heading * weights, period)
    return None


def time_scale(jacobians: list[Float[np.ndarray, "free free"]]) -> float:
    """A first guess at the time over which something happens: a turn, or the slowest decay."""
    values = np.concatenate([np.zeros(0), *map(eigenvalues_of, jacobians)])
    turning = values[np.abs(values.imag) > _TURNING * np.abs(values.real)]
    if len(turning):
        rates = np.abs(turning.imag)
    else:
        sizes = np.abs(values)
        rates = sizes[sizes > _NO_RATE * sizes.max(initial=0)]
    return float(2 * np.pi / rates.min()) if len(rates) else 1.0


def _starts(
    kinetics: Kinetics, equilibria: list[Linearised]
) -> Iterator[Float[np.ndarray, " species"]]:
    """The model's start, then a nudge from each unstable equilibrium."""
    yield stack(kinetics.starts)
    link = reduced(kinetics).link
    for state, jacobian in equilibria:
        # A signed state has room to move even at zero.
        room = np.where(kinetics.written.signed, abs(state).max() or 1.0, state)
        if np.any(signs(eigenvalues_of(jacobian)) > 0) and room.min() > 0:
            values, vectors = np.linalg.eig(jacobian)
            direction = link @ vectors[:, np.argmax(values.real)].real
            yield state + _NUDGE * direction / np.max(np.abs(direction) / room)


def _sections(
    kinetics: Kinetics, state: Float[np.ndarray, " species"], duration: float
) -> Iterator[_Section | None]:
    """Guesses at a cycle from ever longer runs, until the path fails or comes to rest."""
    for _ in range(_RUNS):
        path = path_from(kinetics, state, duration)
        if not np.isfinite(path).all():
            return
        state = path[-1]
        # A long run settles the transient, and a shorter one resolves the turns.
        yield _first_return(path, duration)
        yield _first_return(path_from(kinetics, state, duration / _TURNS), duration / _TURNS)
        swing = np.ptp(path[SAMPLES // 2 :], axis=0)
        if np.all(swing <= _MOVES[0] * abs(state) + _MOVES[1] * abs(path).max()):
            return
        duration *= _LENGTHENING


def _search(kinetics: Kinetics) -> _Orbit:
    equilibria, _ = find_equilibria(kinetics)
    duration = _TURNS * time_scale([jacobian for _, jacobian in equilibria])
    for state in _starts(kinetics, equilibria):
        for section in _sections(kinetics, state, duration):
            orbit = None if section is None else _stable_orbit(kinetics, section)
            if orbit is not None:
                return orbit
    raise JaxrnError(
        "No stable limit cycle was found from the start or near an unstable equilibrium. See "
        "equilibria(net), or set a start near the cycle."
    )


@jax.jit
def _attached(
    kinetics: Kinetics, section: _Section, root: Root
) -> tuple[Float[Array, ""], Float[Array, "time species"]]:
    """A known cycle's period and states, as differentiable functions of the parameters."""
    point = with_derivatives(_Shooting(kinetics, section), root.value, root.last.jacobian)
    return point[-1], _path(kinetics, point[:-1], point[-1])


def limit_cycle(net: Network) -> Cycle:
    """The stable limit cycle of the rate equations. Its period and orbit have first derivatives."""
    net = checked(net)
    require_autonomous(net, "limit_cycle")
    kinetics = Kinetics.of(net)
    orbit = _search(known_kinetics(kinetics, "limit_cycle"))
    if is_traced(kinetics):
        period, states = _attached(kinetics, orbit.section, orbit.root)
    else:
        period, states = orbit.root.value[-1], orbit.states
    ts = period * np.linspace(0, 1, SAMPLES)
    return Cycle(period, ts, states, orbit.multipliers, net.species, net)
