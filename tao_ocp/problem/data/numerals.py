"""Numbers as spreadsheets and instruments write them, with either decimal mark."""

import math
import re

_OTHER_MARK = {".": ",", ",": "."}
_PLAIN = str.maketrans(
    {
        **dict.fromkeys("\u2212\u2013", "-"),
        **dict.fromkeys("\u00a0\u202f\u2009'\u2019", " "),
        "D": "e",
        "d": "e",
    }
)
_SIGN, _EXPONENT = r"[-+\u2212\u2013]?", r"(?:[eEdD][-+\u2212]?[0-9]+)?"
_EITHER_WAY = rf"{_SIGN}[1-9][0-9]{{0,2}}[.,][0-9]{{3}}"


def _numeral(mark: str, *, needs_mark: bool = False) -> str:
    group = rf"[{_OTHER_MARK[mark]} \u00a0\u202f\u2009'\u2019]"
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+)"
    fraction = rf"(?:[{mark}][0-9]*){'' if needs_mark else '?'}"
    return rf"{_SIGN}(?:{whole}{fraction}|[{mark}][0-9]+){_EXPONENT}"


def looks_numeric(cell: str) -> bool:
    return any(re.fullmatch(_numeral(mark), cell) for mark in _OTHER_MARK)


def is_ambiguous(cell: str) -> bool:
    """Whether the cell is like 1,234: a little over one, or over a thousand."""
    return re.fullmatch(_EITHER_WAY, cell) is not None


def decimal_marks(cells: str) -> dict[str, str]:
    """Each mark that some cell, one on a line, can only have as its decimal mark, with that cell."""
    found = {}
    for mark in _OTHER_MARK:
        proof = rf"^(?!{_EITHER_WAY}$){_numeral(mark, needs_mark=True)}$"
        if mark in cells and (match := re.search(proof, cells, re.MULTILINE)):
            found[mark] = match.group()
    return found


def values(cells: list[str], mark: str) -> list[float]:
    """The cells' values; NaN for a cell that is not a number."""
    is_numeral = re.compile(_numeral(mark)).fullmatch
    plain = _PLAIN | {ord(_OTHER_MARK[mark]): " ", ord(mark): "."}
    return [float(cell.translate(plain).replace(" ", "")) if is_numeral(cell) else math.nan for cell in cells]
