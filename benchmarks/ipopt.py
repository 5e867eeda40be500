"""A linear device with actuators as one sparse quadratic programme in state and control, for Ipopt."""

import json
import os
import pickle
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sparse
from measure import HERE
from mpi4py import MPI

from tao_ocp.fem.forms import Form
from tao_ocp.fem.operator import Operator
from tao_ocp.fem.region import Region
from tao_ocp.fem.unknowns import Choice
from tao_ocp.problem import build_problem
from tao_ocp.runs.model import Model

_CASADI = "casadi==3.7.2"


def ipopt(problem: dict[str, Any]) -> dict[str, float]:
    """Its `objective`, and the `seconds` of its solve alone. It runs apart, as it brings a MUMPS of its own."""
    with tempfile.NamedTemporaryFile() as file:
        pickle.dump(_programme(Model(build_problem(problem), MPI.COMM_SELF, optimise=True)), file)
        file.flush()
        words = [sys.executable, HERE / "peers/ipopt_programme.py", file.name]
        done = subprocess.run(words, check=True, stdout=subprocess.PIPE, env=os.environ | {"PYTHONPATH": _casadi()})
    return json.loads(done.stdout.splitlines()[-1])


@cache
def _casadi() -> str:
    folder = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"), "tao_ocp", _CASADI)
    if not folder.exists():
        words = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", folder, _CASADI]
        subprocess.run(words, check=True)
    return str(folder)


def _matrix(operator: Operator) -> sparse.csr_matrix:
    return sum(
        factor * sparse.csr_matrix(matrix.petsc.getValuesCSR()[::-1], shape=matrix.petsc.size)
        for factor, matrix in operator.terms(0)
    )


def _programme(model: Model) -> dict[str, Any]:
    """In the rise above the initial state, which is at rest. Variables and rows are scaled to about 1."""
    where, each, (bounds,), (term,) = model.where, model.unknowns.each, model.goals.limits, model.goals.quadratics
    grid, stated, inputs = where.grid, model.problem.targets[0], model.equation.inputs
    rest = model.sweeps.state(Choice(model.unknowns, lambda unknown, _: np.zeros(unknown.rows)), 1e-12)
    rise, power, size = bounds.upper[0, 0] - rest[0, 0], model.unknowns.upper[0], grid.sizes[0]
    steps, earlier = sparse.identity(grid.steps), sparse.eye(grid.steps, k=-1)
    stages = grid.theta * steps + (1 - grid.theta) * earlier
    by_state = sparse.kron((steps - earlier) / size, _matrix(model.equation.mass))
    by_state += sparse.kron(stages, _matrix(model.equation.stiffness))
    loads = inputs.shapes.T @ np.diag(inputs.factors[0])
    rows = sparse.diags(1 / by_state.diagonal()) @ sparse.hstack([by_state, sparse.kron(steps, -power / rise * loads)])

    mass, slopes = _matrix(Operator(where, [Form(stated.weight, Region(where, stated.on))])), np.zeros(rest[1:].shape)
    if stated.at_end:
        in_time, slopes[-1] = sparse.diags(np.eye(grid.steps)[-1]), term.slope(grid.steps - 1, rest[-1])
    else:
        in_time = size * stages.T @ stages
        slopes = size * stages.T @ np.array([term.slope(step, rest[0]) for step in range(grid.steps)])
    controls, caps = grid.steps * len(each), np.full(slopes.shape, np.inf)
    caps[:, bounds.nodes] = 1
    on_control = model.goals.prices[each[0]].curvature * size * power**2 * sparse.identity(controls)
    return {
        "hessian": sparse.block_diag([rise**2 * sparse.kron(in_time, mass), on_control], "csc"),
        "gradient": np.append(rise * slopes, np.zeros(controls)),
        "constant": term.value(rest)[0],
        "rows": rows.tocsc(),
        "lower": np.append(np.full(caps.size, -np.inf), np.zeros(controls)),
        "upper": np.append(caps, np.ones(controls)),
    }
