"""The keys that a study varies, as `--vary KEY=V1,V2,...` gives them."""

import re
from collections.abc import Sequence

from tao_ocp.errors import Fault, InputError, input_error

Variations = dict[str, tuple[str, ...]]
"""For each key, its value in each run, as the user wrote it."""

_EXAMPLE = "write it like --vary mesh.cells=8,16,32"
_TOKEN = re.compile(r""""(?:\\.|[^"\\])*"|'[^']*'|.""", re.DOTALL)
_CLOSING = {"(": ")", "[": "]", "{": "}"}


def read_variations(arguments: Sequence[str]) -> Variations:
    """Raises InputError with every fault."""
    if not arguments:
        raise input_error("--vary", "is missing, so there is nothing to compare", _EXAMPLE)
    variations: Variations = {}
    faults: list[Fault] = []
    for argument in arguments:
        # Undecodable bytes arrive as lone surrogates, which no file can hold.
        key, _, text = (part.strip() for part in argument.encode(errors="replace").decode().partition("="))
        place, values = f"--vary {key}", _split(text)
        if values is None:
            faults.append(Fault(place, "a bracket or a quote is left open", "quote the whole argument for the shell"))
        elif not key or not all(values):
            faults.append(Fault(place, "a key or a value is missing", _EXAMPLE))
        elif len(values) < 2:
            faults.append(Fault(place, "has only one value", "separate values by commas, or fix one with --set"))
        elif key in variations:
            faults.append(Fault(place, "is given twice", "list all its values in one --vary"))
        else:
            variations[key] = values
    if faults := faults + _mismatches(variations):
        raise InputError(faults)
    return variations


def _split(text: str) -> tuple[str, ...] | None:
    """At the commas outside brackets and quotes; None if these do not pair up."""
    values, awaited = [""], []
    for token in _TOKEN.findall(text):
        if token in _CLOSING:
            awaited.append(_CLOSING[token])
        elif token in ('"', "'") or (token in _CLOSING.values() and (not awaited or awaited.pop() != token)):
            return None
        if token == "," and not awaited:
            values.append("")
        else:
            values[-1] += token
    return None if awaited else tuple(value.strip() for value in values)


def _mismatches(variations: Variations) -> list[Fault]:
    if len({len(values) for values in variations.values()}) > 1:
        counts = ", ".join(f"{key} has {len(values)}" for key, values in variations.items())
        hint = "the keys advance together, so give each as many values; repeat a value to hold it"
        return [Fault("--vary", f"the numbers of values differ: {counts}", hint)]
    rows = list(zip(*variations.values(), strict=True))
    return [
        Fault("--vary", f"runs {rows.index(row)} and {index} have the same values", "leave one of them out")
        for index, row in enumerate(rows)
        if rows.index(row) < index
    ]
