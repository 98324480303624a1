"""Turns cells into numbers and dates, and refuses to guess where a spelling is ambiguous."""

import datetime
import re
from collections.abc import Iterable
from typing import Any

import dateutil.parser
import numpy as np
import pandas as pd
from jaxtyping import Float

from .._errors import JaxrnError, listing, warn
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
_GROUP_MARKS = {".": ",' ’", ",": ".' ’"}
# What assays write for a value that they cannot quantify, without its dots, spaces and brackets.
_LIMIT = r"(?:[lu]?lo[dq]|m?dl|ql|(?:the)?(?:detection|quanti(?:fic|t)ation)(?:limit)?|limit[a-z]*)"
_BEYOND_LIMIT = re.compile(
    rf"n/?[dq]|b(?:lq|ql|dl|ld|l?lo[dq])|a(?:lq|ql|loq)|[lu]?lo[dq]|(?:[<>≤≥]=?|below|above){_LIMIT}"
    r"|(?:not|non|un)(?:detect(?:ed|able)?|determined|quantifi(?:ed|able))|tntc"
)
_LABEL_NAMES = re.compile(
    r"(?:subject|patient|animal|mouse|individual|sample|well|plate|dish|rep(?:licate)?|run|group|id)"
    r"[ _]?(?:id|no\.?|number)?"
)


def is_beyond_limit(cell: object) -> bool:
    """Whether this is a mark such as ND, BLQ or <LOD."""
    if not isinstance(cell, str) or cell[:1].isdigit():
        return False
    return _BEYOND_LIMIT.fullmatch(re.sub(r"[-. _*()\[\]]", "", cell.casefold())) is not None


def is_missing(cell: object) -> bool:
    if isinstance(cell, str):
        return cell.casefold() in _MISSING or is_beyond_limit(cell)
    return bool(np.all(pd.isna(cell)))


def _number(text: str, decimal: str) -> float | None:
    """The number that `text` spells when `decimal` is the decimal mark, if it spells one."""
    point, group = re.escape(decimal), f"[{_GROUP_MARKS[decimal]}]"
    text = text if text.isascii() else text.translate(_FULL_WIDTH)
    text = re.sub(r'^\'|^="(.*)"$', r"\1", text).replace("−", "-").replace("–", "-")
    whole = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+|\d+"
    if not re.fullmatch(rf"[-+]?(?:(?:{whole})(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?", text):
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
        value = _value(cell, decimal)
        if value is None or not np.isfinite(value):
            fix = "Correct it, leave it empty if it is missing, or remove the column."
            raise cells.error(
                row, cells.header[column], f"{cell!r:.40} is not a finite number. {fix}"
            )
        values[row] = value
    return values


def _as_labels(cells: Cells, column: int) -> JaxrnError | None:
    """The error for a column that holds labels, rather than numbers with a mistake among them."""
    name = cells.header[column]
    filled = {row: line[column] for row, line in enumerate(cells.rows)}
    filled = {row: cell for row, cell in filled.items() if not is_missing(cell)}
    words = (row for row, cell in filled.items() if isinstance(cell, str) and not is_number(cell))
    row = next(words, None)
    if row is None:
        return None
    like_amounts = any(
        is_number(cell) or re.match(r"[<>≤≥]|[-+.,\d]+(?: |%)", str(cell))
        for cell in filled.values()
    )
    if like_amounts and not _LABEL_NAMES.fullmatch(name.casefold()):
        return None
    fix = "If it tells series apart, rename it 'experiment'. If not, remove it."
    if "experiment" in map(str.casefold, cells.header):
        fix = "If it tells series apart, join its labels to those in 'experiment'. Then remove it."
    return cells.error(row, name, f"{filled[row]!r:.40} is text, not a finite number. {fix}")


def measurements(cells: Cells, column: int, decimal: str) -> Float[np.ndarray, " row"]:
    """A column's numbers, with a warning where a missing one may stand for a small one."""
    try:
        values = numbers(cells, column, decimal)
    except JaxrnError as fault:
        raise (_as_labels(cells, column) or fault) from None
    marked = [r for r in np.flatnonzero(np.isnan(values)) if is_beyond_limit(cells.rows[r][column])]
    if marked:
        marks = listing(dict.fromkeys(repr(cells.rows[row][column]) for row in marked))
        rows = listing(cells.row_numbers[row] for row in marked)
        warn(
            f"{cells.source}, column '{cells.header[column]}': {marks} is read as missing (row "
            f"{rows}). It often means below the detection limit, or above the assay's range, and "
            f"leaving out only such values biases a fit. Put a number there, or empty the cell if "
            f"nothing was measured."
        )
    return values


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
