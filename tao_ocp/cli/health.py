"""Faults of an installation or a launch that would otherwise crash a run, or waste it in silence."""

import ctypes
import os
from collections.abc import Mapping
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

from tao_ocp.errors import Fault, TaoOcpError
from tao_ocp.runs.cores import cores_of

if TYPE_CHECKING:
    from tao_ocp.parallel import Comm

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# MPI's own launchers come first, since they may run inside a step of SLURM.
_LAUNCH_VARIABLES = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
_SET_BY_MPIEXEC = ("OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS")


class UnfitError(TaoOcpError):
    """The libraries or the launcher cannot carry a run."""

    def __init__(self, fault: Fault) -> None:
        super().__init__(fault)
        self.fault = fault


class Launch(NamedTuple):
    """What the launcher says that it started."""

    variable: str
    size: int
    rank: int


def typed_into_a_step(environment: Mapping[str, str] = os.environ) -> bool:
    """Whether this process was started, alone, from the shell of `srun --pty`, whose variables it has inherited."""
    if "SLURM_PTY_PORT" not in environment or any(name in environment for name in _SET_BY_MPIEXEC):
        return False
    task = environment.get("SLURM_TASK_PID", "")
    try:
        # A step that was started from such a shell inherits its variables too, but not its terminal.
        return task != str(os.getpid()) and os.readlink(f"/proc/{task}/fd/0").startswith("/dev/pts/")
    except OSError:
        return False


def launch(environment: Mapping[str, str] = os.environ) -> Launch | None:
    for size, rank in () if typed_into_a_step(environment) else _LAUNCH_VARIABLES:
        if environment.get(size, "").isdecimal() and environment.get(rank, "").isdecimal():
            return Launch(size, int(environment[size]), int(environment[rank]))
    return None


def independent_copies(mpi: ModuleType) -> Fault | None:
    started = launch()
    if started is None or started.size == 1 or mpi.COMM_WORLD.size > 1:
        return None
    return Fault(
        "launcher",
        f"it started {started.size} independent copies instead of one run on {started.size} ranks",
        f"use the mpiexec of {mpi.get_vendor()[0]}, which mpi4py has loaded, or srun with --mpi=pmix (Open MPI) "
        f"or --mpi=pmi2 (MPICH); if separate runs are meant, unset {started.variable}",
    )


def unfit_petsc(petsc: ModuleType, mpi: ModuleType) -> Fault | None:
    """Neither needs to be initialised: with these faults, initialising may crash."""
    if (scalar := petsc.ScalarType.__name__) != "float64":
        hint = "use a PETSc with --with-scalar-type=real --with-precision=double; PETSC_DIR and PETSC_ARCH choose it"
        return Fault("PETSc", f"its numbers are {scalar}, and real ones in double precision are needed", hint)
    hint = "build PETSc, petsc4py and mpi4py with the same mpicc on PATH"
    if _address(petsc, "MPIUNI_Abort"):
        return Fault("PETSc", "it was built without MPI", hint)
    if len({_address(petsc, "MPI_Init"), _address(mpi, "MPI_Init")} - {None}) > 1:
        return Fault("PETSc", "it uses another MPI library than mpi4py", hint)
    return None


def _address(module: ModuleType, function: str) -> int | None:
    """Of a function in the libraries that an extension module is linked with."""
    found = getattr(ctypes.CDLL(module.__file__), function, None)
    return ctypes.cast(found, ctypes.c_void_p).value if found else None


def threads_asked() -> tuple[int, str]:
    """The most threads that a variable asks for, and that variable."""
    counts = {name: os.environ.get(name, "").partition(",")[0].strip() for name in THREAD_VARIABLES}
    return max((int(count) if count.isdecimal() else 1, name) for name, count in counts.items())


def too_many_threads(comm: "Comm") -> Fault | None:
    """Collective. Judges the machine that this rank is on."""
    from mpi4py import MPI

    threads, variable = threads_asked()
    if comm.allreduce(threads, op=MPI.MAX) <= 1:
        return None
    neighbours = comm.Split_type(MPI.COMM_TYPE_SHARED)
    ranks, cores = neighbours.size, cores_of(neighbours)
    neighbours.Free()
    if threads <= 1 or ranks * threads <= cores:
        return None
    cause = f"{ranks} rank{'s' * (ranks > 1)} with {threads} threads each on {cores} core{'s' * (cores > 1)}"
    return Fault(variable, f"{cause} can be many times slower", "unset it, which gives one thread a rank")
