"""Carrying out the runs of a study that are not finished yet."""

import tomllib
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from tao_ocp.errors import Interrupted, StateError, TaoOcpError
from tao_ocp.parallel import Comm, on_root
from tao_ocp.problem import Problem
from tao_ocp.results import checkpoint, layout
from tao_ocp.results.stored import StoredResult
from tao_ocp.runs.execution import RunOptions, run
from tao_ocp.runs.listener import Listener
from tao_ocp.runs.model import Model, petsc_scope
from tao_ocp.runs.restart import fingerprint
from tao_ocp.studies.plan import Member, for_each_run


@dataclass(frozen=True)
class Outcome:
    member: Member
    summary: dict[str, Any] | None
    """None if the equation could not be solved at all."""
    reason: str
    kept: bool = False
    """Whether the result was there already."""

    @property
    def converged(self) -> bool:
        return self.summary is not None and bool(self.summary["converged"])


class StudyListener(Listener):
    """Hears the events of each run, and these of the study."""

    def checking(self, member: Member) -> None:
        pass

    def planned(self, work: dict[int, int]) -> None:
        """Nodes times steps, by the index of each run that is still to be made."""

    def starting(self, member: Member) -> None:
        pass

    def ended(self, outcome: Outcome) -> None:
        pass


def carry_out(members: Sequence[Member], comm: Comm, options: RunOptions, listener: StudyListener) -> list[Outcome]:
    """Collective. Every run is set up once before the first is solved, so that bad input costs no solve."""
    finished = on_root(comm, lambda: {member.index: _finished_summary(member) for member in members})
    pending = {member.index: member for member in members if finished[member.index] is None}

    def rehearse(index: int) -> int:
        listener.checking(pending[index])
        return _work_of(pending[index], comm, options)

    work = for_each_run(list(pending), rehearse) if len(pending) > 1 else [1] * len(pending)
    listener.planned(dict(zip(pending, work, strict=True)))
    outcomes = []
    for member in members:
        if (summary := finished[member.index]) is not None:
            outcomes.append(Outcome(member, summary, summary["reason"], kept=True))
        else:
            listener.starting(member)
            outcomes.append(_solve(member, comm, replace(options, listener=listener)))
        listener.ended(outcomes[-1])
    return outcomes


def _work_of(member: Member, comm: Comm, options: RunOptions) -> int:
    # A case alone need not be fit to optimise: it may have too few readings.
    optimise = member.problem.has_objective and not member.problem.cases

    def measure(problem: Problem) -> int:
        try:
            where = Model(problem, comm, optimise=optimise, allow_commands=options.allow_commands).where
        except StateError:
            # Not bad input: the run itself will fail, and be marked.
            return 1
        return int(where.nodes.total) * where.grid.steps

    with petsc_scope(member.problem, comm):
        return sum(map(measure, [case.problem for case in member.problem.cases] or [member.problem]))


def _solve(member: Member, comm: Comm, options: RunOptions) -> Outcome:
    resume = on_root(comm, lambda: _belongs_to(member, member.folder / layout.CHECKPOINT))
    start = on_root(comm, lambda: _latest_optimum(member.earlier))
    options = replace(options, folder=member.folder, resume=resume, resumes_itself=True, start=start)
    try:
        summary = run(member.problem, comm, options, optimise=member.problem.has_objective)
    except StateError as error:
        return Outcome(member, None, str(error))
    except Interrupted as stop:
        raise Interrupted(f"{stop.cause} in run {member.index}", "The same command goes on from here.") from None
    return Outcome(member, summary, summary["reason"])


def _latest_optimum(members: Sequence[Member]) -> Path | None:
    solved = (member for member in reversed(members) if (_finished_summary(member) or {}).get("converged"))
    return next((member.folder / layout.ITERATE for member in solved), None)


def _finished_summary(member: Member) -> dict[str, Any] | None:
    """The summary in the run's folder, if that is of the same problem and the same solver settings."""
    try:
        with closing(StoredResult(member.folder)) as stored:
            solver = tomllib.loads(stored.problem_text).get("solver", {})
    except (TaoOcpError, OSError, ValueError):
        return None
    same = solver == member.problem.document.get("solver", {}) and _belongs_to(member, member.folder / layout.ITERATE)
    return stored.summary if same else None


def _belongs_to(member: Member, iterate: Path) -> bool:
    try:
        return bool(checkpoint.read_record(iterate)["fingerprint"] == fingerprint(member.problem))
    except (TaoOcpError, OSError):
        return False
