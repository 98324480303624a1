"""What must hold on every case. A property raises if it does not, or on an unexpected refusal."""

import functools
import itertools
import re
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import jax
import numpy as np

import jaxrn

from . import columns, oracle
from . import statements as s
from .cases import Case
from .comparisons import DELAY, require_close, require_derivatives, require_sample_of
from .oracle import Undecided
from .statements import Role
from .strategies import TICK, TICKS, Scope

# Tight enough for finite differences. One solver compiles faster than the default's two.
SOLVER = jaxrn.ODE(rtol=1e-10, solver="explicit")
TOLERANCE = 1e-6
ROUNDING = 1e-9
ADJOINT_TOLERANCE = 1e-5
PATHS = 4000
PARTICLES = 64
OTHER_DERIVATIVES = 3  # besides those by every time
CLOCKS = (Role.TIME, Role.PERIOD, Role.PHASE)
FORMULA = re.compile(r"(?<=@ ).*|(?<=when )[^:]*")  # a rate or a trigger, in model text
TRIGGER = re.compile(r"^(when|every) [^:]*", re.MULTILINE)
COUNTS = (columns.Poisson, columns.NegativeBinomial, columns.Binomial)
NOISE = (columns.Normal, columns.LogNormal, *COUNTS)


def _require_same_numbers(net, case):
    numbers = {**net.params, **net.initial, "size": net.size, "t0": net.t0}
    for name, value in case.values.items():
        require_close(f"The value of {name}", numbers[name], value, 1e-14)


def _through_sbml(net):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.xml"
        net.save(path)
        return jaxrn.load(path)


def text_round_trip(case):
    net = jaxrn.parse(case.text())
    back = jaxrn.parse(net.to_text())
    _require_same_numbers(back, case)
    assert back.species == net.species, f"The species come back as {back.species}."
    assert back.to_text() == net.to_text(), f"The model comes back as\n{back.to_text()}"
    is_same = jax.tree.structure(back) == jax.tree.structure(net)
    assert is_same, f"The statements change when written as\n{net.to_text()}"


def _without_schedules(text, structure):
    """SBML writes a schedule as a condition, which only the paths can judge."""
    events = iter(structure.events)
    return TRIGGER.sub(
        lambda found: "when t > 0" if isinstance(next(events).trigger, s.Every) else found[0], text
    )


def _outline(net, structure, instants):
    """The statements in order, without their rates and triggers; and those at each instant.

    SBML spells some expressions differently, so they are compared by value.
    """
    lines = [line for line in net.to_text().splitlines() if not re.match(r"\w+ = ", line)]
    text = _without_schedules("\n".join(lines), structure)
    formulas = [re.sub(r"\bt\b", "clock", formula) for formula in FORMULA.findall(text)]
    probes = [f"probe{n} = {formula}" for n, formula in enumerate(formulas)]
    probed = net.extend("; ".join(["clock = 0", *probes])).replace(clock=instants).params
    values = [np.broadcast_to(probed[f"probe{n}"], instants.shape) for n in range(len(probes))]
    return FORMULA.sub("", text), values


def _require_refusal(action, advice):
    """What is refused by design must name a way out."""
    try:
        action()
    except jaxrn.JaxrnError as error:
        message = str(error)
    else:
        raise AssertionError(f"There is no refusal that says '{advice}'.")
    assert advice in message, f"The refusal does not say '{advice}': {message}"


def sbml_round_trip(case):
    net = jaxrn.parse(case.text())
    if case.structure.courses or case.structure.steady:
        _require_refusal(net.to_sbml, "Save the model as text")
        return
    back = _through_sbml(net)
    _require_same_numbers(back, case)
    instants = case.values["t0"] + TICK * np.arange(0, TICKS, 0.5)
    statements, formulas = _outline(net, case.structure, instants)
    statements_back, formulas_back = _outline(back, case.structure, instants)
    assert statements_back == statements, f"The model comes back as\n{back.to_text()}"
    require_close(f"The rates and triggers of\n{back.to_text()}", formulas_back, formulas, ROUNDING)


def _require_rate_equations(net, case):
    run = jaxrn.simulate(net, case.times, SOLVER, inputs=case.structure.inputs())
    states = oracle.rate_equations(case.structure, case.values, case.times)
    for name in case.structure.states:
        require_close(name, run[name], [state[name] for state in states], TOLERANCE)


def ode_paths(case):
    _require_rate_equations(jaxrn.parse(case.text()), case)


def sbml_paths(case):
    _require_rate_equations(_through_sbml(jaxrn.parse(case.text())), case)


def _require_moments(result, law, case):
    kept = [result.species.index(name) for name in case.structure.species]
    size = case.values["size"]
    mean = np.asarray(result.mean)[:, kept]
    cov = np.asarray(result.cov)[:, kept][:, :, kept]
    require_close("The mean", mean, law.mean() / size, 10 * TOLERANCE)
    require_close("The covariance", cov, law.cov() / size**2, 100 * TOLERANCE)


def _law_of_species(case):
    return oracle.master_equation(replace(case.structure, count=None), case.values, case.times)


def lna_moments(case):
    law = _law_of_species(case)
    net = jaxrn.parse(case.text())
    result = jaxrn.moments(net, case.times, ode=SOLVER, inputs=case.structure.inputs())
    _require_moments(result, law, case)


def master_equation(case):
    net = jaxrn.parse(case.text())
    if case.structure.ends_at_inf:
        to_long_run = functools.partial(jaxrn.master_equation, net, case.times)
        _require_refusal(to_long_run, "Give a late finite time")
        case = replace(case, times=case.times[:-1])
    law = _law_of_species(case)
    result = jaxrn.master_equation(net, case.times)
    _require_moments(result, law, case)
    kept = [result.species.index(name) for name in case.structure.species]
    states = np.concatenate([np.asarray(result.states)[:, kept], law.counts])
    signed = np.concatenate([result.probabilities, -law.probabilities], axis=1)
    labels = np.unique(states, axis=0, return_inverse=True)[1].ravel()
    errors = [np.abs(np.bincount(labels, row)).sum() for row in signed]
    require_close("The summed error of the probabilities", errors, np.zeros(len(errors)), TOLERANCE)


def exact_paths(case):
    law = oracle.master_equation(case.structure, case.values, case.times)
    net = jaxrn.parse(case.text())
    inputs = case.structure.inputs()
    run = jaxrn.simulate(net, case.times, "ssa", PATHS, case.key, progress=False, inputs=inputs)
    species = case.structure.states
    counts = np.stack([run[name] for name in species], axis=-1) * case.values["size"]
    assert np.array_equal(counts, np.rint(counts)), "Some counts are not whole numbers."
    require_sample_of(law, counts, case.times, species)


def _path(net, times, structure):
    run = jaxrn.simulate(net, times, SOLVER, inputs=structure.inputs())
    return jax.numpy.column_stack([run.ys, *(run[name] for name in structure.counters)])


def _moments(net, times, structure):
    result = jaxrn.moments(net, times, ode=SOLVER, inputs=structure.inputs())
    return jax.numpy.concatenate([result.mean[:, None], result.cov], axis=1)


@functools.cache  # one function for each name, so that compiled code is found again
def _likelihood(name):
    return lambda net, data, structure: jaxrn.log_likelihood(
        net, data, name, ode=SOLVER, inputs=structure.inputs()
    )


def _of_all_experiments(likelihood, case, table, values=None, ode=SOLVER, **settings):
    """The log likelihood. An `each` value is given as an array, in place of its column."""
    structure = case.structure
    net = jaxrn.parse(case.text()).replace(values or {})
    if structure.each:
        table = dict(table)
        own = dict(zip(table["experiment"], table.pop(structure.each.rate), strict=True))
        net = net.replace({structure.each.rate: np.array(list(own.values()))})
    inputs = None if structure.has_one_table else structure.inputs(labelled=True)
    return jaxrn.log_likelihood(net, table, likelihood, ode=ode, inputs=inputs, **settings)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _differentiated(quantity, jacobian, structure, net, values, inputs):
    def twice(values):
        result = quantity(net.replace(values), inputs, structure)
        return result, result

    slopes, result = jacobian(twice, has_aux=True)(values)
    return result, slopes


def _delayed(inputs, t0, values):
    """The output times, or a table of them, moved by the delay. Those at t0 stay at the start."""
    if isinstance(inputs, dict):
        return inputs | {"time": _delayed(inputs["time"], t0, values)}
    return np.where(inputs == t0, values["t0"], inputs + values[DELAY])


def _require_gradients(quantity, jacobian, case, inputs):
    net = jaxrn.parse(case.text())

    def function(values):
        moved = _delayed(inputs, case.values["t0"], values) if values[DELAY] else inputs
        numbers = {name: values[name] for name in case.values}
        found = _differentiated(quantity, jacobian, case.structure, net, numbers, moved)
        return jax.device_get(found)

    values = case.values | {DELAY: 0.0}
    value = function(values)[0]
    assert not np.isnan(value).any(), f"The result is {value.tolist()}."
    clocks = [name for name, role in case.structure.roles.items() if role in CLOCKS]
    others = [name for name in case.values if name not in clocks]
    chosen = np.random.default_rng(case.key).permutation(others)[:OTHER_DERIVATIVES].tolist()
    if not require_derivatives(function, values, clocks + chosen, clocks):
        raise Undecided("nothing is smooth on either side")


def path_gradients(quantity, case):
    _require_gradients(quantity, jax.jacfwd, case, np.array(case.times))


def likelihood_gradients(likelihood, case):
    """In reverse mode, on one experiment, since labels and conditions cannot be traced."""
    rows = case.experiments()[0]
    names = ["time", *(c.name for c in case.structure.columns)]
    quantity = _likelihood(likelihood)
    _require_gradients(quantity, jax.jacrev, case, {name: np.array(rows[name]) for name in names})


def _require_same_gradients(function, case):
    """`function(values, ode)` is one number. Half of all structures take the stiff solver."""
    solver = ("explicit", "stiff")[len(case.structure.statements) % 2]
    (value, adjoint), (expected, forward) = (
        jax.value_and_grad(function)(case.values, replace(SOLVER, solver=solver, gradient=gradient))
        for gradient in ("adjoint", "forward")
    )
    require_close("The value beside the adjoint", value, expected, TOLERANCE)
    if not np.isfinite(expected):
        raise Undecided("the data are impossible")
    for name, slope in forward.items():
        require_close(f"The adjoint by {name}", adjoint[name], slope, ADJOINT_TOLERANCE)


def path_adjoint(case):
    def mixture(values, ode):
        net = jaxrn.parse(case.text()).replace(values)
        ys = jaxrn.simulate(net, case.times, ode, inputs=case.structure.inputs()).ys
        return (ys * np.random.default_rng(case.key).normal(size=ys.shape)).sum()

    _require_same_gradients(mixture, case)


def likelihood_adjoint(likelihood, case):
    _require_same_gradients(
        functools.partial(_of_all_experiments, likelihood, case, case.table), case
    )


def _with_species_reordered(structure):
    """The reactions in an order that changes that of the species, if one does."""
    orders = itertools.permutations(structure.reactions[::-1])
    candidates = [replace(structure, reactions=order) for order in orders]
    return next((c for c in candidates if c.species != structure.species), candidates[0])


def same_when_reordered(likelihood, case):
    expected = _of_all_experiments(likelihood, case, case.table)
    shuffled = _of_all_experiments(likelihood, case, case.rows(case.row_order))
    require_close("With the rows reordered", shuffled, expected, TOLERANCE)
    mirrored = dict(reversed(case.table.items()))
    # One model has both changes, since each model costs a compilation.
    structure = replace(
        _with_species_reordered(case.structure), columns=case.structure.columns[::-1]
    )
    other = replace(case, structure=structure, values=dict(reversed(case.values.items())))
    require_close(
        f"With the table's columns reversed, and the model written as\n{other.text()}",
        _of_all_experiments(likelihood, other, mirrored),
        expected,
        TOLERANCE,
    )
    if expected == -np.inf:
        raise Undecided("the data are impossible")


def ode_likelihood(case):
    expected = 0.0
    for rows in case.experiments():
        own = ("experiment", *case.structure.conditions)
        values = case.values | {name: rows[name][0] for name in own}
        states = oracle.rate_equations(case.structure, values, rows["time"])
        for column in case.structure.columns:
            cells = zip(rows[column.name], states, strict=True)
            expected += sum(column.log_probability(cell, state) for cell, state in cells)
    found = _of_all_experiments("ode", case, case.table)
    require_close("The log likelihood", found, expected, 10 * TOLERANCE)


def count_probability(likelihood, case):
    """The log probability of counts is never above 0, and is finite or warned of."""
    random = {"key": case.key, "particles": PARTICLES} if likelihood == "particle" else {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxrn.JaxrnWarning)
        value = float(_of_all_experiments(likelihood, case, case.table, **random))
    assert value <= ROUNDING, f"The log likelihood of counts is {value}."
    is_warned = any(issubclass(warning.category, jaxrn.JaxrnWarning) for warning in caught)
    assert np.isfinite(value) or is_warned, f"The log likelihood is {value}, with no warning."


Check = Callable[[Case], None]


@dataclass(frozen=True)
class Round:
    """Properties that are checked on the same networks, mostly since they share compiled code."""

    scope: Scope
    checks: dict[str, Check]
    share: float = 1.0  # of the usual number of networks for a structure
    structures: int = 1  # in each rotation; more where they compile quickly


# These compile nothing, so every network gets them.
ROUND_TRIPS = {"text-round-trip": text_round_trip, "sbml-round-trip": sbml_round_trip}

# The costly come last. The gradients trace the times, and a traced time is never inf.
ROUNDS = [
    Round(Scope(), {"ode-paths": ode_paths}, structures=4),
    Round(Scope(linear=True, thresholds=False), {"lna-moments": lna_moments}, structures=2),
    Round(
        Scope(families=NOISE),
        {
            "ode-likelihood": ode_likelihood,
            "ode-reordering": functools.partial(same_when_reordered, "ode"),
        },
    ),
    Round(
        Scope(thresholds=False, families=(*COUNTS, columns.Exact)),
        {"lna-counts": functools.partial(count_probability, "lna")},
    ),
    Round(Scope(whole_levels=True), {"exact-paths": exact_paths}, structures=2),
    Round(Scope(tables=False, steady_starts=False, long_runs=False), {"sbml-paths": sbml_paths}),
    Round(
        Scope(families=COUNTS),
        {
            "ode-counts": functools.partial(count_probability, "ode"),
            "particle-counts": functools.partial(count_probability, "particle"),
        },
    ),
    # Its states depend on the starts, so most networks need a compilation of their own.
    Round(Scope(events=False, tables=False), {"master-equation": master_equation}, share=0.2),
    Round(Scope(long_runs=False), {"ode-gradients": functools.partial(path_gradients, _path)}),
    Round(
        Scope(long_runs=False, traced_data=True, families=NOISE),
        {"ode-likelihood-gradients": functools.partial(likelihood_gradients, "ode")},
    ),
    Round(
        Scope(thresholds=False, families=NOISE),
        {"lna-reordering": functools.partial(same_when_reordered, "lna")},
    ),
    Round(
        Scope(thresholds=False, long_runs=False),
        {"lna-gradients": functools.partial(path_gradients, _moments)},
    ),
    Round(
        Scope(thresholds=False, long_runs=False, traced_data=True, families=NOISE),
        {"lna-likelihood-gradients": functools.partial(likelihood_gradients, "lna")},
    ),
    Round(Scope(), {"ode-adjoint": path_adjoint}),
    Round(
        Scope(families=NOISE),
        {"ode-likelihood-adjoint": functools.partial(likelihood_adjoint, "ode")},
    ),
    Round(
        Scope(thresholds=False, long_runs=False, families=(*NOISE, columns.Exact)),
        {"lna-likelihood-adjoint": functools.partial(likelihood_adjoint, "lna")},
    ),
]
NAMES = [*ROUND_TRIPS, *(name for group in ROUNDS for name in group.checks)]
