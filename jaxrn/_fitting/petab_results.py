"""`save_petab`: estimates and fitted values, as PEtab's tables."""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._equations.rate_equations import RATE_EQUATIONS
from .._errors import JaxrnError, listing
from .._formats.files import PathLike
from .._formats.petab.loading import Loaded, loaded
from .._formats.petab.writing import result_paths, write_parameters, write_simulations
from .._kinetics.kinetics import Kinetics
from .._kinetics.long_run import as_read
from .._language.statements import expressions_of
from .._network.network import Network, checked, packed
from .._noise.table import NOISE
from .._observation.experiment import Experiment, Experiments, Rows
from .._observation.study import study_of
from .._patience import patient
from .._solve.flow import settled
from .._solve.settings import ODE, attempts, checked_settings
from .._solve.settling import solve_settling
from .._solve.stepping import Report
from .._status import ADVICE, Status
from .result import Fit


@functools.partial(jax.jit, static_argnums=0)
def _noise_arguments(
    ode: ODE, net: Network, experiments: Experiments
) -> tuple[Float[Array, "experiment time argument"], Report]:
    """Those of every `observe` line in turn, on the path of the rate equations."""
    arguments = expressions_of(experiments.observations)

    def one(started: Network, experiment: Experiment) -> tuple[Array, Report]:
        rows = experiment.rows
        states, report = solve_settling(RATE_EQUATIONS, ode, Kinetics.of(started), rows.times)
        kinetics = experiment.kinetics(started)

        def read(row: Rows, x: Array) -> Array:
            return jnp.stack(row.applied(kinetics).evaluate(arguments, row.times, x))

        rows = rows._replace(times=as_read(started._structure, rows.times))
        return jax.vmap(read)(rows, states), report

    return experiments.map(one, net)


def _fitted_values(net: Network, problem: Loaded, ode: ODE) -> list[float]:
    """For each measurement."""
    study = study_of(net, problem.data)
    for attempt in attempts(settled(ode, net._structure)):
        arguments, report = patient(_noise_arguments)(attempt, packed(net), study.experiments)
        if not (statuses := np.asarray(report.status)).any():
            break
    else:
        worst = int(np.argmax(statuses))
        advice = ADVICE[Status(int(statuses[worst]))]
        raise JaxrnError(f"The solve of '{study.labels[worst]}' failed: {advice}.")
    is_row = study.table_rows >= 0
    by_row = np.asarray(arguments)[is_row][np.argsort(study.table_rows[is_row])]
    columns = iter(by_row.T)
    centres = {
        line.name: NOISE[line.family].centre(*(next(columns) for _ in line.expressions))
        for line in study.experiments.observations
    }
    places = zip(problem.problem.measurements, problem.rows, strict=True)
    return [float(centres[measurement.observable][row]) for measurement, row in places]


def _at_best_point(fit: Fit) -> Network:
    if fit.net is None:
        raise JaxrnError("This fit has no network. Load it with load_fit(path, net=net).")
    medians = {name: np.median(draws, axis=(0, 1)) for name, draws in fit.samples.items()}
    return fit.net.replace(fit.mode or medians)


def write_results(
    fitted: Fit | Network, problem: Loaded, folder: PathLike, ode: ODE | None = None
) -> list[Path]:
    net = checked(_at_best_point(fitted) if isinstance(fitted, Fit) else fitted)
    if lacking := [id for id, name in problem.names.items() if name not in net.params]:
        raise JaxrnError(
            f"The network has no {listing(lacking)}, so it is not that of "
            f"{problem.problem.files.source}. Give the problem that it was loaded from."
        )
    parameters, simulations = result_paths(problem.problem.files, folder)
    values = net.params
    estimates = {id: float(values[name]) for id, name in problem.names.items()}
    write_parameters(problem.problem, estimates, parameters)  # first, in case the solve fails
    simulated = _fitted_values(net, problem, checked_settings(ode))
    write_simulations(problem.problem, simulated, simulations)
    return [parameters, simulations]


def save_petab(
    fitted: Fit | Network, problem: PathLike, folder: PathLike, *, ode: ODE | None = None
) -> list[Path]:
    """Write `parameters.tsv` and `simulations.tsv` in PEtab's form, and return their paths.

    Args:
        fitted: A fit, whose mode is written, or a network.
        problem: The YAML file that `load_petab` read.
        folder: Where to write. The problem's own files are never replaced.
        ode: The solver's settings.
    """
    return write_results(fitted, loaded(problem), folder, ode)
