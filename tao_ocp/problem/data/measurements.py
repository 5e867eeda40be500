"""From a CSV file's cells to data: a time series, values at points, both, or a value for each time step."""

import numpy as np

from tao_ocp.errors import input_error
from tao_ocp.problem import limits
from tao_ocp.problem.data import numerals
from tao_ocp.problem.data.columns import assign_columns
from tao_ocp.problem.data.sheet import Sheet
from tao_ocp.problem.data.sites import Sites
from tao_ocp.problem.data.source import Data
from tao_ocp.problem.data.tabulated import Samples, Steps
from tao_ocp.problem.hints import shown

# Beyond it, differences and squares of coordinates overflow.
_LARGEST = 1e150


def measurements(name: str, sheet: Sheet, column: str | None, decimal: str | None) -> Data:
    arguments, value_column = assign_columns(sheet.name, sheet.header, column)
    *places, values = numbers_in(sheet, [*arguments.values(), value_column], decimal)
    given = dict(zip(arguments, places, strict=True))
    if "start" in given:
        return Data(name, frozenset("t"), _steps(sheet, given["start"], given["end"], values))
    return Data(name, frozenset(given), _samples(sheet, given, values))


def numbers_in(sheet: Sheet, columns: list[int], decimal: str | None) -> list[np.ndarray]:
    mark = decimal or _decimal_mark(sheet, columns)
    return [_numbers(sheet, column, mark) for column in columns]


def _decimal_mark(sheet: Sheet, columns: list[int]) -> str:
    proven = sheet.decimal_marks
    if len(proven) == 1:
        return next(iter(proven))
    cells = [(row, cell) for column in columns for row, cell in enumerate(sheet.cells(column))]
    proven = numerals.decimal_marks("\n".join(cell for _, cell in cells))
    if len(proven) == 1:
        return next(iter(proven))
    if proven:
        row = next(row for row, cell in cells if proven[","] in cell)
        cause = f"{shown(proven[','])} has a decimal comma, but {shown(proven['.'])} a decimal point"
        raise sheet.error(row, cause, "use one decimal mark throughout")
    # Spreadsheets separate by semicolons just where the comma is the decimal mark.
    usual, unusual = ",." if sheet.separator == ";" else ".,"
    for row, cell in cells:
        if unusual in cell and numerals.is_ambiguous(cell):
            cause = f"{cell} may mean {cell.replace(unusual, '.')} or {cell.replace(unusual, '')}"
            raise sheet.error(row, cause, 'say which mark is the decimal one: add decimal = "." or ","')
    return usual


def _numbers(sheet: Sheet, column: int, mark: str) -> np.ndarray:
    cells = sheet.cells(column)
    numbers = np.array(numerals.values(cells, mark))
    for row in np.flatnonzero(~(np.abs(numbers) <= _LARGEST)):
        place = f"column {shown(sheet.header[column])}"
        if not cells[row]:
            raise sheet.error(row, f"{place} has no value", "fill it in, or remove the row")
        cause = f"{shown(cells[row])} in {place} is {'not a number' if np.isnan(numbers[row]) else 'too large'}"
        raise sheet.error(row, cause, f"write a plain number such as 12{mark}5, or remove the row")
    return numbers + 0.0  # so that -0 and 0 are one coordinate


def _steps(sheet: Sheet, starts: np.ndarray, ends: np.ndarray, values: np.ndarray) -> Steps:
    order = np.argsort(starts, kind="stable")
    starts, ends = starts[order], ends[order]
    for step in np.flatnonzero(ends <= starts):
        raise sheet.error(order[step], "the step does not end after its start", "check start and end")
    for step in np.flatnonzero(np.abs(starts[1:] - ends[:-1]) > 1e-3 * (ends - starts)[1:]):
        cause = f"the step starts at {starts[step + 1]:.12g}, but the one before ends at {ends[step]:.12g}"
        raise sheet.error(order[step + 1], cause, "steps may neither overlap nor leave gaps")
    return Steps(np.append(starts, ends[-1]), values[order])


def _samples(sheet: Sheet, given: dict[str, np.ndarray], values: np.ndarray) -> Samples:
    axes = [axis for axis in "xyz" if axis in given]
    zeros = np.zeros(len(values))
    times, level = np.unique(given.get("t", zeros), return_inverse=True)
    points, site = np.zeros((1, 0)), zeros.astype(int)
    if axes:
        points, site = np.unique(np.column_stack([given[a] for a in axes]), axis=0, return_inverse=True)
    slots, first, slot = np.unique(level * len(points) + site.ravel(), return_index=True, return_inverse=True)

    for row in np.flatnonzero(values != values[first][slot]):
        place = ", ".join(f"{role} = {numbers[row]:g}" for role, numbers in given.items())
        cause = f"{place} already has another value, on line {sheet.lines[first[slot[row]]]}"
        raise sheet.error(row, cause, "keep one of the two rows")
    if len(slots) < len(times) * len(points):
        gap = np.argmax(np.append(slots, -1) != np.arange(len(slots) + 1))
        time, point = times[gap // len(points)], points[gap % len(points)]
        place = ", ".join(f"{axis} = {value:g}" for axis, value in zip(axes, point, strict=True))
        cause = f"{sheet.name} has no value for {place} at t = {time:g}"
        raise input_error(sheet.name, cause, "every point needs a value at every time")

    sites = Sites(points, ["xyz".index(axis) for axis in axes]) if axes else None
    if sites and not sites.is_grid and len(points) > limits.SCATTERED_POINTS:
        cause = f"{sheet.name} has more than the limit of {limits.SCATTERED_POINTS:,} scattered points"
        raise input_error(sheet.name, cause, "thin them out, or give the values on a full grid")
    return Samples(times if "t" in given else None, sites, values[first].reshape(len(times), len(points)))
