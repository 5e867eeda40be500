"""The command `verify`."""

from pathlib import Path
from typing import Annotated

import typer

from tao_ocp.cli import runtime
from tao_ocp.cli.options import AllowCommands, NoReport
from tao_ocp.cli.report import report_on_root


def verify(
    folder: Annotated[
        Path, typer.Argument(metavar="FOLDER", help="A folder that solve or simulate wrote.", show_default=False)
    ],
    no_report: NoReport = False,
    allow_commands: AllowCommands = False,
) -> None:
    """Replay a result on a finer mesh and finer steps, and add its errors to its summary and its report."""
    comm = runtime.start()
    from tao_ocp.cli.terminal import Terminal
    from tao_ocp.runs.accuracy.verify import stated_problem, verify

    problem = stated_problem(folder, comm)
    with Terminal(comm, problem) as terminal:
        summary = verify(problem, folder, comm, terminal, allow_commands=allow_commands)
        if not no_report:
            report_on_root(folder, comm, terminal)
        terminal.trust(summary, folder)
