"""The sheets of an .xlsx workbook, as lines of text with tabs between the cells."""

import datetime
import warnings
import zipfile
from pathlib import Path

from tao_ocp.errors import InputError, input_error
from tao_ocp.problem import limits

# XML takes about this many times the bytes of the same cells in a CSV file.
_SWELLING = 6


def is_workbook(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except (OSError, ValueError, zipfile.BadZipFile):
        return False


def workbook_lines(path: Path) -> dict[str, list[str]]:
    """By the sheet's name. A line's number is its row's."""
    from openpyxl import load_workbook

    with zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > _SWELLING * limits.CSV_BYTES:
            cause = f"{path.name} unpacks to more than the limit of {_SWELLING * limits.CSV_BYTES / 1e6:g} MB"
            raise input_error(path.name, cause, "check that it is the right file, or thin it out")
    try:
        # It is opened here, as the library would go by the file's suffix. Its warnings are about styles.
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            sheets = load_workbook(file, read_only=True, data_only=True).worksheets
            for sheet in sheets:
                sheet.reset_dimensions()  # Some loggers state them wrongly.
            return {sheet.title: ["\t".join(map(_text, row)) for row in sheet.values] for sheet in sheets}
    except Exception as error:  # What is raised depends on where the file is damaged.
        raise _damaged(path, error) from None


def _damaged(path: Path, error: Exception) -> InputError:
    return input_error(path.name, f"{path.name} is a damaged workbook: {error}", "save it again, or as CSV")


def _text(cell: object) -> str:
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{int(minutes // 60)}:{int(minutes % 60):02}:{seconds:09.6f}"
    return "" if cell is None else " ".join(str(cell).replace('"', "'").split())
