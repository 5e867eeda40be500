"""Small problems for restarts, and running the program with a mishap built in."""

import json
import os
import subprocess
import sys
from functools import cache
from pathlib import Path

from mpi4py import MPI
from solving import command, problem_of, sized, without_mpi

from tao_ocp.runs.execution import RunOptions, run

MISHAPS = Path(__file__).with_name("mishaps.py")
_HEAT = sized(8, 6) | {"objective.alpha": 1e-4}
CASES = {
    "P0": ("bench-heat", _HEAT | {"control.space": "P0"}),
    "P1": ("bench-heat", _HEAT | {"control.space": "P1"}),
    "variational": ("bench-heat", _HEAT | {"control.space": "variational"}),
    "boundary": ("robin-strip", sized([8, 2], 6)),
    "actuators": ("radiating-slab", sized([8, 2], 6) | {"state_bounds.lower": 0}),
    "steady": ("convection-square", {"mesh.cells": 8}),
    "quasi-newton": ("bench-heat", _HEAT | {"solver.method": "blmvm", "solver.tolerance": 1e-6}),
    "fixed penalty": ("bench-heat", _HEAT | {"state_bounds.upper": 0.2, "state_bounds.penalty": 100}),
    "penalty path": ("bench-heat", _HEAT | {"state_bounds.upper": 0.2, "state_bounds.tolerance": 1e-3}),
    "gmsh": ("capped-disk", {"mesh.size": 0.4, "time.steps": 8}),
}


def arguments_of(case):
    name, settings = CASES[case]
    return [name, *(word for key, value in settings.items() for word in ("--set", f"{key}={value}"))]


def solve_here(case, folder=None, settings=None, comm=MPI.COMM_SELF, **options):
    name, stated = CASES[case]
    return run(problem_of(name, stated | (settings or {})), comm, RunOptions(folder, **options), optimise=True)


@cache
def uninterrupted(case):
    summary = solve_here(case)
    assert summary["converged"], summary["reason"]
    return summary


def program(*arguments, cwd, ranks=1, mishap=None, timeout=300):
    """Run tao-ocp. `mishap` is a dict for mishaps.py."""
    variables = os.environ | {"MISHAP": json.dumps(mishap)}
    words = command(*arguments, ranks=ranks, script=MISHAPS if mishap else None)
    return subprocess.run(
        words, cwd=cwd, env=variables, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=timeout
    )


def alone(*arguments, cwd=None, **variables):
    """Without a launcher."""
    command = [sys.executable, "-m", "tao_ocp", *map(str, arguments)]
    return subprocess.run(command, cwd=cwd, env=without_mpi() | variables, capture_output=True, text=True, timeout=900)


def summary_in(folder):
    return json.loads((folder / "summary.json").read_text())


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}
