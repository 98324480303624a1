"""`likelihood="particle"`: an estimate from exact paths, unbiased before the logarithm."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from .._kinetics.long_run import ready_for
from .._language.statements import Observation
from .._network.network import Network
from .._observation.experiment import Experiment, Experiments
from .._simulation.kernel import Kernel
from .._simulation.ssa import SSA
from .._solve.settings import ODE
from .._status import Status
from .base import Details, Key, Likelihood, Smoothed
from .draws import over_draws, with_whole_starts
from .lna import LinearNoise
from .ode import RateEquations
from .particle_filter import one_lineage, particle_filter
from .simulators import JUMP_METHODS

_TOLERATED_VARIANCE = 2.0  # of one experiment's log likelihood
_FEWEST_EFFECTIVE_PARTICLES = 6
_FEWEST_TO_SMOOTH = 128  # a lineage is exact only in the limit, unlike a chain


@functools.partial(jax.jit, static_argnums=0)
def _lineages(
    particles: int, drawn: Network, experiment: Experiment, keys: UInt32[Array, "draw 2"]
) -> Smoothed:
    def one(net: Network, key: UInt32[Array, " 2"]) -> Smoothed:
        filtered, report = particle_filter(particles, key, net, experiment, jnp.zeros((), int))
        is_found = jnp.isfinite(jnp.sum(filtered.terms)) & (report.status == Status.OK)
        states = one_lineage(filtered, key[0] % particles)
        return Smoothed(jnp.where(is_found, states, np.nan), report.status)

    return over_draws(one, drawn, keys)


class Particle(Likelihood):
    name = "particle"
    is_random = True
    advice_if_impossible = " More particles may find a way."

    def require_support(self, net: Network, observations: tuple[Observation, ...]) -> None:
        SSA()._prepare(with_whole_starts(net), None)

    def details(self, net: Network, experiments: Experiments, key: Key) -> Details:
        def one(started: Network, experiment: Experiment, number: Int[Array, ""]) -> Details:
            filtered, report = particle_filter(self.particles, key, started, experiment, number)
            noisiness = jnp.sum(filtered.variance) / _TOLERATED_VARIANCE
            # One row can add no more than one to that variance, however badly it collapses.
            effective = 1 / (jnp.max(filtered.variance) + 1 / self.particles)
            collapse = min(_FEWEST_EFFECTIVE_PARTICLES, self.particles / 2) / effective
            means = jnp.mean(filtered.states, axis=1)
            doubt = jnp.maximum(noisiness, collapse)
            return Details.of(started, filtered.terms, means, report, doubt)

        return experiments.map(one, net, jnp.arange(len(experiments)))

    def doubt(self, details: Details) -> Float[Array, ""]:
        return jnp.max(details.doubt)

    def doubt_message(self) -> str:
        return (
            f"With {self.particles} particles the estimate is very noisy, and tends to be too low: "
            f"the weight falls on few of them. Raise particles, or look for a row that the model "
            f"can hardly explain."
        )

    def count_warnings(
        self, net: Network, experiments: Experiments, peaks: Float[np.ndarray, " species"]
    ) -> list[str]:
        return []

    def stand_ins(self) -> list[Likelihood]:
        return [LinearNoise(self.ode), RateEquations(self.ode)]

    def simulators(
        self, drawn: Network, ts: Float[np.ndarray, " time"], paths: int
    ) -> list[Kernel | ODE]:
        return list(JUMP_METHODS)

    def smooth(
        self, drawn: Network, experiment: Experiment, paths: int, rng: np.random.Generator
    ) -> Smoothed:
        keys = rng.integers(2**32, size=(paths, 2), dtype=np.uint32)
        particles = max(self.particles, _FEWEST_TO_SMOOTH)
        return _lineages(particles, ready_for(drawn, experiment.rows.times), experiment, keys)
