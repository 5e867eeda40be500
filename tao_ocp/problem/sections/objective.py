"""[objective] and [state_bounds]: what is asked of the state."""

from tao_ocp.problem.model import Objective, StateBounds
from tao_ocp.problem.schema import ObjectiveTable, StateBoundsTable
from tao_ocp.problem.scope import SPACE_TIME, Scope


def read_objective(scope: Scope, table: ObjectiveTable) -> Objective:
    final_target = None
    if table.final_target is not None and scope.steady:
        scope.log.fault("objective.final_target", "a steady problem has no end", "use target, or add [time]")
    elif table.final_target is not None:
        final_target = scope.formula("objective.final_target", table.final_target, at=scope.end)
    objective = Objective(
        target=scope.optional("objective.target", table.target),
        weight=scope.formula("objective.weight", table.weight),
        on=scope.groups("objective.on", table.on),
        final_target=final_target,
        final_weight=scope.formula("objective.final_weight", table.final_weight, at=scope.end),
        alpha=scope.positive("objective.alpha", table.alpha),
        sparsity=scope.positive("objective.sparsity", table.sparsity, or_zero=True),
    )
    scope.check_sign(objective.weight, or_zero=True)
    scope.check_sign(objective.final_weight, or_zero=True)
    return objective


def read_state_bounds(scope: Scope, table: StateBoundsTable) -> StateBounds:
    if not table.model_fields_set & {"lower", "upper"} and scope.log.is_sound("state_bounds"):
        scope.log.fault("state_bounds", "has neither lower nor upper", "add a bound, or remove the table")
    lower, upper = scope.bounds("state_bounds", table.lower, table.upper, SPACE_TIME)
    return StateBounds(
        lower=lower,
        upper=upper,
        on=scope.groups("state_bounds.on", table.on),
        tolerance=scope.positive("state_bounds.tolerance", table.tolerance),
        penalty=None if table.penalty is None else scope.positive("state_bounds.penalty", table.penalty),
    )
