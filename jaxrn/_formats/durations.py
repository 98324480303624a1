"""Units of time, and cells that hold a length of time."""

import datetime
import re

import numpy as np

SECONDS = {
    "milliseconds": 1e-3,
    "seconds": 1.0,
    "minutes": 60.0,
    "hours": 3600.0,
    "days": 86400.0,
    "weeks": 7 * 86400.0,
}
_UNITS = {
    **{unit: unit for unit in SECONDS},
    **{unit.removesuffix("s"): unit for unit in SECONDS},
    **dict.fromkeys(("ms", "msec"), "milliseconds"),
    **dict.fromkeys(("s", "sec", "secs"), "seconds"),
    **dict.fromkeys(("m", "min", "mins"), "minutes"),
    **dict.fromkeys(("h", "hr", "hrs"), "hours"),
    "d": "days",
    **dict.fromkeys(("w", "wk", "wks"), "weeks"),
}
# A comma before three digits might mark thousands, so it is not read as a decimal mark.
_AMOUNT = r"(\d+(?:\.\d+|,(?!\d{3}(?!\d))\d+)?) ?([a-z]+)"
_CLOCK = r"(?:(?P<days>\d+)\.)?(?P<clock>\d+(?::[0-5]\d){1,2}(?:[.,]\d+)?)"
_DURATION = re.compile(rf"(?P<sign>[-−])?(?P<amounts>(?:{_AMOUNT},? ?)*)\+?(?:{_CLOCK})?")
# Spreadsheets show a duration of a day or more as a date counted from here.
_SPREADSHEET_ZERO = datetime.datetime(1899, 12, 31)
_SPREADSHEET_SPAN = datetime.timedelta(days=60)


def unit_named(word: object) -> str | None:
    """The unit that a word such as 'h' or 'Minutes' names."""
    return _UNITS.get(str(word).casefold().strip("()[]. "))


def unit_of_heading(heading: str) -> str | None:
    """The unit in 'Time (h)', 'time_min' or 'day'. Of 'mm:ss' it is that of the first field."""
    text = heading.casefold()
    if layout := re.search(r"\b(?:(h+|hr|hours?)\]?:m|(m+|min|minutes?)\]?:s)", text):
        return "hours" if layout[1] else "minutes"
    words = re.findall(r"[^\W\d_]+", text)
    return unit_named(words[-1]) if words else None


def shared_unit(cells: list[object]) -> str | None:
    """The unit that every cell spells, as in '0 min', '30 min'."""
    if not all(isinstance(cell, str) for cell in cells):
        return None
    matches = [re.fullmatch(rf"[-−]?{_AMOUNT}", str(cell).casefold()) for cell in cells]
    units = {unit_named(match[2]) if match else None for match in matches}
    return units.pop() if len(units) == 1 else None


def is_short_clock(cell: object) -> bool:
    """Whether this is like 1:30, which could be hours and minutes, or minutes and seconds."""
    return isinstance(cell, str) and cell.count(":") == 1


def _seconds_in_text(text: str, short_clock: str) -> float | None:
    text = text.casefold()
    if re.fullmatch(r"p(\d+[wd])*(t([\d.]+[hms])+)?", text):  # ISO 8601
        text = text[1:].replace("t", "")
    match = _DURATION.fullmatch(text)
    if match is None or not (match["amounts"] or match["clock"]):
        return None
    counted = 0.0
    for amount, word in re.findall(_AMOUNT, match["amounts"]):
        if (unit := unit_named(word)) is None:
            return None
        counted += float(amount.replace(",", ".")) * SECONDS[unit]
    clock = int(match["days"] or 0) * SECONDS["days"]
    if match["clock"]:
        first = SECONDS[short_clock if is_short_clock(text) else "hours"]
        fields = match["clock"].replace(",", ".").split(":")
        clock += sum(float(field) * first / 60**place for place, field in enumerate(fields))
    if not match["sign"]:
        return counted + clock
    # Python and pandas write minus one hour as "-1 day, 23:00:00".
    return clock - counted if match["amounts"] else -clock


def seconds_in(cell: object, short_clock: str = "hours") -> float | None:
    """The length of a duration, or None if the cell is not one."""
    if isinstance(cell, str):
        return _seconds_in_text(cell, short_clock)
    if isinstance(cell, np.timedelta64):
        has_fixed_length = np.datetime_data(cell.dtype)[0] not in ("Y", "M", "generic")
        return float(cell / np.timedelta64(1, "s")) if has_fixed_length else None
    if isinstance(cell, datetime.timedelta):
        return cell / datetime.timedelta(seconds=1)
    if isinstance(cell, datetime.time):
        return 3600 * cell.hour + 60 * cell.minute + cell.second + cell.microsecond / 1e6
    return None


def overflowed_seconds(cell: object) -> float | None:
    """The length of a spreadsheet's time of 24 hours or more, which arrives as a date in 1900."""
    if not isinstance(cell, datetime.datetime) or cell.tzinfo is not None:
        return None
    if _SPREADSHEET_ZERO <= cell < _SPREADSHEET_ZERO + _SPREADSHEET_SPAN:
        return (cell - _SPREADSHEET_ZERO).total_seconds()
    return None
