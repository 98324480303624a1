"""`log_likelihood`: the probability of a table of data under a network."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence

import jax
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Numeric, Seed, concrete, is_traced, key_words, under_transformation, untraced
from .._errors import JaxrnError, listing, warn
from .._formats.tables import Table, read_data
from .._network.network import Network, checked, packed
from .._network.printing import observation_text
from .._observation.experiment import Experiments
from .._observation.grouping import OwnValues, own_values, without_own_values
from .._observation.study import study_of
from .._patience import patient
from .._solve.settings import ODE, attempts, checked_settings
from .._status import Status
from .base import PARTICLES, Details, Key, Likelihood
from .own_values import given_own_values
from .table import likelihood_named

_TOLERANCE = 1e-8  # of what a truncation may cost the log likelihood
# Padding that takes less time than reading the table does.
_USUAL_ROWS = 512
_SPARE_CELLS = 4096
_RELATIONS = {-1: "<", 0: "=", 1: ">"}


@functools.partial(jax.jit, static_argnums=0)
def compiled(
    likelihood: Likelihood,
    net: Network,
    experiments: Experiments,
    key: Key = None,
    own: OwnValues | None = None,
) -> tuple[Float[Array, ""], Details, Float[Array, ""]]:
    """The log likelihood, its details and the doubt about it."""
    value, details = given_own_values(likelihood, net, experiments, own or {}, key)
    return likelihood.vouched(value, details), details, likelihood.doubt(details)


def _by_one_solver(
    likelihood: Likelihood, net: Network, experiments: Experiments, key: Key, own: OwnValues
) -> tuple[Float[Array, ""], Details, Float[Array, ""]]:
    """`compiled`, without the stiff solver if an eager call does not need it."""
    net = packed(net)
    is_eager = not (is_traced(net, experiments, own) or under_transformation())
    if not is_eager or likelihood.is_random or likelihood.is_truncated:
        return patient(compiled)(likelihood, net, experiments, key, own)
    padded = likelihood.padded(experiments, _USUAL_ROWS, _SPARE_CELLS)
    for ode in attempts(likelihood.ode):
        attempt = dataclasses.replace(likelihood, ode=ode)
        value, details, doubt = patient(compiled)(attempt, net, padded, key, own)
        if not np.asarray(details.report.status).any():
            break
    terms = np.asarray(details.terms)[:, : experiments.rows.values.shape[1]]
    return value, details._replace(terms=terms), doubt


def sized_at(
    likelihood: Likelihood,
    nets: Sequence[Network],
    experiments: Experiments,
    tolerance: float = _TOLERANCE,
    own: OwnValues | None = None,
) -> Likelihood:
    """With any truncation grown until its error is within the tolerance at each of these values."""
    if not likelihood.is_truncated:
        return likelihood
    likelihood = likelihood.covering(nets, experiments)
    for net in nets if tolerance < np.inf else ():
        while True:
            details = jax.device_get(untraced(compiled, likelihood, net, experiments, None, own)[1])
            errors = details.errors.sum(axis=0)
            if not errors.sum() > tolerance:
                break
            likelihood = likelihood.grown(errors, details.lost_mass.max(), tolerance)
    return likelihood


def _sized(
    likelihood: Likelihood, net: Network, experiments: Experiments, own: OwnValues
) -> Likelihood:
    """Under a bare `grad` the values are known. Under `jit` or `vmap` they are not."""
    if not likelihood.is_truncated:
        return likelihood
    net, experiments, own = concrete((net, experiments, own))
    if is_traced(net, experiments, own):
        return likelihood.for_compiled_code()
    return sized_at(likelihood, [net], experiments, own=own)


def impossible_cell(
    terms: Float[Numeric, "experiment time column"], experiments: Experiments
) -> str | None:
    """A description of the first cell whose log density is not finite."""
    cells = np.argwhere(~np.isfinite(terms))
    if not len(cells):
        return None
    experiment, row, column = cells[0]
    rows = experiments.rows
    if terms.shape != rows.values.shape:  # each experiment's were summed
        return "some cell cannot arise, which log_likelihood will name"
    observation = experiments.observations[column]
    sides = rows.censoring.get(observation.name)
    relation = "=" if sides is None else _RELATIONS[int(sides[experiment, row])]
    return (
        f"{observation.name} {relation} {rows.values[experiment, row, column]:g} at time "
        f"{rows.times[experiment, row]:g} cannot arise from '{observation_text(observation)}'"
    )


def _warn_of_default_noise(given: Network, used: Network) -> None:
    if guessed := [name for name in used._structure.parameters if name not in given.params]:
        values = listing(f"{name} = {used._numbers[name]:.3g}" for name in guessed)
        warn(
            f"The model has no observe lines, so Normal noise with {values} is assumed. Set these "
            f"with net.extend, or estimate them with fit."
        )


def log_likelihood(
    net: Network,
    data: Table,
    likelihood: str = "ode",
    *,
    key: Seed = None,
    particles: int = PARTICLES,
    ode: ODE | None = None,
    inputs: Table | None = None,
    limits: Mapping[str, int] | None = None,
) -> Float[Array, ""]:
    """The log likelihood of the data, summed over experiments. Priors play no part.

    Args:
        net: The network, with `observe` lines for the columns. An `each` value may be an array,
            with an entry for each experiment or label in order of first appearance.
        data: Anything that `read_data` takes.
        likelihood: "ode" treats the dynamics as deterministic. "lna" includes intrinsic noise,
            through a Kalman filter. "pclna" is a faster filter for many series of an oscillator.
            "master" is exact, for small counts.
            "particle" is a random estimate from exact paths, with no gradient.
        key: For "particle", an integer or a JAX key. Without one, a fresh seed is drawn.
        particles: For "particle", how many paths to follow.
        ode: The solver's settings.
        inputs: A table of the columns that `input` and `given` read, if the data lack them.
        limits: For "master" under `jit` or `vmap`, where its truncation cannot grow by itself: the
            largest count of a species that it must hold.
    """
    chosen = likelihood_named(likelihood, checked_settings(ode), particles)
    given = checked(without_own_values(net))
    study = study_of(given, read_data(data), None if inputs is None else read_data(inputs))
    own = own_values(study, net)
    net, experiments = study.net, study.experiments
    chosen.require_support_of(net, experiments)
    experiments = chosen.condensed(experiments)
    chosen = _sized(chosen.holding(net, experiments, limits or {}), net, experiments, own)
    for message in (*study.warnings(chosen.has_intrinsic_noise), *chosen.gradient_caveats(net)):
        warn(message)
    _warn_of_default_noise(given, net)
    words = key_words(key, net, experiments, own) if chosen.is_random else None
    value, details, doubt = _by_one_solver(chosen, net, experiments, words, own)
    if is_traced(value, details.report, net, experiments, own):
        return value
    if not np.isfinite(value):
        report = details.report
        worst = np.argmax(np.asarray(report.status))
        if (status := Status(int(report.status[worst]))) != Status.OK:
            stops = experiments.stops[worst]
            time = stops[min(int(report.reached[worst]), len(stops) - 1)]
            raise JaxrnError(f"The solve failed before t = {time:g}: {chosen.advice[status]}.")
        cell = impossible_cell(details.terms, experiments)
        warn(f"The log likelihood is -inf: at these values, {cell}.{chosen.advice_if_impossible}")
    elif doubt > 1:
        warn(chosen.doubt_message())
    return value
