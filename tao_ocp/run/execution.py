"""One solve or simulation, from the problem to the result folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import astuple, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from tao_ocp.checks.memory import require_indices
from tao_ocp.errors import Interrupted, OutputError, StateError
from tao_ocp.objective.state_bounds import Violation
from tao_ocp.optimize.driver import Driver
from tao_ocp.optimize.search import Iteration, Search, Verdict
from tao_ocp.parallel import Comm, anywhere, on_root, summed, total
from tao_ocp.pde.adjoint_levels import adjoint_levels
from tao_ocp.problem import Problem
from tao_ocp.results import checkpoint, layout, pictures, tables
from tao_ocp.results.error_norms import error_norms
from tao_ocp.results.field_writer import write_fields
from tao_ocp.results.folder import ResultFolder, in_plain_words
from tao_ocp.results.solution import Solution
from tao_ocp.run.cores import cores_of
from tao_ocp.run.interrupts import Interrupts
from tao_ocp.run.listener import Listener
from tao_ocp.run.model import Model, petsc_scope
from tao_ocp.run.phases import Phases
from tao_ocp.run.restart import Checkpoints
from tao_ocp.run.summary import resources, summarise

_SIMULATION_ACCURACY = 1e-11


@dataclass(frozen=True)
class RunOptions:
    folder: Path | None = None
    resume: bool = False
    allow_commands: bool = False
    checkpoint_interval: float = 60.0
    listener: Listener = field(default_factory=Listener)
    interrupts: Interrupts = field(default_factory=Interrupts)
    started: float | None = None
    """When the program began, on the clock of `time.perf_counter`; its start-up then counts as set-up."""
    resumes_itself: bool = False
    """Whether the caller picks checkpoints up unasked, so that no message should advise --resume."""


def run(problem: Problem, comm: Comm, options: RunOptions, *, optimise: bool) -> dict[str, Any]:
    """Collective. Returns the summary; a solve that does not converge is a result, not an exception."""
    with petsc_scope(problem, comm), _claimed(options, comm) as folder:
        return _Run(problem, comm, options, folder).execute(optimise)


@contextmanager
def _claimed(options: RunOptions, comm: Comm) -> Iterator[ResultFolder | None]:
    if (path := options.folder) is None:
        yield None
        return
    folder = ResultFolder(path)
    on_root(comm, folder.claim)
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
    def __init__(self, problem: Problem, comm: Comm, options: RunOptions, folder: ResultFolder | None) -> None:
        self._problem, self._comm, self._options, self._folder = problem, comm, options, folder
        self._phase = Phases(comm, options.started)
        self._checkpoints: Checkpoints | None = None
        self._optimum: tuple[Driver, Search] | None = None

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
            for warning in model.findings.warnings:
                listener.warning(warning)
            listener.prepared(model)
        with self._phase("solve"):
            solution, summary = self._optimise(model, stored) if optimise else self._simulate(model)
            listener.finished()
            self._save_before_output()
        with self._phase("output"):
            if self._problem.exact is not None:
                summary["errors"] = error_norms(solution, self._problem.exact)
            if self._folder is not None:
                on_root(self._comm, self._folder.begin)
                self._write(self._folder.staging, solution, summary)
        summary |= resources(model) | {"cores": cores_of(self._comm), "seconds": self._phase.seconds()}
        if (folder := self._folder) is not None:
            on_root(self._comm, lambda: tables.write_json(folder.staging / layout.SUMMARY, summary))
            on_root(self._comm, folder.commit)
        return summary

    def _save_before_output(self) -> None:
        """The fields are many times larger than the iterate; a full disk or a kill there must not cost the solve."""
        if self._checkpoints is not None and self._optimum is not None:
            driver, search = self._optimum
            self._checkpoints.save_if_due(search, driver.cost.coordinates, finished=True)

    def _on_step(self, sweep: str, done: int, steps: int) -> None:
        self._options.listener.step(sweep, done, steps)
        self._options.interrupts.poll(self._comm)

    def _optimise(self, model: Model, stored: Path | None) -> tuple[Solution, dict[str, Any]]:
        settings, listener, checkpoints = self._problem.solver, self._options.listener, self._checkpoints
        cost = model.cost(compact=settings.method == "newton")
        require_indices(total(model.comm, cost.coordinates.space.rows * len(cost.coordinates.locations)))

        def observe(search: Search) -> bool:
            stop = anywhere(model.comm, listener.iteration(search.history[-1]))
            if checkpoints is not None:
                checkpoints.save_if_due(search, cost.coordinates)
            return stop

        driver = Driver(cost, settings, observe)
        search = checkpoint.read_search(stored, cost.coordinates) if stored else driver.first_guess()
        if self._options.resume:
            listener.note(f"resuming from {stored}" if stored else "nothing to resume from, so starting afresh")
        try:
            verdict = driver.solve(search)
        except Interrupted as stop:
            if checkpoints is None:
                raise
            checkpoints.save(search, cost.coordinates)
            raise Interrupted(stop.cause, "A checkpoint is saved: run the same command with --resume.") from None
        except StateError as error:
            if search.history:
                raise
            raise StateError(f"with the first guess of the control (control.initial), {error}") from None
        self._optimum = driver, search
        summary = summarise(model, "solve", verdict, driver.terms())
        summary |= {
            "iterations": len(search.history) - 1,
            "sweeps": driver.sweeps,
            "first_guess_terms": search.first_terms,
            "method": settings.method,
            "tolerance": driver.tolerance,
            "coarse_level": driver.coarse.status,
        }
        if model.penalty is not None:
            summary["penalty"] = search.weight
        potential = search.point if cost.coordinates.nodal else cost.potential()
        solution = replace(_state_alone(model), control=driver.method.control(search.point), potential=potential)
        return replace(solution, adjoint=adjoint_levels(model.equation, cost.adjoint, cost.jump)), summary

    def _simulate(self, model: Model) -> tuple[Solution, dict[str, Any]]:
        space, terms = model.space, {}
        if space is None:
            model.sweeps.state(lambda step: np.zeros(model.where.owned), _SIMULATION_ACCURACY)
        else:
            model.sweeps.state(
                lambda step: space.spread(step, space.measures * space.initial(space.row_of(step))),
                _SIMULATION_ACCURACY,
            )
        levels, objective = model.sweeps.levels, self._problem.objective
        if objective is not None and space is not None:
            terms = {term.name: float(term.value(levels)[0]) for term in model.terms}
            costs = sum((space.cost(row, space.initial(row)) for row in range(space.rows)), np.zeros(2))
            terms |= space.named_costs(summed(model.comm, costs), objective.alpha)
        violation = model.penalty.violation(levels) if model.penalty else Violation(0.0)
        summary = summarise(model, "simulate", Verdict(True, "simulated", 0.0, violation), terms)
        return replace(_state_alone(model), control=space.initial if space else None), summary | {"optimality": None}

    def _write(self, staging: Path, solution: Solution, summary: dict[str, Any]) -> None:
        curves, times = pictures.curves(solution), solution.where.grid.times
        write_fields(
            staging / layout.FIELDS,
            solution.where.mesh,
            pictures.stored_times(solution),
            pictures.fields(solution),
            curves,
        )
        history: list[Iteration] = []
        if self._optimum is not None and self._checkpoints is not None:
            driver, search = self._optimum
            history = search.history
            checkpoint.write_search(
                staging / layout.ITERATE, search, driver.cost.coordinates, self._checkpoints.fingerprint
            )

        def write_text() -> None:
            (staging / layout.PROBLEM).write_text(self._problem.to_toml(), encoding="utf-8")
            if history:
                tables.write_csv(staging / layout.HISTORY, [f.name for f in fields(Iteration)], map(astuple, history))
            if "actuators" in curves:
                rows = np.column_stack([times[:-1], times[1:], curves["actuators"]]).tolist()
                tables.write_csv(staging / layout.CONTROLS, ["start", "end", *summary["actuators"]], rows)

        on_root(self._comm, write_text)


def _state_alone(model: Model) -> Solution:
    return Solution(
        model.problem,
        model.where,
        model.equation.domain,
        model.sweeps.levels,
        model.space,
        penalty=model.penalty,
    )
