"""[accuracy]: the errors to which mesh and steps are refined."""

from tao_ocp.problem import limits
from tao_ocp.problem.model import Accuracy
from tao_ocp.problem.schema import AccuracyTable
from tao_ocp.problem.scope import Scope


def read_accuracy(scope: Scope, table: AccuracyTable, *, has_cost: bool) -> Accuracy:
    state, objective = (
        None if value is None else scope.positive(f"accuracy.{key}", value)
        for key, value in (("state", table.state), ("objective", table.objective))
    )
    if state is None and objective is None and scope.log.is_sound("accuracy"):
        scope.log.fault("accuracy", "has neither state nor objective", "say how large an error you allow")
    if objective is not None and not has_cost:
        scope.log.fault("accuracy.objective", "needs an [objective] or a [[cost]]", "give accuracy.state instead")
    elif objective is not None and objective >= 1:
        scope.log.fault("accuracy.objective", f"is {objective:g}, but is a share of J", "write 1% as 0.01")
    nodes = scope.count("accuracy.max_nodes", table.max_nodes, 1, 10**12)
    return Accuracy(state, objective, nodes, scope.count("accuracy.max_steps", table.max_steps, 1, limits.TIME_STEPS))
