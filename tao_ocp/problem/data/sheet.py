"""A CSV file or a workbook's sheet as a header and rows of text, with the separator and any title found."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice, product
from pathlib import Path

from tao_ocp.errors import InputError, input_error
from tao_ocp.problem import limits
from tao_ocp.problem.data.columns import is_argument
from tao_ocp.problem.data.numerals import decimal_marks, looks_numeric
from tao_ocp.problem.data.stamps import stamp
from tao_ocp.problem.data.workbook import is_workbook, workbook_lines
from tao_ocp.problem.hints import shown, suggest
from tao_ocp.problem.text_files import read_text

# Commas and blanks come last, since they also occur inside the cells of files that use the others.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_UNIT = re.compile(r"\[.*\]|\(.*\)")
# A spreadsheet's #N/A or #DIV/0! is a faulty value, and must not hide its row.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$)")

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Sheet:
    name: str
    separator: str
    header: list[str]
    rows: list[list[str]]
    lines: list[int]
    units: list[str]
    """The row under the header, if that holds no values."""

    def only(self, rows: Iterable[int]) -> "Sheet":
        rows = list(rows)
        return replace(self, rows=[self.rows[row] for row in rows], lines=[self.lines[row] for row in rows])

    def cells(self, column: int) -> list[str]:
        return [row[column] if column < len(row) else "" for row in self.rows]

    @cached_property
    def decimal_marks(self) -> dict[str, str]:
        """The decimal marks that numbers anywhere in the file prove, each with such a number."""
        return decimal_marks("\n".join(map("\n".join, self.rows)))

    def error(self, row: int, cause: str, hint: str) -> InputError:
        return _error(self.name, self.lines[row], cause, hint)


def _error(name: str, line: int, cause: str, hint: str) -> InputError:
    return input_error(name, f"{name}, line {line}: {cause}", hint)


@dataclass(frozen=True)
class Heading:
    """How the header is known: by a column that `fits`, above numbers. The rest is for the message if none does."""

    fits: Callable[[str], bool] = is_argument
    column: str = "a column t, x, y or z"
    example: str = "t,value"
    advice: str = 'name the columns, as in t,value or x,y,value, or say which holds the times with time = "..."'
    otherwise: Callable[[str], bool] | None = None
    """What fits if no header has such a column."""


def read_sheet(path: Path, heading: Heading = Heading(), tab: str | None = None) -> Sheet:
    """`tab` names a workbook's sheet. Without it, just one may have such a header."""
    if not is_workbook(path):
        # Digits are the same in every code page, so a wrong guess can at worst fail to match a column's name.
        return _parsed(path.name, read_text(path, limits.CSV_BYTES, code_page="cp1252").split("\n"), heading)
    tabs, found = workbook_lines(path), {}
    if tab is not None and tab not in tabs:
        raise input_error(path.name, f"{path.name} has no sheet {shown(tab)}", suggest(tab, tabs, "sheets"))
    for name in tabs if tab is None else ():
        with suppress(InputError):
            found[name] = _layout(path.name, tabs[name], heading)
    if len(found) > 1:
        raise input_error(path.name, f"{path.name} has several sheets: {shown(', '.join(found))}", 'add sheet = "..."')
    return _parsed(path.name, tabs.get(tab or next(iter(found or tabs), ""), []), heading)


def _parsed(name: str, lines: list[str], heading: Heading) -> Sheet:
    if len(lines) > limits.CSV_ROWS + limits.CSV_LINES_ABOVE_HEADER:
        raise input_error(name, f"{name} has more than the limit of {limits.CSV_ROWS:,} rows", "thin the data out")
    separator, (header_line, header), first_line = _layout(name, lines, heading)
    rows, numbers, units = [], [], list[str]()
    for line, cells in _rows(name, lines, separator):
        if header_line < line < first_line and not _COMMENT.match(cells[0]):
            units = units or cells
        if line < first_line or _COMMENT.match(cells[0]) or cells == header:
            continue
        if len(cells) > len(header):
            hint = "decimal commas need quotes, or semicolons between the columns"
            cause = f"there are {len(cells)} values under {len(header)} column names"
            raise _error(name, line, cause, hint if separator == "," else "name every column")
        if separator == " " and len(cells) < len(header):
            cause = f"there are {len(cells)} values under the {len(header)} words of the header"
            raise _error(name, line, cause, "separate the columns by commas, semicolons or tabs")
        rows.append(cells)
        numbers.append(line)
    return Sheet(name, separator, header, rows, numbers, units)


def _rows(name: str, lines: list[str], separator: str) -> Iterator[Row]:
    """The rows that are not empty, with their line numbers, and without empty cells at their ends."""
    if separator == " ":
        lines = [line.strip().replace("\t", " ") for line in lines]
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield reader.line_num, cells
    except csv.Error as error:
        raise _error(name, reader.line_num, str(error), "look for a quote that is not closed") from None


def _layout(name: str, lines: list[str], heading: Heading) -> tuple[str, Row, int]:
    """The separator, the header, and the line on which the values begin."""
    top = lines[: limits.CSV_LINES_ABOVE_HEADER + 10]
    for fits, separator in product(filter(None, (heading.fits, heading.otherwise)), _SEPARATORS):
        header: Row | None = None
        arguments: list[int] = []
        try:
            rows = list(_rows(name, top, separator))
        except InputError:
            continue
        for line, cells in rows:
            names = _as_header(cells, separator)
            # A row of values may hold a note such as "start".
            numeric = any(looks_numeric(cells[i]) or _is_dated(cells, i) for i in arguments if i < len(cells))
            if numeric and header is not None and not _COMMENT.match(cells[0]):
                return separator, header, _first_value_line(rows, header[0], arguments)
            # A title's line such as "Time,23:58:30" is no header.
            titles = len(names) < 2 or (len(names) == 2 and ":" in names[1] and stamp(names[1]))
            if not titles and (found := [i for i, cell in enumerate(names) if fits(cell)]):
                header, arguments = (line, names), found
    raise input_error(name, *_no_header(name, top, heading))


def _is_dated(cells: list[str], column: int) -> bool:
    """Whether a row has a time there and a number beside it, which a title's lines of dates have not."""
    return any(map(looks_numeric, cells)) and stamp(cells[column]) is not None


def _first_value_line(rows: list[Row], header_line: int, arguments: list[int]) -> int:
    """Rows of units or of dashes under the header are passed over; a row with a number or a time in it is not."""

    def has_values(cells: list[str]) -> bool:
        timed = any(stamp(cells[i]) for i in arguments if i < len(cells)) and not _COMMENT.match(cells[0])
        return timed or any(map(looks_numeric, cells))

    return next(line for line, cells in rows if line > header_line and has_values(cells))


def _as_header(cells: list[str], separator: str) -> list[str]:
    # NumPy and gnuplot write the header as a comment.
    names = [cells[0].lstrip("#% "), *cells[1:]]
    if separator == " ":
        return [name for name in names if name and not _UNIT.fullmatch(name)]
    return names


def _no_header(name: str, top: list[str], heading: Heading) -> tuple[str, str]:
    filled = list(islice(filter(None, map(str.strip, top)), 2))
    if len(filled) < 2:
        cause = f"{name} has only one line" if filled else f"{name} is empty"
        return cause, f"it needs a header such as {heading.example} and rows of numbers"
    start = shown(" / ".join(filled))
    return f"{name} has no header with {heading.column} above numbers; it begins {start}", heading.advice
