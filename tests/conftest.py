import pytest
from mpi4py import MPI


@pytest.fixture
def shared_path(tmp_path):
    """One temporary folder for all ranks."""
    yield MPI.COMM_WORLD.bcast(tmp_path)
    MPI.COMM_WORLD.barrier()
