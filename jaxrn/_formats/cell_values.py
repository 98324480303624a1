"""Turns cells into numbers and dates, and refuses to guess where a spelling is ambiguous."""

import datetime
import re
from collections.abc import Iterable
from typing import Any

import dateutil.parser
import numpy as np
import pandas as pd
from jaxtyping import Float

from .cells import Cells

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
        "nd",
        "n.d.",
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
_GROUP_MARKS = {".": ",' ’", ",": ".' ’"}


def is_missing(cell: Any) -> bool:
    return cell.casefold() in _MISSING if isinstance(cell, str) else bool(np.all(pd.isna(cell)))


def _number(text: str, decimal: str) -> float | None:
    """The number that `text` spells when `decimal` is the decimal mark, if it spells one."""
    point, group = re.escape(decimal), f"[{_GROUP_MARKS[decimal]}]"
    text = re.sub(r'^\'|^="(.*)"$', r"\1", text).replace("−", "-").replace("–", "-")
    whole = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+|\d+"
    if not re.fullmatch(rf"[-+]?(?:(?:{whole})(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?", text):
        return None
    return float(re.sub(group, "", text).replace(decimal, "."))


def decimal_mark(cells: Cells, columns: Iterable[int]) -> str:
    """The one decimal mark that the table's numbers show."""
    evidence: dict[str, tuple[int, int]] = {}
    unsure = None
    for column in columns:
        for row, line in enumerate(cells.rows):
            if isinstance(cell := line[column], str) and ("," in cell or "." in cell):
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


def numbers(cells: Cells, column: int, decimal: str) -> Float[np.ndarray, " row"]:
    values = np.full(len(cells.rows), np.nan)
    for row, line in enumerate(cells.rows):
        if is_missing(cell := line[column]):
            continue
        try:
            value = _number(cell, decimal) if isinstance(cell, str) else float(cell)
        except (TypeError, ValueError, OverflowError):
            value = None
        if value is None or not np.isfinite(value):
            fix = "Correct it, leave it empty if it is missing, or remove the column."
            raise cells.error(
                row, cells.header[column], f"{cell!r:.40} is not a finite number. {fix}"
            )
        values[row] = value
    return values


def is_date(cell: Any) -> bool:
    if isinstance(cell, str):
        return re.match("|".join(_DATE_SPELLINGS), cell) is not None
    return isinstance(
        cell, (datetime.date, datetime.timedelta, np.datetime64, pd.Period)
    ) and not is_missing(cell)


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


def days_since_first(cells: Cells, column: int) -> Float[np.ndarray, " row"]:
    day_first, seconds = _day_first(cells, column), np.full(len(cells.rows), np.nan)
    for row, line in enumerate(cells.rows):
        if is_missing(cell := line[column]):
            continue
        if isinstance(cell, datetime.timedelta):
            raise cells.error(
                row, cells.header[column], "a duration has no one unit. Give times as numbers."
            )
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
    return (seconds - np.nanmin(seconds)) / 86400


def numeric_times(cells: Cells, column: int, decimal: str) -> Float[np.ndarray, " row"]:
    """Under the header "date", a number may be a spreadsheet's count of days, or 20240203."""
    times = numbers(cells, column, decimal)
    known = times[~np.isnan(times)]
    if not cells.header[column].casefold().startswith("date") or not len(known):
        return times
    if known.min() > 1e7:
        spelled = [[re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", f"{time:.0f}")] for time in times]
        return days_since_first(cells._replace(header=[cells.header[column]], rows=spelled), 0)
    return times - known.min() if known.min() > 1e4 else times
