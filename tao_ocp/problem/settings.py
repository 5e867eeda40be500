"""Changes to a document by dotted key, as `--set KEY=VALUE` gives them."""

import datetime
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from tao_ocp.errors import input_error
from tao_ocp.problem.document import copied, dotted
from tao_ocp.problem.faults import FaultLog
from tao_ocp.problem.hints import shown, suggest

Settings = Sequence[str] | Mapping[str, object]

_STEP = re.compile(r"""\."([^"]+)"|\.'([^']+)'|\.([^.\[\]"']+)|\[([0-9]+)\]""")
_LISTS_OF_TABLES = (
    *([name] for name in ("boundary", "contact", "point_source", "heater", "cost", "constraint")),
    ["control", "actuators"],
    ["time", "phases"],
)
_EXAMPLE = "write it like mesh.cells=64 or boundary.0.value=1"


def parse_value(text: str) -> Any:
    """The TOML value that `text` states, or else the text itself."""
    try:
        parsed = tomllib.loads(f"value = {text}")
    except (ValueError, RecursionError):
        return text.strip()
    is_plain = len(parsed) == 1 and not isinstance(parsed["value"], datetime.date | datetime.time)
    return parsed["value"] if is_plain else text.strip()


def apply_settings(document: dict[str, Any], settings: Settings, log: FaultLog, prefix: str = "--set ") -> None:
    """Change `document` in place. The value None removes a key. A fault has the `prefix` before its key."""
    known = list(_parameters(document))
    for key, value in _pairs(settings, log):
        with log.catching(f"{prefix}{key}"):
            steps = _steps(key)
            _assign(document, steps, copied(value, tuple(steps)))
    # A misspelt parameter would otherwise be added, and change nothing.
    for name in _parameters(document):
        if name not in known and not is_mentioned(name, document):
            cause = "the problem has no such parameter, and no formula uses it"
            log.fault(f"{prefix}parameters.{name}", cause, suggest(name, known, "parameters"))


def keys_of_case(table: Mapping[str, Any], common: Any, above: str = "") -> Iterator[tuple[str, Any]]:
    """A case's table as dotted keys. A table in it changes the entries of the `common` one, if there is one."""
    for name, value in table.items():
        # At the top, a name with dots is a dotted key, as a dict in Python would have it.
        key = above + (name if not above or re.fullmatch(r"[^.\[\]\"']+", name) else f'"{name}"')
        known = _entry(common, name)
        is_open = isinstance(known, dict | list) or (known is None and not above)
        if isinstance(value, dict) and is_open and "." not in name:
            yield from keys_of_case(value, known, f"{key}.")
        else:
            yield key, value


def _entry(holder: Any, name: str) -> Any:
    if isinstance(holder, list):
        return dict(zip(map(str, range(len(holder))), holder, strict=True)).get(name)
    return holder.get(name) if isinstance(holder, dict) else None


def is_mentioned(name: str, document: Mapping[str, Any]) -> bool:
    """Whether any text in the document has this word."""
    return _mentions(document, re.compile(rf"\b{re.escape(name)}\b"))


def _parameters(document: dict[str, Any]) -> dict[str, Any]:
    parameters = document.get("parameters")
    return parameters if isinstance(parameters, dict) else {}


def _mentions(value: Any, word: re.Pattern[str]) -> bool:
    if isinstance(value, dict | list):
        return any(_mentions(item, word) for item in (value.values() if isinstance(value, dict) else value))
    return isinstance(value, str) and bool(word.search(value))


def _pairs(settings: Settings, log: FaultLog) -> Iterator[tuple[str, object]]:
    if isinstance(settings, Mapping):
        yield from ((str(key), value) for key, value in settings.items())
        return
    for setting in [settings] if isinstance(settings, str) else settings:
        key, equals, text = str(setting).partition("=")
        if equals and text.strip():
            yield key.strip(), parse_value(text)
        else:
            log.fault(f"--set {key}", "the setting has no value", _EXAMPLE)


def _steps(key: str) -> list[str]:
    matches = list(_STEP.finditer(f".{copied(key)}"))
    if sum(len(match.group()) for match in matches) != len(key) + 1:
        raise input_error(key, "this is not a dotted key", _EXAMPLE)
    return ["".join(match.groups("")) for match in matches]


def _assign(document: dict[str, Any], steps: list[str], value: Any) -> None:
    holder: Any = document
    for depth, step in enumerate(steps):
        above, is_last = dotted(steps[:depth]), depth == len(steps) - 1
        slot: str | int = step
        if isinstance(holder, list):
            slot = _index(holder, step, above)
            if slot == len(holder):
                holder.append({})
        elif not isinstance(holder, dict):
            raise input_error(above, f"{above} is {shown(holder)}, not a table", f"set {above} as a whole")
        elif step not in holder:
            if value is None:
                return
            holder[step] = [] if steps[: depth + 1] in _LISTS_OF_TABLES else {}
        if not is_last:
            holder = holder[slot]
        elif value is None:
            del holder[slot]
        else:
            holder[slot] = value


def _index(items: list[Any], step: str, key: str) -> int:
    if re.fullmatch(r"[0-9]{1,9}", step) and int(step) <= len(items):
        return int(step)
    hint = f"entries count from 0, as in {key}.0; {key}.{len(items)} adds one"
    raise input_error(key, f"{key} is a list of {len(items)}, with no entry {shown(step)}", hint)
