"""`oscillation`: the cycle that the polar ODE settles on, found by a run and then by shooting."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import concrete, is_traced
from .._equations.polar import Frame, polar_field, solve_polar
from .._errors import JaxrnError
from .._kinetics.counts import JumpProcess
from .._kinetics.kinetics import Kinetics
from .._network.network import Network, checked
from .._solve.roots import Equations, Flag, Matrix, Trial, Vector, find_root
from .._solve.settings import ODE
from .equilibria import StateLike
from .polar import frame_about

_SETTLING = ODE(rtol=1e-5, solver="explicit", max_steps=20_000)
_SHOOTING = ODE(rtol=1e-8, solver="explicit", max_steps=20_000, gradient="forward")
_SETTLING_TURNS = 12
_SETTLING_SAMPLES = 96
_TURN_SAMPLES = 192
_LONGEST_STEPS = np.array([0.4, 0.1])  # of shooting, in the logarithms of radius and period
_CONVERGED = 1e-6  # as a share of those
_LEAST_CONTRACTION = 1e-5  # of an offset in one turn, for the cycle to count as attracting


class Oscillation(eqx.Module):
    """One whole turn of the polar ODE's settled cycle, in densities.

    Attributes:
        radius: The mean distance from the centre, over time.
        frequency: Turns per unit time, positive in either direction.
        low: Each species' least value.
        high: Each species' greatest value.
        ranges: (least, greatest) of each species and each `let` quantity, by name.
        radius_range: (least, greatest) distance.
        speed_range: (least, greatest) angular speed, in radians per unit time.
        centre: The state that it turns about.
        settled: False, with NaN elsewhere, if under `jit` or `vmap` there is no cycle.
    """

    radius: Float[Array, ""]
    frequency: Float[Array, ""]
    low: Float[Array, " species"]
    high: Float[Array, " species"]
    ranges: dict[str, Float[Array, " 2"]]
    radius_range: Float[Array, " 2"]
    speed_range: Float[Array, " 2"]
    centre: Float[Array, " species"]
    settled: Bool[Array, ""]


def _step_share(step: Vector) -> Float[Array, ""]:
    return jnp.max(jnp.abs(step) / _LONGEST_STEPS)


class _Turn(Equations):
    """One turn, from `angle` to `sweep` (±2π) further on, that ends at the radius it began with.

    The unknowns are the logarithms of that radius and of the period.
    """

    kinetics: Kinetics
    frame: Frame
    angle: Float[Array, ""]
    sweep: Float[Array, ""]
    max_steps: ClassVar[int] = 30

    def path(self, radius: Float[Array, ""], ts: Float[Array, " time"]) -> Float[Array, "time 2"]:
        first = jnp.stack([radius, self.angle])
        return solve_polar(_SHOOTING, self.kinetics, self.frame, first, ts)[0]

    def residual(self, point: Vector) -> Vector:
        radius, period = jnp.exp(point)
        last_radius, last_angle = self.path(radius, period[None])[0]
        return jnp.stack([jnp.log(last_radius / radius), last_angle - self.angle - self.sweep])

    def moved(self, point: Vector, step: Vector) -> Vector:
        return point + step / jnp.maximum(_step_share(step), 1.0)

    def has_converged(self, trial: Trial) -> Flag:
        return _step_share(trial.step) <= _CONVERGED


def _attracts(jacobian: Matrix) -> Flag:
    """Eliminating the period from a turn's Jacobian leaves its Floquet multiplier, less 1."""
    (a, b), (c, d) = jacobian
    return a - b * c / d < -_LEAST_CONTRACTION


def _first_guess(kinetics: Kinetics, frame: Frame) -> tuple[_Turn, Vector]:
    """The last turn of a run from the start, and its unknowns: NaN if it never turns once."""
    fixed, plane = jax.lax.stop_gradient((kinetics, frame))
    jacobian = plane.projection @ jax.jacfwd(fixed.drift, 1)(0.0, plane.centre) @ plane.basis
    (a, b), (c, d) = jnp.nan_to_num(jacobian)
    angular_speed = jnp.sqrt(jnp.abs(a * d - b * c))  # the eigenvalues' geometric mean
    ts = np.linspace(0, 2 * np.pi * _SETTLING_TURNS, _SETTLING_SAMPLES) / angular_speed
    path, _ = solve_polar(_SETTLING, fixed, plane, plane.coordinates(fixed.start), ts)
    radius, angle = path.T

    sweep = 2 * np.pi * jnp.sign(angle[-1] - angle[_SETTLING_SAMPLES // 2])
    turns_left = jax.lax.cummin((angle[-1] - angle) / sweep)
    last_turn_began = jnp.interp(-1.0, -turns_left, ts)
    period = jnp.where(turns_left[0] > 1, ts[-1] - last_turn_began, np.nan)
    return _Turn(kinetics, frame, angle[-1], sweep), jnp.log(jnp.stack([radius[-1], period]))


def _range(values: Float[Array, " sample"]) -> Float[Array, " 2"]:
    """The extremes of a periodic sample, each refined by a parabola through its neighbours."""

    def peak(values: Array) -> Array:
        before, top, after = values[(jnp.argmax(values) + np.arange(-1, 2)) % len(values)]
        curvature = 2 * top - before - after
        return top + (after - before) ** 2 / (8 * jnp.where(curvature > 0, curvature, 1.0))

    return jnp.stack([-peak(-values), peak(values)])


@jax.jit
def _oscillation(net: Network, frame: Frame) -> Oscillation:
    kinetics = dataclasses.replace(JumpProcess.of(net).kinetics, t0=jnp.zeros(()))
    turn, guess = _first_guess(kinetics, frame)
    root = find_root(turn, guess)
    first_radius, period = jnp.exp(root.value)
    path = turn.path(first_radius, period * np.arange(1, _TURN_SAMPLES + 1) / _TURN_SAMPLES)
    radii, angles = path.T
    states = frame.state(radii, angles)
    settled = root.converged & _attracts(root.last.jacobian) & (jnp.min(states) >= 0)

    def if_settled(value: Array) -> Array:
        return jnp.where(settled, value, np.nan)

    _, speeds = jax.vmap(lambda y: polar_field(kinetics, 0.0, y, frame))(path).T
    scope = net._structure.scope(net._values, 0.0, states.T)
    names = (*net.species, *(let.name for let in net._structure.lets))
    ranges = {name: if_settled(_range(jnp.broadcast_to(scope[name], len(path)))) for name in names}
    low, high = jnp.stack([ranges[name] for name in net.species]).T
    return Oscillation(
        radius=if_settled(jnp.mean(radii)),
        frequency=if_settled(1 / period),
        low=low,
        high=high,
        ranges=ranges,
        radius_range=if_settled(_range(radii)),
        speed_range=if_settled(_range(speeds * jnp.sign(turn.sweep))),
        centre=frame.centre,
        settled=settled,
    )


def oscillation(net: Network, centre: StateLike | None = None) -> Oscillation:
    """The long-run cycle of the polar ODE: how far and how fast noise keeps the state turning.

    It works under `jit` and `vmap`, and has first derivatives. `centre` is as for `polar`.
    """
    net = checked(net)
    result = _oscillation(net, frame_about(net, centre, "oscillation"))
    settled = concrete(result.settled)
    if not is_traced(settled) and not settled:
        raise JaxrnError(
            "The polar ODE has no settled cycle: it spirals outwards, stops turning, or reaches a "
            "negative amount. Look at polar(net, ts), and check that size is right."
        )
    return result
