"""[control], [objective] and [state_bounds] as unknowns, costs and constraints, for a problem that has these too."""

import math
from collections.abc import Collection, Iterator
from dataclasses import replace

from tao_ocp.problem.faults import FaultLog
from tao_ocp.problem.formulas.expr import ZERO, Expr, call, slot, variable
from tao_ocp.problem.formulas.properties import step_values
from tao_ocp.problem.formulas.slots import unknowns_in
from tao_ocp.problem.formulas.traversal import substitute
from tao_ocp.problem.model import Constraint, Control, Corridor, Cost, Formula, Heater, Problem, Target, Unknown
from tao_ocp.problem.schema import ControlTable
from tao_ocp.problem.scope import Scope, canonical
from tao_ocp.problem.sections.goals import MISFIT, with_plain_bounds

_STATE, _STEP = variable("state"), slot("step")


def declare_control(scope: Scope, table: ControlTable, first: int, taken: Collection[str]) -> list[str]:
    """The slots of the field or of the actuators. Formulas get their names, unless the file has others by these."""
    kind = ("nu" if table.actuators else "fg")[not (table.constant_in_time or scope.steady)]
    names = [canonical(actuator.name or "") for actuator in table.actuators] or ["control"]
    slots = [f"{kind}{first + index}" for index in range(len(names))]
    for name, own in zip(names, slots, strict=True):
        if name not in taken and name not in scope.names:
            scope.names[name] = slot(own)
    return slots


def translated(problem: Problem, slots: list[str], end: Expr, log: FaultLog) -> Problem:
    costs = [Cost("sensors", MISFIT, Formula("sensors", ZERO), None, "end")] * bool(problem.measurements)
    costs += [_tracking(target, problem) for target in problem.targets]
    unknowns, heaters, constraints = list(problem.unknowns), [], list(problem.constraints)
    if (control := problem.control) is not None:
        for unknown, heater in _controls(control, slots):
            if any(unknown.name == other.name for other in unknowns):
                log.fault(f"unknowns.{unknown.name}", f"has the same name as {unknown.key}", "choose another")
            unknowns.append(unknown)
            heaters.append(heater)
            costs += _prices(control, unknown, log)
        if control.space == "variational":
            log.fault("control.space", 'cannot be "variational" beside unknowns, costs or constraints', 'use "P1"')
    if (corridor := problem.corridor) is not None and corridor.penalty is not None:
        costs.append(_penalty(corridor, corridor.penalty))
    elif corridor is not None:
        key, of = corridor.key, Formula(corridor.key, _STATE)
        stated = Constraint(key, key, of, corridor.on, "always", corridor.lower, corridor.upper, corridor.tolerance)
        constraints += with_plain_bounds(stated, end)
    # The targets are kept for the pictures.
    fixed = (t for t in problem.targets if end.constant is not None and not unknowns_in(t.target.expr))
    return replace(
        problem,
        control=None,
        corridor=None,
        targets=tuple(fixed),
        unknowns=tuple(unknowns),
        heaters=tuple(heaters),
        costs=(*costs, *problem.costs),
        constraints=tuple(constraints),
    )


def _controls(control: Control, slots: list[str]) -> Iterator[tuple[Unknown, Heater]]:
    gain = control.gain
    for actuator, own in zip(control.actuators, slots, strict=False):
        load = Formula(actuator.shape.key, gain.expr * actuator.shape.expr * slot(own))
        unknown = Unknown(actuator.key, actuator.name, own, actuator.lower, actuator.upper, actuator.initial)
        yield unknown, Heater(actuator.key, actuator.name, load, actuator.on)
    if not control.actuators:
        limits = control.lower, control.upper, control.initial
        unknown = Unknown("control", "control", slots[0], *limits, on=control.on, space=control.space)
        yield unknown, Heater("control", "control", Formula(gain.key, gain.expr * slot(slots[0])), control.on)


def _prices(control: Control, unknown: Unknown, log: FaultLog) -> Iterator[Cost]:
    value, least = slot(unknown.slot), unknown.lower.expr.constant
    if control.alpha is not None:
        price = Formula("objective.alpha", control.alpha / 2 * value**2 * _STEP)
        yield Cost(unknown.key, "control", price, unknown.on, "total", control.alpha)
    if control.sparsity and (least is None or least < 0):
        cause = f"needs {unknown.lower.key} ≥ 0 beside unknowns, costs or constraints"
        log.fault("objective.sparsity", cause, "write the control as the difference of two such unknowns")
    elif control.sparsity:
        price = Formula("objective.sparsity", control.sparsity * value * _STEP)
        yield Cost(unknown.key, "sparsity", price, unknown.on, "total")


def _tracking(target: Target, problem: Problem) -> Cost:
    wanted = target.target.expr
    if not target.at_end and problem.time is not None:
        # The state follows the target's mean over the step.
        ends = problem.time.scheme != "dg0" and not step_values(wanted)
        shares = (0.0, 1.0) if ends else (0.5 - math.sqrt(1 / 12), 0.5 + math.sqrt(1 / 12))
        samples = dict.fromkeys(substitute(wanted, "t", slot("start") + share * _STEP) for share in shares)
        wanted = sum(samples, ZERO) / len(samples)
    misfit = target.weight.expr / 2 * (_STATE - wanted) ** 2
    of = Formula(target.target.key, misfit if target.at_end else misfit * _STEP)
    return Cost(target.key, target.name, of, target.on, "end" if target.at_end else "total")


def _penalty(corridor: Corridor, weight: float) -> Cost:
    excess = _STATE - call("clip", _STATE, corridor.lower.expr, corridor.upper.expr)
    return Cost(corridor.key, "penalty", Formula(corridor.key, weight / 2 * excess**2 * _STEP), corridor.on, "always")
