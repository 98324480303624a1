"""`Likelihood`: all that differs between likelihoods, so that no other file tests a name."""

import abc
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree, UInt32

from .._arrays import Numeric, map_batch
from .._errors import UnsupportedError, require_count
from .._language.statements import Observation
from .._network.network import Network
from .._observation.experiment import Experiment, Experiments
from .._padding import fixed_room
from .._simulation.kernel import Kernel
from .._solve.gradients import joined, one_at_a_time, value_and_slopes
from .._solve.joining import with_perturbed_joined
from .._solve.settings import ODE, adjoint_advantage, forwards
from .._solve.stepping import Report
from .._solve.tangents import Perturbed, Valued, in_forward_mode
from .._status import ADVICE, Status
from .small_counts import small_count_warnings

PARTICLES = 1024
_CENSORED_COST = 8  # in plain cells, since a tail is computed for each row of such a column
Key = UInt32[Numeric, " 2"] | None


class Details(NamedTuple):
    """What a likelihood finds in one experiment, or in each along a first axis."""

    terms: Float[Numeric, "*experiment time column"]  # they sum to the log likelihood
    report: Report
    peaks: Float[Array, "*experiment species"]  # the largest mean counts, the start's included
    doubt: Float[Array, "*experiment"]  # above one, the terms should not be trusted
    # What a truncation may cost the log likelihood along each of its axes, and the mass it loses.
    errors: Float[Numeric, "*experiment axis"] | None = None
    lost_mass: Float[Numeric, "*experiment"] | None = None

    @property
    def truncation_error(self) -> Float[Array, ""]:
        return jnp.zeros(()) if self.errors is None else jnp.sum(self.errors)

    @classmethod
    def of(
        cls,
        started: Network,
        terms: Float[Array, "time column"],
        means: Float[Array, "time species"],
        report: Report,
        doubt: Numeric = 0.0,
    ) -> "Details":
        start = jnp.stack(list(started.initial.values()))
        peaks = jnp.maximum(jnp.max(means, axis=0), start) * started.size
        status = jnp.where(started.size > 0, report.status, Status.INVALID_VALUE)
        report = report._replace(status=status)
        return cls(terms, report, jax.lax.stop_gradient(peaks), jnp.asarray(doubt, float))


class Smoothed(NamedTuple):
    states: Float[Numeric, "draw time species"]  # NaN for a draw that could not explain the data
    status: Int[Numeric, " draw"]


@dataclass(frozen=True)
class Likelihood(abc.ABC):
    """A likelihood and its settings: hashable, since it is a static argument of compiled code."""

    ode: ODE
    particles: int = PARTICLES

    name: ClassVar[str]
    has_intrinsic_noise: ClassVar[bool] = True
    is_random: ClassVar[bool] = False  # an estimate that takes a key, and has no gradient
    has_ripples: ClassVar[bool] = False  # so the curvature at a point misleads about a mode's width
    is_truncated: ClassVar[bool] = False  # so it must be sized, from `covering` on, before use
    takes_snapshots: ClassVar[bool] = False
    skips_padding: ClassVar[bool] = False  # it heeds `Experiment.count_of_rows`
    advice_if_impossible: ClassVar[str] = ""
    advice: ClassVar[Mapping[Status, str]] = ADVICE  # for each way in which it can fail

    def __post_init__(self) -> None:
        require_count("particles", self.particles, 2)

    @abc.abstractmethod
    def require_support(self, net: Network, observations: tuple[Observation, ...]) -> None:
        """Refuse a model that this likelihood cannot honour, and name one that can."""

    @abc.abstractmethod
    def details(self, net: Network, experiments: Experiments, key: Key) -> Details:
        """Each experiment's terms. `Experiments.map` makes this from a function of one."""

    @abc.abstractmethod
    def simulators(
        self, drawn: Network, ts: Float[np.ndarray, " time"], paths: int
    ) -> list[Kernel | ODE]:
        """What to predict with, in the order to try. `drawn` has a value for each path."""

    def require_support_of(self, net: Network, experiments: Experiments) -> None:
        if experiments.are_snapshots and not self.takes_snapshots:
            raise UnsupportedError(
                f"The '{self.name}' likelihood follows one path through its rows, so it takes no "
                f"snapshots. Use likelihood='master' for small counts, or 'lna'."
            )
        self.require_support(experiments[0].started(net), experiments.observations)

    def condensed(self, experiments: Experiments) -> Experiments:
        """Snapshots in fewer rows with the same likelihood, which serve no other likelihood."""
        return experiments

    def padded(self, experiments: Experiments, usual: int, spare_cells: int) -> Experiments:
        """With room for other numbers of rows. That depends on this table alone, as rounding does.

        Args:
            experiments: Concrete ones.
            usual: The rows to make room for, even in a shorter table.
            spare_cells: The most empty cells that are worth adding.
        """
        if not self.skips_padding or experiments.are_snapshots:
            return experiments
        series, rows, columns = experiments.rows.values.shape
        cells = series * (columns + _CENSORED_COST * len(experiments.rows.censoring))
        return experiments.padded(fixed_room(rows, usual, spare_cells // cells))

    def knows_noise_arguments(self, experiments: Experiments) -> bool:
        """Whether each cell is its noise alone, which then gives its expected information."""
        return False

    def with_noise_arguments(
        self, started: Network, experiment: Experiment
    ) -> tuple[Details, list[Float[Array, "time argument"]]]:
        """One experiment's terms, and the arguments of each column's noise, if it knows them."""
        raise NotImplementedError

    def smooth(
        self, drawn: Network, experiment: Experiment, paths: int, rng: np.random.Generator
    ) -> Smoothed:
        """The state at each row given all rows. Needed only if there is intrinsic noise."""
        raise NotImplementedError

    def covering(
        self, nets: Sequence[Network], experiments: Experiments, follows_rates: bool = True
    ) -> Self:
        """With a truncation that is guessed to suit these values, or without them the data."""
        return self

    def holding(self, net: Network, experiments: Experiments, limits: Mapping[str, int]) -> Self:
        """As `covering`, and with room for these counts."""
        if limits:
            raise UnsupportedError(f"The '{self.name}' likelihood takes no limits. Leave them out.")
        return self

    def grown(self, errors: Float[np.ndarray, " axis"], lost_mass: float, tolerance: float) -> Self:
        """With a truncation that is wider where these `Details` show that it must be."""
        raise NotImplementedError

    def for_compiled_code(self) -> Self:
        """For values that are not known, so that a truncation cannot grow to suit them."""
        return self

    def vouched(self, value: Float[Array, ""], details: Details) -> Float[Array, ""]:
        """The value, or -inf where a truncation `for_compiled_code` is too small."""
        return value

    def seconds(self, nets: Sequence[Network], experiments: Experiments) -> float:
        """Roughly how long a truncated likelihood takes at such values, without its gradient."""
        raise NotImplementedError

    @property
    def truncated_axes(self) -> int:
        return 0

    def describe_truncation(self) -> str:
        return ""

    def gradient_caveats(self, net: Network) -> list[str]:
        """What a derivative in the network's traced values leaves out."""
        return []

    def stand_ins(self) -> list["Likelihood"]:
        """For a random likelihood, smooth ones whose mode is a place for its chains to start."""
        return []

    def doubt(self, details: Details) -> Float[Array, ""]:
        return jnp.mean(details.doubt)

    def doubt_message(self) -> str:
        return f"The '{self.name}' likelihood is inaccurate here."

    def count_warnings(
        self, net: Network, experiments: Experiments, peaks: Float[np.ndarray, " species"]
    ) -> list[str]:
        return small_count_warnings(self.name, net._structure, peaks)

    def components(self, net: Network) -> int:
        """About how many equations a solve has. Zero if this likelihood has no adjoint."""
        return 0

    def takes_adjoint(self, net: Network, inputs: int) -> bool:
        """Whether a gradient in so many inputs is taken in reverse mode."""
        components = self.components(net)
        return components > 0 and adjoint_advantage(self.ode, inputs, components) >= 1

    def _total(self, arguments: tuple[Network, Experiments, Key]) -> tuple[Array, Details]:
        details = self.details(*arguments)
        species = len(arguments[0].species)
        details = details._replace(peaks=details.peaks[:, :species])  # none hidden
        value = jnp.sum(details.terms)
        is_usable = jnp.all(details.report.status == Status.OK) & (value < jnp.inf)
        return jnp.where(is_usable, value, -jnp.inf), details

    def _by_adjoint(
        self, perturbed: Perturbed, arguments: tuple[Network, Experiments, Key]
    ) -> tuple[Float[Array, " entry"], Details]:
        """Each experiment is reversed as soon as it is solved, so one tape serves them all."""
        (net, experiments, key), perturbed, apart = with_perturbed_joined(arguments, perturbed)
        recording = replace(self, ode=replace(self.ode, _is_recorded=True))

        def one(experiment: Experiment) -> tuple[Array, list[Array], Details]:
            alone = (net, Experiments.of_one(experiment), key)
            return value_and_slopes(recording._total, perturbed, alone)

        values, slopes, details = map_batch(one, experiments.stacked)
        shared = len(jax.tree.leaves(net))
        slopes = [
            jnp.sum(slope, axis=0) if position < shared else slope
            for position, slope in zip(perturbed.positions, slopes, strict=True)
        ]
        details = jax.tree.map(lambda leaf: leaf[:, 0], details)
        return joined(jnp.sum(values), apart(slopes)), details

    def __call__(
        self, net: Network, experiments: Experiments, key: Key = None
    ) -> tuple[Float[Array, ""], Details]:
        """The log likelihood: -inf, with a gradient of zero, wherever it cannot be computed."""
        assert experiments.stacked.condensed_for in (None, self.name)

        def shortcut(arguments: PyTree, perturbed: Perturbed) -> Valued | None:
            if not self.takes_adjoint(arguments[0], perturbed.count(arguments)):
                return None
            return one_at_a_time(functools.partial(self._by_adjoint, perturbed))

        total = replace(self, ode=forwards(self.ode))._total
        return in_forward_mode(total, shortcut)((net, experiments, key))
