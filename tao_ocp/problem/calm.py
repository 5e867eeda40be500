"""solver.calm: the problem of the smallest and smoothest schedules whose J is within a budget."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from tao_ocp.errors import Fault
from tao_ocp.problem.formulas.expr import ZERO, Expr, constant, slot, variable
from tao_ocp.problem.formulas.slots import at_level, kind_of, with_variables
from tao_ocp.problem.formulas.traversal import substitute
from tao_ocp.problem.helpers import integrated
from tao_ocp.problem.lowering import ramp
from tao_ocp.problem.model import Constraint, Cost, Formula, Problem, TimeSpec, Unknown
from tao_ocp.problem.phases import indicator

KEY = "solver.calm"
# A change over this share of the run counts as much as a value of its size.
_SMOOTHING = 0.1


def schedules_of(problem: Problem) -> list[Unknown]:
    return [unknown for unknown in problem.unknowns if unknown.slot[0] == "u" and not unknown.hidden]


def obstacle(problem: Problem) -> Fault | None:
    """Why J cannot be a constraint of this problem, which is in the solver's form, if it cannot."""
    if problem.measurements:
        hint = 'the noise says what a fit may give up: add a [[cost]] such as "diff(q, t)^2" with weight = "auto"'
        return Fault(KEY, "does not apply to a fit", hint)
    for cost in problem.costs:
        if cost.when not in ("total", "end") or integrated(cost, []) is None:
            hint = "leave calm out, and add a small [[cost]] on the square of each schedule's diff(..., t)"
            return Fault(KEY, f"cannot keep {cost.key} within a budget, as it is no sum of plain integrals", hint)
    return None


def roughness(problem: Problem, sizes: Mapping[str, float]) -> Cost:
    """The mean over time of Σ (u² + (τ u')²) / size², where τ is a tenth of the run. `sizes` are by name."""
    assert problem.time is not None
    end = float(problem.time.points[-1])
    total = ZERO
    for unknown in schedules_of(problem):
        value, rate = _value_and_rate(unknown, problem.time)
        for part in (value, _SMOOTHING * end * rate):
            total += part**2 * (1 / (sizes[unknown.name] ** 2 * end))
    return Cost(KEY, KEY, Formula(KEY, total * slot("step")), None, "total")


def calmed(problem: Problem, measure: Cost, weight: float, budget: float, tolerance: float) -> Problem:
    """With J at most `budget` as its last constraint, and with the weighted `measure` as its last cost.

    The other costs stay, and settle what the measure leaves open.
    """
    assert problem.time is not None
    levels = problem.time.points
    middle = (slot("start") + slot("end")) / 2
    last_step = indicator(levels, levels[1:] == levels[-1], middle)
    sensors = list(problem.sensors)
    total = ZERO
    for cost in problem.costs:
        expr = integrated(cost, sensors)
        assert expr is not None
        total += expr if cost.when == "total" else last_step * _at_new_level(expr)
    bounds = Formula(KEY, constant(-math.inf)), Formula(KEY, constant(budget))
    limit = Constraint(KEY, KEY, Formula(KEY, total), None, "total", *bounds, tolerance)
    costs = *problem.costs, replace(measure, of=Formula(KEY, weight * measure.of.expr))
    return replace(problem, sensors=tuple(sensors), costs=costs, constraints=(*problem.constraints, limit))


def _value_and_rate(unknown: Unknown, time: TimeSpec) -> tuple[Expr, Expr]:
    """In the time of the levels, so that no phase grows longer for the sake of calm alone."""
    if unknown.knots:
        old, new = (ramp(unknown, time.points, slot(level)) for level in ("start", "end"))
        return ramp(unknown, time.points, variable("t")), (new - old) / slot("step")
    is_split = time.rows is not None and not unknown.follows_steps
    rows = len(np.unique(time.rows)) if is_split else len(time.points) - 1  # type: ignore[arg-type]
    return slot(unknown.slot), (slot(unknown.slot) - slot(f"{unknown.slot}old")) * (rows / float(time.points[-1]))


def _at_new_level(expr: Expr) -> Expr:
    """A formula of the end, for use in a total."""
    read = with_variables(expr, lambda n: slot(f"{n}new") if kind_of(n) == "s" and n[1:].isdigit() else None)
    return substitute(at_level(read, "new"), "t", slot("end"))
