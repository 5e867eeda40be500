"""Columns of a sheet as numbers, with the decimal mark that the file proves."""

import numpy as np

from tao_ocp.problem.data import numerals
from tao_ocp.problem.data.sheet import Sheet
from tao_ocp.problem.hints import shown

# Beyond it, differences and squares of coordinates overflow.
_LARGEST = 1e150


def numbers_in(sheet: Sheet, columns: list[int], decimal: str | None, advice: str = "") -> list[np.ndarray]:
    """`advice` is for a cell that is no number, with a place for its text."""
    mark = decimal or decimal_mark(sheet, columns)
    return [_numbers(sheet, column, mark, advice) for column in columns]


def decimal_mark(sheet: Sheet, columns: list[int]) -> str:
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


def _numbers(sheet: Sheet, column: int, mark: str, advice: str) -> np.ndarray:
    cells = sheet.cells(column)
    numbers = np.array(numerals.values(cells, mark))
    for row in np.flatnonzero(~(np.abs(numbers) <= _LARGEST)):
        place = f"column {shown(sheet.header[column])}"
        if not cells[row]:
            raise sheet.error(row, f"{place} has no value", "fill it in, or remove the row")
        cause = f"{shown(cells[row])} in {place} is {'not a number' if np.isnan(numbers[row]) else 'too large'}"
        hint = advice.format(f'"{cells[row][:20]}"') or f"write a plain number such as 12{mark}5, or remove the row"
        raise sheet.error(row, cause, hint)
    return numbers + 0.0  # so that -0 and 0 are one coordinate
