"""The document: a problem as nested dicts and lists, before anything in it is interpreted."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tao_ocp.errors import input_error
from tao_ocp.problem import limits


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
    for table, key in paths_in(result):
        table[key] = str(absolute(table[key], directory))
    return result


def paths_in(document: dict[str, Any]) -> Iterator[tuple[dict[str, Any], str]]:
    """The table and the key of each path to a file or a result, also among the cases' keys."""
    for table in (document, *document.get("cases", {}).values()):
        yield from _paths(table, ())


def _paths(table: dict[str, Any], above: tuple[str, ...]) -> Iterator[tuple[dict[str, Any], str]]:
    for name, value in table.items():
        # A case may have dotted keys.
        place = (*above, name) if above else tuple(name.split("."))
        if isinstance(value, dict):
            yield from _paths(value, place)
        elif isinstance(value, str) and place[-1] in ("file", "result") and _may_name_a_path(place[:-1]):
            yield table, name


def _may_name_a_path(place: tuple[str, ...]) -> bool:
    match place:
        case ("mesh",) | ("data" | "curves" | "sensors" | "tolerances", _) | ("sensors", _, "measured"):
            return True
    return False
