"""Starting MPI and PETSc, with the PETSc options from the command line."""

import ctypes
import gc
import os
import re
import shlex
import sys
import time
from collections.abc import Iterable
from types import ModuleType
from typing import TYPE_CHECKING

from tao_ocp.cli import health

if TYPE_CHECKING:
    from tao_ocp.parallel import Comm

STARTED = time.perf_counter()
petsc_arguments: list[str] = []

_PETSC_OPTION = re.compile(r"-[A-Za-z][A-Za-z0-9_]+")
_ANY_OPTION = re.compile(r"--?[A-Za-z]")
_OF_A_STEP = ("PMI_", "PMIX_", "SLURM_STEP", "SLURM_PROCID", "SLURM_MPI_TYPE")


def take_petsc_options(arguments: list[str]) -> list[str]:
    """Set aside the words like `-tao_monitor` and `-state_pc_type gamg`, and return the others."""
    others: list[str] = []
    takes_value = False
    for word in arguments:
        if _PETSC_OPTION.fullmatch(word) and word != "-inf":
            petsc_arguments.append(word)
            takes_value = True
            continue
        (petsc_arguments if takes_value and not _ANY_OPTION.match(word) else others).append(word)
        takes_value = False
    return others


def start() -> "Comm":
    """Raises UnfitError if the libraries or the launcher cannot carry a run."""
    _one_thread_by_default()
    if health.typed_into_a_step():
        # MPI would wait for the step's other tasks, which are shells that have long ended.
        for name in [name for name in os.environ if name.startswith(_OF_A_STEP)]:
            del os.environ[name]
    import petsc4py
    from mpi4py import MPI

    if fault := health.unfit_petsc(_petsc_module(), MPI) or health.independent_copies(MPI):
        raise health.UnfitError(fault)
    # PETSc's handler would take SIGTERM for a crash, where it is a request for a checkpoint.
    petsc4py.init(["tao-ocp", "-no_signal_handler", *petsc_arguments], comm=MPI.COMM_WORLD)
    if (warning := health.too_many_threads(MPI.COMM_WORLD)) and MPI.COMM_WORLD.rank == 0:
        print(f"warning: {warning}", file=sys.stderr, flush=True)
    return MPI.COMM_WORLD


def load_without_starting() -> tuple[ModuleType, ModuleType]:
    """PETSc and MPI, for commands that only prepare runs: login nodes often forbid starting MPI."""
    _one_thread_by_default()
    import mpi4py

    mpi4py.rc.initialize = False
    from mpi4py import MPI

    return _petsc_module(), MPI


def _petsc_module() -> ModuleType:
    """A plain import would initialise it."""
    import petsc4py.lib

    return petsc4py.lib.ImportPETSc()


def _one_thread_by_default() -> None:
    for variable in health.THREAD_VARIABLES:
        os.environ.setdefault(variable, "1")


def free_solvers() -> None:
    """Collective. PETSc would free what an exception has left only after Python's end, and crash calling into it."""
    petsc = _petsc_module()
    # Freeing TAO lets go of the time steppers, and these of their solvers, so it takes several rounds.
    for _ in range(3 if petsc.Sys.isInitialized() else 0):
        gc.collect()
        petsc.garbage_cleanup(world())


def program() -> list[str]:
    """The words that start this installation of tao-ocp."""
    return [sys.executable, "-P", "-m", "tao_ocp"]


def launcher() -> list[str]:
    """The words before `-n RANKS`."""
    return shlex.split(os.environ.get("TAO_OCP_MPIEXEC") or "mpiexec")


def world() -> "Comm | None":
    """The communicator, if MPI has been started."""
    module = sys.modules.get("mpi4py.MPI")
    return module.COMM_WORLD if module and module.Is_initialized() and not module.Is_finalized() else None


def unused_petsc_options(names: Iterable[str]) -> list[str]:
    """PETSc ignores a misspelt option in silence, and older petsc4py has no call that tells."""
    from petsc4py import PETSc

    was_used, unused = getattr(ctypes.CDLL(PETSc.__file__), "PetscOptionsUsed", None), []
    for name in names if was_used else ():
        flag = ctypes.c_int(0)
        was_used(None, name.encode(), ctypes.byref(flag))  # type: ignore[misc]
        # These are read only when PETSc shuts down.
        if not flag.value and not name.startswith(("log_", "options_", "memory_", "malloc_", "objects_", "citations")):
            unused.append(name)
    return unused


def command_line_option_names() -> list[str]:
    return [word[1:] for word in petsc_arguments if _PETSC_OPTION.fullmatch(word)]
