"""The command `scale`."""

import subprocess
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tao_ocp.cli import health, runtime
from tao_ocp.cli.failures import Status
from tao_ocp.cli.job import DEFAULT_SECONDS, TimeLimit, solvable, solve_arguments
from tao_ocp.cli.options import AllowCommands, ProblemName, Settings
from tao_ocp.errors import Fault, TaoOcpError, input_error

if TYPE_CHECKING:
    from tao_ocp.cli.slurm import Job
    from tao_ocp.studies.scaling import ScalingRun

_TABLES_SECONDS, _TABLES_BYTES = 600, 5e8


def scale(
    problem: ProblemName,
    ranks: Annotated[str, typer.Option(metavar="N1,N2,...", help="The rank counts.", show_default=False)],
    weak: Annotated[bool, typer.Option("--weak", help="Let the mesh grow with the ranks.")] = False,
    slurm: Annotated[
        bool, typer.Option("--slurm", help="Submit a job for each count, and one for the tables.")
    ] = False,
    seconds: TimeLimit = None,
    gather: Annotated[bool, typer.Option("--gather", help="Run nothing: tabulate the runs that are there.")] = False,
    folder: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="FOLDER", help="[default: NAME-strong or NAME-weak]"),
    ] = None,
    settings: Settings = None,
    allow_commands: AllowCommands = False,
) -> None:
    """Solve a problem on several numbers of ranks, and compare time, iterations and memory."""
    if (started := health.launch()) and started.size > 1:
        raise health.UnfitError(Fault("scale", "it starts the ranks itself", "run it without mpiexec, srun or -n"))
    if slurm and gather:
        raise input_error("--gather", "runs nothing, so it cannot go with --slurm", "leave one of them out")
    if seconds is not None and not slurm:
        raise input_error("--time", "is the time limit of a job", "add --slurm, or leave it out")
    runtime.load_without_starting()
    from tao_ocp.studies import scaling, scaling_output

    stated = solvable(problem, settings or ())
    folder = folder or Path(f"{stated.name}-{'weak' if weak else 'strong'}")
    runs = scaling.plan(stated, scaling.rank_counts(ranks), folder, weak=weak, allow_commands=allow_commands)
    scaling_output.prepare_folder(folder)

    def arguments(more: Sequence[str]) -> list[str]:
        return solve_arguments(problem, [*(settings or ()), *more], allow_commands)

    if slurm:
        from tao_ocp.cli.slurm import Job
        from tao_ocp.runs.sizing import mesh_size

        limit, jobs = DEFAULT_SECONDS if seconds is None else seconds, []
        for run in runs:
            memory = mesh_size(run.problem.mesh, allow_commands=allow_commands).rank_memory(run.problem, run.ranks)
            name = f"{stated.name}-{run.ranks}"
            jobs.append(Job("scaling.sbatch", name, run.ranks, limit, memory, run.folder, arguments(run.settings)))
        again = [*arguments(()), f"--ranks={ranks}", *["--weak"] * weak]
        memory = max(_TABLES_BYTES, jobs[-1].memory)
        _submit(jobs, Job("scaling-tables.sbatch", f"{stated.name}-tables", 1, _TABLES_SECONDS, memory, folder, again))
        return
    failed = [] if gather else [run.ranks for run in runs if not _run_here(run, arguments)]
    record = scaling.gather(runs, weak=weak, failed=failed)
    scaling_output.write(folder, record)
    print(scaling_output.as_text(record))
    print(f"  {folder / scaling_output.PLOT}: the plots\n  {folder / scaling_output.TABLE}: the figures")
    if len(record["runs"]) < len(runs):
        raise typer.Exit(Status.FAILED)
    if not all(run["converged"] for run in record["runs"]):
        raise typer.Exit(Status.NOT_CONVERGED)


def _run_here(run: "ScalingRun", arguments: Callable[[Sequence[str]], list[str]]) -> bool:
    """Whether it gave a result."""
    print(f"solving on {run.ranks} rank{'s' * (run.ranks > 1)}", *run.settings, sep=", ", flush=True)
    solve = ["solve", "--no-report", "-o", str(run.folder.absolute()), *arguments(run.settings)]
    command = [*runtime.launcher(), "-n", str(run.ranks), *runtime.program(), *solve, *runtime.petsc_arguments]
    with run.log.open("wb") as log:
        try:
            status = subprocess.call(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        except OSError as error:
            hint = "name the MPI launcher in TAO_OCP_MPIEXEC"
            raise input_error("launcher", f"cannot start {command[0]}: {error.strerror}", hint) from None
    if status not in (Status.SOLVED, Status.NOT_CONVERGED):
        print(*run.log.read_text(errors="replace").splitlines()[-20:], sep="\n", file=sys.stderr)
    if status in (Status.BAD_INPUT, Status.STOPPED):
        raise typer.Exit(status)
    return status in (Status.SOLVED, Status.NOT_CONVERGED)


def _submit(jobs: Sequence["Job"], tables: "Job") -> None:
    from tao_ocp.cli.slurm import submit

    numbers: list[str] = []
    for job, stem in [*((job, job.folder) for job in jobs), (tables, tables.folder / "tables")]:
        script = stem.with_suffix(".sbatch")
        script.write_text(job.script(), encoding="utf-8", errors="surrogateescape")
        try:
            numbers.append(submit(script, stem.with_suffix(".log"), after=numbers if job is tables else ()))
        except TaoOcpError:
            if numbers:
                print(f"The earlier jobs stay queued; to end them: scancel {' '.join(numbers)}", file=sys.stderr)
            raise
        print(f"job {numbers[-1]}: {script}, {job.megabytes:,} MB a rank", flush=True)
    print(f"The last job writes the tables and plots into {tables.folder}.")
