"""`method="lna"`: paths of the plain linear noise approximation, exact in time for it."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import map_batch, matmul, rows
from .._equations.lna import MomentEquations
from .._equations.transitions import square_root, transitions
from .._kinetics.kinetics import Kinetics
from .._network.network import Network, per_path_names
from .._padding import scan_first
from .._solve.flow import failed_where, nan_beyond
from .._solve.settings import ODE, checked_settings
from .._solve.stepping import Report
from .._status import Status
from .kernel import Job, Kernel, Paths, over_lanes
from .randomness import Stream, streams


@dataclass(frozen=True)
class LNA(Kernel):
    """Gaussian paths about the rate equations. They may go negative where counts are small.

    Args:
        ode: The solver's settings.
    """

    ode: ODE = ODE(rtol=1e-7)

    _name = "lna"
    _cpu_lanes = 2048

    def __post_init__(self) -> None:
        checked_settings(self.ode)

    def _spare_row_cost(self, species: int) -> int:
        return species**2

    def _start(self, job: Job) -> Paths:
        equations = MomentEquations(job.net._structure)

        def path(net: Network, stream: Stream) -> tuple[Array, Report]:
            steps, report = transitions(self.ode, Kinetics.of(net), job.ts, job.count_of_times)
            report = failed_where(~(net.size > 0), Status.INVALID_VALUE, report)

            def advance(deviation: Array, i: Array) -> tuple[Array, Array]:
                mean, propagator, factor = (rows(table, i) for table in steps)
                # ξ′ = Φ ξ + L z, where L Lᵀ is the covariance gained over the interval.
                carried = matmul(propagator, deviation)
                deviation = carried + matmul(factor, stream.normals(i, len(deviation)))
                return deviation, mean + equations.to_species(deviation)

            steps = steps._replace(noise=jax.vmap(square_root)(steps.noise / net.size))
            first = jnp.zeros(len(equations.free))
            _, ys = scan_first(job.count_of_times, advance, first, len(job.ts))
            return nan_beyond(report, ys), report

        lanes = streams(job.key, job.ids)
        if arrays := {name: job.net._numbers[name] for name in per_path_names(job.net)}:
            # Each path has a solve of its own, which should not wait for the slowest.
            ys, report = map_batch(
                lambda own, lane: path(job.net.replace(own), lane), arrays, lanes
            )
        else:
            ys, report = over_lanes(path, job.net, len(job.ids), lanes)
        return Paths(ys, report.status, report.reached)
