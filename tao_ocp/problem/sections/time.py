"""[time]: the time levels and the scheme."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tao_ocp.problem import limits
from tao_ocp.problem.formulas.expr import Expr, call, constant
from tao_ocp.problem.formulas.slots import UNKNOWN, dependencies, with_variables
from tao_ocp.problem.hints import shown
from tao_ocp.problem.model import Formula, TimeSpec, Unknown
from tao_ocp.problem.schema import TimeTable
from tao_ocp.problem.scope import FAULTY, Scope


def read_time(scope: Scope, table: TimeTable, numbers: Sequence[Unknown]) -> tuple[TimeSpec, Expr]:
    """The levels, and the end as a formula. If that is unknown, the levels are those of its first guess."""
    stated = FAULTY if table.end is None else scope.expression("time.end", table.end)
    chosen = dependencies(stated) == UNKNOWN
    if table.points is None:
        end = _first_end(scope, stated, numbers) if chosen else scope.positive("time.end", table.end)
        points = np.linspace(0.0, end, scope.count("time.steps", table.steps, 1, limits.TIME_STEPS) + 1)
    else:
        for key in sorted(table.model_fields_set & {"end", "steps"}):
            scope.log.fault(f"time.{key}", "cannot stand beside time.points", "keep end and steps, or points")
        points = _levels(scope, table.points)
    points.flags.writeable = False
    return TimeSpec(points, table.scheme), stated if chosen else constant(points[-1])


def split(time: TimeSpec, positions: np.ndarray) -> TimeSpec:
    """`positions` are the new levels, counted in these steps."""
    if len(positions) == len(time.points):
        return time
    points = np.interp(positions, np.arange(len(time.points)), time.points)
    return TimeSpec(points, time.scheme, positions[:-1].astype(int))


def _first_end(scope: Scope, end: Expr, numbers: Sequence[Unknown]) -> float:
    guesses = {
        number.slot: call("clip", number.initial.expr, number.lower.expr, number.upper.expr)
        for number in numbers
        if isinstance(number.initial, Formula)
    }
    value = with_variables(end, guesses.get).constant
    if value is not None and 0 < value < np.inf:
        return value
    for number in (number for number in numbers if number.slot in end.variables and scope.log.is_sound(number.key)):
        scope.log.fault(
            f"{number.key}.initial", f"makes time.end {value:g}", "give a first guess that makes it positive"
        )
    return np.nan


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
