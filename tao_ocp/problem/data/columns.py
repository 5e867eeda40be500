"""Which of a CSV file's columns are arguments, and which holds the values.

Letter case is free, but T is more often a temperature than a time. It is taken for the time only in a
file that has no other, and whose coordinates, if any, are capitals too.
"""

import re
import unicodedata
from collections.abc import Callable

from tao_ocp.errors import input_error
from tao_ocp.problem.hints import shown, suggest

_ROLES = {"t": "t", "time": "t", "x": "x", "y": "y", "z": "z"}
_STEP_ENDS = ["start", "end"]


def _whole(label: str) -> str:
    # An apostrophe keeps spreadsheets from running a name as a formula.
    return re.sub(r"^'(?=[=+@-])", "", " ".join(unicodedata.normalize("NFC", label).split()))


def _bare(label: str) -> str:
    """A column's name without its unit, as in `T [K]`, `T (K)`, `T / K` or `T in K`."""
    return re.split(r"[\[(/]| in ", _whole(label), maxsplit=1)[0].strip()


def is_argument(label: str) -> bool:
    return _bare(label).lower() in (*_ROLES, *_STEP_ENDS)


def is_called(label: str, name: str) -> bool:
    return _whole(name).casefold() in (_whole(label).casefold(), _bare(label).casefold())


def assign_columns(file: str, header: list[str], wanted: str | None) -> tuple[dict[str, int], int]:
    """The columns of the arguments (t, x, y, z, or start and end) by name, and the column of the values."""
    bare = [_bare(label) for label in header]
    lower = [name.lower() for name in bare]
    if set(_STEP_ENDS) <= set(lower):
        arguments = {name: lower.index(name) for name in _STEP_ENDS}
        return arguments, value_column(file, header, arguments, wanted)

    arguments = {}
    for index, name in enumerate(bare):
        role = _ROLES.get(name.lower()) if name != "T" else None
        if role is None or (name.isupper() and len(name) == 1 and role in bare):
            continue
        if arguments.setdefault(role, index) != index:
            both = f"{shown(header[arguments[role]])} and {shown(header[index])}"
            cause = f"{file} has two columns for {role}: {both}"
            raise input_error(file, cause, "rename the one that is not an argument")
    if "t" not in arguments and "T" in bare and all(bare[index].isupper() for index in arguments.values()):
        with_time = arguments | {"t": bare.index("T")}
        if bare.count("T") > 1:
            raise input_error(file, f"{file} has two columns called T", "call the time t")
        if _others(header, with_time) and (wanted is None or _bare(wanted) != "T"):
            arguments = with_time
    if not arguments:
        cause = f"{file} has no column t, x, y or z beside the values"
        raise input_error(file, cause, f"its columns are {shown(', '.join(header))}; call the time t")
    return arguments, value_column(file, header, arguments, wanted)


def _others(header: list[str], arguments: dict[str, int]) -> list[int]:
    # A column without a name is a row index, as pandas and R write it.
    return [index for index, label in enumerate(header) if label and index not in arguments.values()]


def value_column(file: str, header: list[str], arguments: dict[str, int], wanted: str | None) -> int:
    candidates = _others(header, arguments)
    names = [_whole(header[index]) for index in candidates]
    if not candidates:
        raise input_error(file, f"{file} has no column of values", "add one beside t, x, y and z")
    if wanted is None:
        if len(candidates) == 1:
            return candidates[0]
        raise input_error(file, f"{file} has several columns: {shown(', '.join(names))}", 'add column = "..."')
    word = _whole(wanted)
    tests: tuple[Callable[[str], bool], ...] = (
        lambda name: name == word,
        lambda name: _bare(name) == word,
        lambda name: word.casefold() in (name.casefold(), _bare(name).casefold()),
    )
    for fits in tests:
        matches = [index for index, name in zip(candidates, names, strict=True) if fits(name)]
        if len(matches) == 1:
            return matches[0]
        if matches:
            cause = f"{shown(wanted)} fits columns {matches[0] + 1} and {matches[1] + 1} of {file}"
            raise input_error(file, cause, "give the name in full, or rename one of them")
    hint = suggest(word, names, "columns of values")
    if not word.isascii():
        hint += " (if the letters look wrong, save the file as UTF-8)"
    raise input_error(file, f"{file} has no column {shown(wanted)}", hint)
