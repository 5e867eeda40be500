import gc
import os
from functools import cache
from pathlib import Path

import pytest
from mpi4py import MPI

from tao_ocp.mesh import sources
from tao_ocp.mesh.gmsh_process import run_gmsh

TESTS = Path(__file__).parent
# For the programs that tests start: ranks that spin while they wait starve the tests that run beside them.
os.environ.update(OMPI_MCA_mpi_yield_when_idle="1", MPIR_CVAR_ENABLE_HEAVY_YIELD="1")


def pytest_collection_finish():
    # Every solve ends with a garbage collection, which would otherwise go through all the imported modules.
    gc.freeze()


@pytest.fixture
def shared_path(tmp_path):
    """One temporary folder for all ranks."""
    yield MPI.COMM_WORLD.bcast(tmp_path)
    MPI.COMM_WORLD.barrier()


@cache
def _meshed_once(source, key, **options):
    return run_gmsh(source, key, **options)


@pytest.fixture(autouse=True)
def _remembered_meshes(request, monkeypatch):
    """Outside the tests of meshes, Gmsh is started once for each shape or bundled geometry and size."""

    def remembering(source, key, **options):
        fixed = isinstance(source, str) or TESTS.parent / "geometries" in source.resolve().parents
        return (_meshed_once if fixed and options.get("sizes") is None else run_gmsh)(source, key, **options)

    if TESTS / "mesh" not in request.path.parents:
        monkeypatch.setattr(sources, "run_gmsh", remembering)
