"""`likelihood="lna"`: a Kalman filter that restarts the moment equations after each row.

After Fearnhead, Giagos and Sherlock (2014).
"""

import jax
import numpy as np
from jaxtyping import Array, Float

from .._equations.lna import MomentEquations, check_rates
from .._errors import UnsupportedError
from .._kinetics.kinetics import Kinetics
from .._kinetics.long_run import as_read
from .._language.statements import Observation
from .._network.network import Network
from .._network.printing import observation_text
from .._network.structure import SIZE
from .._network.validation import require_noise
from .._noise.table import NOISE
from .._observation.condensing import condensed
from .._observation.experiment import Experiment, Experiments, Rows
from .._simulation.kernel import Kernel
from .._solve.event_system import require_solvable
from .._solve.settings import ODE
from .._solve.settling import solve_settling
from .base import Details, Key, Likelihood, Smoothed
from .counters import reset_moments
from .kalman import assimilate
from .kalman_smoother import smoothed_states
from .simulators import suited_to_counts


class LinearNoise(Likelihood):
    name = "lna"
    takes_snapshots = True
    skips_padding = True

    def require_support(self, net: Network, observations: tuple[Observation, ...]) -> None:
        require_noise(net._structure)
        require_solvable(net._structure, takes_thresholds=False)
        for observation in observations:
            if not NOISE[observation.family].suits_kalman_filter:
                raise UnsupportedError(
                    f"The '{self.name}' likelihood is Gaussian, so it cannot honour the heavy "
                    f"tails of '{observation_text(observation)}'. Use Normal noise, or "
                    f"likelihood='ode' or 'particle'."
                )

    def _one(self, started: Network, experiment: Experiment) -> Details:
        equations = MomentEquations(started._structure)
        observations = experiment.observations

        def visit(
            kinetics: Kinetics, index: Array, t: Array, y: Array, rows: Rows
        ) -> tuple[Array, tuple[Array, Array]]:
            predicted, v = equations.unpack(y)
            row = rows.row(index, t)
            mean, v, terms = assimilate(observations, kinetics, row, predicted, v)
            mean, v = reset_moments(row, started._structure, mean, v)
            return equations.pack(mean, v), (terms, predicted)

        kinetics = experiment.kinetics(started, SIZE)
        rows = experiment.rows
        flow = equations.flow(visit=visit)
        (terms, means), report = solve_settling(
            flow, self.ode, kinetics, rows.times, rows.untimed(), experiment.count_of_rows
        )
        return Details.of(started, terms, means, check_rates(kinetics, rows.times, means, report))

    def _of_snapshots(self, started: Network, experiment: Experiment) -> Details:
        """No cell tells of another, so each row meets the moments as they are without data."""
        snapshots = experiment.snapshots
        assert snapshots is not None
        equations = MomentEquations(started._structure)
        kinetics = experiment.kinetics(started, SIZE)
        moments, report = solve_settling(equations.flow(), self.ode, kinetics, snapshots.times)
        means, vs = jax.vmap(equations.unpack)(moments)

        def read(row: Rows, moment: Array) -> Float[Array, " column"]:
            return assimilate(experiment.observations, kinetics, row, means[moment], vs[moment])[2]

        rows = experiment.rows._replace(times=as_read(started._structure, experiment.rows.times))
        terms = snapshots.weighted(jax.vmap(read)(rows, snapshots.moments))
        report = check_rates(kinetics, snapshots.times, means, report)
        return Details.of(started, terms, means, report)

    def details(self, net: Network, experiments: Experiments, key: Key) -> Details:
        return experiments.map(self._of_snapshots if experiments.are_snapshots else self._one, net)

    def components(self, net: Network) -> int:
        species = len(net.species)
        return species + species * (species + 1) // 2

    def condensed(self, experiments: Experiments) -> Experiments:
        return condensed(experiments, self.name, has_independent_columns=False)

    def simulators(
        self, drawn: Network, ts: Float[np.ndarray, " time"], paths: int
    ) -> list[Kernel | ODE]:
        return [*suited_to_counts(drawn, ts, paths, self.ode)]

    def smooth(
        self, drawn: Network, experiment: Experiment, paths: int, rng: np.random.Generator
    ) -> Smoothed:
        return smoothed_states(self.ode, drawn, experiment, rng)
