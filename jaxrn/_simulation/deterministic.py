"""`method="ode"`: the rate equations as a simulation method."""

from dataclasses import dataclass

from jaxtyping import Array

from .._arrays import map_batch
from .._equations.rate_equations import solve_rate_equations
from .._kinetics.kinetics import Kinetics
from .._network.network import Network, per_path_names
from .._runtime import QUICK_COMPILE
from .._solve.flow import settled
from .._solve.settings import ODE, attempts
from .._solve.stepping import Report
from .kernel import Job, Kernel, Paths, over_lanes


@dataclass(frozen=True)
class Deterministic(Kernel):
    ode: ODE

    _name = "ode"
    _random = False
    _cpu_lanes = 32

    def _start_options(self, net: Network) -> dict[str, int]:
        return super()._start_options(net) if net._structure.is_large else QUICK_COMPILE

    def _attempts(self, net: Network) -> list[Kernel]:
        return [Deterministic(ode) for ode in attempts(settled(self.ode, net._structure))]

    def _start(self, job: Job) -> Paths:
        def solved(arrays: dict[str, Array]) -> tuple[Array, Report]:
            kinetics = Kinetics.of(job.net.replace(arrays))
            return solve_rate_equations(self.ode, kinetics, job.ts, job.count_of_times)

        if arrays := {name: job.net._numbers[name] for name in per_path_names(job.net)}:
            ys, report = map_batch(solved, arrays)
        else:
            ys, report = over_lanes(lambda _: solved({}), job.net, len(job.ids))
        return Paths(ys, report.status, report.reached)
