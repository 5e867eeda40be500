"""Whether solver.calm can act."""

from tao_ocp.errors import Findings
from tao_ocp.problem import Problem
from tao_ocp.problem.calm import KEY, obstacle, schedules_of


def check_calm(problem: Problem, findings: Findings) -> None:
    """Of a problem in the solver's form. It is said before the first solve, which may be long."""
    if not problem.solver.calm:
        return
    if not schedules_of(problem):
        findings.warn(KEY, "has no effect without a schedule", 'it smooths the unknowns with varies = "time"')
    elif fault := obstacle(problem):
        findings.fault(fault.key, fault.cause, fault.hint)
