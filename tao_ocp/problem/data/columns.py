"""Which of a CSV file's columns are arguments, and which holds the values.

Letter case is free, but T is more often a temperature than a time. It is taken for the time only in a
file that has no other, and whose coordinates, if any, are capitals too.
"""

import re
import unicodedata
from collections.abc import Callable, Sequence

from tao_ocp.errors import input_error
from tao_ocp.problem.hints import shown, suggest

_ROLES = {"t": "t", "time": "t", "x": "x", "y": "y", "z": "z"}
_STEP_ENDS = ["start", "end"]
# As ParaView, Fluent and Ansys call them.
_COORDINATE = re.compile(
    r"(?:points|coord\w*?)[:_ ]([012xyz])|([xyz])[-_ ](?:coord\w*|location|position)", re.IGNORECASE
)
_DATE = re.compile(r"date|datum|fecha", re.IGNORECASE)
# What loggers call the time, where no column has a name of the usual ones.
_LOGGED_TIME = re.compile(
    r"(date|datum)(.{0,5}(time|zeit|uhrzeit)(\W+(gmt|utc).*)?)?"
    r"|(uhr)?zeit|temps|heure|fecha|hora|tiempo|clock"
    r"|elapsed.*|(unix|epoch).*|time.?stamp.*|t(ime)?[ _,-]+(s|secs?|seconds|ms|min|h|utc|gmt|local)"
    r"|seconds|minutes|hours|(local|utc|scan|sample|log|run|test|relative)[ _]?time",
    re.IGNORECASE,
)


def _whole(label: str) -> str:
    # An apostrophe keeps spreadsheets from running a name as a formula.
    return re.sub(r"^'(?=[=+@-])", "", " ".join(unicodedata.normalize("NFC", label).split()))


def _bare(label: str) -> str:
    """A column's name without its unit, as in `T [K]`, `T (K)`, `T / K` or `T in K`."""
    name = re.split(r"[\[(/\uff08]| in ", _whole(label), maxsplit=1)[0].strip()
    if axis := _COORDINATE.fullmatch(name):
        return dict(zip("012", "xyz", strict=True)).get(word := (axis[1] or axis[2]).lower(), word)
    return name


def is_argument(label: str) -> bool:
    return _bare(label).lower() in (*_ROLES, *_STEP_ENDS)


def is_logged_time(label: str) -> bool:
    return _LOGGED_TIME.fullmatch(_bare(label)) is not None


def date_beside(header: list[str], column: int) -> list[int]:
    """The column of dates that goes with one of clock times, if there is one."""
    return [index for index, label in enumerate(header) if index != column and _DATE.fullmatch(_bare(label))][:1]


def is_called(label: str, name: str) -> bool:
    return _whole(name).casefold() in (_whole(label).casefold(), _bare(label).casefold())


def argument_columns(file: str, header: list[str], wanted: str | None, times: Sequence[int] = ()) -> dict[str, int]:
    """Of t, x, y, z, or of start and end, by name. `times` are the user's choice for t; the last holds the clock."""
    bare = ["" if index in times else _bare(label) for index, label in enumerate(header)]
    lower = [name.lower() for name in bare]
    if set(_STEP_ENDS) <= set(lower) and not times:
        return {name: lower.index(name) for name in _STEP_ENDS}

    arguments = {"t": times[-1]} if times else {}
    for index, name in enumerate(bare):
        role = _ROLES.get(name.lower()) if name != "T" and not (times and _ROLES.get(name.lower()) == "t") else None
        if role is None or (name.isupper() and len(name) == 1 and role in bare):
            continue
        if arguments.setdefault(role, index) != index:
            both = f"{shown(header[arguments[role]])} and {shown(header[index])}"
            cause = f"{file} has two columns for {role}: {both}"
            raise input_error(file, cause, "rename the one that is not an argument")
    logged = [
        i for i, label in enumerate(header) if is_logged_time(label) and not (wanted and is_called(label, wanted))
    ]
    if not arguments and logged:
        clocks = [index for index in logged if not _DATE.fullmatch(bare[index])] or logged
        if len(clocks) > 1:
            names = " and ".join(shown(header[index]) for index in clocks[:2])
            raise input_error(file, f"{file} has several columns of times: {names}", 'choose one with time = "..."')
        return {"t": clocks[0]}
    if "t" not in arguments and "T" in bare and all(bare[index].isupper() for index in arguments.values()):
        with_time = arguments | {"t": bare.index("T")}
        if bare.count("T") > 1:
            raise input_error(file, f"{file} has two columns called T", "call the time t")
        if _others(header, with_time) and (wanted is None or _bare(wanted) != "T"):
            arguments = with_time
    if not arguments:
        cause = f"{file} has no column t, x, y or z beside the values"
        raise input_error(
            file, cause, f'its columns are {shown(", ".join(header))}; name the times\' with time = "..."'
        )
    return arguments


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
