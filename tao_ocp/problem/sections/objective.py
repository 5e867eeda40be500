"""[objective] and [state_bounds], which are shorthand for costs and a constraint."""

from dataclasses import dataclass, replace

from tao_ocp.problem.formulas.expr import Expr
from tao_ocp.problem.mesh_spec import Groups
from tao_ocp.problem.model import Formula, Problem
from tao_ocp.problem.schema import ObjectiveTable, StateBoundsTable
from tao_ocp.problem.scope import CHOSEN, Scope
from tao_ocp.problem.shorthand_model import Corridor, Target


@dataclass(frozen=True)
class Objective:
    target: Formula | None
    weight: Formula
    on: Groups
    final_target: Formula | None
    final_weight: Formula
    alpha: float
    sparsity: float

    def added_to(self, problem: Problem) -> Problem:
        """As costs of the state, and as the price of the control."""
        costs = [
            Target("objective", name, target, weight, self.on, at_end=name == "final")
            for name, target, weight in (
                ("tracking", self.target, self.weight),
                ("final", self.final_target, self.final_weight),
            )
            if target is not None
        ]
        control = problem.control and replace(problem.control, alpha=self.alpha, sparsity=self.sparsity)
        return replace(problem, control=control, targets=tuple(costs))


def read_objective(scope: Scope, table: ObjectiveTable, end: Expr, *, has_control: bool) -> Objective:
    # An unknown end is left to the cost, which is taken there.
    final_target, last = None, end.constant
    for key in sorted(table.model_fields_set & {"alpha", "sparsity"}) if not has_control else ():
        scope.log.warn(f"objective.{key}", "has no effect without [control]", "price an unknown with a [[cost]]")
    if table.final_target is not None and scope.steady:
        scope.log.fault("objective.final_target", "a steady problem has no end", "use target, or add [time]")
    elif table.final_target is not None:
        final_target = scope.formula("objective.final_target", table.final_target, CHOSEN, at=last)
    objective = Objective(
        target=scope.optional("objective.target", table.target, CHOSEN),
        weight=scope.formula("objective.weight", table.weight, CHOSEN),
        on=scope.groups("objective.on", table.on),
        final_target=final_target,
        final_weight=scope.formula("objective.final_weight", table.final_weight, CHOSEN, at=last),
        alpha=scope.positive("objective.alpha", table.alpha, or_zero=True) if has_control else 0.0,
        sparsity=scope.positive("objective.sparsity", table.sparsity, or_zero=True),
    )
    scope.check_sign(objective.weight, or_zero=True)
    scope.check_sign(objective.final_weight, or_zero=True)
    return objective


def read_state_bounds(scope: Scope, table: StateBoundsTable) -> Corridor:
    if not table.model_fields_set & {"lower", "upper"} and scope.log.is_sound("state_bounds"):
        scope.log.fault("state_bounds", "has neither lower nor upper", "add a bound, or remove the table")
    lower, upper = scope.bounds("state_bounds", table.lower, table.upper, CHOSEN)
    return Corridor(
        key="state_bounds",
        lower=lower,
        upper=upper,
        on=scope.groups("state_bounds.on", table.on),
        tolerance=scope.positive("state_bounds.tolerance", table.tolerance),
        penalty=None if table.penalty is None else scope.positive("state_bounds.penalty", table.penalty),
    )
