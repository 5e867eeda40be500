"""One solve or simulation, from the problem to the result folder."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from tao_ocp.checks.memory import require_indices
from tao_ocp.errors import InputError, Interrupted, OutputError, StateError
from tao_ocp.objective.trial import Functional
from tao_ocp.optimize.choice import idle_options
from tao_ocp.optimize.driver import Driver
from tao_ocp.optimize.recorder import Recorder
from tao_ocp.optimize.search import Search
from tao_ocp.parallel import Array, Comm, anywhere, on_root, together, total
from tao_ocp.problem import Problem
from tao_ocp.problem.model import Level
from tao_ocp.results import checkpoint, layout, tables
from tao_ocp.results.folder import ResultFolder, in_plain_words
from tao_ocp.results.solution import Solution
from tao_ocp.results.stored import StoredResult
from tao_ocp.runs.accuracy.budget import affordable_replays, needed_replays
from tao_ocp.runs.accuracy.estimate import Estimate, Replayer, positions_of
from tao_ocp.runs.accuracy.finer import curved_geometry
from tao_ocp.runs.accuracy.fitted import bias_warnings
from tao_ocp.runs.accuracy.levels import Levels
from tao_ocp.runs.cases.execution import run_cases
from tao_ocp.runs.coarse_start import coarser_problem, search_from
from tao_ocp.runs.cores import cores_of
from tao_ocp.runs.listener import StepsOnly, WithoutWarnings
from tao_ocp.runs.model import Model, petsc_scope
from tao_ocp.runs.options import RunOptions
from tao_ocp.runs.output import examine, write_result
from tao_ocp.runs.phases import Phases
from tao_ocp.runs.restart import Checkpoints, first_search, stored_search
from tao_ocp.runs.starts import Starts
from tao_ocp.runs.summary import resources, summarise
from tao_ocp.runs.tasks import at_first_guess, optimisation, simulation

__all__ = ["RunOptions", "run"]


def run(problem: Problem, comm: Comm, options: RunOptions, *, optimise: bool) -> dict[str, Any]:
    """Collective. Returns the summary; a solve that does not converge is a result, not an exception."""
    with petsc_scope(problem, comm), _claimed(options, comm, problem) as folder:
        if problem.cases:
            return run_cases(problem, comm, options, folder, optimise=optimise)
        if problem.accuracy is None or folder is None:
            return _Run(problem, comm, options, folder).execute(optimise)

        def run_level(
            own: Problem, level: Level | None, curved: bool | None, path: Path, resume: bool
        ) -> tuple[dict[str, Any], Estimate | None]:
            listener, started = WithoutWarnings(options.listener), None if level else options.started
            inner = replace(options, folder=path, resume=resume, listener=listener, started=started, start=None)
            with _claimed(inner, comm, own) as place:
                one = _Run(own, comm, inner, place, (problem, level, curved))
                return one.execute(optimise), one.estimate

        levels = Levels(problem, comm, folder, options.listener, allow_commands=options.allow_commands)
        try:
            return levels.run(run_level, resume=options.resume, optimise=optimise)
        except Interrupted as stop:
            raise Interrupted(stop.cause, "The levels so far are saved: run the same command with --resume.") from None


@contextmanager
def _claimed(options: RunOptions, comm: Comm, problem: Problem) -> Iterator[ResultFolder | None]:
    if (path := options.folder) is None:
        yield None
        return
    folder = ResultFolder(path)
    has_phases = bool(problem.time and problem.time.phases[0].name)
    has_recipe = has_phases or any(unknown.knots for unknown in problem.unknowns)
    on_root(comm, partial(folder.claim, with_recipe=has_recipe, with_cases=bool(problem.cases)))
    try:
        yield folder
    except BrokenPipeError:
        # Of the terminal, not of the folder.
        raise
    except OSError as error:
        if comm.rank == 0:
            folder.discard()
        how = "the same command" if options.resumes_itself else "--resume"
        advice = f" Make room, then go on with {how}." * (path / layout.CHECKPOINT).exists()
        raise OutputError(
            f"could not write into {path}: {in_plain_words(error)}. An earlier result there is untouched.{advice}"
        ) from error
    finally:
        folder.release()


class _Run:
    def __init__(
        self,
        problem: Problem,
        comm: Comm,
        options: RunOptions,
        folder: ResultFolder | None,
        within: tuple[Problem, Level | None, bool | None] | None = None,
    ) -> None:
        """One level of several is `within` the problem as stated, whose geometry may be known to be curved."""
        self._within = within
        self.estimate: Estimate | None = None
        self._problem, self._comm, self._options, self._folder = problem, comm, options, folder
        self._phase = Phases(comm, options.started)
        self._checkpoints: Checkpoints | None = None
        self._optimum: tuple[Search, Functional] | None = None
        self._warnings_told = 0

    def execute(self, optimise: bool) -> dict[str, Any]:
        options, listener = self._options, self._options.listener
        with self._phase("setup"):
            if optimise and options.folder is not None:
                self._checkpoints = Checkpoints(
                    options.folder, self._problem, self._comm, listener, options.checkpoint_interval
                )
            stored = self._checkpoints.find() if self._checkpoints and options.resume else None
            if self._checkpoints and not options.resume:
                self._checkpoints.warn_of_replacing(advise=not options.resumes_itself)
            model = Model(self._problem, self._comm, optimise=optimise, allow_commands=options.allow_commands)
            model.sweeps.on_step = self._on_step
            self._tell_warnings(model)
            listener.prepared(model)
        with self._phase("solve"):
            solution, summary = self._optimise(model, stored) if optimise else self._simulate(model)
            listener.finished()
            self._save_before_output()
        with self._phase("output"):
            readings = examine(model, solution, summary)
            self._tell_warnings(model)
            summary["warnings"] = [asdict(warning) for warning in model.findings.warnings]
            if self._folder is not None:
                self._write(on_root(self._comm, self._folder.begin), solution, readings, summary)
        summary |= resources(model) | {"cores": cores_of(self._comm), "seconds": self._phase.seconds()}
        if (folder := self._folder) is None:
            return summary
        on_root(self._comm, lambda: tables.write_json(folder.staging / layout.SUMMARY, summary))
        on_root(self._comm, folder.commit)
        # The result is safe first.
        if summary["converged"] and (self._within or (optimise and options.estimates)):
            with self._phase("accuracy"):
                accuracy = self._estimated(model, solution, summary, folder.path)
            if accuracy is None:
                return summary
            summary["accuracy"] = accuracy
            model.findings.warnings += bias_warnings(summary)
            summary["warnings"] = [asdict(warning) for warning in model.findings.warnings]
            summary |= {"seconds": self._phase.seconds()} | resources(model)
            on_root(self._comm, lambda: folder.amend(summary))
            self._tell_warnings(model)
        return summary

    def _estimated(
        self, model: Model, solution: Solution, summary: dict[str, Any], path: Path
    ) -> dict[str, Any] | None:
        """The summary's `accuracy`. None if a signal ends an estimate that nobody asked for."""
        listener = self._options.listener
        stated, level, curved = self._within or (self._problem, None, None)
        geometry = curved_geometry(stated.mesh, model.where.mesh) if curved is None else stated.mesh if curved else None
        if self._within:
            replays = needed_replays(model, solution, geometry)
        else:
            replays = affordable_replays(model, solution, geometry, summary["seconds"]["solve"])
        if replays.is_long:
            listener.answered(summary, replays.seconds)
        stored = partial(together, self._comm, lambda: StoredResult(path))
        # A short estimate is not worth stopping for a signal.
        on_step = self._on_step if self._within or replays.is_long else listener.step
        replayer = Replayer(stated, self._comm, self._options.allow_commands, on_step)
        level = level or Level(stated.mesh, positions_of(model.where.grid))
        self.estimate = Estimate(replayer, level, geometry, model, solution)
        try:
            return self.estimate.record(summary, self._curves, stored, replays)
        except Interrupted as stop:
            if self._within:
                raise
            listener.note(f"The error estimate is left out ({stop.cause}); tao-ocp verify {path} makes one.")
            return None

    def _tell_warnings(self, model: Model) -> None:
        for warning in model.findings.warnings[self._warnings_told :]:
            self._options.listener.warning(warning)
        self._warnings_told = len(model.findings.warnings)

    def _save_before_output(self) -> None:
        """The fields are many times larger than the iterate; a full disk or a kill there must not cost the solve."""
        if self._checkpoints is not None and self._optimum is not None:
            self._checkpoints.save_if_due(*self._optimum, finished=True)

    def _on_step(self, sweep: str, done: int, steps: int) -> None:
        self._options.listener.step(sweep, done, steps)
        self._options.interrupts.poll(self._comm)

    def _optimise(self, model: Model, stored: Path | None) -> tuple[Solution, dict[str, Any]]:
        settings, listener, checkpoints = self._problem.solver, self._options.listener, self._checkpoints
        method = checkpoints.method_of(stored) if checkpoints and stored else model.method
        listener.chose(method)
        for warning in idle_options(method):
            model.findings.warn(warning.key, warning.cause)

        def observe(search: Search) -> bool:
            stop = anywhere(model.comm, listener.iteration(search.history[-1]))
            if checkpoints is not None:
                checkpoints.save_if_due(search, functional)
            return stop

        # If `observe` held the driver, their cycle would keep the optimiser's trajectories through the error estimate.
        functional = model.functional(compact=method == "newton")
        require_indices(total(model.comm, functional.coordinates.size))
        recorder = Recorder(functional, method, settings, observe)
        driver = Driver(functional, method, settings.coarse, recorder)
        start = stored or self._options.start
        is_level = self._within is not None and self._within[1] is not None
        try:
            if settings.starts > 1 and not (stored or is_level):
                search = self._best_start(model, driver)
            elif start:
                search = stored_search(start, model, driver, whole=bool(stored))
            else:
                search = self._first_search(model, driver)
        except StateError as error:
            raise at_first_guess(model, error) from None
        if self._options.resume and (stored or settings.starts == 1):
            listener.note(f"resuming from {stored}" if stored else "nothing to resume from, so starting afresh")
        try:
            solution, verdict, terms, more = optimisation(model, driver, search, listener)
        except Interrupted as stop:
            if checkpoints is None:
                raise
            checkpoints.save(search, functional)
            raise Interrupted(stop.cause, "A checkpoint is saved: run the same command with --resume.") from None
        except StateError as error:
            raise (error if search.history else at_first_guess(model, error)) from None
        self._optimum = search, functional
        return solution, summarise(model, "solve", solution, verdict, terms) | more | {
            "iterations": len(search.history) - 1,
            "sweeps": recorder.sweeps,
            "first_guess_terms": search.first_terms,
            "method": method,
            "gap": verdict.gap,
            "tolerance": recorder.tolerance,
        }

    def _best_start(self, model: Model, driver: Driver) -> Search:
        options = self._options
        # A run without a folder cannot be resumed, and stays on one machine.
        folder = options.folder / layout.STARTS if options.folder else Path(on_root(self._comm, tempfile.mkdtemp))
        starts = Starts(model, folder, options.listener, options.interrupts)
        search = starts.best(driver, resume=options.resume, allow_commands=options.allow_commands)
        if self._checkpoints is not None:
            self._checkpoints.save(search, driver.functional)
        starts.clear()
        return search

    def _first_search(self, model: Model, driver: Driver) -> Search:
        """At the optimum of a coarser mesh where that pays, and otherwise at the first guess."""
        _, level, _ = self._within or (None, None, None)
        if self._folder is None or level is not None or (coarse := coarser_problem(model, driver.functional)) is None:
            return first_search(model, driver)
        path = on_root(self._comm, self._folder.begin)
        listener = self._options.listener
        listener.note("solving on a coarser mesh first")
        options = replace(
            self._options, folder=path, resume=False, listener=StepsOnly(listener), started=None, estimates=False
        )
        try:
            with _claimed(options, self._comm, coarse) as place:
                _Run(coarse, self._comm, options, place).execute(optimise=True)
            return search_from(path, model, driver)
        except Interrupted as stop:
            raise Interrupted(stop.cause, "No iteration was finished, so the next run starts afresh.") from None
        except (InputError, StateError):
            # The coarser mesh may lack what the problem needs, which is no fault of the problem.
            return first_search(model, driver)
        finally:
            if self._comm.rank == 0:
                self._folder.discard()

    def _simulate(self, model: Model) -> tuple[Solution, dict[str, Any]]:
        solution, verdict, terms, more = simulation(model)
        return solution, summarise(model, "simulate", solution, verdict, terms) | more | {"optimality": None}

    def _write(self, staging: Path, solution: Solution, readings: Array, summary: dict[str, Any]) -> None:
        history = self._optimum[0].history if self._optimum else []
        self._curves = write_result(staging, solution, readings, summary, history)
        if self._optimum is not None and self._checkpoints is not None:
            checkpoint.write_search(staging / layout.ITERATE, *self._optimum, self._checkpoints.fingerprint)
