"""`log_likelihood`: the probability of a table of data under a network."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Seed, is_traced, key_words, stack
from .._equations.rate_equations import solve_rate_equations
from .._errors import UnsupportedError, listing, require_choice, require_count, warn
from .._formats.tables import read_data
from .._kinetics.kinetics import Kinetics
from .._language.statements import EXACT, Observation
from .._network.network import Network, checked
from .._network.printing import observation_text
from .._network.validation import require_noise
from .._noise.table import NOISE
from .._observation.experiment import Series, log_densities, observed_kinetics
from .._observation.study import Layout, Panel, lay_out, over_experiments
from .._simulation.ssa import SSA
from .._solve.event_system import require_solvable
from .._solve.flow import raise_if_failed
from .._solve.settings import ODE, checked_settings
from .._solve.stepping import Report
from .._solve.tangents import in_forward_mode
from .._status import Status
from .kalman import lna_terms
from .particle_filter import particle_filter, with_whole_starts
from .phase_filter import pclna_terms
from .small_counts import counts_individuals, small_count_warnings

PARTICLES = 1024
_FEWEST_EFFECTIVE_PARTICLES = 6


def _ode_terms(
    ode: ODE, observations: tuple[Observation, ...], net: Network, series: Series
) -> tuple[Float[Array, "time column"], Float[Array, "time species"], Report]:
    states, report = solve_rate_equations(ode, Kinetics.of(net), series.times)
    kinetics = observed_kinetics(net, observations, series.parameters)
    densities = functools.partial(log_densities, observations, kinetics)
    return jax.vmap(densities)(series, states), states, report


_ONE_BY_ONE = {"ode": _ode_terms, "lna": lna_terms}


class Details(NamedTuple):
    terms: Float[Array, "experiment time column"]
    report: Report  # one for each experiment
    doubt: Float[Array, ""]  # above one, the value should not be trusted
    peaks: Float[Array, " species"]  # the largest count, over the starts and the times measured


def _peaks(
    net: Network, panel: Panel, states: Float[Array, "experiment time species"]
) -> Float[Array, " species"]:
    conditioned = net.replace(panel.conditions)
    starts = jnp.asarray(stack(list(conditioned.initial.values()), axis=-1))
    counts = jnp.maximum(jnp.max(states, axis=1), starts) * jnp.reshape(conditioned.size, (-1, 1))
    return jax.lax.stop_gradient(jnp.max(counts, axis=0))


@dataclass(frozen=True)
class Likelihood:
    kind: str
    ode: ODE
    particles: int = PARTICLES

    def __post_init__(self) -> None:
        require_choice("likelihood", self.kind, ("ode", "lna", "pclna", "particle"))
        require_count("particles", self.particles, 2)

    def require_support(self, net: Network, observations: tuple[Observation, ...]) -> None:
        structure = net._structure
        if self.kind != "ode":
            require_noise(structure)
        if self.kind in ("ode", "lna"):
            require_solvable(structure, takes_thresholds=self.kind == "ode")
        if self.kind == "pclna" and (structure.depends_on_time or structure.events):
            raise UnsupportedError(
                "The 'pclna' likelihood takes no events, and no rates that depend on time. Use "
                "likelihood='lna'."
            )
        if self.kind == "particle":
            SSA()._prepare(with_whole_starts(net), None)
        for observation in observations:
            text = observation_text(observation)
            if self.kind == "ode" and observation.family == EXACT:
                raise UnsupportedError(
                    f"The 'ode' likelihood has no noise of its own, so it cannot honour the exact "
                    f"'{text}'. Use likelihood='lna', or give the column noise."
                )
            if self.kind in ("lna", "pclna") and not NOISE[observation.family].suits_kalman_filter:
                raise UnsupportedError(
                    f"The '{self.kind}' likelihood is Gaussian, so it cannot honour the heavy "
                    f"tails of '{text}'. Use Normal noise, or likelihood='ode' or 'particle'."
                )

    @property
    def doubt_message(self) -> str:
        if self.kind == "particle":
            return (
                f"With {self.particles} particles the estimate is very noisy, and tends to be too "
                "low: the weight falls on few of them. Raise particles, or look for a row that the "
                "model can hardly explain."
            )
        return (
            "The 'pclna' likelihood is inaccurate here: the data stray far from the path of the "
            "rate equations, or are too sparse for its tables. Use likelihood='lna'."
        )

    def table_warnings(self, layout: Layout) -> list[str]:
        return layout.doubts + (layout.doubts_under_noise if self.kind != "ode" else [])

    def count_warnings(
        self, net: Network, panel: Panel, peaks: Float[np.ndarray, " species"]
    ) -> list[str]:
        if self.kind == "ode" and not counts_individuals(net, panel, peaks):
            return []
        return small_count_warnings(self.kind, net._structure, peaks)

    def _details(self, net: Network, panel: Panel, key: Any) -> Details:
        if self.kind == "pclna":
            terms, means, report, doubts = pclna_terms(self.ode, net, panel)
            return Details(terms, report, jnp.mean(doubts), _peaks(net, panel, means))
        if self.kind == "particle":
            one = functools.partial(particle_filter, self.particles, panel.observations, key)
            filtered, report = over_experiments(
                one, net, panel.conditions, jnp.arange(len(panel.times)), panel.series
            )
            noisiness = jnp.sum(filtered.variance) / len(panel.times) / 2
            # One row can add no more than one to that variance, however badly it collapses.
            effective = 1 / (jnp.max(filtered.variance) + 1 / self.particles)
            collapse = min(_FEWEST_EFFECTIVE_PARTICLES, self.particles / 2) / effective
            peaks = _peaks(net, panel, jnp.mean(filtered.states, axis=2))
            return Details(filtered.terms, report, jnp.maximum(noisiness, collapse), peaks)
        series = functools.partial(_ONE_BY_ONE[self.kind], self.ode, panel.observations)
        terms, states, report = over_experiments(series, net, panel.conditions, panel.series)
        return Details(terms, report, jnp.zeros(()), _peaks(net, panel, states))

    def __call__(
        self, net: Network, panel: Panel, key: Any = None
    ) -> tuple[Float[Array, ""], Details]:
        """The log likelihood: -inf, with a gradient of zero, wherever it cannot be computed."""

        def total(arguments: tuple[Network, Panel, Any]) -> tuple[Array, Details]:
            details, sized = self._details(*arguments), arguments[0].size > 0
            status = jnp.where(sized, details.report.status, Status.INVALID_VALUE)
            value = jnp.sum(details.terms)
            value = jnp.where(jnp.all(status == Status.OK) & (value < jnp.inf), value, -jnp.inf)
            return value, details._replace(report=details.report._replace(status=status))

        return in_forward_mode(total)((net, panel, key))


@functools.partial(jax.jit, static_argnums=0)
def _evaluate(
    likelihood: Likelihood, net: Network, panel: Panel, key: Any
) -> tuple[Array, Details]:
    return likelihood(net, panel, key)


def impossible_cell(terms: Any, panel: Panel) -> str | None:
    """A description of the first cell whose log density is not finite."""
    for e, t, c in np.argwhere(~np.isfinite(terms))[:1]:
        observation = panel.observations[c]
        return (
            f"{observation.name} = {panel.values[e, t, c]:g} at time {panel.times[e, t]:g} "
            f"cannot arise from '{observation_text(observation)}'"
        )
    return None


def log_likelihood(
    net: Network,
    data: Any,
    likelihood: str = "ode",
    *,
    key: Seed = None,
    particles: int = PARTICLES,
    ode: ODE | None = None,
) -> Float[Array, ""]:
    """The log likelihood of the data, summed over experiments. Priors play no part.

    Args:
        net: The network, with `observe` lines for the columns.
        data: Anything that `read_data` takes.
        likelihood: "ode" treats the dynamics as deterministic. "lna" includes intrinsic noise,
            through a Kalman filter. "pclna" is a faster filter for many series of an oscillator.
            "particle" is a random estimate from exact paths, with no gradient.
        key: For "particle", an integer or a JAX key. Without one, a fresh seed is drawn.
        particles: For "particle", how many paths to follow.
        ode: The solver's settings.
    """
    chosen, given = Likelihood(likelihood, checked_settings(ode), particles), checked(net)
    layout = lay_out(given, read_data(data))
    net, panel = layout.net, layout.panel
    chosen.require_support(net, panel.observations)
    for message in chosen.table_warnings(layout):
        warn(message)
    if guessed := [
        name for name in net._structure.parameters if name not in given._structure.parameters
    ]:
        values = listing(f"{name} = {net._numbers[name]:.3g}" for name in guessed)
        warn(
            f"The model has no observe lines, so Normal noise with {values} is assumed. Set these "
            f"with net.extend, or estimate them with fit."
        )
    words = key_words(key, net, panel) if likelihood == "particle" else None
    value, (terms, report, doubt, _) = _evaluate(chosen, net, panel, words)
    if is_traced(value, report, net, panel):
        return value
    if not np.isfinite(value):
        worst = np.argmax(np.asarray(report.status))
        raise_if_failed(report.status[worst], report.reached[worst], panel.times[worst])
        more = " More particles may find a way." * (likelihood == "particle")
        warn(f"The log likelihood is -inf: at these values, {impossible_cell(terms, panel)}.{more}")
    elif doubt > 1:
        warn(chosen.doubt_message)
    return value
