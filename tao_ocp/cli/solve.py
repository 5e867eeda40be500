"""The commands `solve` and `simulate`."""

import gc
from pathlib import Path
from typing import Annotated

import typer

from tao_ocp.cli import runtime
from tao_ocp.cli.failures import Status
from tao_ocp.cli.options import AllowCommands, Folder, NoReport, ProblemName, Settings, duration

# The share of a wall limit, and the most seconds, kept back for writing the checkpoint.
_RESERVE = (0.1, 120.0)


def solve(
    problem: ProblemName,
    folder: Folder = None,
    settings: Settings = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on from the checkpoint in the folder.")] = False,
    no_report: NoReport = False,
    wall_limit: Annotated[
        float | None,
        typer.Option(parser=duration, metavar="TIME", help="Save a checkpoint and exit 75 before this time is up."),
    ] = None,
    checkpoint_every: Annotated[
        float | None,
        typer.Option(parser=duration, metavar="TIME", help="Time between checkpoints. [default: 60s]"),
    ] = None,
    allow_commands: AllowCommands = False,
) -> None:
    """Find the best control.

    PETSc options go after PROBLEM, as in: -tao_monitor -state_pc_type gamg -log_view
    """
    deadline = None
    if wall_limit is not None:
        deadline = runtime.STARTED + wall_limit - min(_RESERVE[0] * wall_limit, _RESERVE[1])
    interval = 60.0 if checkpoint_every is None else checkpoint_every
    _run(
        problem,
        folder,
        settings,
        no_report,
        allow_commands,
        resume=resume,
        deadline=deadline,
        interval=interval,
    )


def simulate(
    problem: ProblemName,
    folder: Folder = None,
    settings: Settings = None,
    no_report: NoReport = False,
    allow_commands: AllowCommands = False,
) -> None:
    """Compute the state for control.initial, without optimising."""
    _run(problem, folder, settings, no_report, allow_commands, optimise=False)


def _run(
    source: str,
    folder: Path | None,
    settings: list[str] | None,
    no_report: bool,
    allow_commands: bool,
    *,
    optimise: bool = True,
    resume: bool = False,
    deadline: float | None = None,
    interval: float = 60.0,
) -> None:
    from tao_ocp.runs.interrupts import Interrupts

    interrupts = Interrupts(deadline)
    with interrupts.listening(optimise):
        # The modules stay to the end, so no collection need go through them.
        gc.disable()
        comm = runtime.start()
        from tao_ocp.cli.conclusion import Conclusion
        from tao_ocp.runs.execution import RunOptions, run
        from tao_ocp.runs.loading import load_on_all_ranks

        gc.freeze()
        gc.enable()
        problem = load_on_all_ranks(source, settings or (), comm)
        folder = folder or Path(f"{problem.name}-{'result' if optimise else 'simulation'}")
        with Conclusion(comm, problem, folder, with_report=not no_report) as terminal:
            options = RunOptions(folder, resume, allow_commands, interval, terminal, interrupts, runtime.STARTED)
            summary = run(problem, comm, options, optimise=optimise)
            terminal.conclude(summary)
    if not summary["converged"]:
        raise typer.Exit(Status.NOT_CONVERGED)
