"""The command `verify`."""

from pathlib import Path
from typing import Annotated

import typer

from tao_ocp.cli import runtime
from tao_ocp.cli.failures import Status
from tao_ocp.cli.options import AllowCommands, NoReport
from tao_ocp.cli.report import report_on_root


def verify(
    folder: Annotated[
        Path, typer.Argument(metavar="FOLDER", help="A folder that solve or simulate wrote.", show_default=False)
    ],
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help='A tolerance to try, as in "tolerances.h=[100, 400]".'),
    ] = None,
    no_report: NoReport = False,
    allow_commands: AllowCommands = False,
) -> None:
    """Replay a result on a finer mesh and finer steps, and add its errors to its summary and its report.

    With tolerances, also tell whether its limits hold throughout them.
    """
    comm = runtime.start()
    from tao_ocp.cli.terminal import Terminal
    from tao_ocp.parallel import on_root, together
    from tao_ocp.results.stored import case_folders
    from tao_ocp.runs.accuracy.verify import stated_problem, verify
    from tao_ocp.runs.cases.verify import verify_tolerances, with_tolerances
    from tao_ocp.runs.options import RunOptions

    problem = stated_problem(folder, comm)
    varied = together(comm, lambda: with_tolerances(problem, settings or []))
    cases = on_root(comm, lambda: case_folders(folder))
    summary = {}
    with Terminal(comm, problem) as terminal:
        for place in cases:
            terminal.note(f"case {place.name}:")
            own = verify(stated_problem(place, comm), place, comm, terminal, allow_commands=allow_commands)
            terminal.trust(own, place)
        if not cases:
            summary = verify(problem, folder, comm, terminal, allow_commands=allow_commands)
        if has_tolerances := any(case.problem.tolerances for case in varied.cases):
            terminal.note("searching the tolerances")
            options = RunOptions(listener=terminal, allow_commands=allow_commands)
            summary = verify_tolerances(varied, folder, comm, options)
        if not no_report:
            report_on_root(folder, comm, terminal)
        if summary:
            terminal.trust(summary, folder)
    if has_tolerances and not summary["tolerances"]["holds"]:
        raise typer.Exit(Status.NOT_CONVERGED)
