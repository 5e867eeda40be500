import gc
import os

import pytest
from mpi4py import MPI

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
