"""`likelihood="master"`: the exact law of the counts, by finite state projection."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._arrays import concrete, is_traced
from ..._errors import UnsupportedError, require_count, species_index, warn
from ..._kinetics.counts import JumpProcess
from ..._kinetics.frozen import at_rest
from ..._language.statements import Observation
from ..._network.network import Network
from ..._observation.experiment import Experiment, Experiments
from ..._simulation.kernel import Kernel
from ..._solve.settings import ODE
from ..._status import ADVICE, Status
from ..base import Details, Key, Likelihood, Smoothed
from ..draws import with_whole_starts
from ..particle import Particle
from ..simulators import JUMP_METHODS
from .box import ALTERNATIVES, MAX_STATES, MAX_WORK, Box
from .details import details_of
from .layout import needed_species, require_timed
from .smoothing import smoothed_exactly
from .survey import Survey, survey

_SECONDS_PER_WORK = 2e-9  # on one CPU core
_TRACED_TOLERANCE = 1e-6  # in the log likelihood
_TRACED_MARGIN = 4.0  # times the states, shared among the axes that have no cap


def _warn_if_too_small(description: str, error: Float[Array, ""]) -> None:
    if error > _TRACED_TOLERANCE:
        warn(
            f"The 'master' likelihood's box of {description} is too small for these values, and "
            f"cannot grow in compiled code, so the result is -inf. Give the largest counts that "
            f"it must hold, as in limits={{'A': 500}}."
        )


@dataclasses.dataclass(frozen=True)
class Master(Likelihood):
    box: Box | None = None  # None until it is sized
    is_fixed: bool = False  # whether nothing will look at the error and grow the box

    name = "master"
    is_truncated = True
    takes_snapshots = True
    advice = ADVICE | {
        Status.TOO_MANY_STEPS: (
            "it ran out of steps, of which the master equation takes one for each firing in its "
            "fastest state. Raise max_steps in jaxrn.ODE(...), narrow the priors of fast rates, or "
            "use likelihood='lna'"
        ),
        Status.NO_STEADY_STATE: (
            "there is no steady state for 'start steady' or a time of inf: a rate never stops "
            "changing, or a population lingers for very long and then dies out. Let a few "
            "individuals immigrate, or use an early t0 or a late finite time"
        ),
    }

    def require_support(self, net: Network, observations: tuple[Observation, ...]) -> None:
        whole = concrete(with_whole_starts(net))
        JumpProcess.of(whole).require_whole()
        if net._structure.steady is not None:
            JumpProcess.of(at_rest(whole)).require_whole()
        require_timed(net._structure, needed_species(net._structure, observations))

    def details(self, net: Network, experiments: Experiments, key: Key) -> Details:
        box = self.box
        assert box is not None, "size the likelihood first"
        return experiments.map(lambda *one: details_of(box, self.ode, *one), net)

    def _affordable(self, found: Survey) -> Self:
        found.box.require_within_limits()
        if found.work > MAX_WORK:
            raise UnsupportedError(
                f"The 'master' likelihood would take about {found.steps:.2g} steps through "
                f"{found.box.describe()}, past its limit of {MAX_WORK:.0g} for their product. "
                f"{ALTERNATIVES}"
            )
        return dataclasses.replace(self, box=found.box)

    def covering(
        self, nets: Sequence[Network], experiments: Experiments, follows_rates: bool = True
    ) -> Self:
        found = survey(nets, experiments, follows_rates=follows_rates, like=self.box)
        return self._affordable(found)

    def seconds(self, nets: Sequence[Network], experiments: Experiments) -> float:
        found = survey(nets, experiments, follows_rates=False, like=self.box)
        return found.work * _SECONDS_PER_WORK

    def grown(self, errors: Float[np.ndarray, " axis"], lost_mass: float, tolerance: float) -> Self:
        assert self.box is not None
        box = self.box.grown(errors, lost_mass, tolerance)
        box.require_within_limits()
        return dataclasses.replace(self, box=box)

    def holding(self, net: Network, experiments: Experiments, limits: Mapping[str, int]) -> Self:
        for name, limit in limits.items():
            species_index(name, net.species)
            require_count(f"The limit of {name}", limit, least=0)
        found = survey([net], experiments, like=self.box, limits=limits)
        return self._affordable(found)

    def for_compiled_code(self) -> Self:
        assert self.box is not None
        are_open = [axis.width <= axis.cap for axis in self.box.axes]
        margin = min(_TRACED_MARGIN, max(MAX_STATES / self.box.states / 2, 1.0))
        box = self.box.widened([margin ** (1 / max(sum(are_open), 1))] * len(are_open))
        return dataclasses.replace(self, box=box, is_fixed=True)

    def vouched(self, value: Float[Array, ""], details: Details) -> Float[Array, ""]:
        if not self.is_fixed or self.box is None:
            return value
        description = self.box.describe()
        error = jax.lax.stop_gradient(details.truncation_error)
        is_too_small = error > _TRACED_TOLERANCE
        jax.lax.cond(
            is_too_small,
            lambda: jax.debug.callback(lambda e: _warn_if_too_small(description, e), error),
            lambda: None,
        )
        return jnp.where(is_too_small, -np.inf, value)

    @property
    def truncated_axes(self) -> int:
        return 0 if self.box is None else len(self.box.axes)

    def describe_truncation(self) -> str:
        return "" if self.box is None else self.box.describe()

    def gradient_caveats(self, net: Network) -> list[str]:
        structure = net._structure
        fitted = {prior.name for prior in structure.priors}
        unfitted = [
            name
            for name, start in net.initial.items()
            if name in structure.amounts
            and is_traced(start)
            and not is_traced(concrete(start))
            and fitted.isdisjoint(structure.with_sources([name]))
        ]
        if not unfitted:
            return []
        return [
            f"Starting counts are whole numbers, so the 'master' likelihood's derivatives hold "
            f"{unfitted[0]} fixed. Give it a prior to let it lie between two counts."
        ]

    def count_warnings(
        self, net: Network, experiments: Experiments, peaks: Float[np.ndarray, " species"]
    ) -> list[str]:
        return []

    def simulators(
        self, drawn: Network, ts: Float[np.ndarray, " time"], paths: int
    ) -> list[Kernel | ODE]:
        return list(JUMP_METHODS)

    def smooth(
        self, drawn: Network, experiment: Experiment, paths: int, rng: np.random.Generator
    ) -> Smoothed:
        """Every species is counted here. Where that is too much work, particles serve instead."""
        try:
            return smoothed_exactly(self.ode, drawn, experiment, paths, rng)
        except UnsupportedError:
            return Particle(self.ode).smooth(drawn, experiment, paths, rng)
