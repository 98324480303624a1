"""The deterministic limit, x' = F(t, x)."""

import numpy as np
from jaxtyping import Array, Float

from .._arrays import is_traced
from .._errors import warn
from .._kinetics.kinetics import Kinetics
from .._network.structure import Structure
from .._padding import Count
from .._solve.flow import DRIFT_JACOBIAN, Flow, nan_beyond
from .._solve.settings import ODE
from .._solve.settling import solve_settling
from .._solve.stepping import Report

# An amount counts as negative below these shares of its own peak and of the largest peak.
_OWN_SLACK = 1e-6
_SHARED_SLACK = 1e-12

RATE_EQUATIONS = Flow(
    start=lambda kinetics, _: kinetics.start,
    field=lambda kinetics, t, x, _: kinetics.drift_terms(t, x),
    jacobian=DRIFT_JACOBIAN,
)


def solve_rate_equations(
    ode: ODE, kinetics: Kinetics, ts: Float[Array | np.ndarray, " time"], count: Count = None
) -> tuple[Float[Array, "time species"], Report]:
    states, report = solve_settling(RATE_EQUATIONS, ode, kinetics, ts, count=count)
    return nan_beyond(report, states), report


def warn_if_negative(
    states: Float[Array | np.ndarray, "... species"], structure: Structure
) -> None:
    species = structure.species
    if is_traced(states) or not np.size(states):
        return
    flat = np.asarray(states).reshape(-1, len(species))
    lowest = flat.min(axis=0)
    peaks = np.abs(flat).max(axis=0)
    is_negative = (lowest < -_OWN_SLACK * peaks - _SHARED_SLACK * peaks.max()) & ~structure.signed
    if is_negative.any():
        i = np.argmax(is_negative)
        warn(
            f"{species[i]} falls to {lowest[i]:.3g}, below zero: a rate that uses it up does not "
            f"vanish with it. Give that rate a factor such as {species[i]} / (K + {species[i]})."
        )
