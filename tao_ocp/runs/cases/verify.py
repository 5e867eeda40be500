"""Whether the recipe of a stored result holds throughout tolerances."""

from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from tao_ocp.errors import input_error
from tao_ocp.parallel import Comm, on_root, together
from tao_ocp.problem import Problem
from tao_ocp.results.folder import ResultFolder
from tao_ocp.results.stored import StoredResult
from tao_ocp.runs.accuracy.origin import started_from
from tao_ocp.runs.cases.crew import Crew
from tao_ocp.runs.cases.members import Member, members_of
from tao_ocp.runs.cases.probe import Recipe, recipe_in
from tao_ocp.runs.cases.summary import tolerance_entries
from tao_ocp.runs.cases.survey import Survey
from tao_ocp.runs.model import petsc_scope
from tao_ocp.runs.options import RunOptions


def with_tolerances(problem: Problem, settings: list[str]) -> Problem:
    """A result's problem with other tolerances. No other key can change, or the result would be another problem's."""
    for setting in settings:
        if not setting.strip().startswith("tolerances."):
            key = f"--set {setting.partition('=')[0].strip()}"
            raise input_error(key, "verify can set only tolerances", 'write it like --set "tolerances.h=[100, 400]"')
    return problem.with_settings(settings) if settings else problem  # type: ignore[arg-type]


def verify_tolerances(problem: Problem, path: Path, comm: Comm, options: RunOptions) -> dict[str, Any]:
    """Collective. Returns the summary, to which it has added `tolerances` and `sensitivities`."""
    folder = ResultFolder(path)
    on_root(comm, folder.claim)
    try:
        with petsc_scope(problem, comm), closing(together(comm, lambda: StoredResult(path))) as stored:
            crew = Crew(comm, options)
            summary = stored.summary | _entries(problem, stored, crew)
        crew.dismiss()
        on_root(comm, lambda: folder.amend(summary))
        return summary
    finally:
        folder.release()


def _entries(problem: Problem, stored: StoredResult, crew: Crew) -> dict[str, Any]:
    members = [member for member in members_of(problem) if member.problem.tolerances]
    surveys = {}
    for member in members:
        corners = (record for record in stored.summary.get("cases", {}).values() if record.get("of") == member.name)
        points = [record["parameters"] for record in corners]
        held = [point for point in points if _lies_within(point, member.problem)]
        surveys[member.name] = Survey(crew, member.problem, _recipe(member, stored, crew), held)
    entries = tolerance_entries(members, surveys, stored.summary)
    entries["tolerances"]["nominal_objective"] = stored.summary.get("tolerances", {}).get("nominal_objective")
    return entries


def _lies_within(point: dict[str, float], problem: Problem) -> bool:
    return all(t.name in point and t.lower <= point[t.name] <= t.upper for t in problem.tolerances)


def _recipe(member: Member, stored: StoredResult, crew: Crew) -> Recipe:
    opened = partial(stored.case, member.name) if "cases" in stored.summary else partial(StoredResult, stored.folder)
    with closing(together(crew.comm, opened)) as own:
        model = crew.model(started_from(member.problem, own), crew.comm)
        return recipe_in(model.unknowns.initial, model)
