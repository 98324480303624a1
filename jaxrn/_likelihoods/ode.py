"""`likelihood="ode"`: measurement noise about the solution of the rate equations."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import stack
from .._equations.rate_equations import RATE_EQUATIONS
from .._errors import UnsupportedError
from .._kinetics.kinetics import Kinetics
from .._kinetics.long_run import as_read
from .._language.statements import EXACT, Observation
from .._network.network import Network
from .._network.printing import observation_text
from .._observation.condensing import condensed
from .._observation.experiment import Experiment, Experiments, Rows
from .._simulation.kernel import Kernel
from .._solve.event_system import require_solvable
from .._solve.flow import nan_beyond
from .._solve.settings import ODE
from .._solve.settling import solve_settling
from .base import Details, Key, Likelihood
from .counters import kept_after
from .small_counts import counts_individuals


class RateEquations(Likelihood):
    name = "ode"
    has_intrinsic_noise = False
    takes_snapshots = True
    skips_padding = True

    def require_support(self, net: Network, observations: tuple[Observation, ...]) -> None:
        require_solvable(net._structure, takes_thresholds=True)
        for observation in observations:
            if observation.family == EXACT:
                raise UnsupportedError(
                    f"The 'ode' likelihood has no noise of its own, so it cannot honour the exact "
                    f"'{observation_text(observation)}'. Use likelihood='lna', or give the column "
                    f"noise."
                )

    def _solved(
        self, started: Network, experiment: Experiment
    ) -> tuple[Details, Rows, Float[Array, "time species"]]:
        """With the rows as their cells read them, and the state at each."""

        def visit(
            kinetics: Kinetics, index: Array, t: Array, x: Array, rows: Rows
        ) -> tuple[Array, Array]:
            return x * kept_after(rows.row(index, t), started._structure), x

        rows = experiment.rows
        flow = RATE_EQUATIONS._replace(visit=visit)
        resets = Rows(None, None, {}, rows.closes, {})
        count = experiment.count_of_rows
        kinetics = Kinetics.of(started)
        solved, report = solve_settling(flow, self.ode, kinetics, rows.times, resets, count)
        states = nan_beyond(report, solved)
        if count is not None:  # padding takes a state that adds no NaN, and no new peak
            states = jnp.where(jnp.arange(len(states))[:, None] < count, states, states[0])
        densities = functools.partial(experiment.log_densities, experiment.kinetics(started))
        read = rows._replace(times=as_read(started._structure, rows.times))
        return Details.of(started, jax.vmap(densities)(read, states), states, report), read, states

    def _one(self, started: Network, experiment: Experiment) -> Details:
        return self._solved(started, experiment)[0]

    def knows_noise_arguments(self, experiments: Experiments) -> bool:
        return not experiments.are_snapshots

    def with_noise_arguments(
        self, started: Network, experiment: Experiment
    ) -> tuple[Details, list[Float[Array, "time argument"]]]:
        details, rows, states = self._solved(started, experiment)
        kinetics = experiment.kinetics(started)

        def at(row: Rows, x: Array) -> list[Array]:
            applied = row.applied(kinetics)
            each = (applied.evaluate(o.expressions, row.times, x) for o in experiment.observations)
            return [jnp.asarray(stack(arguments), float) for arguments in each]

        return details, jax.vmap(at)(rows, states)

    def _of_snapshots(self, started: Network, experiment: Experiment) -> Details:
        snapshots = experiment.snapshots
        assert snapshots is not None
        kinetics = Kinetics.of(started)
        solved, report = solve_settling(RATE_EQUATIONS, self.ode, kinetics, snapshots.times)
        states = nan_beyond(report, solved)
        densities = functools.partial(experiment.log_densities, experiment.kinetics(started))
        rows = experiment.rows._replace(times=as_read(started._structure, experiment.rows.times))
        terms = snapshots.weighted(jax.vmap(densities)(rows, states[snapshots.moments]))
        return Details.of(started, terms, states, report)

    def details(self, net: Network, experiments: Experiments, key: Key) -> Details:
        return experiments.map(self._of_snapshots if experiments.are_snapshots else self._one, net)

    def components(self, net: Network) -> int:
        return len(net.species)

    def condensed(self, experiments: Experiments) -> Experiments:
        return condensed(experiments, self.name, has_independent_columns=True)

    def simulators(
        self, drawn: Network, ts: Float[np.ndarray, " time"], paths: int
    ) -> list[Kernel | ODE]:
        return [self.ode]

    def count_warnings(
        self, net: Network, experiments: Experiments, peaks: Float[np.ndarray, " species"]
    ) -> list[str]:
        if not counts_individuals(net, experiments, peaks):
            return []
        return super().count_warnings(net, experiments, peaks)
