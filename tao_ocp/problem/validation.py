"""Checks a document against the schema, and words pydantic's complaints as faults."""

from collections.abc import Mapping, Sequence
from typing import Any, get_args

from pydantic import ValidationError

from tao_ocp.problem.document import copied, dotted
from tao_ocp.problem.faults import FaultLog
from tao_ocp.problem.hints import shown, suggest
from tao_ocp.problem.schema import ProblemFile, Table

Place = Sequence[str | int]


def validate(document: Mapping[str, Any], log: FaultLog) -> ProblemFile:
    """The document's tables. Faulty entries are logged and left out, so that the rest can be checked."""
    try:
        return ProblemFile.model_validate(document)
    except ValidationError as failure:
        errors = failure.errors(include_url=False)
    pruned = copied(document)
    for error in errors:
        place = error["loc"]
        if not log.is_full:
            log.fault(dotted(place), *_wording(error["type"], place, error["input"], error["msg"]))
        parent = pruned
        for step in place[:-1]:
            parent = parent[step]
        if error["type"] == "model_type":
            parent[place[-1]] = {}
        else:
            del parent[place[-1]]
    return ProblemFile.model_validate(pruned)


def _wording(kind: str, place: Place, value: Any, message: str) -> tuple[str, str]:
    key = dotted(place)
    if kind == "extra_forbidden":
        return "unknown key", _key_hint(place)
    if kind == "literal_error":
        annotation = _table_at(place[:-1]).model_fields[str(place[-1])].annotation
        choices = [part for part in _parts(annotation) if isinstance(part, str)]
        return f"{shown(value)} is not one of {', '.join(map(repr, choices))}", suggest(
            shown(value), choices, "choices"
        )
    expected, hint = {
        "bool_type": ("true or false", "write it in lower case, without quotes"),
        "string_type": ("text", "put it in quotes"),
        "list_type": ("a list of tables", f"begin each entry with [[{key}]], in double brackets"),
        "dict_type": ("a table", f"write its keys under [{key}]"),
        "model_type": ("a table", f"its keys are {', '.join(_table_at(place).model_fields)}"),
    }.get(kind, ("something else", message))
    return f"must be {expected}, not {shown(value)}", hint


def _key_hint(place: Place) -> str:
    word = str(place[-1])
    hint = suggest(word, _table_at(place[:-1]).model_fields, "keys here")
    homes = [f"[{name}]" for name in ProblemFile.model_fields if word in _table_at([name]).model_fields]
    if word == "title":
        return "the title must stand above the first table"
    if homes and not hint.startswith("did you mean"):
        return f"{word} belongs in {' or '.join(homes)}"
    return hint


def _parts(annotation: Any) -> list[Any]:
    """The leaves of a type such as `list[A] | None`."""
    return [leaf for arg in get_args(annotation) for leaf in _parts(arg)] or [annotation]


def _table_at(place: Place) -> type[Table]:
    table: type[Table] = ProblemFile
    steps = iter(place)
    for step in steps:
        if isinstance(step, int):
            continue
        field = table.model_fields.get(step)
        parts = _parts(field.annotation) if field else []
        inner = [part for part in parts if isinstance(part, type) and issubclass(part, Table)]
        if not inner:
            return Table
        if table is ProblemFile and step in ("data", "sensors", "unknowns", "states", "controllers"):
            next(steps, None)  # the user's own name for the entry
        table = inner[0]
    return table
