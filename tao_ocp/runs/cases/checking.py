"""What `check` does for several cases."""

from tao_ocp.parallel import Comm
from tao_ocp.problem import Problem
from tao_ocp.problem.cases import merged
from tao_ocp.runs import inventory
from tao_ocp.runs.cases.crew import CaseModel, Crew
from tao_ocp.runs.cases.members import members_of
from tao_ocp.runs.model import Model
from tao_ocp.runs.options import RunOptions


def first_of_checked_cases(problem: Problem, comm: Comm, options: RunOptions, *, optimise: bool, steps: bool) -> Model:
    """Collective. Set all cases up, and perhaps try their first `steps`. Raises InputError and StateError.

    Returns the model of the first case on all ranks, with the warnings of all.
    """
    members = members_of(problem)
    crew = Crew(comm, options)
    ensemble = crew.ensemble(members, optimise=optimise)
    if optimise:
        ensemble.functional()
    if steps:
        ensemble.team.each(lambda case: inventory.try_first_steps(ensemble.models[case]))
    warnings = ensemble.team.shared({case: model.findings.warnings for case, model in ensemble.models.items()})
    if ensemble.team.group.size == comm.size:
        first: Model = ensemble.models[0]
    elif optimise:
        first = CaseModel(members[0], comm, allow_commands=options.allow_commands, space=None)
    else:
        first = crew.model(members[0].problem, comm)
    first.findings.warnings = list(merged(dict(zip(ensemble.team.names, warnings, strict=True))))
    if len(members) > 1:
        options.listener.note(f"All {len(members):,} cases are set up. The rest is of the first, {members[0].name}.")
    return first
