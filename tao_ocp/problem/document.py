"""The document: a problem as nested dicts and lists, before anything in it is interpreted."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tao_ocp.errors import input_error
from tao_ocp.problem import limits

_PATH_KEY = re.compile(r"(mesh|(data|curves|sensors|tolerances)\.[^.]+(\.measured)?)\.(file|result)")


def dotted(place: Sequence[str | int]) -> str:
    """A place in the document as a key, such as `boundary[0].value`."""
    return "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in place).removeprefix(".")


def copied(value: Any, place: tuple[str | int, ...] = ()) -> Any:
    """A deep copy in TOML's own types. Python callers may pass tuples, arrays, paths, and None for absent."""
    if len(place) > limits.DOCUMENT_NESTING:
        cause = f"tables and lists are nested more than {limits.DOCUMENT_NESTING} deep"
        raise input_error(dotted(place[:2]), cause, "no key takes more than a table inside a matrix")
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {_text(k): copied(item, (*place, str(k))) for k, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [copied(item, (*place, index)) for index, item in enumerate(value)]
    return _text(value) if isinstance(value, str | Path) else value


def _text(value: object) -> str:
    # Undecodable bytes of a command line arrive as lone surrogates, which nothing downstream can write.
    return str(value).encode(errors="replace").decode()


def absolute(path: str, directory: Path) -> Path:
    """A path from the document. A backslash separates folders, as on Windows, unless such a file exists."""
    whole = directory / os.path.expanduser(path.replace("\0", "\ufffd"))
    if "\\" in path and not os.path.exists(whole):
        return absolute(path.replace("\\", "/"), directory)
    return Path(os.path.realpath(whole.parent), whole.name)


def with_absolute_paths(document: Mapping[str, Any], directory: Path) -> dict[str, Any]:
    result = copied(document)
    for table in tables_with_paths(result):
        for key in table.keys() & {"file", "result"}:
            table[key] = str(absolute(table[key], directory))
    for table in (*result.get("cases", {}).values(), {"tolerances": result.get("tolerances", {})}):
        _make_absolute(table, "", directory)
    return result


def _make_absolute(table: dict[str, Any], above: str, directory: Path) -> None:
    """The paths among a case's keys, which may be dotted."""
    for name, value in table.items():
        if isinstance(value, dict):
            _make_absolute(value, f"{above}{name}.", directory)
        elif isinstance(value, str) and _PATH_KEY.fullmatch(above + name):
            table[name] = str(absolute(value, directory))


def tables_with_paths(document: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Those that may name a file or a result."""
    named = [table for name in ("data", "curves", "sensors") for table in document.get(name, {}).values()]
    measured = [table.get("measured") for table in document.get("sensors", {}).values()]
    return [table for table in (document.get("mesh"), *named, *measured) if isinstance(table, dict)]
