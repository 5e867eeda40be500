"""The content of summary.json."""

import platform
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from tao_ocp import __version__
from tao_ocp.checks import memory
from tao_ocp.optimize.search import Verdict
from tao_ocp.results import layout, pictures
from tao_ocp.results.solution import Solution
from tao_ocp.runs.model import Model


def summarise(
    model: Model, command: str, solution: Solution, verdict: Verdict, terms: dict[str, float]
) -> dict[str, Any]:
    problem, mesh, grid, steppers = model.problem, model.where.mesh, solution.where.grid, model.sweeps.steppers
    matrix = model.sweeps.forward.matrix
    own = "substructuring" if model.comm.size > 1 else "multifrontal"
    worst = solution.chosen.worst()
    summary: dict[str, Any] = {
        "format": layout.FORMAT,
        "command": command,
        "title": problem.title,
        "converged": verdict.converged,
        "reason": verdict.reason,
        "objective": sum(terms.values()) if terms else None,
        "terms": terms,
        "optimality": verdict.optimality,
        "violation": worst.amount,
        "iterations": 0,
        "sweeps": model.sweeps.count,
        "mesh": {
            "dimension": mesh.dim,
            "nodes": int(mesh.nodes.total),
            "cells": int(mesh.cell_count),
            "h": float(mesh.h),
            "measure": model.equation.domain.measure,
        },
        "time": None,
        "linear_solver": {
            "method": f"{matrix.ksp.getType()} with {matrix.preconditioner}".replace("python", own),
            "setups": sum(stepper.matrix.setups for stepper in steppers),
            "solves": sum(stepper.linear_solves for stepper in steppers),
            "iterations": sum(stepper.linear_iterations for stepper in steppers),
        },
        "versions": {
            "tao_ocp": __version__,
            "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
            "mpi": f"{MPI.get_vendor()[0]} {'.'.join(map(str, MPI.get_vendor()[1]))}",
            "python": platform.python_version(),
            "numpy": np.__version__,
        },
    }
    if problem.mesh.symmetry:
        summary["mesh"]["symmetry"] = problem.mesh.symmetry
    if problem.sensors:
        summary["sensors"] = model.sensors.names
    if fields := [state.name for state in problem.states if state.on]:
        summary["state_fields"] = fields
    if problem.time is not None:
        end, step = float(grid.times[-1]), float(grid.sizes.max())
        summary["time"] = {"end": end, "steps": grid.steps, "step": step, "scheme": problem.time.scheme}
        if problem.time.phases[0].name:
            clock = solution.chosen.clock
            summary["phases"] = {
                phase.name: {"start": float(start), "duration": float(duration)}
                for phase, start, duration in zip(problem.time.phases, clock.edges, clock.durations, strict=False)
            }
    if problem.units:
        summary["units"] = problem.units
    if worst.amount:
        summary["violation_at"] = {"bound": worst.bound, "place": list(worst.place), "time": worst.time}
    return summary | pictures.named(solution).summary()


def resources(model: Model) -> dict[str, Any]:
    nodes = model.where.nodes
    cells = sum(len(block.nodes) for block in model.where.mesh.cells)
    by_rank = np.array(model.comm.allgather((nodes.owned, nodes.local - nodes.owned, cells, memory.peak())))
    spread = {
        name: {"least": int(column.min()), "mean": float(column.mean()), "most": int(column.max())}
        for name, column in zip(("nodes", "halo", "cells", "memory"), by_rank.T, strict=True)
    }
    return {"ranks": model.comm.size, "peak_memory": int(by_rank[:, -1].sum()), "per_rank": spread}
