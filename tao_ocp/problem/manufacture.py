"""Derives the data for which a chosen state y and adjoint p are optimal.

With capacity c, diffusion D, convection b and reaction r:

    source = c ∂y/∂t - div(D ∇y) + b·∇y + r(y) - gain u
    target = y - (-∂(c p)/∂t - div(Dᵀ ∇p) - div(b p) + r'(y) p) / weight
    u      = clip(shrink(-gain p / alpha, sparsity / alpha), lower, upper)
"""

from dataclasses import replace

from tao_ocp.problem.faults import FaultLog
from tao_ocp.problem.formulas.derivative import NotDifferentiable, derivative
from tao_ocp.problem.formulas.expr import AXES, ZERO, Expr, call
from tao_ocp.problem.formulas.traversal import substitute
from tao_ocp.problem.model import Control, Equation, Formula, Objective, Problem

_KEY = "exact.manufacture"


def manufactured(problem: Problem, log: FaultLog) -> Problem:
    """The problem with its derived formulas; unchanged if they cannot be derived."""
    _check(problem, log)
    if log.faults:
        return problem
    try:
        return _derive(problem)
    except NotDifferentiable as error:
        log.fault(_KEY, f"needs derivatives, but {error}", "use formulas for the solution and coefficients")
        return problem


def _check(problem: Problem, log: FaultLog) -> None:
    exact, control, objective = problem.exact, problem.control, problem.objective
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
    obstacles = {
        "actuators": control and control.actuators,
        "a control that is constant in time": control and control.constant_in_time,
        'a control that is not on "domain"': control and control.on not in ((), ("domain",)),
        'an objective that is not on "domain"': objective and objective.on not in ((), ("domain",)),
    }
    if found := [name for name, is_there in obstacles.items() if is_there]:
        hint = "give equation.source, objective.target and exact.control yourself"
        log.fault(_KEY, f"cannot derive the data for {' or '.join(found)}", hint)


def _derive(problem: Problem) -> Problem:
    exact, equation, control, objective = problem.exact, problem.equation, problem.control, problem.objective
    assert exact is not None and exact.state is not None
    state, axes = exact.state.expr, AXES[: problem.mesh.dimension]
    # Without an objective there is nothing to optimise, and the first guess is what gets applied.
    applied = control.initial.expr if control else ZERO
    if objective and control and exact.adjoint:
        adjoint = exact.adjoint.expr
        applied = _optimal_control(control, objective, adjoint)
        target = state - _adjoint_operator(equation, axes, state, adjoint) / objective.weight.expr
        objective = replace(objective, target=Formula("exact.adjoint (derived target)", target))
        exact = replace(exact, control=(Formula("exact.adjoint (derived control)", applied),))
    source = _state_operator(equation, axes, state) - (control.gain.expr * applied if control else ZERO)
    equation = replace(equation, source=Formula("exact.state (derived source)", source))
    if problem.time is not None:
        initial = Formula("exact.state (derived initial)", substitute(state, "t", ZERO))
        equation = replace(equation, initial=initial)
    return replace(problem, equation=equation, objective=objective, exact=exact)


def _optimal_control(control: Control, objective: Objective, adjoint: Expr) -> Expr:
    free = -control.gain.expr * adjoint / objective.alpha
    if threshold := objective.sparsity / objective.alpha:
        free = free - call("clip", free, -threshold, threshold)
    return call("clip", free, control.lower.expr, control.upper.expr)


def _state_operator(equation: Equation, axes: tuple[str, ...], state: Expr) -> Expr:
    total = equation.capacity.expr * derivative(state, "t") - _spread(equation, axes, state, transposed=False)
    for velocity, axis in zip(equation.convection, axes, strict=False):
        total += velocity.expr * derivative(state, axis)
    return total + substitute(equation.reaction.expr, "state", state)


def _adjoint_operator(equation: Equation, axes: tuple[str, ...], state: Expr, adjoint: Expr) -> Expr:
    total = -derivative(equation.capacity.expr * adjoint, "t")
    total -= _spread(equation, axes, adjoint, transposed=True)
    for velocity, axis in zip(equation.convection, axes, strict=False):
        total -= derivative(velocity.expr * adjoint, axis)
    return total + substitute(derivative(equation.reaction.expr, "state"), "state", state) * adjoint


def _spread(equation: Equation, axes: tuple[str, ...], field: Expr, *, transposed: bool) -> Expr:
    """div(D ∇field)."""
    if isinstance(equation.diffusion, Formula):
        entries = [(axis, axis, equation.diffusion) for axis in axes]
    else:
        rows = enumerate(equation.diffusion)
        entries = [(AXES[i], AXES[j], entry) for i, row in rows for j, entry in enumerate(row)]
    total = ZERO
    for row, column, entry in entries:
        outer, inner = (column, row) if transposed else (row, column)
        total += derivative(entry.expr * derivative(field, inner), outer)
    return total
