"""[control], [objective] and [state_bounds], translated into unknowns, costs and constraints."""

import math
from collections.abc import Collection, Iterator
from dataclasses import replace

from tao_ocp.problem.faults import FaultLog
from tao_ocp.problem.formulas.expr import SPACE, TIME, ZERO, Expr, call, slot, variable
from tao_ocp.problem.formulas.properties import step_values
from tao_ocp.problem.formulas.slots import source_of, unknowns_in
from tao_ocp.problem.formulas.traversal import substitute
from tao_ocp.problem.model import Constraint, Cost, Formula, Heater, Problem, Unknown
from tao_ocp.problem.schema import ControlTable
from tao_ocp.problem.scope import Scope, canonical
from tao_ocp.problem.sections.goals import MISFIT, with_plain_bounds
from tao_ocp.problem.sections.unknowns import KINDS
from tao_ocp.problem.shorthand_model import Control, Corridor, Target
from tao_ocp.problem.traversal import formulas_in

_STATE, _STEP = variable("state"), slot("step")


def control_slots(scope: Scope, table: ControlTable, first: int) -> list[str]:
    """The slots of the field or of the actuators, numbered from `first`."""
    timed = not (table.constant_in_time or scope.steady)
    if table.actuators:
        return [f"{KINDS['time' if timed else None]}{first + index}" for index in range(len(table.actuators))]
    return [f"{KINDS['both' if timed else 'space']}{first}"]


def name_control(scope: Scope, table: ControlTable, slots: list[str], taken: Collection[str]) -> None:
    """Let formulas use the field or the actuators by their names, unless the file has others by these."""
    names = [canonical(actuator.name or "") for actuator in table.actuators] or ["control"]
    for name, own in zip(names, slots, strict=True):
        if name not in taken and name not in scope.names:
            scope.names[name] = slot(own)


def translated(problem: Problem, slots: list[str], end: Expr, log: FaultLog, *, keeps_actuators: bool) -> Problem:
    """The problem without its shorthand. With `keeps_actuators`, these have one value on each of the user's steps."""
    fixed = tuple(t for t in problem.targets if end.constant is not None and not unknowns_in(t.target.expr))
    costs = [Cost("sensors", MISFIT, Formula("sensors", ZERO), None, "end")] * bool(problem.measurements)
    for target in problem.targets:
        is_data = target in fixed and not unknowns_in(target.weight.expr)
        costs.append(replace(_tracking(target, problem), target=target if is_data else None))
    unknowns = list(problem.unknowns)
    heaters = list(problem.heaters)
    if (control := problem.control) is not None:
        follows_steps = not (control.actuators and keeps_actuators)
        for unknown, heater in _controls(control, slots):
            if any(unknown.name == other.name for other in problem.unknowns):
                log.fault(f"unknowns.{unknown.name}", f"has the same name as {unknown.key}", "choose another")
            unknowns.append(replace(unknown, follows_steps=follows_steps, clipped=False))
            heaters.append(heater)
            costs += _prices(control, unknown)
        if control.space == "variational" and (reader := _reader_of(slots[0], problem, end)):
            log.fault("control.space", f'cannot be "variational", as {reader} needs its values', 'use "P1"')
    constraints = list(problem.constraints)
    if (corridor := problem.corridor) is not None:
        limits = corridor.lower, corridor.upper, corridor.tolerance, corridor.penalty
        stated = Constraint(corridor.key, corridor.key, Formula(corridor.key, _STATE), corridor.on, "always", *limits)
        if corridor.penalty is not None and (unknowns_in(corridor.lower.expr, corridor.upper.expr, end)):
            costs.append(_penalty(corridor, corridor.penalty))
        else:
            constraints += with_plain_bounds(stated, end, end)
    return replace(
        problem,
        control=None,
        corridor=None,
        targets=fixed,
        unknowns=tuple(unknowns),
        heaters=tuple(heaters),
        costs=(*costs, *problem.costs),
        constraints=tuple(constraints),
    )


def _reader_of(control: str, problem: Problem, end: Expr) -> str | None:
    """The key of a formula that keeps a control from being just an assembled load with a price."""
    assert problem.control is not None
    formulas = (formula for formula, _ in formulas_in(replace(problem, shorthand=None)))
    gain = problem.control.gain
    if end.constant is None or gain.expr.variables - SPACE - TIME:
        return "time.end" if end.constant is None else gain.key
    return next((formula.key for formula in formulas if control in map(source_of, unknowns_in(formula.expr))), None)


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


def _prices(control: Control, unknown: Unknown) -> Iterator[Cost]:
    value = slot(unknown.slot)
    if control.alpha is not None:
        price = Formula("objective.alpha", control.alpha / 2 * value**2 * _STEP)
        yield Cost(unknown.key, "control", price, unknown.on, "total", control.alpha)
    if control.sparsity:
        price = Formula("objective.sparsity", control.sparsity * call("abs", value) * _STEP)
        yield Cost(unknown.key, "sparsity", price, unknown.on, "total", control.sparsity)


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
