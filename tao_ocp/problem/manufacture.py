"""Derives the data for which a chosen state y and adjoint p are optimal.

With capacity c, diffusion D, reaction r and the flow b = convection + c velocity, and ' for the derivative by y:

    source = c ∂y/∂t - div(D ∇y) + b·∇y + r - gain u
    target = y - (-∂(c p)/∂t - div(Dᵀ ∇p + b p) + (c' ∂y/∂t + b'·∇y + r') p + ∇p·D' ∇y) / weight
    u      = clip(shrink(-gain p / alpha, sparsity / alpha), lower, upper)
"""

from dataclasses import replace

from tao_ocp.problem.faults import FaultLog
from tao_ocp.problem.formulas.derivative import NotDifferentiable, derivative
from tao_ocp.problem.formulas.expr import AXES, ZERO, Expr, call, variable
from tao_ocp.problem.formulas.pieces import first_jump
from tao_ocp.problem.formulas.traversal import substitute
from tao_ocp.problem.model import Formula, Problem
from tao_ocp.problem.sections.objective import Objective
from tao_ocp.problem.shorthand_model import Control

_KEY = "exact.manufacture"


def manufactured(problem: Problem, objective: Objective | None, log: FaultLog) -> tuple[Problem, Objective | None]:
    """Both with their derived formulas; unchanged if these cannot be derived."""
    _check(problem, objective, log)
    if log.faults:
        return problem, objective
    try:
        return _derive(problem, objective)
    except NotDifferentiable as error:
        log.fault(_KEY, f"needs derivatives, but {error}", "use formulas for the solution and coefficients")
        return problem, objective


def _check(problem: Problem, objective: Objective | None, log: FaultLog) -> None:
    exact, control = problem.exact, problem.control
    assert exact is not None
    derived = [("equation", "source"), ("objective", "target"), ("exact", "control")]
    for table, key in derived + [("equation", "initial")] * (problem.time is not None):
        if log.is_sound(table) and key in problem.document.get(table, {}):
            log.fault(f"{table}.{key}", f"is given, but {_KEY} derives it", "remove one of the two")
    if exact.state is None:
        log.fault("exact.state", "is missing", f"{_KEY} derives the source from it")
    if objective and exact.adjoint is None:
        log.fault("exact.adjoint", "is missing", f"{_KEY} derives the target and the control from it")
    if objective and objective.weight.expr is ZERO:
        log.fault("objective.weight", f"is zero, so {_KEY} can derive no target", "give a positive weight")
    entries = problem.equation.diffusion_entries(problem.mesh.dimension or len(AXES))
    for material in dict.fromkeys([problem.equation.enthalpy, *(entry for *_, entry in entries)]):
        if material is not None and (place := first_jump(material.expr)) is not None:
            cause = f"jumps at state = {place:g}, and the derived source is wrong if exact.state crosses that"
            log.warn(material.key, cause, "give the jump a width")
    obstacles = {
        "alpha = 0": objective and objective.alpha == 0,
        "actuators": control and control.actuators,
        "a [[heater]]": problem.heaters,
        "a control that is constant in time": control and control.constant_in_time,
        'a control that is not on "domain"': control and control.on not in ((), ("domain",)),
        'an objective that is not on "domain"': objective and objective.on not in ((), ("domain",)),
    }
    if found := [name for name, is_there in obstacles.items() if is_there]:
        hint = "give equation.source, objective.target and exact.control yourself"
        log.fault(_KEY, f"cannot derive the data for {' or '.join(found)}", hint)


def _derive(problem: Problem, objective: Objective | None) -> tuple[Problem, Objective | None]:
    exact, equation, control = problem.exact, problem.equation, problem.control
    assert exact is not None and exact.state is not None
    state = exact.state.expr
    # Without an objective there is nothing to optimise, and the first guess is what gets applied.
    applied = control.initial.expr if control else ZERO
    if objective and control and exact.adjoint:
        adjoint = exact.adjoint.expr
        applied = _optimal_control(control, objective, adjoint)
        target = state - _adjoint_operator(problem, state, adjoint) / objective.weight.expr
        objective = replace(objective, target=Formula("exact.adjoint (derived target)", target))
        exact = replace(exact, control=(Formula("exact.adjoint (derived control)", applied),))
    source = _state_operator(problem, state) - (control.gain.expr * applied if control else ZERO)
    equation = replace(equation, source=Formula("exact.state (derived source)", source))
    if problem.time is not None:
        initial = Formula("exact.state (derived initial)", substitute(state, "t", ZERO))
        equation = replace(equation, initial=initial)
    return replace(problem, equation=equation, exact=exact), objective


def _optimal_control(control: Control, objective: Objective, adjoint: Expr) -> Expr:
    free = -control.gain.expr * adjoint / objective.alpha
    if threshold := objective.sparsity / objective.alpha:
        free = free - call("clip", free, -threshold, threshold)
    return call("clip", free, control.lower.expr, control.upper.expr)


def _state_operator(problem: Problem, state: Expr) -> Expr:
    equation = problem.equation
    total = equation.capacity.expr * derivative(state, "t") + equation.reaction.expr
    if equation.enthalpy is not None:
        total += derivative(equation.enthalpy.expr, "t")
    for speed, axis in zip(equation.flow(), AXES, strict=False):
        total += speed * derivative(state, axis)
    return substitute(total, "state", state) - _divergence(problem, heat_flow(problem, state))


def _adjoint_operator(problem: Problem, state: Expr, adjoint: Expr) -> Expr:
    equation = problem.equation
    capacity = substitute(equation.capacity.expr, "state", state)
    if equation.enthalpy is not None:
        total = -capacity * derivative(adjoint, "t")
    else:
        total = -derivative(capacity * adjoint, "t")
        total += derivative(equation.capacity.expr, "state") * derivative(state, "t") * adjoint
    total += derivative(equation.reaction.expr, "state") * adjoint
    for speed, axis in zip(equation.flow(), AXES, strict=False):
        total += derivative(speed, "state") * derivative(state, axis) * adjoint
    for row, column, entry in equation.diffusion_entries(problem.mesh.dimension or len(AXES)):
        total += derivative(entry.expr, "state") * derivative(state, AXES[column]) * derivative(adjoint, AXES[row])
    return substitute(total, "state", state) - _divergence(problem, adjoint_flow(problem, state, adjoint))


def heat_flow(problem: Problem, state: Expr) -> list[Expr]:
    """D ∇y, along x, y and z."""
    flow = [ZERO] * len(AXES)
    for row, column, entry in problem.equation.diffusion_entries(problem.mesh.dimension or len(AXES)):
        flow[row] += substitute(entry.expr, "state", state) * derivative(state, AXES[column])
    return flow


def adjoint_flow(problem: Problem, state: Expr, adjoint: Expr) -> list[Expr]:
    """Dᵀ ∇p + b p, along x, y and z."""
    flow = [ZERO] * len(AXES)
    for row, column, entry in problem.equation.diffusion_entries(problem.mesh.dimension or len(AXES)):
        flow[column] += entry.expr * derivative(adjoint, AXES[row])
    for axis, speed in enumerate(problem.equation.flow()):
        flow[axis] += speed * adjoint
    return [substitute(part, "state", state) for part in flow]


def _divergence(problem: Problem, flow: list[Expr]) -> Expr:
    spreading = problem.mesh.radial_power * flow[0] / variable("x")
    return sum((derivative(part, axis) for part, axis in zip(flow, AXES, strict=True)), spreading)
