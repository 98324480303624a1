"""`oscillation`: the cycle that the polar ODE settles on, found by a run and then by shooting."""

import dataclasses
from typing import Any, NamedTuple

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
from .._solve.settings import ODE
from .polar import frame_about

_SETTLING, _SHOOTING = (ODE(rtol, solver="explicit", max_steps=20_000) for rtol in (1e-5, 1e-8))
_SETTLING_TURNS, _SAMPLES = 12, 96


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


class _Turn(NamedTuple):
    """A guess at one turn: it starts at `angle`, and ends `sweep` (±2π) further on."""

    unknowns: Float[Array, " 2"]  # the logarithms of the starting radius and of the period
    angle: Float[Array, ""]
    sweep: Float[Array, ""]


def _first_guess(kinetics: Kinetics, frame: Frame) -> _Turn:
    values = jnp.linalg.eigvals(
        jnp.nan_to_num(
            frame.projection @ jax.jacfwd(kinetics.drift, 1)(0.0, frame.centre) @ frame.basis
        )
    )
    ts = np.linspace(0, 2 * np.pi * _SETTLING_TURNS, _SAMPLES) / jnp.sqrt(
        jnp.abs(values[0] * values[1])
    )
    radius, angle = solve_polar(_SETTLING, kinetics, frame, frame.coordinates(kinetics.start), ts)[
        0
    ].T
    sweep = 2 * np.pi * jnp.sign(angle[-1] - angle[_SAMPLES // 2])
    turns_left = jax.lax.cummin((angle[-1] - angle) / sweep)
    period = jnp.where(turns_left[0] > 1, ts[-1] - jnp.interp(-1.0, -turns_left, ts), np.nan)
    return _Turn(jnp.log(jnp.stack([radius[-1], period])), angle[-1], sweep)


def _mismatch(
    kinetics: Kinetics, frame: Frame, turn: _Turn, unknowns: Float[Array, " 2"]
) -> Float[Array, " 2"]:
    radius, period = jnp.exp(unknowns)
    end = solve_polar(_SHOOTING, kinetics, frame, jnp.stack([radius, turn.angle]), period[None])[0][
        0
    ]
    return jnp.stack([jnp.log(end[0] / radius), end[1] - turn.angle - turn.sweep])


def _shoot(
    kinetics: Kinetics, frame: Frame, turn: _Turn
) -> tuple[Float[Array, " 2"], Float[Array, "2 2"], Bool[Array, ""]]:
    def improve(carry: Any) -> Any:
        count, unknowns, _, _ = carry
        slopes, mismatch = jax.jacfwd(
            lambda u: (_mismatch(kinetics, frame, turn, u),) * 2, has_aux=True
        )(unknowns)
        (a, b), (c, d) = slopes
        inverse = jnp.array([[d, -b], [-c, a]]) / (a * d - b * c)
        step = inverse @ mismatch
        length = jnp.max(jnp.abs(step) / np.array([0.4, 0.1]))
        return count + 1, unknowns - step / jnp.maximum(length, 1.0), inverse, length

    _, unknowns, inverse, length = jax.lax.while_loop(
        lambda c: (c[0] < 30) & (c[3] > 1e-6), improve, (0, turn.unknowns, jnp.eye(2), jnp.ones(()))
    )
    # inverse[0, 0] is 1 / (multiplier − 1), so it is negative for a cycle that attracts.
    return unknowns, inverse, (length <= 1e-6) & (inverse[0, 0] < 0) & (inverse[0, 0] > -1e5)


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
    fixed = jax.lax.stop_gradient((kinetics, frame))
    turn = _first_guess(*fixed)
    unknowns, inverse, settled = _shoot(*fixed, turn)
    # One more Newton step changes nothing, but carries the implicit first derivative.
    first, period = jnp.exp(unknowns - inverse @ _mismatch(kinetics, frame, turn, unknowns))
    ys = solve_polar(
        _SHOOTING,
        kinetics,
        frame,
        jnp.stack([first, turn.angle]),
        period * np.arange(1, 2 * _SAMPLES + 1) / (2 * _SAMPLES),
    )[0]
    states = frame.state(*ys.T)
    settled &= jnp.min(states) >= 0
    speeds = jax.vmap(lambda y: polar_field(kinetics, 0.0, y, frame)[1])(ys) * jnp.sign(turn.sweep)
    structure = net._structure
    scope = structure.scope(net._values, 0.0, states.T)
    ranges = {
        n: _range(jnp.broadcast_to(scope[n], len(ys)))
        for n in (*net.species, *(let.name for let in structure.lets))
    }
    low, high = jnp.stack([ranges[name] for name in net.species]).T
    numbers = jnp.mean(ys[:, 0]), 1 / period, low, high, ranges, _range(ys[:, 0]), _range(speeds)
    radius, frequency, low, high, ranges, radii, speeds = jax.tree.map(
        lambda value: jnp.where(settled, value, np.nan), numbers
    )
    return Oscillation(radius, frequency, low, high, ranges, radii, speeds, frame.centre, settled)


def oscillation(net: Network, centre: Any = None) -> Oscillation:
    """The long-run cycle of the polar ODE: how far and how fast noise keeps the state turning.

    It works under `jit` and `vmap`, and has first derivatives. `centre` is as for `polar`.
    """
    result = _oscillation(net := checked(net), frame_about(net, centre, "oscillation"))
    if not is_traced(settled := concrete(result.settled)) and not settled:
        raise JaxrnError(
            "The polar ODE has no settled cycle: it spirals outwards, stops turning, or reaches a "
            "negative amount. Look at polar(net, ts), and check that size is right."
        )
    return result
