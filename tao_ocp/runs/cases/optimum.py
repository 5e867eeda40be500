"""The optimum of all cases together. With tolerances, the worst points are added as cases until none is worse.

That is the method of Blankenship and Falk (1976) for infinitely many constraints.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tao_ocp.errors import Interrupted, StateError
from tao_ocp.objective.joint.functional import JointFunctional, JointTrial
from tao_ocp.optimize.driver import Driver
from tao_ocp.optimize.method import Stop
from tao_ocp.optimize.recorder import Recorder
from tao_ocp.optimize.search import Search, Verdict
from tao_ocp.parallel import Array, anywhere, on_root
from tao_ocp.problem import Problem
from tao_ocp.results import checkpoint
from tao_ocp.runs.attempts import has_linear_constraints, with_cause
from tao_ocp.runs.cases.crew import Crew, Ensemble, on_step
from tao_ocp.runs.cases.members import members_of
from tao_ocp.runs.cases.smoothing import JointSmoothing
from tao_ocp.runs.cases.survey import Survey
from tao_ocp.runs.restart import Checkpoints

_METHOD = "sqp"
_MOST_CORNERS = 200


class Optimum:
    """Making it sets the cases up, and `find` solves. All is collective."""

    def __init__(self, problem: Problem, crew: Crew, checkpoints: Checkpoints | None, stored: Path | None) -> None:
        """It goes on from a `stored` iterate, if one is given."""
        self._problem = problem
        self._crew = crew
        self._checkpoints = checkpoints
        self._stored = stored
        self._record = on_root(crew.comm, lambda: checkpoint.read_record(stored)) if stored else {}
        self.ensemble, self.functional = self._set_up(self._record.get("corners", []))
        self.recorder = Recorder(self.functional, _METHOD, problem.solver, self._observe)
        self.surveys: dict[str, Survey] = {}
        """Of the last recipe, for each case that has tolerances."""

    def find(self) -> tuple[Verdict, JointTrial]:
        """Returns how it ended, and the trial at the `driver`'s last choice. Raises StateError and Interrupted."""
        self.search = self._first_search()
        try:
            while True:
                verdict, trial = self._solve()
                self.surveys = {}
                if not verdict.converged or not (corners := self._worse_points(trial)):
                    return verdict, trial
                if len(self.search.corners) + len(corners) > _MOST_CORNERS:
                    reason = f"{_MOST_CORNERS} corners are not enough; give the constraints a wider tolerance"
                    return replace(verdict, converged=False, reason=reason), trial
                self._add(corners)
        except Interrupted as stop:
            if self._checkpoints is None:
                raise
            self._checkpoints.save(self.search, self.functional)
            raise Interrupted(stop.cause, "A checkpoint is saved: run the same command with --resume.") from None
        except StateError as error:
            raise error if self.search.history else _at_first_guess(error) from None

    def _set_up(self, corners: list[dict[str, Any]]) -> tuple[Ensemble, JointFunctional]:
        ensemble = self._crew.ensemble(members_of(self._problem, corners), optimise=True)
        functional = ensemble.functional()
        functional.sweeps.on_step = partial(on_step, self._crew.options, self._crew.comm)
        return ensemble, functional

    def _first_search(self) -> Search:
        if self._stored:
            return checkpoint.read_search(self._stored, self._record, self.functional)
        try:
            return Search(_start(self.ensemble, self.functional, {}))
        except StateError as error:
            raise _at_first_guess(error) from None

    def _observe(self, search: Search) -> bool:
        stop = anywhere(self._crew.comm, self._crew.options.listener.iteration(search.history[-1]))
        if self._checkpoints is not None:
            self._checkpoints.save_if_due(search, self.functional)
        return stop

    def _solve(self) -> tuple[Verdict, JointTrial]:
        self.driver = Driver(self.functional, _METHOD, "off", self.recorder)
        verdict, trial = JointSmoothing(self.ensemble, self.functional).solve(self.driver, self.search)
        assert isinstance(trial, JointTrial)
        team = self.ensemble.team
        models = self.ensemble.models
        if verdict.failure is Stop.INFEASIBLE and not all(team.gathered(lambda c: has_linear_constraints(models[c]))):
            caveat = "The problem is not linear, so this is no proof: another first guess may do better"
            verdict = replace(verdict, reason=f"{verdict.reason}. {caveat}")
        if verdict.is_unexplained:
            explained = team.gathered(
                lambda case: with_cause(models[case], verdict, trial.cases[case], "another start")
            )
            # A case with a kink has more to say than one without.
            verdict = next((own for own in explained if "no kink" not in own.reason), explained[0])
        return verdict, trial

    def _worse_points(self, trial: JointTrial) -> list[dict[str, Any]]:
        """For each bound that the recipe passes somewhere in the tolerances, the worst point."""
        members = self.ensemble.members
        unknowns = self.functional.unknowns
        whole = unknowns.whole(trial.vector)
        corners = []
        for member, own in zip(members, unknowns.members, strict=True):
            if member.is_corner or not member.problem.tolerances:
                continue
            if self.search.nominal is None:
                self.search.nominal = trial.objective + trial.fixed_penalty
            recipe = {u.name: whole[joint.whole] for u, joint in zip(member.problem.unknowns, own, strict=False)}
            held = [other.parameters for other in members if other.is_corner and other.base == member.name]
            survey = self.surveys[member.name] = Survey(self._crew, member.problem, recipe, held)
            corners += [{"case": member.name, "parameters": point} for point in survey.worse_points()]
        return corners

    def _add(self, corners: list[dict[str, Any]]) -> None:
        """Go on with these as further cases. A signal meanwhile finds the search as it was."""
        search = self.search
        whole = self.functional.unknowns.whole(search.point)
        known = {unknown.outline.identity: whole[unknown.whole] for unknown in self.functional.unknowns.each}
        ensemble, functional = self._set_up(search.corners + corners)
        for member in ensemble.members[-len(corners) :]:
            self._crew.options.listener.note(f"adding the case {member.label}, which breaks a limit")
        search.point = _start(ensemble, functional, known)
        search.corners = search.corners + corners
        search.multipliers = search.smoothing = None
        self.ensemble = ensemble
        self.functional = functional
        self.recorder.turn_to(functional, search)


def _start(ensemble: Ensemble, functional: JointFunctional, known: dict[Any, Array]) -> Array:
    """The joint vector with the `known` values, and otherwise the first guess."""
    unknowns = functional.unknowns
    outlines = [unknown.outline for unknown in unknowns.each]
    whole = np.concatenate([known.get(one.identity, one.guess).clip(one.lower, one.upper) for one in outlines])
    return ensemble.with_tight_helpers(unknowns, whole[: unknowns.size])


def _at_first_guess(error: StateError) -> StateError:
    return error if isinstance(error, ValueError) else StateError(f"with the first guess of the unknowns, {error}")
