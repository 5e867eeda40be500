"""A stored result replayed on a finer mesh, and then on finer steps too."""

import tomllib
from contextlib import closing
from dataclasses import asdict
from pathlib import Path

from tao_ocp.errors import Findings, input_error
from tao_ocp.fem.time_grid import TimeGrid
from tao_ocp.mesh import build_mesh
from tao_ocp.parallel import Comm, on_root, together
from tao_ocp.problem.model import Level, Problem
from tao_ocp.results.folder import ResultFolder
from tao_ocp.results.stored import StoredResult
from tao_ocp.runs.accuracy.estimate import Record, Replayer, positions_of, weight_of
from tao_ocp.runs.accuracy.finer import curved_geometry, halved
from tao_ocp.runs.accuracy.fitted import WARNING_KEY, bias_warnings
from tao_ocp.runs.accuracy.levels import mesh_of
from tao_ocp.runs.accuracy.origin import clock_of
from tao_ocp.runs.accuracy.record import accuracy_record
from tao_ocp.runs.accuracy.replay import Error, violations
from tao_ocp.runs.listener import Listener
from tao_ocp.runs.loading import load_on_all_ranks
from tao_ocp.runs.model import petsc_scope


def stated_problem(path: Path, comm: Comm) -> Problem:
    with closing(together(comm, lambda: StoredResult(path))) as stored:
        return load_on_all_ranks(tomllib.loads(stored.problem_text), (), comm)


def verify(problem: Problem, path: Path, comm: Comm, listener: Listener, *, allow_commands: bool) -> Record:
    """Collective. Returns the summary, to which it has added `accuracy`."""
    folder = ResultFolder(path)
    on_root(comm, folder.claim)
    try:
        with closing(together(comm, lambda: StoredResult(path))) as stored:
            summary: Record = stored.summary | {"accuracy": _replayed(problem, stored, comm, listener, allow_commands)}
        warnings = bias_warnings(summary)
        earlier = [warning for warning in summary["warnings"] if warning["key"] != WARNING_KEY]
        summary["warnings"] = earlier + [asdict(warning) for warning in warnings]
        on_root(comm, lambda: folder.amend(summary))
        for warning in warnings:
            listener.warning(warning)
        return summary
    finally:
        folder.release()


def _replayed(problem: Problem, stored: StoredResult, comm: Comm, listener: Listener, allow_commands: bool) -> Record:
    summary = stored.summary
    earlier, grid = summary.get("accuracy") or {}, TimeGrid.of(problem.time)
    with petsc_scope(problem, comm):
        mesh = build_mesh(problem.mesh, comm, Findings(), allow_commands=allow_commands)
        geometry, spec = (
            curved_geometry(problem.mesh, mesh),
            mesh_of(problem.mesh, earlier.get("mesh", {}), stored.folder),
        )
        mesh = mesh if spec == problem.mesh else build_mesh(spec, comm, Findings(), allow_commands=allow_commands)
        if mesh.cell_count != summary["mesh"]["cells"]:
            cause = f"now has {mesh.cell_count:,} cells, but had {summary['mesh']['cells']:,} for the result"
            raise input_error("mesh", cause, "restore the files that it is made from, or solve again")
        level = Level(halved(spec, mesh, geometry), positions_of(grid, clock_of(problem, stored).inverse(stored.times)))
        replayer = Replayer(problem, comm, allow_commands, listener.step)
        own = replayer.own_violations(Level(spec, level.positions), stored)
        listener.note("replaying on a mesh of half the cell size")
        space, model, solution, reference = replayer.in_space(level, stored, own)
        time = Error.of_steady(reference, space.excesses)
        split = 4 if grid.theta == 1 else 2
        if not grid.steady:
            listener.note(f"and with {split} times the steps")
            time = replayer.in_time(model, solution, level, reference, split, weight_of(summary))
    control = (earlier.get("objective") or {}).get("control", {"space": 0.0, "time": 0.0})
    replay = {"nodes": int(model.where.nodes.total), "steps": None if grid.steady else split * model.where.grid.steps}
    passed = violations(time.excesses or {}, model.where.grid)
    record = accuracy_record(problem, summary, stored.curves, stored.times, (space, time), control, passed)
    return earlier | record | {"replay": replay}
