"""What a run prints, from rank 0: a line an iteration, and a closing summary."""

import sys
from contextlib import closing
from pathlib import Path
from typing import Any, Self, TextIO

from tao_ocp.cli import runtime
from tao_ocp.cli.brief import brief
from tao_ocp.cli.progress import SweepProgress, terminal_columns
from tao_ocp.errors import Fault
from tao_ocp.optimize.choice import TAO_METHODS, WITH_MULTIPLIERS
from tao_ocp.optimize.search import Iteration
from tao_ocp.parallel import Comm
from tao_ocp.problem import Problem
from tao_ocp.results import layout
from tao_ocp.results.stored import StoredResult
from tao_ocp.results.trust import trust
from tao_ocp.runs.listener import Listener
from tao_ocp.runs.model import Model

_REMARKS = {"sqp": ", on a reduced model"} | dict.fromkeys(TAO_METHODS, ", of TAO")


class Terminal(Listener):
    def __init__(self, comm: Comm, problem: Problem) -> None:
        self._speaks, self._problem = comm.rank == 0, problem
        self._headed, self._method = False, ""
        self._ranks = comm.size
        self._progress = SweepProgress(terminal_columns() if self._speaks else None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._progress.clear()

    def note(self, text: str) -> None:
        self._say(text, sys.stdout)

    def warning(self, warning: Fault) -> None:
        self._say(f"warning: {warning}", sys.stderr)

    def step(self, sweep: str, done: int, steps: int) -> None:
        if self._speaks:
            self._progress.step(sweep, done, steps)

    def _say(self, text: str, stream: TextIO) -> None:
        if self._speaks:
            self._progress.clear()
            print(text, file=stream, flush=True)

    def prepared(self, model: Model) -> None:
        mesh, time, ranks = model.where.mesh, self._problem.time, self._ranks
        steps = "steady" if time is None else f"{_counted(model.where.grid.steps, 'step')} of {time.scheme}"
        self.note(_printable(self._problem.title))
        size = f"{mesh.dim}D, {mesh.nodes.total:,} nodes, {mesh.cell_count:,} cells"
        self.note(f"{size}, {steps}, {_counted(ranks, 'rank')}")

    def chose(self, method: str) -> None:
        self._method, self._headed = method, False
        self.note(f"method: {method}{_REMARKS.get(method, '')}")

    def iteration(self, record: Iteration) -> bool:
        bounded = bool(self._problem.constraints)
        penalised = bounded and self._method not in WITH_MULTIPLIERS
        if not self._headed:
            self._headed = True
            columns = "  violation" * bounded + "   penalty" * penalised
            self.note(f"iteration        objective  optimality{columns}  sweeps  seconds")
        bounds = f"  {record.violation:9.2e}" * bounded + f"  {record.penalty:8.1e}" * penalised
        self.note(
            f"{record.iteration:9d}  {record.objective:15.9e}  {record.optimality:10.2e}{bounds}"
            f"  {record.sweeps:6d}  {record.seconds:7.1f}"
        )
        return False

    def finished(self) -> None:
        self._progress.clear()
        for name in runtime.unused_petsc_options([*runtime.command_line_option_names(), *self._problem.solver.petsc]):
            hint = "check its spelling and its prefix: tao_, state_, adjoint_, initial_ or coarse_"
            self.warning(Fault(f"-{name}", "no solver read this PETSc option", hint))

    def trust(self, summary: dict[str, Any], folder: Path) -> None:
        for subject, text, _ in trust(summary, str(folder)):
            self.note(_printable(f"  {subject}: {text}"))

    def closing(self, summary: dict[str, Any], folder: Path) -> None:
        seconds = f"{summary['seconds']['total']:.1f} s"
        if summary["command"] == "simulate" and summary["converged"]:
            self.note(f"Simulated in {seconds}.")
        elif summary["converged"]:
            effort = f"{_counted(summary['iterations'], 'iteration')}, {_counted(summary['sweeps'], 'sweep')}"
            gap = f"of {summary['gap']:.0e}" if summary["gap"] else "too small to measure"
            self.note(f"Converged in {effort} and {seconds}, to a gap {gap}.")
        else:
            self._say(f"Not converged: {summary['reason']}. The best result found is kept.", sys.stderr)
        if self._speaks:
            with closing(StoredResult(folder)) as result:
                for line in brief(result, self._problem.document):
                    self.note(_printable(f"  {line}"))
        errors = {
            name: value for name, value in summary.get("errors", {}).items() if name.endswith(("e_l2", "t_l2", "l_l2"))
        }
        if errors:
            self.note("  errors     " + ", ".join(f"{name} {value:.4e}" for name, value in errors.items()))
        self.trust(summary, folder)
        for name, use in (
            (layout.REPORT, "open it in a browser"),
            (layout.RECIPE, "the ramps and soaks, for a controller"),
            (layout.FIELDS, "open it in ParaView"),
            (layout.CONTROLS, "the actuators' schedule" if self._problem.shorthand else "the schedules"),
            (layout.SENSORS, "the sensors' readings"),
            (layout.SUMMARY, "the figures, for scripts"),
            *[(layout.CASES, "a result for each case")] * ("cases" in summary),
        ):
            if (folder / name).exists():
                self.note(f"  {folder / name}: {use}")


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
