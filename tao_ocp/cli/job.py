"""The command `job`."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tao_ocp.cli import runtime
from tao_ocp.cli.options import AllowCommands, Folder, ProblemName, Settings, duration
from tao_ocp.errors import input_error

if TYPE_CHECKING:
    from tao_ocp.problem import Problem

TimeLimit = Annotated[
    float | None,
    typer.Option("--time", parser=duration, metavar="TIME", help="The time limit of a job. [default: 1h]"),
]
DEFAULT_SECONDS = 3600.0


def _show_site(asked: bool) -> None:
    if asked:
        from tao_ocp.cli.slurm import default_site

        print(default_site(), end="")
        raise typer.Exit


def job(
    problem: ProblemName,
    ranks: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="The number of MPI ranks. [default: 1, or one a case]")
    ] = None,
    seconds: TimeLimit = None,
    folder: Folder = None,
    settings: Settings = None,
    vary: Annotated[
        list[str] | None, typer.Option(metavar="KEY=V1,V2,...", help="Make a study, as a job array.")
    ] = None,
    allow_commands: AllowCommands = False,
    site: Annotated[
        bool, typer.Option("--site", is_eager=True, callback=_show_site, help="Print a site file to edit, and exit.")
    ] = False,
) -> None:
    """Print a SLURM job script that solves a problem, and resumes at each time limit.

    For example: tao-ocp job heat.toml --ranks 64 --time 2h > heat.sbatch
    """
    runtime.load_without_starting()
    from tao_ocp.cli.slurm import Job, site_path
    from tao_ocp.runs.cases.sizing import expected_cases, rank_memory
    from tao_ocp.runs.sizing import mesh_size
    from tao_ocp.studies.variation import read_variations

    variations = read_variations(vary) if vary else {}
    rows = zip(*([f"{key}={value}" for value in values] for key, values in variations.items()), strict=True)
    runs = [solvable(problem, [*(settings or ()), *row]) for row in (rows if vary else [()])]
    sizes = [mesh_size(run.mesh, allow_commands=allow_commands) for run in runs]
    ranks = ranks or max(len(expected_cases(run)) or 1 for run in runs)
    needs = [
        rank_memory(run, ranks, allow_commands=allow_commands) if run.cases else size.rank_memory(run, ranks)
        for size, run in zip(sizes, runs, strict=True)
    ]
    arguments = solve_arguments(problem, settings or (), allow_commands) + [f"--vary={text}" for text in vary or ()]
    name = runs[0].name
    batch = Job(
        "study.sbatch" if vary else "solve.sbatch",
        name,
        ranks,
        DEFAULT_SECONDS if seconds is None else seconds,
        max(needs),
        folder or Path(f"{name}-{'study' if vary else 'result'}"),
        arguments,
        tasks=len(runs),
    )
    sys.stdout.buffer.write(batch.script().encode(errors="surrogateescape"))
    nodes = sizes[needs.index(max(needs))].nodes
    subject = f"The largest of {len(runs)} runs has" if vary else "The mesh has"
    spread = f"{subject} about {nodes:,.0f} nodes, {nodes / ranks:,.0f} a rank."
    if cases := expected_cases(runs[needs.index(max(needs))]):
        about = ", with the corners that the tolerances may add," * any(case.tolerances for case in cases)
        spread = f"{len(cases):,} cases{about} share {ranks:,} rank{'s' * (ranks > 1)}."
        spread += f" The first has about {nodes:,.0f} nodes."
    print(
        f"{spread}\nA rank may need {max(needs) / 2**20:,.0f} MB, or {batch.megabytes:,} MB with a margin.",
        file=sys.stderr,
    )
    if not site_path().exists():
        print(f"Account, partition and modules belong in {site_path()}; see `tao-ocp job --site`.", file=sys.stderr)


def solvable(source: str, settings: Sequence[str]) -> "Problem":
    """What can be refused now must not wait in the queue first."""
    from tao_ocp.runs.loading import load_problem

    problem = load_problem(source, settings)
    if not problem.has_objective:
        raise input_error("objective", "is missing, so there is nothing to optimise", "add [objective] with alpha")
    return problem


def solve_arguments(source: str, settings: Sequence[str], allow_commands: bool) -> list[str]:
    return [source, *(f"--set={text}" for text in settings), *["--allow-geo-commands"] * allow_commands]
