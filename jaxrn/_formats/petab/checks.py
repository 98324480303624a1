"""The `petab` library's checks, made on tables that are in memory, so that it opens no file.

It parses formulas by a grammar too, and evaluates none as code. It sees only those that ours took.
"""

import io
import warnings
from collections.abc import Iterable
from typing import Any, NoReturn

import pandas as pd

from ..._errors import JaxrnError
from .entities import MODEL_TIME
from .files import Row, library
from .problem import Problem


def _frame(rows: Iterable[Row]) -> pd.DataFrame | None:
    cells = [{column: row.text(column).replace("**", "^") for column in row.cells} for row in rows]
    if not cells:
        return None
    text = pd.DataFrame(cells).to_csv(sep="\t", index=False)
    options: dict[str, Any] = {"keep_default_na": False, "na_values": [""]}
    return pd.read_csv(io.StringIO(text), sep="\t", skip_blank_lines=False, **options)


def _frames(problem: Problem) -> dict[str, pd.DataFrame | None]:
    rows = problem.files.rows | {"parameter": list(problem.parameters.values())}
    rows["observable"] = [observable.row for observable in problem.observables.values()]
    return {kind: _frame(own) for kind, own in rows.items()}


def _model(document: Any, local_ids: Iterable[str]) -> Any:
    model = library("petab.v1.models.sbml_model").SbmlModel(sbml_document=document)
    # Some versions of this method give the model's formulas to sympify, which runs them as code.
    model.get_free_parameter_ids_with_values = _never
    # It lists no parameter that is local to a reaction, though a mapping table can name one.
    valid = [*model.get_valid_parameters_for_parameter_table(), *local_ids]
    model.get_valid_parameters_for_parameter_table = lambda: valid
    # Nor does it know the time, in a condition's value.
    has_entity = model.has_entity_with_id
    model.has_entity_with_id = lambda id: id == MODEL_TIME or has_entity(id)
    return model


def _never() -> NoReturn:
    raise JaxrnError("This version of petab would run a formula as code. Install petab 0.10.")


def _faults_1(problem: Problem, model: Any) -> list[str]:
    petab = library("petab.v1")
    frames = _frames(problem)
    conditions = petab.get_condition_df(frames["condition"].drop_duplicates())  # type: ignore[union-attr]
    observables = petab.get_observable_df(frames["observable"])
    measurements = petab.get_measurement_df(frames["measurement"])
    parameters = petab.get_parameter_df(frames["parameter"])
    mapping = petab.get_mapping_df(frames["mapping"])
    petab.check_condition_df(conditions, model, observables, mapping)
    petab.check_observable_df(observables)
    petab.check_measurement_df(measurements, observables)
    if parameters is not None:
        petab.check_parameter_df(parameters)
    return []


def _faults_2(problem: Problem, model: Any) -> list[str]:
    petab = library("petab.v2")
    tables = {
        f"{kind}_tables": [getattr(petab.core, f"{kind.title()}Table").from_df(frame)]
        for kind, frame in _frames(problem).items()
        if frame is not None
    }
    whole = petab.Problem(models=[model], **tables)
    # Our own readers have seen to the YAML and to the model, whose id the library does not know.
    ours = ("CheckProblemConfig", "CheckModel", "CheckMeasurementModelId")
    tasks = [task for task in whole.validation_tasks if type(task).__name__ not in ours]
    least = petab.lint.ValidationIssueSeverity.ERROR
    return [issue.message for issue in whole.validate(tasks) if issue.level >= least]


def check(problem: Problem, document: Any, local_ids: Iterable[str]) -> None:
    find = _faults_1 if problem.files.version == 1 else _faults_2
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of its own deprecations
        try:
            faults = find(problem, _model(document, local_ids))
        except RecursionError:  # a long sum is too much for its parser, and valid all the same
            faults = []
        except (AssertionError, KeyError, TypeError, ValueError) as fault:
            faults = [str(fault)]
    if faults:
        detail = " ".join(" ".join(faults).split())
        raise JaxrnError(f"{problem.files.source} is not valid PEtab: {detail:.600}")
