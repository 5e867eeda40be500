"""The memory that the ranks of a job need for several cases, found without starting MPI."""

from tao_ocp.checks.memory import BYTES_A_RANK
from tao_ocp.objective.joint.team import plan_for
from tao_ocp.problem import Problem
from tao_ocp.runs.sizing import mesh_size, steps_of

# So many corners are expected for each constraint, as many have two bounds, or a worst corner that changes with time.
_CORNERS_A_CONSTRAINT = 2


def expected_cases(problem: Problem) -> list[Problem]:
    """Those of the file, and a copy for each corner that their tolerances are likely to add."""
    expected = []
    for own in (case.problem for case in problem.cases):
        corners = min(_CORNERS_A_CONSTRAINT * len(own.constraints), 2 ** len(own.tolerances)) * bool(own.tolerances)
        expected += [own] * (1 + corners)
    return expected


def rank_memory(problem: Problem, ranks: int, *, allow_commands: bool) -> float:
    """Bytes that the largest rank needs. A group holds all of its cases at once."""
    cases = expected_cases(problem)
    sizes = [mesh_size(case.mesh, allow_commands=allow_commands) for case in cases]
    plan = plan_for([size.nodes for size in sizes], list(map(steps_of, cases)), ranks)
    needs = [float(BYTES_A_RANK)] * len(plan.ranks)
    for case, size, group in zip(cases, sizes, plan.groups, strict=True):
        needs[group] += size.rank_memory(case, plan.ranks[group]) - BYTES_A_RANK
    return max(needs)
