"""One solve or simulation of all cases, from the problem to the result folder.

Each case is written as an ordinary result in `cases/NAME`. The folder itself has the first case's fields and tables,
and the summary of all.
"""

import gc
import os
import shutil
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from tao_ocp.checks import memory
from tao_ocp.errors import Fault
from tao_ocp.objective.coordinates import Part, rows_of
from tao_ocp.objective.joint.functional import JointLagrangian, JointTrial
from tao_ocp.optimize.choice import idle_options
from tao_ocp.optimize.search import Search, Verdict
from tao_ocp.parallel import Array, Comm, on_root, total
from tao_ocp.problem import Problem
from tao_ocp.problem.cases import merged
from tao_ocp.results import checkpoint, layout, tables
from tao_ocp.results.folder import ResultFolder
from tao_ocp.runs.cases.crew import Crew, Ensemble
from tao_ocp.runs.cases.fit import joint_fit
from tao_ocp.runs.cases.members import members_of
from tao_ocp.runs.cases.optimum import Optimum
from tao_ocp.runs.cases.probe import recipe_in
from tao_ocp.runs.cases.summary import joint_summary, tolerance_entries
from tao_ocp.runs.cases.survey import Survey
from tao_ocp.runs.cores import cores_of
from tao_ocp.runs.options import RunOptions
from tao_ocp.runs.output import examine, write_result
from tao_ocp.runs.phases import Phases
from tao_ocp.runs.restart import Checkpoints, fingerprint
from tao_ocp.runs.summary import resources, summarise
from tao_ocp.runs.tasks import Answer, curves_and_fit, simulation, solution_at, stated_choice

Record = dict[str, Any]
_OF_THE_FIRST = (layout.FIELDS, layout.HISTORY, layout.CONTROLS, layout.SENSORS, layout.RECIPE)


def run_cases(
    problem: Problem, comm: Comm, options: RunOptions, folder: ResultFolder | None, *, optimise: bool
) -> Record:
    """Collective. Returns the summary."""
    crew = Crew(comm, options)
    summary = _Run(problem, crew, folder).execute(optimise)
    gc.collect()
    crew.dismiss()
    return summary


class _Run:
    def __init__(self, problem: Problem, crew: Crew, folder: ResultFolder | None) -> None:
        self._problem = problem
        self._crew = crew
        self._comm = crew.comm
        self._options = crew.options
        self._folder = folder
        self._phase = Phases(crew.comm, crew.options.started)
        self._checkpoints: Checkpoints | None = None
        self._optimum: Optimum | None = None
        self._surveys: dict[str, Survey] = {}
        self._warnings: list[Fault] = []
        self._of_all: Record = {}
        """What the summary of each case has in common with that of all."""
        self._fit: Record = {}

    def execute(self, optimise: bool) -> Record:
        listener = self._options.listener
        with self._phase("setup"):
            ensemble = self._set_up(optimise)
            self._tell(self._warnings_of(ensemble))
            listener.prepared(next(iter(ensemble.models.values())))
            groups = total(self._comm, ensemble.team.group.rank == 0)
            if len(ensemble.members) > 1:
                listener.note(
                    f"{len(ensemble.members):,} cases, {groups:.0f} at a time. The size above is that of the first"
                )
        with self._phase("solve"):
            ensemble, answers = self._optimise(self._optimum) if self._optimum else self._simulate(ensemble)
            listener.finished()
            if self._checkpoints is not None and self._optimum is not None:
                self._checkpoints.save_if_due(self._optimum.search, self._optimum.functional, finished=True)
        team = ensemble.team
        with self._phase("output"):
            staging = on_root(self._comm, self._folder.begin_with_cases) if self._folder else None
            summaries = team.gathered(lambda case: self._store(ensemble, case, answers[case], staging))
            self._tell(self._warnings_of(ensemble))
            summary = joint_summary(self._problem.title, ensemble.members, summaries)
            if self._fit:
                summary["fit"] |= self._fit | {"curves": summaries[0].get("fit", {}).get("curves", {})}
            if self._optimum is not None:
                summary["first_guess_terms"] = self._optimum.search.first_terms
        if self._surveys:
            with self._phase("solve"):
                summary |= tolerance_entries(ensemble.members, self._surveys, summary)
                summary["tolerances"]["nominal_objective"] = self._optimum and self._optimum.search.nominal
        summary["warnings"] = [asdict(warning) for warning in self._warnings]
        spent = {"cores": cores_of(self._comm), "seconds": self._phase.seconds()}
        summary |= spent | {"ranks": self._comm.size, "peak_memory": int(total(self._comm, memory.peak()))}
        if self._folder is not None and staging is not None:
            if self._optimum is not None and self._checkpoints is not None:
                iterate = self._optimum.search, self._optimum.functional, self._checkpoints.fingerprint
                checkpoint.write_search(staging / layout.ITERATE, *iterate)
            own = {member.name: one | spent for member, one in zip(ensemble.members, summaries, strict=True)}
            on_root(self._comm, lambda: self._complete(staging, summary, own))
            on_root(self._comm, self._folder.commit)
        return summary

    def _set_up(self, optimise: bool) -> Ensemble:
        options = self._options
        if not optimise:
            return self._crew.ensemble(members_of(self._problem), optimise=False)
        stored = None
        if options.folder is not None:
            interval = options.checkpoint_interval
            self._checkpoints = Checkpoints(options.folder, self._problem, self._comm, options.listener, interval)
            stored = self._checkpoints.find() if options.resume else None
            if not options.resume:
                self._checkpoints.warn_of_replacing(advise=not options.resumes_itself)
        self._optimum = Optimum(self._problem, self._crew, self._checkpoints, stored)
        if options.resume:
            options.listener.note(f"resuming from {stored}" if stored else "nothing to resume from, so starting afresh")
        return self._optimum.ensemble

    def _warnings_of(self, ensemble: Ensemble) -> list[Fault]:
        """Those of a corner that repeat its case's, perhaps with other figures, are left out."""
        each = ensemble.team.shared({case: model.findings.warnings for case, model in ensemble.models.items()})
        pairs = list(zip(ensemble.members, each, strict=True))
        found = list(merged({member.name: own for member, own in pairs if not member.is_corner}))
        keys = {warning.key for member, own in pairs if not member.is_corner for warning in own}
        for member, own in pairs:
            found += merged({member.name: [warning for warning in own if warning.key not in keys], "": []})
            keys |= {warning.key for warning in own}
        return found

    def _tell(self, warnings: list[Fault]) -> None:
        for warning in warnings:
            if warning not in self._warnings:
                self._warnings.append(warning)
                self._options.listener.warning(warning)

    def _simulate(self, ensemble: Ensemble) -> tuple[Ensemble, dict[int, Answer]]:
        answers = ensemble.team.each(lambda case: simulation(ensemble.models[case]))
        self._of_all = {"optimality": None}
        if any(member.problem.tolerances for member in ensemble.members):
            recipes = ensemble.team.gathered(lambda c: recipe_in(answers[c].solution.choice, ensemble.models[c]))
            for member, recipe in zip(ensemble.members, recipes, strict=True):
                if member.problem.tolerances:
                    self._surveys[member.name] = Survey(self._crew, member.problem, recipe)
        return ensemble, answers

    def _optimise(self, optimum: Optimum) -> tuple[Ensemble, dict[int, Answer]]:
        self._options.listener.chose("sqp")
        self._tell(idle_options("sqp"))
        verdict, trial = optimum.find()
        ensemble = optimum.ensemble
        search = optimum.search
        answers = _answers(optimum, verdict, trial)
        self._surveys = optimum.surveys
        is_fit = verdict.converged and trial.functional.goals.misfit is not None
        linear = optimum.driver.linear_fit() if is_fit else None
        if is_fit and linear is None:
            self._tell([Fault("fit", "the unknowns are too many for standard errors", "use knots, or a coarser field")])
        if linear is not None:
            fit = joint_fit(ensemble, trial, linear, answers)
            self._tell([*fit.doubts_of_unknowns(), *fit.scatter.warnings()])
            unknowns = trial.functional.unknowns
            whole = unknowns.whole(trial.vector)
            values = {u.stated.name: float(whole[u.whole][0]) for u in unknowns.each if not u.stated.hidden}
            self._fit = fit.scatter.summary() | fit.summary()
            self._fit["estimates"] = {name: values[name] for name in self._fit["standard_errors"]}
        self._of_all = {
            "iterations": len(search.history) - 1,
            "sweeps": optimum.recorder.sweeps,
            "method": "sqp",
            "gap": verdict.gap,
            "tolerance": optimum.recorder.tolerance,
            "coarse_level": optimum.driver.reduced_model,
        }
        return ensemble, answers

    def _store(self, ensemble: Ensemble, case: int, answer: Answer, staging: Path | None) -> Record:
        """Collective over the case's group. Write all of its result but the summary, which it returns."""
        model = ensemble.models[case]
        solution = answer.solution
        command = "solve" if self._optimum else "simulate"
        summary = summarise(model, command, solution, answer.verdict, answer.terms) | answer.more | self._of_all
        readings = examine(model, solution, summary)
        summary["warnings"] = [asdict(warning) for warning in model.findings.warnings]
        if staging is not None:
            place = staging / layout.CASES / ensemble.members[case].name
            on_root(model.comm, place.mkdir)
            write_result(place, solution, readings, summary, self._optimum.search.history if self._optimum else [])
            if self._optimum is not None:
                iterate = Search(solution.chosen.trial.vector, method="sqp")
                own = on_root(model.comm, lambda: fingerprint(model.problem))
                checkpoint.write_search(place / layout.ITERATE, iterate, solution.chosen.trial.functional, own)
        return summary | resources(model)

    def _complete(self, staging: Path, summary: Record, cases: dict[str, Record]) -> None:
        for name, own in cases.items():
            tables.write_json(staging / layout.CASES / name / layout.SUMMARY, own)
        first = staging / layout.CASES / next(iter(cases))
        for name in (name for name in _OF_THE_FIRST if (first / name).exists()):
            try:
                os.link(first / name, staging / name)
            except OSError:
                shutil.copyfile(first / name, staging / name)
        (staging / layout.PROBLEM).write_text(self._problem.to_toml(), encoding="utf-8")
        tables.write_json(staging / layout.SUMMARY, summary)


def _answers(optimum: Optimum, verdict: Verdict, trial: JointTrial) -> dict[int, Answer]:
    """Of this group's cases. Their prices are those of the joint objective."""
    iterate = optimum.driver.iterate
    functional = trial.functional
    lagrangian = iterate.at.lagrangian
    assert isinstance(lagrangian, JointLagrangian)
    multipliers = iterate.known_multipliers()
    tolerances = iterate.tolerances()
    gradients = functional.unknowns.of_cases(np.zeros(len(trial.vector)) if iterate.slopes is None else iterate.slopes)

    def of_case(case: int) -> Answer:
        model = optimum.ensemble.models[case]
        own = trial.cases[case]

        def slopes(part: Part) -> Array:
            return gradients[case][part.span] - part.l1_slopes(own.vector[part.span])  # type: ignore[no-any-return]

        goals = functional.goals
        limits = multipliers[goals.spans[case]], tolerances[goals.numbers_of(case)]
        chosen = stated_choice(model, own, rows_of(own.vector), *limits, slopes if verdict.converged else None)
        more = curves_and_fit(model, chosen.trial)
        if model.problem.shorthand and (corridor := model.problem.shorthand.corridor):
            more["penalty"] = corridor.penalty or 0.0
        return Answer(solution_at(model, chosen, lagrangian.cases[case]), verdict, chosen.trial.terms, more)

    return functional.team.each(of_case)
