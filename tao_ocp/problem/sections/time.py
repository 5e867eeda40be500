"""[time]: the time levels, the phases and the scheme."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tao_ocp.problem import limits
from tao_ocp.problem.formulas.expr import ZERO, Expr, call, constant, slot
from tao_ocp.problem.formulas.intervals import Interval, interval
from tao_ocp.problem.formulas.slots import UNKNOWN, dependencies, with_variables
from tao_ocp.problem.hints import listed, shown, suggest
from tao_ocp.problem.model import Formula, TimeSpec, Unknown
from tao_ocp.problem.phases import Phase
from tao_ocp.problem.schema import PhaseTable, TimeTable
from tao_ocp.problem.scope import FAULTY, Scope, canonical

# A step of no length has no equation, so a phase that may vanish keeps this share of its first guess.
_SHORTEST = 1e-6


def read_time(scope: Scope, table: TimeTable, numbers: Sequence[Unknown]) -> tuple[TimeSpec, Expr]:
    """The levels, and the end as a formula. If that is unknown, the levels are those of its first guess."""
    given = "phases" if table.phases is not None else "points" if table.points is not None else None
    for key in sorted(table.model_fields_set & {"end", "steps", "points"} - {given}) if given else ():
        scope.log.fault(f"time.{key}", f"cannot stand beside time.{given}", f"keep end and steps, or {given}")
    if table.phases is not None:
        points, phases = _phases(scope, table.phases, numbers)
    elif table.points is not None:
        points = _levels(scope, table.points)
        phases = (Phase("", 0.0, float(points[-1]), constant(points[-1])),)
    else:
        end, duration = _duration(scope, "time.end", table.end, numbers)
        points = np.linspace(0.0, end, scope.count("time.steps", table.steps, 1, limits.TIME_STEPS) + 1)
        phases = (Phase("", 0.0, end, duration),)
    points.flags.writeable = False
    return TimeSpec(points, table.scheme, phases), sum((phase.duration for phase in phases), ZERO)


def split(time: TimeSpec, positions: np.ndarray) -> TimeSpec:
    """`positions` are the new levels, counted in these steps."""
    if len(positions) == len(time.points):
        return time
    points = np.interp(positions, np.arange(len(time.points)), time.points)
    return replace(time, points=points, rows=positions[:-1].astype(int))


def named_phases(scope: Scope, key: str, value: Any, time: TimeSpec | None) -> list[Phase]:
    """Those that a key names, in the order of time. None after a fault."""
    phases = {canonical(phase.name): phase for phase in time.phases if phase.name} if time else {}
    names = value if isinstance(value, list) else [value]
    if not scope.log.is_sound("time"):
        return []
    if not phases:
        scope.log.fault(key, "needs time.phases", "list the phases there, or remove this key")
        return []
    if not names:
        scope.log.fault(key, "is empty", suggest("", phases, "phases"))
    for name in names:
        if not isinstance(name, str) or canonical(name) not in phases:
            scope.log.fault(key, f"there is no phase {shown(name)}", suggest(str(name), phases, "phases"))
            return []
        if names.count(name) > 1:
            scope.log.fault(key, f"names the phase {shown(name)} twice", "name each once")
    return [phase for name, phase in phases.items() if name in map(canonical, names)]


def kept_positive(unknown: Unknown, time: TimeSpec | None) -> Unknown:
    """A duration whose lower bound is zero, with that bound raised by a trifle."""
    for phase in time.phases if time and unknown.lower.expr is ZERO else ():
        if phase.name and phase.duration is slot(unknown.slot):
            return replace(unknown, lower=Formula(unknown.lower.key, constant(_SHORTEST * (phase.end - phase.start))))
    return unknown


def ranges_of(unknowns: Sequence[Unknown]) -> dict[Expr, Interval]:
    """Of the unknowns' slots, by their bounds."""
    return {slot(u.slot): (interval(u.lower.expr, {})[0], interval(u.upper.expr, {})[1]) for u in unknowns}


def _phases(scope: Scope, tables: list[PhaseTable], numbers: Sequence[Unknown]) -> tuple[np.ndarray, tuple[Phase, ...]]:
    if not tables:
        scope.log.fault("time.phases", "is empty", 'give each as { name = "heat", duration = 600, steps = 20 }')
    levels = [np.zeros(1)]
    phases = []
    owners: dict[str, str] = {}
    room = limits.TIME_STEPS
    for index, table in enumerate(scope.limited("time.phases", tables)):
        key = f"time.phases[{index}]"
        name = table.name or ""
        if not name.strip():
            scope.log.fault(f"{key}.name", "is missing", 'give each phase one, such as name = "soak"')
        elif (owner := owners.setdefault(canonical(name), key)) != key:
            scope.log.fault(f"{key}.name", f"{shown(name)} is also the name of {owner}", "choose another")
        length, duration = _duration(scope, f"{key}.duration", table.duration, numbers)
        _require_positive(scope, f"{key}.duration", duration, {n.slot: n for n in numbers})
        steps = scope.count(f"{key}.steps", table.steps, 1, max(room, 1))
        room -= steps
        start = float(levels[-1][-1])
        levels.append(np.linspace(start, start + length, steps + 1)[1:])
        phases.append(Phase(name, start, start + length, duration))
    return np.concatenate(levels if phases else [[0.0, np.nan]]), tuple(phases)


def _duration(scope: Scope, key: str, value: Any, numbers: Sequence[Unknown]) -> tuple[float, Expr]:
    """At the first guess, and as a formula."""
    stated = FAULTY if value is None else scope.expression(key, value)
    if dependencies(stated) == UNKNOWN:
        return _first_guess(scope, key, stated, numbers), stated
    if stated.constant is None:
        scope.log.fault(key, "must be one number", "it may use parameters and unknown numbers, but nothing that varies")
    length = scope.positive(key, value)
    return length, constant(length)


def _first_guess(scope: Scope, key: str, duration: Expr, numbers: Sequence[Unknown]) -> float:
    guesses = {
        number.slot: call("clip", number.initial.expr, number.lower.expr, number.upper.expr)
        for number in numbers
        if isinstance(number.initial, Formula)
    }
    value = with_variables(duration, guesses.get).constant
    if value is not None and 0 < value < np.inf:
        return value
    for number in (n for n in numbers if n.slot in duration.variables and scope.log.is_sound(n.key)):
        scope.log.fault(f"{number.key}.initial", f"makes {key} {value:g}", "give a first guess that makes it positive")
    return np.nan


def _require_positive(scope: Scope, key: str, duration: Expr, numbers: Mapping[str, Unknown]) -> None:
    used = [number for name, number in numbers.items() if name in duration.variables]
    if used and (least := interval(duration, ranges_of(used))[0]) < 0:
        reach = f", down to {least:g}," * bool(np.isfinite(least))
        cause = f"can turn negative{reach} within the bounds of {listed([number.key for number in used])}"
        scope.log.fault(key, cause, "give bounds that keep it positive, such as lower = 1")


def _levels(scope: Scope, values: Any) -> np.ndarray:
    if not isinstance(values, list) or not 2 <= len(values) <= limits.TIME_STEPS + 1:
        cause = f"must list the ends of 1 to {limits.TIME_STEPS:,} steps, not {shown(values)}"
        scope.log.fault("time.points", cause, "write it like [0, 0.1, 0.3, 1]")
        return np.array([0.0, np.nan])
    points = np.array([scope.number(f"time.points[{index}]", value) for index, value in enumerate(values)])
    if abs(points[0]) > 0:
        scope.log.fault("time.points", f"begins at {points[0]:g}", "the first time level is 0")
    elif (backwards := np.flatnonzero(points[1:] <= points[:-1])).size:
        index = backwards[0] + 1
        cause = f"{points[index]:g} does not come after {points[index - 1]:g}"
        scope.log.fault(f"time.points[{index}]", cause, "the times must increase")
    return points
