"""The rows of a file of measurements, as numbers: each with its time, its place and its value."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from tao_ocp.errors import InputError, input_error
from tao_ocp.problem.data import clock, numerals
from tao_ocp.problem.data.columns import argument_columns, date_beside, is_called, is_logged_time, value_column
from tao_ocp.problem.data.numbers import decimal_mark, numbers_in
from tao_ocp.problem.data.sheet import Heading, Sheet, read_sheet
from tao_ocp.problem.data.stamps import Stamp, Start
from tao_ocp.problem.document import absolute
from tao_ocp.problem.hints import shown
from tao_ocp.problem.schema import FileTable
from tao_ocp.problem.scope import Scope

_GAP = re.compile(r"|[-–—]+|#?n/?a|nan|null|none|\?|missing", re.IGNORECASE)
_WITH_UNIT = re.compile(r"[-+]?\d[\d.,]* ?[^\d\s.,:]\D{0,9}")
# What instruments write for an open or overloaded input: SCPI's infinity and NaN, and the ends of common ranges.
_OVERLOADS = (9.9e37, 9.91e37)
_RANGE_ENDS = (999, 999.9, 999.99, 3276.7, 3276.8, 7999, 9999, 9999.9, 9999.99, 32767, 32768, 99999, 99999.9, 999999)
_MISSING_HINT = "remove the row, or have such rows skipped with missing = [{}]"


@dataclass(frozen=True, eq=False)
class Records:
    sheet: Sheet
    """With just these rows."""
    arguments: dict[str, np.ndarray]
    """Any of t, x, y and z; or start and end."""
    values: np.ndarray


class Files:
    """Each file is read once, and so are its times, however many of its columns are used."""

    def __init__(self, scope: Scope, directory: Path) -> None:
        self._scope, self._directory = scope, directory
        self._sheet, self._arguments = cache(_sheet), dict[Any, dict[str, np.ndarray]]()

    def records(self, key: str, table: FileTable, *, readings: bool) -> Records:
        """Raises InputError. Of `readings` the gaps are skipped, and more is refused than of data."""
        names = [] if table.time is None else table.time if isinstance(table.time, list) else [table.time]
        if len(names) > 2 or not all(isinstance(name, str) for name in names):
            raise input_error(
                key, f"time must name one column or two, not {shown(table.time)}", 'write time = "Timestamp"'
            )
        assert table.file is not None
        sheet = self._sheet(absolute(table.file, self._directory), tuple(names), table.sheet)
        times = [value_column(sheet.name, sheet.header, {}, name) for name in names]
        columns = argument_columns(sheet.name, sheet.header, table.column, times)
        if "t" in columns and len(times) < 2:
            first = clock.stamp(sheet.cells(columns["t"])[0])
            times = date_beside(sheet.header, columns["t"]) * bool(first and not first.date) + [columns["t"]]
        column = value_column(sheet.name, sheet.header, {**columns, **{f"t{i}": i for i in times}}, table.column)
        stamped = bool(times) and clock.has_stamps(sheet, times)
        plain = [index for name, index in columns.items() if not (stamped and name == "t")]
        mark = table.decimal or decimal_mark(sheet, [*plain, column])
        same = id(sheet), mark, str(columns), repr(table.model_dump(exclude={"column", "missing", "noise"})), readings
        if same not in self._arguments:
            self._arguments[same] = self._converted(key, table, sheet, columns, times, mark, readings)
        kept = _present(sheet, column, mark, table.missing, skip_gaps=readings)
        sheet = sheet if len(kept) == len(sheet.rows) else sheet.only(kept)
        (values,) = numbers_in(sheet, [column], mark, _MISSING_HINT if readings else "")
        _refuse_overloads(sheet, column, values, thorough=readings)
        return Records(sheet, {name: numbers[kept] for name, numbers in self._arguments[same].items()}, values)

    def _converted(
        self,
        key: str,
        table: FileTable,
        sheet: Sheet,
        columns: dict[str, int],
        times: list[int],
        mark: str,
        strict: bool,
    ) -> dict[str, np.ndarray]:
        scope, scaled, arguments = self._scope, table.time_scale is not None, {}
        factor = scope.positive(f"{key}.time_scale", table.time_scale) if scaled else 1.0
        shift, scale = scope.number(f"{key}.time_shift", table.time_shift), scope.positive(f"{key}.scale", table.scale)
        for name, column in columns.items():
            if name in ("x", "y", "z"):
                arguments[name] = scale * numbers_in(sheet, [column], mark)[0]
                continue
            start = None
            if name == "t" and clock.has_stamps(sheet, times):
                numbers = clock.stamp_seconds(sheet, times, day_first=table.day_first, scaled=scaled)
                start = clock.stamp_of_row(sheet, times, int(numbers.argmin()))
            else:
                (numbers,) = numbers_in(sheet, [column], mark)
                if unit := name == "t" and clock.unix_unit(numbers):
                    start = Stamp("1970-01-01", numbers.min() * unit)
                    numbers = (numbers - numbers[0]) * (1.0 if scaled else unit)
                elif not scaled:
                    _question_unit(sheet, column, partial(scope.log.warn, key), refuse=bool(strict or table.time))
            if name == "t" and len(columns) == 1 and (start or strict):
                clock.require_order(sheet, numbers, lambda row: " ".join(sheet.rows[row][index] for index in times))
            if start and "time_shift" not in table.model_fields_set:
                self._question_start(key, Start(sheet.name, start), factor, clock.is_stopwatch(sheet, column))
            arguments[name] = (numbers - numbers.min() * bool(start)) * factor + shift
        if not scope.log.is_sound(key):
            raise InputError([])
        return arguments

    def _question_start(self, key: str, start: Start, factor: float, stopwatch: bool) -> None:
        """Stamps count from a file's own first row, which need not be when the others begin."""
        starts = self._scope.starts
        if stopwatch and not start.stamp.date:
            lead, since = start.stamp.seconds, "its clock's zero"
        else:
            starts.append(start)
            lead, since = start.after(starts[0]), starts[0].file
        if abs(lead) > 1e-6:
            when = f"{abs(lead):.10g} s {'after' if lead > 0 else 'before'} {since}"
            self._scope.log.warn(
                key,
                f"{start.file} begins {when}, but its first row counts as t = 0",
                f"add time_shift = {lead * factor:.10g} to keep that distance, or time_shift = 0 if this is meant",
            )


def _sheet(path: Path, times: tuple[str, ...], tab: str | None) -> Sheet:
    if times:
        advice = "check the name in time"
        return read_sheet(
            path, Heading(lambda label: is_called(label, times[-1]), f"a column {shown(times[-1])}", advice=advice), tab
        )
    return read_sheet(path, Heading(otherwise=is_logged_time), tab)


def _question_unit(sheet: Sheet, column: int, warn: Callable[[str, str], None], *, refuse: bool) -> None:
    if unit := clock.unit_of(sheet, column):
        cause = f"the times in {sheet.name} are in {shown(unit[0])}, and nothing is converted unasked"
        hint = f"add time_scale = {unit[1]:g} if the problem is in seconds, or time_scale = 1 if it is in that unit"
        if refuse:
            raise input_error(sheet.name, cause, hint)
        warn(cause, hint)
    elif word := clock.strange_unit(sheet, column):
        cause = f"the times in {sheet.name} are in {shown(word)}, which is no unit known here"
        warn(cause, "add time_scale: the factor to the problem's unit of time, or 1")


def _present(sheet: Sheet, column: int, mark: str, missing: Any, *, skip_gaps: bool) -> np.ndarray:
    """The rows that hold a value."""
    marks = [] if missing is None else missing if isinstance(missing, list) else [missing]
    words, cells = {str(word).casefold() for word in marks}, sheet.cells(column)
    absent = np.array([cell.casefold() in words or bool(skip_gaps and _GAP.fullmatch(cell)) for cell in cells])
    if numbers := [word for word in marks if isinstance(word, int | float)]:
        absent |= np.isin(numerals.values(cells, mark), numbers)
    if absent.all() or (skip_gaps and not any(map(numerals.looks_numeric, cells))):
        cause, hint = f"column {shown(sheet.header[column])} has no numbers, from here on", "name another with column"
        if suffixed := next((cell for cell in cells if _WITH_UNIT.fullmatch(cell)), None):
            cause, hint = f"{cause}: {shown(suffixed)} has a unit", "put the unit into the header alone"
        elif sheet.name.lower().endswith("xlsx") and not any(cells):
            hint += ". If it holds formulas, open and save the workbook, so that their values are stored"
        raise sheet.error(0, cause, hint)
    return np.flatnonzero(~absent)


def _refuse_overloads(sheet: Sheet, column: int, values: np.ndarray, *, thorough: bool) -> None:
    marked = np.isclose(np.abs(values)[:, None], _OVERLOADS, 1e-6, 0).any(axis=1)
    if thorough:
        # The end of a range is a mark only where it lies far from all other readings.
        suspect = np.isin(np.abs(values), _RANGE_ENDS)
        low, high = values[~suspect].min(initial=np.inf), values[~suspect].max(initial=-np.inf)
        marked |= (np.abs(values) >= 1e30) | (
            suspect & (np.maximum(low - values, values - high) > high - low) & (high > low)
        )
    for row in np.flatnonzero(marked):
        cause = f"{sheet.rows[row][column]} in column {shown(sheet.header[column])} marks an overload or an open input"
        raise sheet.error(row, cause, _MISSING_HINT.format(f"{values[row]:.10g}"))
