"""A file's times as numbers: from plain numbers, Unix time, dates or clock times."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from tao_ocp.problem.data.numerals import looks_numeric
from tao_ocp.problem.data.sheet import Sheet
from tao_ocp.problem.data.stamps import DAY, ORDERS, Stamp, days, stamp
from tao_ocp.problem.hints import shown

_UNITS = {
    r"ms|msecs?|millis|milliseconds?": 1e-3,
    r"us|µs|μs|microseconds?": 1e-6,
    r"mins?|minutes?|minuten": 60.0,
    r"h|hrs?|hours?|std|stunden?|heures?|horas?": 3600.0,
    r"d|days?|tage?|jours?|días?": DAY,
}
_SECONDS = re.compile(r"s|se[ckg]\w*|utc|gmt|unix|epoch|posix|local|rel\w*|elapsed")
_STOPWATCH = re.compile(r"elapsed|relative|run.?time|duration", re.IGNORECASE)
# The seconds from 1970 to 2001, and to 2103.
_UNIX = 1e9, 4.2e9
_LONGEST_LOG = 300


def has_stamps(sheet: Sheet, columns: Sequence[int]) -> bool:
    return len(columns) > 1 or (not looks_numeric(first := sheet.cells(columns[0])[0]) and stamp(first) is not None)


def unit_of(sheet: Sheet, column: int) -> tuple[str, float] | None:
    """The unit in a column's name or under it, with its seconds, unless it is the second."""
    label = f"{sheet.header[column]} {sheet.units[column] if column < len(sheet.units) else ''}"
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label))
    found = ((word, size) for word in words for names, size in _UNITS.items() if re.fullmatch(names, word.lower()))
    return next(found, None)


def strange_unit(sheet: Sheet, column: int) -> str | None:
    """What stands in brackets in a column's name, unless that means seconds."""
    found = re.search(r"[\[(]([^\W\d_]+)\.?[\])]", sheet.header[column])
    return found[1] if found and not _SECONDS.fullmatch(found[1].lower()) else None


def is_stopwatch(sheet: Sheet, column: int) -> bool:
    return _STOPWATCH.search(sheet.header[column]) is not None


def stamp_of_row(sheet: Sheet, columns: Sequence[int], row: int) -> Stamp:
    found = stamp(_joined(sheet.only([row]), columns)[0])
    assert found is not None
    return found


def _joined(sheet: Sheet, columns: Sequence[int]) -> list[str]:
    parts = [sheet.cells(column) for column in columns]
    if len(parts) == 2:
        # A workbook's dates come with the time of midnight.
        parts[0] = [cell.removesuffix(" 00:00:00") for cell in parts[0]]
    return [" ".join(row).strip() for row in zip(*parts, strict=True)]


def unix_unit(times: np.ndarray) -> float | None:
    """The seconds in a unit, if these are the close-set times of a computer's clock."""
    for unit in (1.0, 1e-3, 1e-6, 1e-9):
        seconds = np.unique(times) * unit
        if len(seconds) > 1 and _UNIX[0] <= seconds[0] <= seconds[-1] <= _UNIX[1]:
            return unit if np.median(np.diff(seconds)) <= DAY else None
    return None


def stamp_seconds(sheet: Sheet, columns: Sequence[int], *, day_first: bool | None, scaled: bool) -> np.ndarray:
    """From the first row. With a `scaled` time, the user has said what two fields mean."""
    cells, stamps = _joined(sheet, columns), list[Stamp]()
    for row, cell in enumerate(cells):
        if (found := stamp(cell)) is None or (stamps and bool(found.date) != bool(stamps[0].date)):
            cause = (
                f"{shown(cell)} is not a time like {shown(cells[0])}" if row else f"{shown(cell)} is no date or time"
            )
            raise sheet.error(row, cause, "write it like 2026-03-14 23:59:30, or remove the row")
        if stamps and found.zone != stamps[0].zone:
            cause = f"the time zone changes from {stamps[0].zone or 'none'} to {found.zone or 'none'}"
            raise sheet.error(row, cause, "give the times in one zone, or with offsets such as +02:00")
        stamps.append(found)
    seconds = np.array([one.seconds for one in stamps])
    if stamps[0].date:
        return seconds - seconds[0] + DAY * _days(sheet, [one.date for one in stamps], day_first)
    period, label = DAY, " ".join([*sheet.header[columns[0] :][:1], *sheet.units[columns[0] :][:1]]).lower()
    if all(one.short for one in stamps) and not re.search(r"h:m", label):
        if re.search(r"m:s|min:s", label):
            seconds, period = seconds / 60, 3600.0
        elif not scaled and (seconds[0] == 0 or seconds.max() > DAY):
            hint = 'add time_scale = 1 for the first, or time_scale = "1 / 60" for the second'
            raise sheet.error(
                len(cells) - 1, f"{shown(cells[-1])} may be hours and minutes, or minutes and seconds", hint
            )
    elif cells[0].count(":") == 1 and re.search(r"\d[.,]\d", cells[0]):
        period = 3600.0
    return np.unwrap(seconds, period=period) - seconds[0] if seconds.max() <= period else seconds - seconds[0]


def _days(sheet: Sheet, dates: list[str], day_first: bool | None) -> np.ndarray:
    """From the first row's date."""
    distinct, readings = list(dict.fromkeys(dates)), {}
    orders = ORDERS if day_first is None else ("day" if day_first else "month",)
    for order in orders:
        numbers = [days(date, order) for date in distinct]
        if None not in numbers:
            readings[order] = np.array(numbers) - numbers[0]
    if not readings:
        wrong = max(next(row for row, date in enumerate(dates) if days(date, order) is None) for order in orders)
        cause = f"{shown(dates[wrong])} is no date, with day and month in the order of the rows before it"
        raise sheet.error(wrong, cause, "write all dates in one way, or correct day_first")
    # A year of two digits may stand at either end. Read from the wrong one, each new day is a new year.
    short = [offsets for offsets in readings.values() if np.ptp(offsets) < _LONGEST_LOG]
    first, *others = short or readings.values()
    for other in others:
        if (differs := other != first).any():
            row = dates.index(distinct[differs.argmax()])
            spans = f"{first[differs][0]} or {other[differs][0]}"
            cause = f"day and month are ambiguous: from {dates[0]} to {dates[row]} may be {spans} days"
            raise sheet.error(row, cause, "add day_first = true if the day comes first, or else day_first = false")
    return first[list(map({date: index for index, date in enumerate(distinct)}.__getitem__, dates))]


def require_order(sheet: Sheet, times: np.ndarray, cells: Callable[[int], str]) -> None:
    """A logger's rows run forwards, or else all of them backwards."""
    steps = np.diff(times)
    if (steps < 0).any() and (steps > 0).any():
        row = 1 + int(np.argmax(steps < 0 if np.sign(steps).sum() >= 0 else steps > 0))
        cause = f"the clock runs backwards: {shown(cells(row))} follows {shown(cells(row - 1))}"
        raise sheet.error(row, cause, "was it reset, or did summer time end? Correct the times, or split the file")
