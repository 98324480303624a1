"""The deterministic limit, x' = F(t, x)."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from .._arrays import is_traced
from .._errors import warn
from .._kinetics.kinetics import Kinetics
from .._network.structure import Structure
from .._solve.flow import Flow, nan_beyond, solve
from .._solve.settings import ODE
from .._solve.stepping import Report

RATE_EQUATIONS = Flow(
    lambda kinetics, _: kinetics.start, lambda kinetics, t, x, _: kinetics.drift_terms(t, x)
)


def solve_rate_equations(
    ode: ODE, kinetics: Kinetics, ts: Float[Any, " time"]
) -> tuple[Float[Array, "time species"], Report]:
    states, report = solve(RATE_EQUATIONS, ode, kinetics, ts)
    return nan_beyond(report, states), report


def warn_if_negative(states: Float[Any, "... species"], structure: Structure) -> None:
    species = structure.species
    if is_traced(states) or not np.size(states):
        return
    flat = np.asarray(states).reshape(-1, len(species))
    lowest, largest = flat.min(axis=0), np.abs(flat).max(axis=0)
    for i in np.flatnonzero((lowest < -1e-6 * largest - 1e-12 * largest.max()) & ~structure.signed)[
        :1
    ]:
        warn(
            f"{species[i]} falls to {lowest[i]:.3g}, below zero: a rate that uses it up does not "
            f"vanish with it. Give that rate a factor such as {species[i]} / (K + {species[i]})."
        )
