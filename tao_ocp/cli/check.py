"""The command `check`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tao_ocp.cli import runtime
from tao_ocp.cli.failures import Status
from tao_ocp.cli.options import AllowCommands, ProblemName, Settings
from tao_ocp.errors import OutputError

if TYPE_CHECKING:
    from tao_ocp.mesh import Mesh


def check(
    problem: ProblemName,
    settings: Settings = None,
    result: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="Also tell whether this result of the problem is a minimum or a saddle."),
    ] = None,
    no_taylor: Annotated[
        bool, typer.Option("--no-taylor", help="Skip the first steps and the Taylor test, which takes some sweeps.")
    ] = False,
    picture: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The PNG file for the mesh's picture; else NAME-mesh.png.")
    ] = None,
    no_picture: Annotated[bool, typer.Option("--no-picture", help="Do not draw the mesh.")] = False,
    allow_commands: AllowCommands = False,
) -> None:
    """Validate a problem, draw it, list its groups, powers, view factors and memory, and test its derivatives."""
    comm = runtime.start()
    from tao_ocp.checks.memory import coarse_allowance
    from tao_ocp.cli.terminal import Terminal
    from tao_ocp.parallel import settle
    from tao_ocp.runs import inventory
    from tao_ocp.runs.cases.checking import first_of_checked_cases
    from tao_ocp.runs.derivative_tests import smallest_eigenvalue_at, taylor_test_at_first_guess
    from tao_ocp.runs.loading import load_on_all_ranks
    from tao_ocp.runs.model import Model, petsc_scope
    from tao_ocp.runs.options import RunOptions

    stated = load_on_all_ranks(problem, settings or (), comm)
    optimise, sound = stated.has_objective or result is not None, True
    with petsc_scope(stated, comm), Terminal(comm, stated) as terminal:
        if stated.cases:
            options = RunOptions(allow_commands=allow_commands, listener=terminal)
            model = first_of_checked_cases(stated, comm, options, optimise=optimise, steps=not no_taylor)
        else:
            model = Model(stated, comm, optimise=optimise, allow_commands=allow_commands)
        model.sweeps.on_step = terminal.step
        if not (no_taylor or stated.cases):
            inventory.try_first_steps(model)
        settle(comm, model.findings)
        for warning in model.findings.warnings:
            terminal.warning(warning)
        terminal.prepared(model)
        mesh = model.where.mesh
        measure = inventory.measure_name(model, "cells")
        terminal.note(f"longest edge {mesh.h:.4g}, {measure} {model.equation.domain.measure:.6g}")
        coarse = comm.size * coarse_allowance(stated, mesh.nodes.total, comm.size) / 1e9 if optimise else 0.0
        more = f", and up to {coarse:.2f} GB more for the coarse level" if coarse >= 0.01 else ""
        terminal.note(f"memory: about {model.memory / 1e9:.2f} GB over all ranks{more}")
        for heading, listing in (
            ("groups", inventory.groups),
            ("connected parts", inventory.parts),
            ("powers", inventory.powers),
            ("view factors", inventory.view_factors),
        ):
            if lines := list(listing(model)):
                terminal.note("\n  ".join([f"{heading}:", *lines]))
        if not no_picture:
            terminal.note(_draw(mesh, stated.title, picture or Path(f"{stated.name}-mesh.png"), asked=bool(picture)))
        if optimise and not no_taylor:
            taylor = taylor_test_at_first_guess(model)
            terminal.note(f"Taylor test: {taylor}")
            sound = taylor.passed
        if result is not None:
            terminal.note(f"at {result}: {smallest_eigenvalue_at(model, result)}")
        count = len(model.findings.warnings)
        verdict = f"The problem can be run, but see the {'warning' if count == 1 else f'{count} warnings'} above."
        verdict = verdict if count else "The problem is sound."
        terminal.note(verdict if sound else "The derivatives do not fit: is a formula of state not smooth?")
    if not sound:
        raise typer.Exit(Status.NOT_CONVERGED)


def _draw(mesh: "Mesh", title: str, path: Path, *, asked: bool) -> str:
    from tao_ocp.parallel import on_root
    from tao_ocp.report.mesh_picture import MOST_CELLS, mesh_picture

    if mesh.cell_count > MOST_CELLS:
        return f"no picture of the mesh, as it has over {MOST_CELLS:,} cells: check a coarser one to see its groups"
    data = mesh_picture(mesh, title)
    try:
        on_root(mesh.comm, lambda: path.write_bytes(data))
    except OSError as error:
        if asked:
            raise OutputError(f"could not write {path}: {error.strerror}") from None
        return f"no picture of the mesh, as {path} could not be written: {error.strerror}"
    return f"{path}: the mesh with its groups"
