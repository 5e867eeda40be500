"""The command `study`."""

from pathlib import Path
from typing import Annotated

import typer

from tao_ocp.cli import runtime
from tao_ocp.cli.failures import Status
from tao_ocp.cli.options import AllowCommands, NoReport, ProblemName, Settings
from tao_ocp.cli.progress import terminal_columns
from tao_ocp.errors import Fault, input_error


def study(
    problem: ProblemName,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=V1,V2,...", help="A key's value in each run. Several --vary advance together."),
    ] = None,
    folder: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="FOLDER", help="Where the study goes. [default: NAME-study]"),
    ] = None,
    settings: Settings = None,
    only: Annotated[
        int | None,
        typer.Option(metavar="INDEX", help="Make just this run, counted from 0, and no tables: for job arrays."),
    ] = None,
    no_report: NoReport = False,
    allow_commands: AllowCommands = False,
) -> None:
    """Solve for several values of some keys, and tabulate errors and their orders, or costs against each other.

    Finished runs in the folder are not repeated.
    """
    comm = runtime.start()
    from tao_ocp.parallel import on_root
    from tao_ocp.runs.execution import RunOptions
    from tao_ocp.studies import output
    from tao_ocp.studies.convergence import gather
    from tao_ocp.studies.markup import printable
    from tao_ocp.studies.plan import plan_study
    from tao_ocp.studies.progress import StudyProgress
    from tao_ocp.studies.runner import carry_out
    from tao_ocp.studies.tabulation import readable_tables, remarks
    from tao_ocp.studies.variation import read_variations

    plan = plan_study(problem, settings or (), read_variations(vary or ()), folder, comm)
    if only is not None and only not in range(len(plan.members)):
        raise input_error("--only", f"there is no run {only}", f"the runs count from 0 to {len(plan.members) - 1}")
    members = plan.members if only is None else [plan.members[only]]
    on_root(comm, lambda: output.prepare_folder(plan.folder))
    options = RunOptions(allow_commands=allow_commands, estimates=False)
    with StudyProgress(comm, terminal_columns()) as progress:
        progress.note(printable(members[0].problem.title))
        with options.interrupts.listening():
            outcomes = carry_out(members, comm, options, progress)
        if not all(outcome.kept for outcome in outcomes):
            for name in runtime.unused_petsc_options(runtime.command_line_option_names()):
                progress.warning(Fault(f"-{name}", "no solver read this PETSc option", "check its spelling and prefix"))
        if only is None:
            progress.stage("measuring the errors")
            record = gather(plan, outcomes, comm, allow_commands=allow_commands)
            on_root(comm, lambda: output.write_study(plan.folder, record, report=not no_report))
    if only is None:
        texts = [*(table.as_plain() for table in readable_tables(record)), *map(printable, remarks(record))]
        written = ", ".join(name for name in output.FILES if (plan.folder / name).exists())
        progress.note("\n" + "\n\n".join([*texts, f"In {plan.folder}: {written}"]))
    if not all(outcome.converged for outcome in outcomes):
        raise typer.Exit(Status.NOT_CONVERGED)
