"""Turns cells into numbers and dates, and refuses to guess where a spelling is ambiguous."""

import datetime
import functools
import math
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import dateutil.parser
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .._errors import listing
from .cells import Cells
from .data import SIGNS
from .notes import note

_MISSING = frozenset(
    [
        "",
        "na",
        "n/a",
        "n.a.",
        "#n/a",
        "#na",
        "<na>",
        "nan",
        "nat",
        "null",
        "none",
        "missing",
        "-",
        "--",
        "–",
        "—",
        ".",
        "?",
        "\\n",
    ]
)
_DATE_SPELLINGS = (
    r"\d+[-/]\d+[-/]\d+",
    r"\d{1,2}\.\d{1,2}\.\d{2,4}",
    r"\d{4}\.\d\d?\.\d\d?(?!\d)",
    r"\d{4}-\d\d$",
    r"\d+[- ][A-Za-z]{3,}[-, ]+\d",
    r"[A-Za-z]{3,}\.? \d+,? \d",
)
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．，＋－", "0123456789.,+-")
_PLAIN_NUMBER = re.compile(r"-?[0-9]+(?:\.[0-9]+)?")
_GROUP_MARKS = {".": ",' ’", ",": ".' ’"}
# What assays write for a value that they cannot quantify, without its dots, spaces and brackets.
_LIMIT = r"(?:[lu]?lo[dq]|m?dl|ql|(?:the)?(?:detection|quanti(?:fic|t)ation)(?:limit)?|limit[a-z]*)"
_BEYOND_LIMIT = re.compile(
    rf"n/?[dq]|b(?:lq|ql|dl|ld|l?lo[dq])|a(?:lq|ql|loq)|[lu]?lo[dq]|(?:[<>≤≥]=?|below|above){_LIMIT}"
    r"|(?:not|non|un)(?:detect(?:ed|able)?|determined|quantifi(?:ed|able))|tntc"
)
_CENSORED = re.compile(r"'?([<>]=?) ?(.+)")
_SIGN_SPELLINGS = str.maketrans(
    {"≤": "<=", "⩽": "<=", "≦": "<=", "≥": ">=", "⩾": ">=", "≧": ">=", "＜": "<", "＞": ">"}
)
_LIKE_AN_AMOUNT = re.compile(r"[<>≤≥]|[-+.,\d]+(?: |%)")
_NUMBERED = r"(?:[ _.-]?(?:id|no\.?|nr|num|number|name|#))?"
_SERIES_NAMES = re.compile(
    r"(?:u?subj(?:ect)?|patient|participant|volunteer|individual|animal|mouse|rat|id|cell|well"
    r"|dish|flask|rep(?:licate)?|sample|run|trial|series)" + _NUMBERED
)
_GROUP_NAMES = re.compile(r"(?:group|batch|plate|site|condition)" + _NUMBERED)
# Text under these is a label even if it begins with an amount, as "10 mg" does.
_TREATMENT_NAMES = re.compile(r"(?:arm|cohort|treatment|trt|strain|cent(?:re|er))" + _NUMBERED)


def names_a_series(heading: str) -> bool:
    return _SERIES_NAMES.fullmatch(heading.casefold()) is not None


def names_a_group(heading: str) -> bool:
    """Whether this names labels that several series may share."""
    return _GROUP_NAMES.fullmatch(heading.casefold()) is not None


def is_endless(cell: object) -> bool:
    """Whether this is a time of infinity."""
    if isinstance(cell, str):
        return re.fullmatch(r"'?\+?(?:inf(?:inity)?|∞)", cell.casefold()) is not None
    return isinstance(cell, (float, np.floating)) and bool(cell == np.inf)


def _without_sign(cell: object) -> tuple[object, int]:
    """The limit of a cell such as <0.5, and the code of its sign. Any other cell's code is 0."""
    if not isinstance(cell, str) or cell[:1].isdigit():
        return cell, 0
    match = _CENSORED.fullmatch(cell.translate(_SIGN_SPELLINGS))
    return (match[2], SIGNS[match[1]]) if match else (cell, 0)


def is_censored(cell: object) -> bool:
    limit, side = _without_sign(cell)
    return side != 0 and is_number(limit)


def is_beyond_limit(cell: object) -> bool:
    """Whether this is a mark such as ND, BLQ or <LOD."""
    if not isinstance(cell, str) or cell[:1].isdigit():
        return False
    return _BEYOND_LIMIT.fullmatch(re.sub(r"[-. _*()\[\]]", "", cell.casefold())) is not None


def is_missing(cell: object) -> bool:
    if isinstance(cell, str):
        return cell.casefold() in _MISSING or is_beyond_limit(cell)
    if isinstance(cell, (float, np.floating, np.integer)) and not isinstance(cell, np.timedelta64):
        return math.isnan(cell)  # much faster than pandas, and the usual case
    return bool(np.all(pd.isna(cell)))


@functools.cache
def _number_pattern(decimal: str) -> re.Pattern[str]:
    point = re.escape(decimal)
    whole = rf"[1-9]\d{{0,2}}(?:[{_GROUP_MARKS[decimal]}]\d{{3}})+|\d+"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?")


def _number(text: str, decimal: str) -> float | None:
    """The number that `text` spells when `decimal` is the decimal mark, if it spells one."""
    if decimal == "." and _PLAIN_NUMBER.fullmatch(text):
        return float(text)
    group = f"[{_GROUP_MARKS[decimal]}]"
    text = text if text.isascii() else text.translate(_FULL_WIDTH)
    text = re.sub(r'^\'|^="(.*)"$', r"\1", text).replace("−", "-").replace("–", "-")
    if not _number_pattern(decimal).fullmatch(text):
        return None
    return float(re.sub(group, "", text).replace(decimal, "."))


def _value(cell: Any, decimal: str) -> float | None:
    if isinstance(cell, str):
        return _number(cell, decimal)
    if isinstance(cell, (np.timedelta64, np.datetime64)):  # float() would give a count of ticks
        return None
    try:
        return float(cell)
    except (TypeError, ValueError, OverflowError):
        return None


def is_number(cell: object) -> bool:
    return any(_value(cell, mark) is not None for mark in _GROUP_MARKS)


def decimal_mark(cells: Cells, columns: Iterable[int]) -> str:
    """The one decimal mark that the table's numbers show."""
    evidence: dict[str, tuple[int, int]] = {}
    unsure = None
    for column in columns:
        for row, line in enumerate(cells.rows):
            cell, _ = _without_sign(line[column])
            if isinstance(cell, str) and ("," in cell or "." in cell):
                if "." in evidence and _PLAIN_NUMBER.fullmatch(cell):
                    continue
                readings = [mark for mark in ".," if _number(cell, mark) is not None]
                if len(readings) == 1:
                    evidence.setdefault(readings[0], (row, column))
                elif readings and ("," in cell or cells.delimiter == ";"):
                    unsure = unsure or (row, column)
    if len(evidence) == 2:
        row, column = max(evidence.values())
        fix = "The table mixes decimal points and decimal commas. Use one of them throughout."
        raise cells.error(row, cells.header[column], f"{cells.rows[row][column]!r}: {fix}")
    if unsure and not evidence:
        row, column = unsure
        fix = "could be a fraction or a number in the thousands. Give decimal='.' or decimal=','."
        raise cells.error(row, cells.header[column], f"{cells.rows[row][column]!r} {fix}")
    return next(iter(evidence), ".")


class Measurements(NamedTuple):
    values: Float[np.ndarray, " row"]
    sides: Int[np.ndarray, " row"]  # as in `Data.censoring`


def _read(cells: Cells, column: int, decimal: str, fix: str) -> Measurements:
    values = np.full(len(cells.rows), np.nan)
    sides = np.zeros(len(cells.rows), int)
    for row, line in enumerate(cells.rows):
        if is_missing(cell := line[column]):
            continue
        number, sides[row] = _without_sign(cell)
        value = _value(number, decimal)
        if value is None or not math.isfinite(value):
            fault = f"{cell!r:.40} is not a finite number. {fix}"
            raise cells.error(row, cells.header[column], fault)
        values[row] = value
    return Measurements(values, sides)


def numeric_times(cells: Cells, column: int, decimal: str) -> Float[np.ndarray, " row"]:
    times, sides = _read(cells, column, decimal, "Correct it. For the long run, write inf.")
    if sides.any():
        fault = "only a measurement can be censored. Write a plain number."
        raise cells.error(int(np.flatnonzero(sides)[0]), cells.header[column], fault)
    return times


def holds_text(cells: Cells, column: int) -> bool:
    """Whether a column holds labels, rather than numbers with a mistake among them."""
    filled = (line[column] for line in cells.rows if not is_missing(line[column]))
    name = cells.header[column]
    is_label = (
        names_a_series(name) or names_a_group(name) or _TREATMENT_NAMES.fullmatch(name.lower())
    )
    if not is_label and any(is_number(cell) or _LIKE_AN_AMOUNT.match(str(cell)) for cell in filled):
        return False
    texts = (line[column] for line in cells.rows if isinstance(line[column], str))
    return not all(is_number(cell) or is_missing(cell) or is_censored(cell) for cell in texts)


def measurements(cells: Cells, column: int, decimal: str) -> Measurements:
    """A column's numbers, with a warning where a missing one may stand for a small one."""
    name = cells.header[column]
    fix = (
        f"Correct it, or leave it empty if it is missing. To pass over the column, give "
        f"ignore=['{name}'] (--ignore), and if it labels the series, experiment= (--experiment)."
    )
    read = _read(cells, column, decimal, fix)
    empty = np.flatnonzero(np.isnan(read.values))
    if marked := [row for row in empty if is_beyond_limit(cells.rows[row][column])]:
        marks = listing(dict.fromkeys(repr(cells.rows[row][column]) for row in marked))
        rows = listing(cells.row_numbers[row] for row in marked)
        note(
            f"{cells.source}, column '{name}': {marks} is read as missing (row {rows}). It often "
            f"means below the detection limit, or above the assay's range, and leaving out only "
            f"such values biases a fit. Write the limit there, as in <0.5 or >100, or empty the "
            f"cell if nothing was measured."
        )
    return read


def is_date(cell: object) -> bool:
    if isinstance(cell, str):
        return re.match("|".join(_DATE_SPELLINGS), cell) is not None
    return isinstance(cell, (datetime.date, np.datetime64, pd.Period)) and not is_missing(cell)


def _day_first(cells: Cells, column: int) -> bool:
    """Whether dates such as 03/02/2024 put the day first, as shown by some day past the 12th."""
    pattern = re.compile(r"(\d\d?)([-/.])(\d\d?)[-/.]\d")
    found = [
        (row, m) for row, line in enumerate(cells.rows) if (m := pattern.match(str(line[column])))
    ]
    first, second = (any(int(match[k]) > 12 for _, match in found) for k in (1, 3))
    if first != second or all(match[2] == "." for _, match in found):
        return first or (bool(found) and not second)
    fix = "could be day/month or month/day. Write dates as 2024-02-03."
    raise cells.error(
        found[0][0], cells.header[column], f"{cells.rows[found[0][0]][column]!r} {fix}"
    )


def seconds_since_first(cells: Cells, column: int) -> Float[np.ndarray, " row"]:
    day_first, seconds = _day_first(cells, column), np.full(len(cells.rows), np.nan)
    for row, line in enumerate(cells.rows):
        if is_missing(cell := line[column]):
            continue
        try:
            if not is_date(cell):
                raise ValueError
            year_first = re.match(r"\d{4}", str(cell)) is not None
            if isinstance(cell, str):
                cell = dateutil.parser.parse(
                    cell,
                    dayfirst=day_first and not year_first,
                    default=datetime.datetime(2000, 1, 1),
                )
            seconds[row] = (
                cell.start_time if isinstance(cell, pd.Period) else pd.Timestamp(cell)
            ).timestamp()
        except (ValueError, OverflowError):
            raise cells.error(
                row, cells.header[column], f"{cell!r:.40} is not a date. Write it as 2024-02-03."
            ) from None
    return seconds - np.nanmin(seconds)
