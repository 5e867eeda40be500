"""A document as TOML text; the standard library can only read it."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

_LISTS_OF_TABLES = ("boundary", "contact", "point_source", "heater", "cost", "constraint", "actuators")
_ESCAPES = {code: f"\\u{code:04x}" for code in (*range(32), 127)} | {34: '\\"', 92: "\\\\", 10: "\\n"}


def toml_text(document: Mapping[str, Any]) -> str:
    return "\n".join(_lines(document, "")).lstrip("\n") + "\n"


def _lines(table: Mapping[str, Any], prefix: str) -> Iterator[str]:
    # Inner tables stay inline, which keeps the order of parameters.
    sections = {
        key: value
        for key, value in table.items()
        if (isinstance(value, dict) and prefix in ("", "cases.")) or (key in _LISTS_OF_TABLES and _is_list(value))
    }
    yield from (f"{_key(key)} = {_value(value)}" for key, value in table.items() if key not in sections)
    for key, value in sections.items():
        name = prefix + _key(key)
        for entry in value if isinstance(value, list) else [value]:
            yield f"\n[[{name}]]" if isinstance(value, list) else f"\n[{name}]"
            yield from _lines(entry, f"{name}.")


def _is_list(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(item, dict) for item in value)


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key)


def _value(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return repr(value)
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(key)} = {_value(item)}" for key, item in value.items()) + " }"
    if callable(value):
        value = f"<Python function {getattr(value, '__name__', type(value).__name__).strip('<>')}>"
    return f'"{str(value).translate(_ESCAPES)}"'
