"""A case as the solver takes it: with its share of each cost, so that the objective is a plain sum over the cases.

A cost that counts by its worst case becomes a shared helper h, with the bound cost ≤ h in each case.
"""

import math
from dataclasses import dataclass, replace

from tao_ocp.errors import input_error
from tao_ocp.problem.formulas.expr import ONE, ZERO, Expr, constant, slot
from tao_ocp.problem.helpers import integrated
from tao_ocp.problem.lowering import within_phases
from tao_ocp.problem.model import Constraint, Cost, Formula, Problem, Sensor, Unknown


@dataclass(frozen=True)
class Share:
    """Its problem has the stated unknowns and constraints, and then a helper and a bound for each of the `worst`."""

    problem: Problem
    worst: tuple[str, ...]
    """The names of the costs that count by their worst case."""


def share_of(problem: Problem, share: float, *, is_corner: bool) -> Share:
    """`share` is the case's weight over that of all. A corner of the tolerances adds only its constraints."""
    solver = replace(problem.solver, method="sqp")
    if is_corner:
        return Share(replace(problem, costs=tuple(map(_nothing, problem.costs)), measurements=(), solver=solver), ())
    unknowns = list(problem.unknowns)
    sensors = list(problem.sensors)
    constraints = list(problem.constraints)
    costs = []
    for cost in problem.costs:
        if cost.over == "worst":
            helper = _helper(cost, len(unknowns))
            unknowns.append(helper)
            constraints.append(_bound(cost, slot(helper.slot), problem, sensors))
            costs.append(replace(_nothing(cost), of=Formula(cost.of.key, share * slot(helper.slot))))
        else:
            costs.append(_scaled(cost, share))
    solved = replace(
        problem,
        unknowns=tuple(unknowns),
        sensors=tuple(sensors),
        costs=tuple(costs),
        constraints=tuple(constraints),
        solver=solver,
    )
    return Share(solved, tuple(cost.name for cost in problem.costs if cost.over == "worst"))


def _nothing(cost: Cost) -> Cost:
    return Cost(cost.key, cost.name, Formula(cost.of.key, ZERO), None, "end")


def _scaled(cost: Cost, share: float) -> Cost:
    """The misfit has no formula of its own, and so stays whole."""
    if not share:
        return _nothing(cost)
    target = cost.target
    if target is not None:
        target = replace(target, weight=Formula(target.weight.key, share * target.weight.expr))
    return replace(cost, of=Formula(cost.of.key, share * cost.of.expr), weight=share * cost.weight, target=target)


def _helper(cost: Cost, number: int) -> Unknown:
    lower, upper, initial = (Formula(cost.of.key, constant(value)) for value in (-math.inf, math.inf, 0.0))
    return Unknown(f"{cost.key}.over", cost.name, f"n{number}", lower, upper, initial, hidden=True)


def _bound(cost: Cost, helper: Expr, problem: Problem, sensors: list[Sensor]) -> Constraint:
    """cost - helper ≤ 0. It adds any `sensors` that it needs."""
    key = f"{cost.key}.over"
    expr = integrated(cost, sensors)
    if expr is None:
        raise input_error(key, 'cannot be "worst" for an integral that is no polynomial in its sensors', 'use "mean"')
    if cost.when == "peak" and cost.weight < 0:
        raise input_error(key, 'cannot be "worst" for a peak with a negative weight', 'use "mean"')
    if cost.when == "total" and problem.time is not None:
        # The steps at the first guess add up to its end, however the true ones stretch.
        helper = helper * slot("step") / float(problem.time.points[-1])
    lower = Formula(key, constant(-math.inf))
    is_peak = cost.when == "peak"
    bound = Constraint(
        key,
        cost.name,
        Formula(cost.of.key, expr - helper),
        None,
        "always" if is_peak else cost.when,
        lower,
        Formula(key, ZERO),
        None,
        during=cost.during if is_peak else ONE,
    )
    return within_phases(bound)
