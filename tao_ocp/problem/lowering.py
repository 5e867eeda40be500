"""Formulas with unknowns in the form in which they are evaluated: ramps by their knots, and times stretched."""

import math
from dataclasses import replace

import numpy as np

from tao_ocp.problem.faults import FaultLog
from tao_ocp.problem.formulas.courses import courses, with_courses
from tao_ocp.problem.formulas.curve import Curve
from tao_ocp.problem.formulas.expr import ONE, ZERO, Expr, applied, call, slot, variable
from tao_ocp.problem.formulas.integral import integral
from tao_ocp.problem.formulas.pieces import degree
from tao_ocp.problem.formulas.slots import TIMING, kind_of, number_of, sensors_in, unknowns_in, with_variables
from tao_ocp.problem.formulas.traversal import substitute, walk
from tao_ocp.problem.model import Constraint, Cost, Formula, Problem, TimeSpec, Unknown
from tao_ocp.problem.phases import stretch_of_step, true_time
from tao_ocp.problem.traversal import formulas_in, with_formulas


def lowered(problem: Problem, log: FaultLog) -> Problem:
    """The problem with all its formulas in that form."""
    times = problem.time.points if problem.time else np.zeros(0)
    phases = problem.time.phases if problem.time else ()
    stretch = stretch_of_step(phases)
    ramps = {unknown.slot: unknown for unknown in problem.unknowns if unknown.knots}
    share = _share_of_own_step(problem.time) if problem.time else ONE

    def meaning(name: str) -> Expr | None:
        if name == "step":
            return stretch * slot(name)
        if name == "t" or name in TIMING:
            return true_time(phases, slot(name))
        if kind_of(name) not in ("u", "g"):
            return None
        own = name.removesuffix("old").removesuffix("new")
        if own not in ramps and "old" in name and share is not ONE:
            # A schedule's rate is that over the user's step, on each of its parts.
            now = slot(name.replace("old", ""))
            return now - (now - slot(name)) * share
        if own not in ramps:
            return slot(name.replace("new", ""))
        return ramp(ramps[own], times, variable("t") if own == name else slot("start" if "old" in name else "end"))

    summed = _summed_over_time(problem) if stretch is not ONE else []

    def lower(formula: Formula) -> Formula:
        expr = with_variables(_with_step_means(formula.expr) if formula in summed else formula.expr, meaning)
        for data in (node.payload for node in walk(expr) if node.op == "data" and unknowns_in(node)):
            cause = f"reads {data.name} at times that depend on {_unknown_time(problem)}, which is unknown"
            log.fault(formula.key, cause, "give it as a curve or a formula of t")
        for name in (name for name in sensors_in(expr) if name.endswith("old")):
            sensor = problem.sensors[number_of(name)]
            if sensor.kind == "heat_flow":
                log.fault(formula.key, f"takes diff(..., t) of {sensor.key}, a heat flow", "a step has only one")
            if "step" in sensor.of.expr.variables:
                log.fault(
                    formula.key, "takes diff(..., t) of a sensor that is one itself", "a step has only two levels"
                )
        return Formula(formula.key, expr)

    result = with_formulas(replace(problem, unknowns=(), exact=None, shorthand=None), lower)
    unknowns = tuple(_completed(unknown, result, stretch, log) for unknown in problem.unknowns)
    equation = replace(result.equation, stretch=stretch)
    result = replace(
        result, costs=tuple(map(_in_phases, result.costs)), constraints=tuple(map(within_phases, result.constraints))
    )
    return replace(result, unknowns=unknowns, exact=problem.exact, shorthand=problem.shorthand, equation=equation)


def _unknown_time(problem: Problem) -> str:
    return "a duration in time.phases" if problem.time and problem.time.phases[0].name else "time.end"


def _in_phases(cost: Cost) -> Cost:
    return replace(cost, of=_masked(cost.of, cost.during)) if cost.when == "total" else cost


def within_phases(stated: Constraint) -> Constraint:
    """A constraint that asks nothing outside the steps `during` which it holds."""
    if stated.when == "total":
        return replace(stated, of=_masked(stated.of, stated.during))
    lower = Formula(stated.lower.key, call("where", stated.during, stated.lower.expr, -math.inf))
    upper = Formula(stated.upper.key, call("where", stated.during, stated.upper.expr, math.inf))
    return replace(stated, lower=lower, upper=upper)


def _masked(formula: Formula, during: Expr) -> Formula:
    # A formula without t is sampled once a step, and so is its factor.
    middle = (slot("start") + slot("end")) / 2
    is_once = "t" not in formula.expr.variables and formula.expr.variables - {"step", "state"}
    return Formula(formula.key, formula.expr * (substitute(during, "t", middle) if is_once else during))


def _share_of_own_step(time: TimeSpec) -> Expr:
    if time.rows is None:
        return ONE
    own = time.points[np.flatnonzero(np.diff(time.rows, prepend=-1, append=-1))]
    lengths = Curve("", np.repeat(own, 2)[1:-1], np.repeat(np.diff(own), 2), stated=False)
    return slot("step") / applied("curve", lengths, (slot("start") + slot("end")) / 2)


def _summed_over_time(problem: Problem) -> list[Formula | None]:
    return [
        *(problem.equation.source, problem.equation.reaction),
        *(boundary.flux for boundary in problem.boundaries),
        *(source.power for source in problem.point_sources),
        *(heater.load for heater in problem.heaters),
        *(formula for formula, _ in formulas_in(problem.enclosures)),
        *(state.rate for state in problem.states),
        *(signal.of for signal in problem.signals),
        *(goal.of for goal in (*problem.costs, *problem.constraints) if goal.when == "total"),  # type: ignore[attr-defined]
    ]


def _with_step_means(expr: Expr) -> Expr:
    """The levels move past the pulses and jumps in t, so no fixed rule can sample them. They are integrated instead."""
    rough = {course: substitute(course, "t", variable("state")) for course in courses(expr) if not _has_data(course)}
    means = {
        course: integral(f, slot("start"), slot("end")) / slot("step") for course, f in rough.items() if degree(f) > 1
    }
    return with_courses(expr, means)


def _has_data(expr: Expr) -> bool:
    return any(node.op == "data" for node in walk(expr))


def ramp(unknown: Unknown, times: np.ndarray, at: Expr) -> Expr:
    """Few knots bear on a step, so these few slots serve all steps: slot j holds the value that is j modulo them."""
    width, knots = unknown.knots_of_steps(times)[1], np.array(unknown.knots)
    members = unknown.knot_rows % width
    hats = (Curve(unknown.name, knots, 1.0 * (members == member), stated=False) for member in range(width))
    return sum((slot(f"{unknown.slot}k{j}") * applied("curve", hat, at) for j, hat in enumerate(hats)), ZERO)


def _completed(unknown: Unknown, problem: Problem, stretch: Expr, log: FaultLog) -> Unknown:
    """With the space that its uses need."""

    def own(expr: Expr) -> list[str]:
        return [name for name in unknowns_in(expr) if number_of(name) == number_of(unknown.slot)]

    uses = [(formula, name) for formula, _ in formulas_in(problem) for name in own(formula.expr)]
    if any("old" in name for _, name in uses):
        # Its rate is that over the user's step.
        unknown = replace(unknown, follows_steps=False)
    if not uses and not own(stretch) and unknown.key.startswith("unknowns."):
        log.fault(unknown.key, "is used in no formula", "put it into the equation, a condition or a cost, or remove it")
    for bound in (unknown.lower, unknown.upper):
        if stretch is not ONE and "t" in bound.expr.variables:
            cause = f"cannot depend on t while {_unknown_time(problem)} is unknown"
            log.fault(bound.key, cause, "state it as a [[constraint]]")
    values = [boundary.value for boundary in problem.boundaries]
    values += [formula for formula, _ in formulas_in(problem.states)]
    smooth = [formula.key for formula, name in uses if "_" in name or formula in values]
    if unknown.on is not None and smooth and unknown.space == "P0":
        cause = f'is "P0", but {smooth[0]} needs values at the nodes or a gradient'
        log.fault(f"{unknown.key}.space", cause, 'use "P1"')
    return unknown if unknown.on is None else replace(unknown, space=unknown.space or ("P1" if smooth else "P0"))
