"""The share of a large mesh's set-up that goes into looking for input that would give a wrong answer."""

import pkgutil
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest import mock

from measure import HERE
from mpi4py import MPI

from tao_ocp.mesh.gmsh_process import run_gmsh
from tao_ocp.runs.loading import load_problem
from tao_ocp.runs.model import Model

CHECKS = (
    *("mesh.conformity.count_parts", "mesh.conformity.note_gaps", "fem.subcells.Refined.__init__"),
    *("pde.equation.require_outlets", "runs.model.check_resolution", "runs.model.warn_of_idle_entries"),
    *("runs.model.warn_of_misplaced_data", "runs.model.warn_of_facets", "runs.model.warn_of_bare_velocity"),
)


def check_overhead(size: float) -> tuple[int, float, float]:
    """The cells, and the seconds of the checks and of the rest. The mesh is read from a file, as Gmsh takes longer."""
    spent, depth = [0.0], [0]

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def wrapped(*arguments: Any, **keywords: Any) -> Any:
            start, depth[0] = time.perf_counter(), depth[0] + 1
            try:
                return function(*arguments, **keywords)
            finally:
                depth[0] -= 1
                spent[0] += (time.perf_counter() - start) * (not depth[0])

        return wrapped

    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        file = Path(folder, "shaft.msh")
        file.write_bytes(run_gmsh(HERE / "shaft.geo", "mesh.file", size=size, element=None, memory=10**10)[0])
        problem = load_problem(
            {
                "mesh": {"file": str(file)},
                "time": {"end": 100, "steps": 10},
                "equation": {
                    "capacity": 4e6,
                    "diffusion": 35,
                    "source": "1e6 * exp(-(x^2 + y^2 + (z - 0.2)^2) / 1e-3)",
                },
                "boundary": [{"on": "boundary", "flux": "-20 * state"}],
            },
            {},
        )
        for name in CHECKS:
            stack.enter_context(mock.patch(f"tao_ocp.{name}", timed(pkgutil.resolve_name(f"tao_ocp.{name}"))))
        start = time.perf_counter()
        model = Model(problem, MPI.COMM_WORLD, optimise=False)
        return model.where.mesh.cell_count, spent[0], time.perf_counter() - start - spent[0]
