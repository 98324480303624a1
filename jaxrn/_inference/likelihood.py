"""`log_likelihood`: the probability of a table of data under a network."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import is_traced
from .._dynamics.flow import failed_where, raise_if_failed
from .._dynamics.rate_equations import solve_rate_equations
from .._dynamics.settings import ODE, checked_settings
from .._dynamics.stepping import Report
from .._dynamics.tangents import in_forward_mode
from .._errors import UnsupportedError, listing, require_choice, warn
from .._formats.tables import read_data
from .._network.kinetics import Kinetics
from .._network.network import Network, checked
from .._network.printing import observation_text
from .._network.statements import Observation
from .._status import Status
from .kalman import lna_terms
from .noise import NOISE
from .panel import Panel, lay_out, observed_kinetics, over_experiments


def log_densities(
    observations: tuple[Observation, ...],
    kinetics: Kinetics,
    t: Array,
    x: Float[Array, " species"],
    row: Float[Array, " column"],
) -> Float[Array, " column"]:
    """Each cell's log density given the state; zero where the cell is missing."""
    terms = [
        NOISE[o.family].log_density(y, *kinetics.evaluate(o.expressions, t, x))
        for o, y in zip(observations, row, strict=True)
    ]
    return jnp.where(jnp.isnan(row), 0.0, jnp.stack(terms))


def _ode_terms(
    ode: ODE,
    observations: tuple[Observation, ...],
    net: Network,
    times: Float[Array, " time"],
    values: Float[Array, "time column"],
) -> tuple[Float[Array, "time column"], Report]:
    states, report = solve_rate_equations(ode, Kinetics.of(net), times)
    densities = functools.partial(log_densities, observations, observed_kinetics(net, observations))
    return jax.vmap(densities)(times, states, values), report


_TERMS = {"ode": _ode_terms, "lna": lna_terms}


class Details(NamedTuple):
    terms: Float[Array, "experiment time column"]
    report: Report  # one for each experiment


@dataclass(frozen=True)
class Likelihood:
    kind: str
    ode: ODE

    def __post_init__(self) -> None:
        require_choice("likelihood", self.kind, _TERMS)

    def require_support(self, panel: Panel) -> None:
        for observation in panel.observations:
            noise, text = NOISE[observation.family], observation_text(observation)
            if self.kind == "ode" and noise.log_density is None:
                raise UnsupportedError(
                    f"The 'ode' likelihood has no noise of its own, so it cannot honour the exact "
                    f"'{text}'. "
                    "Use likelihood='lna', or give the column noise."
                )
            if self.kind == "lna" and noise.moments is None:
                raise UnsupportedError(
                    f"The '{self.kind}' likelihood is Gaussian, so it cannot honour the heavy "
                    f"tails of '{text}'. "
                    "Use Normal noise, or likelihood='ode'."
                )

    def __call__(self, net: Network, panel: Panel) -> tuple[Float[Array, ""], Details]:
        """The log likelihood: -inf, with a gradient of zero, wherever it cannot be computed."""

        def total(arguments: tuple[Network, Panel]) -> tuple[Array, Details]:
            net, panel = arguments

            def one(net: Network, times: Array, values: Array) -> tuple[Array, Report]:
                terms, report = _TERMS[self.kind](self.ode, panel.observations, net, times, values)
                return terms, failed_where(~(net.size > 0), Status.INVALID_VALUE, report)

            details = Details(*over_experiments(one, net, panel))
            value = jnp.sum(details.terms)
            return jnp.where(
                jnp.all(details.report.status == Status.OK) & (value < jnp.inf), value, -jnp.inf
            ), details

        return in_forward_mode(total)((net, panel))


@functools.partial(jax.jit, static_argnums=0)
def _evaluate(likelihood: Likelihood, net: Network, panel: Panel) -> tuple[Array, Details]:
    return likelihood(net, panel)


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
    net: Network, data: Any, likelihood: str = "ode", *, ode: ODE | None = None
) -> Float[Array, ""]:
    """The log likelihood of the data, summed over experiments. Priors play no part.

    Args:
        net: The network, with `observe` lines for the columns.
        data: Anything that `read_data` takes.
        likelihood: "ode" treats the dynamics as deterministic. "lna" includes intrinsic noise,
            through a Kalman filter on the linear noise approximation.
        ode: The solver's settings.
    """
    chosen, given = Likelihood(likelihood, checked_settings(ode)), checked(net)
    net, panel, _ = lay_out(given, read_data(data))
    chosen.require_support(panel)
    if guessed := [
        name for name in net._structure.parameters if name not in given._structure.parameters
    ]:
        values = listing(f"{name} = {net._numbers[name]:.3g}" for name in guessed)
        warn(
            f"The model has no observe lines, so Normal noise with {values} is assumed. Set these "
            f"with net.extend, or estimate them with fit."
        )
    value, (terms, report) = _evaluate(chosen, net, panel)
    if not is_traced(value, report, net, panel) and not np.isfinite(value):
        worst = np.argmax(np.asarray(report.status))
        raise_if_failed(report.status[worst], report.reached[worst], panel.times[worst])
        warn(f"The log likelihood is -inf: at these values, {impossible_cell(terms, panel)}.")
    return value
