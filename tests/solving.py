"""Shared by the tests: solving in this process, and running the program."""

import os
import shlex
import subprocess
import sys

import numpy as np
from mpi4py import MPI

from tao_ocp.runs.execution import RunOptions, run
from tao_ocp.runs.loading import load_problem


def problem_of(source, settings=None):
    """From an example's name, a file or a dict."""
    return load_problem(source, settings or {})


def solve(source, settings=None, *, comm=MPI.COMM_WORLD, folder=None, converges=True):
    summary = run(problem_of(source, settings), comm, RunOptions(folder), optimise=True)
    assert summary["converged"] == converges, summary["reason"]
    return summary


def simulate(source, settings=None, *, comm=MPI.COMM_WORLD, folder=None):
    return run(problem_of(source, settings), comm, RunOptions(folder), optimise=False)


def saved(folder, name, text):
    """A file that all ranks can read."""
    if MPI.COMM_WORLD.rank == 0:
        (folder / name).write_text(text)
    MPI.COMM_WORLD.barrier()
    return str(folder / name)


def sized(cells, steps=None):
    return {"mesh.cells": cells, "time.steps": steps or cells}


def order(sizes, errors):
    """The fitted rate of convergence."""
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def command(*arguments, ranks=1, script=None):
    """The words that start the program, or a script in its place."""
    launcher = [*shlex.split(os.environ.get("TAO_OCP_MPIEXEC", "mpiexec")), "-n", str(ranks)]
    program = [str(script)] if script else ["-m", "tao_ocp"]
    return [*launcher, sys.executable, *program, *map(str, arguments)]


def without_mpi():
    """The environment, with no trace of this process's own MPI."""
    return {name: value for name, value in os.environ.items() if not name.startswith("PMI")}


def tao_ocp(*arguments, cwd, ranks=1, script=None, timeout=200):
    words = command(*arguments, ranks=ranks, script=script)
    return subprocess.run(
        words[words.index(sys.executable) :] if ranks == 1 else words,
        cwd=cwd,
        env=without_mpi() if ranks == 1 else None,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=timeout,
        check=False,
    )
