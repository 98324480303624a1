"""`load_petab`: a PEtab problem as an ordinary network and its data."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ..._errors import UnsupportedError, warn
from ..._kinetics.long_run import to_long_run
from ..._language.expression import Name, Number, call, names_in
from ..._language.statements import Let, Prior, Statement, Value, expressions_of
from ..._network.assembly import prior_quantile
from ..._network.network import Network, build
from ..data import Data
from ..files import PathLike, decode, read_bytes
from ..notes import taking_notes
from ..sbml.documents import sbml_document
from ..sbml.reading import Reader, blaming
from .checks import check
from .choices import Choices
from .entities import Entities
from .files import read_files
from .observing import measured, observation, table
from .periods import Periods
from .priors import has_nominal, is_estimated, prior_of
from .problem import Problem, problem_of


class Loaded(NamedTuple):
    net: Network
    data: Data
    problem: Problem
    names: dict[str, str]  # in the network, of each id in the parameter table
    rows: Int[np.ndarray, " measurement"]  # of the data


def _ids(problem: Problem) -> list[str]:
    """Those that no name of our own making may take."""
    targets = (change.target for change in problem.changes)
    return [*problem.parameters, *problem.observables, *problem.aliases, *targets]


def _priors(problem: Problem, entities: Entities) -> list[Prior]:
    """A parameter with no nominal value takes its prior's median."""
    priors = []
    for id, row in problem.parameters.items():
        name = entities.parameter_names[id]
        if not is_estimated(row):
            row.number("nominalValue")
            continue
        prior = prior_of(name, row, problem.files.version)
        priors += [] if prior is None else [prior]
        if not has_nominal(row):
            median = row.number("lowerBound") if prior is None else prior_quantile(prior, 0.5, {})
            if not np.isfinite(median):
                raise row.error("nominalValue", "with infinite bounds and no prior, it needs one.")
            entities.reader.starts[name] = Number(float(median))
    return priors


def _paced(net: Network, pace: str) -> Network:
    """With all rates and events switched off where the `pace` is zero."""
    structure = net._structure
    factor = Name(pace)
    channels = (dataclasses.replace(c, law=call("*", factor, c.law)) for c in structure.channels)
    events = (
        dataclasses.replace(event, condition=call("and", factor, event.condition))
        for event in structure.events
    )
    structure = dataclasses.replace(structure, channels=tuple(channels), events=tuple(events))
    return Network._of(structure, net._numbers)


def _unmeasured(net: Network, name: str) -> list[Statement]:
    """PEtab may estimate what no measurement depends on. A prior must be of some use here."""
    structure = net._structure
    unused = [prior.name for prior in structure.priors if prior.name not in structure.used]
    return [Let(name, call("+", *map(Name, unused)))] if unused else []


def _require_long_run(net: Network, problem: Problem) -> None:
    places = [(m.row, "time") for m in problem.measurements if m.time == np.inf]
    if (steady := net._structure.steady) is not None and steady.since is not None:
        places += [(e.row, e.column) for e in problem.experiments.values() if e.rest is not None]
    if not places:
        return
    try:
        to_long_run(net)
    except UnsupportedError as fault:
        row, column = places[0]
        raise row.error(column, f"it needs a steady state. {fault}", UnsupportedError) from None


def loaded(path: PathLike) -> Loaded:
    problem = problem_of(read_files(path))
    source = str(problem.files.model)
    with taking_notes():
        text = decode(read_bytes(source), source)
    document = sbml_document(text.lstrip(), source)
    with blaming(source):
        reader = Reader(document.getModel(), _ids(problem))
    if reader.symbols.own_text:  # the tables replace the priors and observations of our export
        reader.symbols.own_text = ""
    entities = Entities(problem, reader)
    priors = _priors(problem, entities)
    periods = Periods(problem, entities)
    per_row = Choices(entities.fresh, reader.starts)
    statements: list[Statement] = [
        observation(problem, entities, per_row, id) for id in measured(problem)
    ]
    statements += [] if periods.steady is None else [periods.steady]
    reader.also_read = names_in(*expressions_of(statements))
    check(problem, document, reader.local_names)
    with blaming(source):
        net = reader.network()
    if periods.pace is not None:
        net = _paced(net, periods.pace)
    with blaming(problem.files.source):
        nominal = [Value(prior.name, reader.starts[prior.name]) for prior in priors]
        net = build([*statements, *priors, *nominal], net, typed=False)
        if lets := _unmeasured(net, entities.fresh("unmeasured")):
            net = build(lets, net, typed=False)
    _require_long_run(net, problem)
    for note in reader.notes:
        warn(f"{source}: {note}")
    data, rows = table(problem, periods.choices.columns, per_row.columns)
    return Loaded(net, data, problem, entities.parameter_names, rows)


def load_petab(path: PathLike) -> tuple[Network, Data]:
    """Read a PEtab problem, in format 1 or 2, from its YAML file. It needs the `petab` extra.

    The network is at the nominal values, with a bounded prior on each estimated parameter, so
    `log_likelihood(net, data)` is PEtab's llh, and `fit(net, data)` fits the problem.
    """
    net, data, *_ = loaded(path)
    return net, data
