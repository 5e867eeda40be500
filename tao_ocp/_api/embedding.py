"""Running inside somebody else's program, which may or may not have started MPI and PETSc."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TYPE_CHECKING, Any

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
    started = comm.allgather("petsc4py.PETSc" in sys.modules)
    if not started[comm.rank]:
        # Starting PETSc on the world is collective, so it needs all the world's ranks here and now.
        all_here = comm.size == MPI.COMM_WORLD.size and not any(started)
        petsc4py.init(["python", "-no_signal_handler"], comm=MPI.COMM_WORLD if all_here else MPI.COMM_SELF)
    return comm


@contextmanager
def as_guest() -> Iterator[None]:
    """Around each piece of work. Under MPI, every rank's BLAS would otherwise start a thread for each core."""
    from mpi4py import MPI
    from petsc4py import PETSc

    with ExitStack() as stack:
        # petsc4py puts off freeing even a rank's private objects, such as the factors of its part of a matrix.
        stack.callback(PETSc.garbage_cleanup, PETSc.COMM_SELF)
        if MPI.COMM_WORLD.size > 1 and "OMP_NUM_THREADS" not in os.environ:
            stack.enter_context(_thread_pools().limit(limits=1))
        yield


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
