"""Splits a CSV, TSV or xlsx file into a header and rows of cells."""

import csv
import io
import itertools
import re
import zipfile
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import pandas as pd

from .._errors import JaxrnError, UnsupportedError, listing, suggestion
from .durations import unit_named, unit_of_heading
from .files import MAX_FILE_BYTES, PathLike, decode, read_bytes

_TIME_NAMES = ("time", "t", "date", "day", "year", "week", "month", "hour", "minute", "second")
_DELIMITERS = "\t;,| "
_INVISIBLE = re.compile(r"[\ufeff\u200b\u200e\u200f\u2060]|\x1b\[[\d;]*m")  # and terminal colours
_NO_NAME = re.compile(r"Unnamed: \d+(\.\d+)?|\.\.\.\d+|rownames")  # as pandas and R fill one in
_BARE_NUMBER = re.compile(r"['=\"<>≤≥ ]*[-+−]?[.,]?\d[-+.,\deE]*\"?")
_NO_VALUE_OR_UNIT = re.compile(r"n/?[ad]|nan|null|[-–—.?]+|[(\[].*[)\]]", re.IGNORECASE)
_HEADER_SEARCH = 100
MAX_CELLS = 20_000_000
SNAPSHOT_HINT = (
    " If each row is a different cell at steady state, give snapshots=True (--snapshots)."
)


class Cells(NamedTuple):
    source: str
    header: list[str]
    rows: list[list[Any]]
    row_numbers: list[int]
    delimiter: str | None = None

    def error(self, row: int, column: str, message: str) -> JaxrnError:
        return JaxrnError(
            f"{self.source}, row {self.row_numbers[row]}, column '{column}': {message}"
        )

    def only(self, rows: Sequence[int]) -> "Cells":
        return self._replace(
            rows=[self.rows[row] for row in rows],
            row_numbers=[self.row_numbers[row] for row in rows],
        )


def tidy(cell: Any) -> Any:
    """Text without stray spaces or invisible marks; an empty cell is the empty string."""
    if isinstance(cell, str):
        return " ".join(_INVISIBLE.sub("", cell).split())
    return "" if cell is None else cell


def time_rank(name: object) -> int | None:
    """How surely a header names the time, from 0 down; None if it does not. 'Time (h)' does."""
    word = re.sub(r"\s*[(\[].*[)\]]$", "", str(name)).casefold()
    if re.fullmatch(r"time[ _]?(points?|stamp)|time[ _/](s|sec|min|h|hr|d|\w+s)|datetime", word):
        return 1
    for candidate in _TIME_NAMES:
        if word == candidate or (word == candidate + "s" and candidate != "t"):
            # A capital T is often a species.
            return 0 if candidate == "time" else 2 if name == "t" else 4 if candidate == "t" else 3
    return None


def surely_names_time(name: object) -> bool:
    """Where a table need not have times, a capital T is a species."""
    return name != "T" and time_rank(name) is not None


def _is_numeric(cell: object) -> bool:
    return not isinstance(cell, str) or bool(re.match(r"['=\"]*[-+−]?([.,]?\d|[Ii]nf$|∞)", cell))


def _gives_units(header: list[object], row: list[object], time: int) -> bool:
    """Whether a row such as 'hours, mM', which could be a header itself, belongs to this one."""
    name = str(header[time])
    unit = str(row[time]).casefold().removesuffix("s") if time < len(row) else ""
    is_unit = unit_named(unit) is not None or unit in ("year", "month")
    agrees = name.casefold().startswith(("t", unit)) or unit_of_heading(name) == unit_named(unit)
    named = {column for column, cell in enumerate(header) if cell != ""}
    is_covered = all(column in named for column, cell in enumerate(row) if cell != "")
    return is_unit and agrees and is_covered and not any(map(_is_numeric, header))


def _untimed_header(rows: list[list[Any]]) -> int | None:
    """The widest row of names before the numbers begin. Under it may be a row of units."""
    widths = []
    for row in rows[:_HEADER_SEARCH]:
        filled = [cell for cell in row if cell != ""]
        is_comment = bool(filled) and str(filled[0]).startswith("#")
        if not is_comment and any(_BARE_NUMBER.fullmatch(str(cell)) for cell in filled):
            break
        widths.append(0 if is_comment else len(filled))
    if not any(widths):
        return None
    widest = [position for position, width in enumerate(widths) if width == max(widths)]
    if max(widths) > 1:
        return widest[0]
    # A title is as wide as a table of one column, and only a gap under it tells it from the header.
    named = [p for p in widest if not _NO_VALUE_OR_UNIT.fullmatch(str(rows[p][0]))] or widest
    return max(position for position in named if position - 1 not in named)


def _header_position(rows: list[list[Any]], time: str | None, untimed: bool) -> int | None:
    """`untimed` is whether the table may lack a time column."""
    position = _timed_header(rows, time)
    if not untimed or (position is not None and any(map(surely_names_time, rows[position]))):
        return position
    return _untimed_header(rows)


def _timed_header(rows: list[list[Any]], time: str | None) -> int | None:
    """The last row that names a time and something else, before the numbers under it begin."""
    found, column = None, 0
    for position, row in enumerate(rows[:_HEADER_SEARCH]):
        if found is not None and column < len(row) and _is_numeric(row[column]):
            break
        if found == position - 1 and _gives_units(rows[position - 1], row, column):
            continue
        marks = [cell == time if time else time_rank(cell) is not None for cell in row]
        if any(marks) and sum(cell != "" for cell in row) > 1:
            found, column = position, marks.index(True)
    return found


def _lacks_corner(text: str, rows: list[list[str]]) -> bool:
    """Whether R's write.table wrote this: it quotes row names, and gives them no header cell."""
    body = [row for row in rows[1:] if row]
    if not body or any(len(row) != len(rows[0]) + 1 for row in body):
        return False
    lines = [line for line in text.splitlines()[1:] if line]
    quotes_only_some = all(line[0] == '"' and line.count('"') < 2 * len(body[0]) for line in lines)
    return quotes_only_some and any(row[-1] for row in body) and _is_index([row[0] for row in body])


def _split(text: str, delimiter: str, source: str) -> tuple[list[list[Any]], list[int]]:
    if delimiter == " ":
        text = "\n".join(line.strip() for line in text.replace("\t", " ").splitlines())
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    rows, numbers = [], []
    try:
        for row in reader:
            rows.append([tidy(cell) for cell in row])
            numbers.append(reader.line_num)
    except csv.Error as fault:
        raise JaxrnError(
            f"{source}, row {reader.line_num}: {fault}. Is a quotation mark unpaired?"
        ) from None
    if rows and rows[0] and rows[0][0].startswith("#"):  # as numpy.savetxt writes a header
        rows[0] = rows[0][1:] if rows[0][0] == "#" else [rows[0][0][1:].strip(), *rows[0][1:]]
    if _lacks_corner(text, rows):
        rows[0].insert(0, "")
    return rows, numbers


def _delimiter(text: str, source: str, time: str | None, untimed: bool) -> str:
    """The delimiter under which a header appears and most rows are as wide as it."""
    head = "\n".join(text[:200_000].splitlines()[: 2 * _HEADER_SEARCH])

    def score(delimiter: str) -> tuple[bool, float]:
        rows = [row for row in _split(head, delimiter, source)[0] if any(row)]
        position = _header_position(rows, time, untimed)
        if position is None:
            return False, sum(len(row) > 1 for row in rows) / (1 + (delimiter == " "))
        body = rows[position + 1 :]
        if len(rows[position]) == 1:  # a table of one column, unless another delimiter splits it
            return True, 1 / 4
        return True, sum(len(row) == len(rows[position]) for row in body) / (1 + (delimiter == " "))

    return max(_DELIMITERS, key=score)


def _sheet_rows(
    content: bytes, source: str, sheet: str | None, time: str | None, untimed: bool
) -> list[list[Any]]:
    import openpyxl

    try:
        if (
            sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist())
            > MAX_FILE_BYTES
        ):
            raise JaxrnError(f"{source} unpacks to over the limit of {MAX_FILE_BYTES // 10**6} MB.")
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=d)
            for d in (True, False)
        )
        if sheet is not None and sheet not in values.sheetnames:
            raise JaxrnError(
                f"{source} has no sheet '{sheet}'. {suggestion(sheet, values.sheetnames)}"
            )
        pages = [page.title for page in values.worksheets if sheet in (None, page.title)]
        sheets = {name: _page_rows(values[name], formulas[name], source) for name in pages}
    except JaxrnError:
        raise
    except Exception as fault:  # openpyxl raises many kinds on a damaged file
        raise JaxrnError(
            f"{source} is not a readable xlsx workbook ({fault}). Save it again, or as CSV."
        ) from None
    tables = [
        name for name, rows in sheets.items() if _header_position(rows, time, untimed) is not None
    ]
    if len(tables) > 1:
        raise JaxrnError(
            f"{source} has data on several sheets ({listing(tables)}). Choose one with sheet=."
        )
    return sheets[tables[0]] if tables else next(iter(sheets.values()), [])


def _page_rows(values: Any, formulas: Any, source: str) -> list[list[Any]]:
    values.reset_dimensions()
    formulas.reset_dimensions()
    rows, count = [], 0
    for shown, written in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
        if (count := count + len(shown) + 1) > MAX_CELLS:
            raise JaxrnError(f"{source} is over the limit of {MAX_CELLS:,} cells.")
        for value, cell in zip(shown, written, strict=True):
            if value.value is None and cell.data_type == "f" and value.data_type == "n":
                raise JaxrnError(
                    f"{source}, cell {cell.coordinate}: its formula has no stored value. Open and "
                    f"save the file in a spreadsheet."
                )
        rows.append([tidy(cell.value) for cell in shown])
    return rows


def read_cells(
    path: PathLike,
    encoding: str | None,
    sheet: str | None,
    time: str | None,
    snapshots: bool = False,
) -> Cells:
    source, content, delimiter = str(path), read_bytes(path), None
    untimed = snapshots and time is None
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise UnsupportedError(
            f"{source} is an old .xls workbook, or is encrypted. Save it as .xlsx or CSV."
        )
    if content.startswith(b"PK\x03\x04"):
        rows = _sheet_rows(content, source, sheet, time, untimed)
        numbers = list(range(1, len(rows) + 1))
    else:
        text = decode(content, source, encoding)
        declared = re.match(r'"?sep=(.)"?\s', text, re.IGNORECASE)
        delimiter = declared[1] if declared else _delimiter(text, source, time, untimed)
        if text.count(delimiter) + text.count("\n") > MAX_CELLS:
            raise JaxrnError(f"{source} is over the limit of {MAX_CELLS:,} cells.")
        rows, numbers = _split(text, delimiter, source)
    return _under_header(Cells(source, [], rows, numbers, delimiter), time, untimed)


def _under_header(raw: Cells, time: str | None, untimed: bool) -> Cells:
    position = _header_position(raw.rows, time, untimed)
    if position is None and untimed:
        raise JaxrnError(f"{raw.source} has no header. Name each column in a row above its values.")
    if position is None:
        first = next((row for row in raw.rows if sum(cell != "" for cell in row) > 1), None)
        if first is None:
            raise JaxrnError(
                f"{raw.source} holds no table. It needs a header row, a time column and a "
                f"measured one.{SNAPSHOT_HINT}"
            )
        wanted = f"'{time}'" if time else "time, t, day, year or date"
        raise JaxrnError(
            f"{raw.source} has no column named {wanted}. Its first row is: {listing(first):.200}. "
            f"Rename one, or give time=.{'' if time else SNAPSHOT_HINT}"
        )
    header = [str(cell) for cell in raw.rows[position]]
    body = zip(raw.rows[position + 1 :], raw.row_numbers[position + 1 :], strict=True)
    kept = [(row, number) for row, number in body if _is_data(row, header)]
    width = max([len(header), *(len(row) for row, _ in kept)])
    rows = [row + [""] * (width - len(row)) for row, _ in kept]
    return raw._replace(
        header=header + [""] * (width - len(header)), rows=rows, row_numbers=[n for _, n in kept]
    )


def _is_data(row: list[object], header: list[str]) -> bool:
    filled = [cell for cell in row if cell != ""]
    is_comment = bool(filled) and re.match(r"#(?![A-Z/0]+[!?]?$|\d+$)", str(row[0])) is not None
    is_code_fence = filled == ["```"]
    return bool(filled) and not is_comment and not is_code_fence and row != header


def without_columns(cells: Cells, names: Collection[str]) -> Cells:
    kept = [position for position, name in enumerate(cells.header) if name not in names]
    if len(kept) == len(cells.header):
        return cells
    return cells._replace(
        header=[cells.header[position] for position in kept],
        rows=[[row[position] for position in kept] for row in cells.rows],
    )


def _is_index(column: Sequence[object]) -> bool:
    """Whether these name the rows, and are neither measurements nor the labels of series."""
    names = list(map(str, column))
    if all(name.isdigit() for name in names):  # pandas counts afresh in each table that it joins
        return all(one != other for one, other in itertools.pairwise(names))
    distinct = set(names)
    # R names the copy of row 3 "3.1".
    are_names = all(
        not re.fullmatch(r"[-+.,\deE]*", name) or name.partition(".")[0] in distinct
        for name in names
    )
    return are_names and "" not in distinct and len(distinct) == len(names)


def without_unnamed(cells: Cells) -> Cells:
    """Drop empty columns and a leading index. Any other value with no header is an error."""
    cells = cells._replace(header=["" if _NO_NAME.fullmatch(n) else n for n in cells.header])
    for name, count in Counter(cells.header).items():
        if name and count > 1:
            raise JaxrnError(
                f"{cells.source} has two columns named '{name}'. Rename one, or put replicates in "
                f"rows."
            )
    for position in (i for i, name in enumerate(cells.header) if not name):
        column = [row[position] for row in cells.rows]
        if not any(cells.header[:position]) and _is_index(column):
            continue
        for row, cell in enumerate(column):
            if cell != "" and not pd.isna(cell):
                fix = (
                    "Name the column. If commas are decimal marks here, separate the cells with "
                    "semicolons."
                )
                raise cells.error(row, str(position + 1), f"{cell!r:.40} has no header. {fix}")
    return without_columns(cells, [""])
