"""Running inside somebody else's program, which may or may not have started MPI and PETSc."""

import os
import sys
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING

from tao_ocp.errors import input_error

if TYPE_CHECKING:
    from tao_ocp.parallel import Comm


def joined(comm: "Comm | None") -> "Comm":
    """The communicator to work on, with PETSc started."""
    import petsc4py
    from mpi4py import MPI

    if comm is None:
        comm = MPI.COMM_WORLD
    elif hasattr(comm, "tompi4py"):
        comm = comm.tompi4py()
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise input_error("comm", "is not an MPI communicator that this rank belongs to", "pass one from mpi4py")
    if "petsc4py.PETSc" not in sys.modules:
        # Starting PETSc is collective, and the ranks outside `comm` may never get here.
        petsc4py.init(comm=MPI.COMM_WORLD if comm.size == MPI.COMM_WORLD.size else MPI.COMM_SELF)
    return comm


def one_thread_a_rank() -> AbstractContextManager[object]:
    """Under MPI, every rank's BLAS would start a thread for each core."""
    from mpi4py import MPI

    if MPI.COMM_WORLD.size == 1 or "OMP_NUM_THREADS" in os.environ:
        return nullcontext()
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)
