"""[unknowns]: what the optimiser may choose."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from tao_ocp.problem import limits
from tao_ocp.problem.formulas.expr import SPACE, TIME, slot
from tao_ocp.problem.hints import shown
from tao_ocp.problem.model import Formula, TimeSpec, Unknown
from tao_ocp.problem.schema import UnknownTable
from tao_ocp.problem.scope import Scope, canonical
from tao_ocp.problem.sections.names import is_free
from tao_ocp.problem.sections.time import kept_positive, named_phases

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
    by_phases = table.knots == "phases" and "phases" not in {*scope.names, *scope.faulty}
    knots: tuple[float, ...] = ()
    if table.knots is not None and time and own[0] == "u":
        knots = _ends(scope, f"{key}.knots", time) if by_phases else _knots(scope, f"{key}.knots", table.knots, time)
    held = _held(scope, f"{key}.hold", table.hold, time, by_phases=by_phases)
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
    start = None if table.start is None else _start(scope, key, table, lower, upper)
    unknown = Unknown(key, name, own, lower, upper, initial, knots, on, table.space, held=held, start=start)
    return kept_positive(replace(unknown, per_case=table.per_case), time)


def _ends(scope: Scope, key: str, time: TimeSpec) -> tuple[float, ...]:
    if all(phase.name for phase in time.phases):
        return (0.0, *(phase.end for phase in time.phases))
    if scope.log.is_sound("time"):
        scope.log.fault(key, 'is "phases", but there is no time.phases', "list the phases there, or give a number")
    return ()


def _held(scope: Scope, key: str, value: object, time: TimeSpec | None, *, by_phases: bool) -> tuple[int, ...]:
    """The knots that end these phases."""
    if value is None or value == []:
        return ()
    if not by_phases:
        scope.log.fault(key, 'needs time.phases and knots = "phases"', "add these, or remove this key")
        return ()
    phases = named_phases(scope, key, value, time)
    return tuple(number + 1 for number, phase in enumerate(time.phases if time else ()) if phase in phases)


def _start(scope: Scope, key: str, table: UnknownTable, lower: Formula, upper: Formula) -> float:
    start = scope.number(f"{key}.start", table.start)
    if table.knots is None:
        scope.log.fault(f"{key}.start", "needs knots", "add them; the first guess of any unknown is initial")
    for bound, sign in ((lower, -1), (upper, 1)):
        if bound.expr.constant is not None and sign * (start - bound.expr.constant) > 0:
            cause = f"{start:g} lies beyond {bound.key}, {bound.expr.constant:g}"
            scope.log.fault(f"{key}.start", cause, "a ramp from there would leave the bounds, so widen them")
    return start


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
