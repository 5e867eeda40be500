"""[time]: the time levels and the scheme."""

from typing import Any

import numpy as np

from tao_ocp.problem import limits
from tao_ocp.problem.hints import shown
from tao_ocp.problem.model import TimeSpec
from tao_ocp.problem.schema import TimeTable
from tao_ocp.problem.scope import Scope


def read_time(scope: Scope, table: TimeTable) -> TimeSpec:
    if table.points is None:
        end = scope.positive("time.end", table.end)
        points = np.linspace(0.0, end, scope.count("time.steps", table.steps, 1, limits.TIME_STEPS) + 1)
    else:
        for key in sorted(table.model_fields_set & {"end", "steps"}):
            scope.log.fault(f"time.{key}", "cannot stand beside time.points", "keep end and steps, or points")
        points = _levels(scope, table.points)
    points.flags.writeable = False
    return TimeSpec(points, table.scheme)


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
