"""The command `check`."""

from pathlib import Path
from typing import Annotated

import typer

from tao_ocp.cli import runtime
from tao_ocp.cli.failures import Status
from tao_ocp.cli.options import AllowCommands, ProblemName, Settings


def check(
    problem: ProblemName,
    settings: Settings = None,
    result: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="Also tell whether this result of the problem is a minimum or a saddle."),
    ] = None,
    no_taylor: Annotated[
        bool, typer.Option("--no-taylor", help="Skip the Taylor test, which takes some sweeps.")
    ] = False,
    allow_commands: AllowCommands = False,
) -> None:
    """Validate a problem, list its groups, size and memory, and test its derivatives."""
    comm = runtime.start()
    from tao_ocp.checks.memory import coarse_allowance
    from tao_ocp.cli.terminal import Terminal
    from tao_ocp.runs.derivative_tests import smallest_eigenvalue_at, taylor_test_at_first_guess
    from tao_ocp.runs.loading import load_on_all_ranks
    from tao_ocp.runs.model import Model, petsc_scope

    stated = load_on_all_ranks(problem, settings or (), comm)
    optimise, sound = stated.has_objective or result is not None, True
    with petsc_scope(stated, comm), Terminal(comm, stated) as terminal:
        model = Model(stated, comm, optimise=optimise, allow_commands=allow_commands)
        model.sweeps.on_step = terminal.step
        for warning in model.findings.warnings:
            terminal.warning(warning)
        terminal.prepared(model)
        mesh = model.where.mesh
        measure = "volume" if stated.mesh.symmetry else ("length", "area", "volume")[mesh.dim - 1]
        terminal.note(f"longest edge {mesh.h:.4g}, {measure} {model.equation.domain.measure:.6g}")
        coarse = comm.size * coarse_allowance(stated, mesh.nodes.total, comm.size) / 1e9 if optimise else 0.0
        more = f", and up to {coarse:.2f} GB more for the coarse level" if coarse >= 0.01 else ""
        terminal.note(f"memory: about {model.memory / 1e9:.2f} GB over all ranks{more}\ngroups:")
        for name, kind, count in mesh.groups():
            terminal.note(f"  {name:<24} {count:>12,} {kind}")
        if optimise and not no_taylor:
            taylor = taylor_test_at_first_guess(model)
            terminal.note(f"Taylor test: {taylor}")
            sound = taylor.passed
        if result is not None:
            terminal.note(f"at {result}: {smallest_eigenvalue_at(model, result)}")
        terminal.note(
            "The problem is sound." if sound else "The derivatives do not fit: is a formula of state not smooth?"
        )
    if not sound:
        raise typer.Exit(Status.NOT_CONVERGED)
