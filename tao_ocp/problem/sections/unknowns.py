"""[unknowns]: what the optimiser may choose."""

from collections.abc import Mapping

import numpy as np

from tao_ocp.problem import limits
from tao_ocp.problem.formulas.expr import SPACE, TIME, slot
from tao_ocp.problem.hints import shown
from tao_ocp.problem.model import Formula, TimeSpec, Unknown
from tao_ocp.problem.schema import UnknownTable
from tao_ocp.problem.scope import Scope, canonical
from tao_ocp.problem.sections.names import is_free

KINDS = {None: "n", "time": "u", "space": "f", "both": "g"}
_VARIABLES = {"n": frozenset[str](), "u": TIME, "f": SPACE, "g": SPACE | TIME}
# Columns of controls.csv, and fields of fields.vtkhdf.
_TAKEN = {"time": ("start", "end"), **dict.fromkeys(("space", "both"), ("adjoint", "target", "final_target"))}

Declared = tuple[str, str, UnknownTable]
"""A name, its slot and its table."""


def declare_unknowns(scope: Scope, tables: Mapping[str, UnknownTable]) -> list[Declared]:
    """Make their names known before the parameters are read, as each may use the other."""
    declared: list[Declared] = []
    for word, table in scope.limited("unknowns", list(tables.items())):
        key, name = f"unknowns.{word}", canonical(word)
        if table.varies in ("time", "both") and scope.steady:
            scope.log.fault(f"{key}.varies", "includes time, but the problem is steady", "add [time], or remove it")
        if name in _TAKEN.get(table.varies or "", ()):
            scope.log.fault(key, f"{name} has another meaning in the result's files", "choose another name")
        if scope.log.is_sound(key) and is_free(scope, key, name):
            declared.append((word, f"{KINDS[table.varies]}{len(declared)}", table))
            scope.names[name] = slot(declared[-1][1])
        else:
            scope.faulty.add(name)
    return declared


def read_unknown(scope: Scope, name: str, own: str, table: UnknownTable, time: TimeSpec | None) -> Unknown:
    key, given, allowed = f"unknowns.{name}", table.model_fields_set, _VARIABLES[own[0]]
    for word, needed in (("knots", ("time",)), ("on", ("space", "both")), ("space", ("space", "both"))):
        if word in given and table.varies not in needed:
            choices = " or ".join(f'"{choice}"' for choice in needed)
            scope.log.fault(f"{key}.{word}", f"needs varies = {choices}", "add that, or remove this key")
    knots = (
        _knots(scope, f"{key}.knots", table.knots, time) if table.knots is not None and time and own[0] == "u" else ()
    )
    lower, upper = scope.bounds(key, table.lower, table.upper, allowed)
    initial: Formula | tuple[Formula, ...]
    if isinstance(table.initial, list) and table.knots is not None:
        if knots and len(table.initial) != len(knots):
            scope.log.fault(f"{key}.initial", f"has {len(table.initial)} values for {len(knots)} knots")
        values = enumerate(table.initial[: len(knots)])
        initial = tuple(scope.formula(f"{key}.initial[{index}]", value, frozenset()) for index, value in values)
    else:
        initial = scope.formula(f"{key}.initial", table.initial, allowed)
    on = scope.groups(f"{key}.on", table.on) if allowed & SPACE else None
    return Unknown(key, name, own, lower, upper, initial, knots, on, table.space)


def _knots(scope: Scope, key: str, value: object, time: TimeSpec) -> tuple[float, ...]:
    most, end = min(len(time.points), limits.CURVE_POINTS), float(time.points[-1])
    if not isinstance(value, list):
        return tuple(np.linspace(0, end, scope.count(key, value, 2, most)).tolist())
    if not 2 <= len(value) <= most:
        scope.log.fault(key, f"must list 2 to {most:,} times, not {shown(value)}", "there may be one for each level")
        return ()
    knots = [scope.number(f"{key}[{index}]", item) for index, item in enumerate(value)]
    if (np.diff(knots) <= 0).any() or knots[0] < 0 or knots[-1] > end * (1 + 1e-9):
        scope.log.fault(key, f"must increase, and lie between 0 and {end:g}", "or give their number alone")
    return tuple(knots)
