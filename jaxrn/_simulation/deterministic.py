"""`method="ode"`: the rate equations as a simulation method."""

from dataclasses import dataclass

from .._dynamics.rate_equations import solve_rate_equations
from .._dynamics.settings import ODE
from .._network.kinetics import Kinetics
from .kernel import Job, Kernel, Paths, over_lanes


@dataclass(frozen=True)
class Deterministic(Kernel):
    ode: ODE

    _name = "ode"
    _random = False
    _cpu_lanes = 32

    def _start(self, job: Job) -> Paths:
        ys, report = over_lanes(
            lambda net: solve_rate_equations(self.ode, Kinetics.of(net), job.ts), job
        )
        return Paths(ys, report.status, report.reached)
