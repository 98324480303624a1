"""Columns of labels, and which of them tell one experiment from another."""

import dataclasses
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence

import numpy as np
import pandas as pd

from .._arrays import is_traced
from .._errors import JaxrnError, listing
from .cell_names import names_cells
from .cell_values import is_missing, is_number, names_a_group, names_a_series
from .data import (
    EXPERIMENT,
    Data,
    headings,
    matching_name,
    require_uncensored,
    sorted_rows,
    without,
)
from .notes import note
from .times import Times, counted_from

_JOINER = " / "
_NO_LABEL = re.compile(r"\.|NA|#?N/A|<NA>|NaN|nan|NULL|null")  # "none" may be a treatment


def spelt(cells: Iterable[object]) -> tuple[str, ...]:
    """Cells as labels. An empty cell's is the empty string."""

    def label(cell: object) -> str:
        if not isinstance(cell, str) and is_missing(cell):
            return ""
        return str(cell).removesuffix(".0") if isinstance(cell, (float, np.floating)) else str(cell)

    # An accent may be stored as a character of its own. The first spelling stands for both.
    spellings: dict[str, str] = {}
    labels = map(label, cells)
    return tuple(spellings.setdefault(unicodedata.normalize("NFC", own), own) for own in labels)


def _written_labels(data: Data, heading: str) -> tuple[str, ...]:
    if heading in data.labels:
        return data.labels[heading]
    if heading not in data.columns:  # it became the labels of the experiments
        return tuple(data.experiments[group] for group in data.groups)
    if is_traced(data.columns[heading]):
        raise JaxrnError(
            f"The labels in '{heading}' cannot be traced. Call read_data outside the "
            f"transformation."
        )
    require_uncensored(data, heading)
    return spelt(data.columns[heading])


def labels_in(data: Data, heading: str) -> tuple[str, ...]:
    """Each row's label, in a column of text or of numbers."""
    labels = _written_labels(data, heading)
    may_be_any_text = heading.casefold() == EXPERIMENT
    for row, label in enumerate(labels):
        if not label or (not may_be_any_text and _NO_LABEL.fullmatch(label)):
            raise data.error(row, heading, "the label is missing. Fill it in on every row.")
    return labels


def _note_like_labels(experiments: tuple[str, ...], source: str) -> None:
    seen: dict[str, str] = {}
    for label in experiments:
        first = seen.setdefault(unicodedata.normalize("NFKC", label).casefold().rstrip("."), label)
        if first != label:
            note(
                f"{source}: '{first}' and '{label}' are read as two experiments. If they are one, "
                f"spell them alike."
            )
            return


def _change(keys: Sequence[object], labels: Sequence[str]) -> tuple[int, int] | None:
    """The first two rows that have one key and different labels."""
    firsts: dict[object, int] = {}
    for row, key in enumerate(keys):
        if labels[firsts.setdefault(key, row)] != labels[row]:
            return firsts[key], row
    return None


def grouped(data: Data, by: Sequence[str]) -> Data:
    """The table with an experiment for each label in a column, or each set of labels in several."""
    if is_traced(data.times, data.columns):
        raise JaxrnError(
            f"Traced columns cannot hold several experiments, as '{by[0]}' would mark. Call "
            f"read_data outside the transformation."
        )
    columns = {heading: labels_in(data, heading) for heading in by}
    keys = list(zip(*columns.values(), strict=True))
    distinct = dict.fromkeys(keys[row] for row in np.argsort(data.row_numbers, kind="stable"))
    places = {key: place for place, key in enumerate(distinct)}
    groups = np.array([places[key] for key in keys])
    experiments = tuple(map(_JOINER.join, distinct))
    _note_like_labels(experiments, data.source)
    times = Times(data.times, data.are_dates)
    rest = without(data, by)
    labelled = dataclasses.replace(
        rest,
        times=counted_from(data.origin, times, groups, experiments, data.source),
        groups=groups,
        experiments=experiments,
        labels=rest.labels | (columns if len(by) > 1 else {}),
        labelled_by=tuple(by),
    )
    return sorted_rows(labelled)


def _note_if_one_series(data: Data) -> None:
    """A column such as `id` may count the rows, and one such as `batch` change along a series."""
    spans = pd.Series(data.times).groupby(data.groups).agg(["min", "max"]).sort_values("min")
    follow_on = np.all(spans["min"].to_numpy()[1:] > spans["max"].to_numpy()[:-1])
    counts_rows = len(spans) == len(data.groups)
    if len(np.unique(data.times)) > 1 and len(spans) > 1 and (follow_on or counts_rows):
        name = data.labelled_by[0]
        note(
            f"{data.source}: each label in '{name}' is taken as an experiment of its own, begun "
            f"afresh at t0, but they look like parts of one series. If they are, give "
            f"ignore=['{name}'] (--ignore). If not, give experiment='{name}' (--experiment)."
            f"{' If each row is a different cell, give snapshots=True.' if counts_rows else ''}"
        )


def grouped_by_default(data: Data, by: Sequence[str]) -> Data:
    labelled = grouped(data, by)
    if not data.snapshots:
        _note_if_one_series(labelled)
    return labelled


def _finest(data: Data, candidates: Sequence[str]) -> str:
    """The column whose labels settle those of the others, as a subject's settles its site."""
    if len(candidates) == 1:
        return candidates[0]
    columns = {heading: _written_labels(data, heading) for heading in candidates}
    for heading, own in columns.items():
        spans_times = len(set(zip(own, data.times.tolist(), strict=True))) > len(set(own))
        if spans_times and not any(_change(own, other) for other in columns.values()):
            return heading
    raise JaxrnError(
        f"{data.source} could take its experiments from any of {listing(candidates)}. Name one "
        f"with read_data(..., experiment=) (--experiment), and pass over the rest with ignore= "
        f"(--ignore). If it takes them all to tell a series, give experiment={list(candidates)}."
    )


def _require_numbers(data: Data, heading: str) -> None:
    for row, cell in enumerate(_written_labels(data, heading)):
        if not is_missing(cell) and not is_number(cell):
            fault = f"{cell!r:.40} is text, not a finite number, and the model reads this column."
            raise data.error(row, heading, f"{fault} Correct it, or rename the column.")


def _with_numbers(data: Data, used: Collection[str]) -> Data:
    """The table with numbers in each column that the model reads, even one that labels it."""
    columns = dict(data.columns)
    for heading in (*data.labels, *data.labelled_by):
        if heading in columns or heading.casefold() == EXPERIMENT:
            continue
        if matching_name(heading, used) is not None:
            _require_numbers(data, heading)
            cells = pd.Series(_written_labels(data, heading)).str.replace(",", ".")
            columns[heading] = pd.to_numeric(cells, errors="coerce").to_numpy(float)
    return dataclasses.replace(data, columns=columns)


def label_heading(data: Data, name: str) -> str | None:
    return matching_name(name, dict.fromkeys([*headings(data), *data.labelled_by]))


def of_each_experiment(data: Data, heading: str, fix: str) -> list[str]:
    """Each experiment's one label in a column."""
    labels = labels_in(data, heading)
    if change := _change(data.groups.tolist(), labels):
        first, row = change
        raise data.error(
            row,
            heading,
            f"the label changes from '{labels[first]}' to '{labels[row]}' within the experiment "
            f"'{data.experiments[data.groups[row]]}'. {fix}",
        )
    return [labels[row] for row in np.unique(data.groups, return_index=True)[1]]


def _require_no_finer(data: Data, heading: str) -> None:
    """A label that the model has no use for may describe experiments, but not divide them."""
    if _change(data.groups.tolist(), _written_labels(data, heading)):
        both = [*(data.labelled_by or [EXPERIMENT]), heading]
        fix = (
            f"If it takes both to tell a series, give read_data(..., experiment={both}) "
            f"(--experiment). If not, give ignore=['{heading}'] (--ignore)."
        )
        of_each_experiment(data, heading, fix)


def unused_advice(heading: str) -> str:
    return (
        f"To pass over it, give read_data(..., ignore=['{heading}']) (--ignore). If it tells one "
        f"series from another, give experiment='{heading}' (--experiment), or rename it "
        f"'experiment'."
    )


def settled(data: Data, used: Collection[str], by: Collection[str] = ()) -> Data:
    """The table with its experiments told apart, once a model is known.

    `used` are the names that the model reads as numbers, and `by` those that it reads as labels.
    The latter are left in `labels`, and no other column of labels is left at all.
    """
    data = _with_numbers(data, used)
    wanted = [heading for name in by if (heading := label_heading(data, name)) is not None]
    free = [heading for heading in headings(data) if matching_name(heading, used) is None]
    if data.snapshots and not is_traced(data.columns):
        unwanted = (heading for heading in free if heading not in (*wanted, *data.labelled_by))
        data = without(data, [heading for heading in unwanted if names_cells(data, heading)])
        free = [heading for heading in free if heading in headings(data)]
    series = list(filter(names_a_series, free))
    groups = [heading for heading in free if names_a_group(heading) and heading not in wanted]
    if not data.experiments and series:
        data = grouped_by_default(data, [_finest(data, series)])
    elif not data.experiments and groups:
        data = grouped_by_default(data, [_finest(data, [*wanted, *groups])])
    elif not data.experiments and wanted:
        data = grouped(data, wanted)
    data = _with_numbers(data, used)

    spare = [heading for heading in (*series, *groups) if heading not in wanted]
    for heading in spare:
        _require_no_finer(data, heading)
    for heading in data.labels:
        if heading in free and heading not in (*spare, *wanted, *data.labelled_by):
            row = next(row for row, cell in enumerate(data.labels[heading]) if cell)
            fault = f"{data.labels[heading][row]!r:.40} is text, and the model has no use for it."
            raise data.error(row, heading, f"{fault} {unused_advice(heading)}")
    labels = {heading: labels_in(data, heading) for heading in wanted}
    numbers = without(data, [h for h in free if h in (*spare, *wanted, *data.labels)])
    return dataclasses.replace(numbers, labels=labels)
