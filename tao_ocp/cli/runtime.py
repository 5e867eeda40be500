"""Starting MPI and PETSc, with the PETSc options from the command line."""

import ctypes
import os
import re
import sys
import time
from collections.abc import Iterable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tao_ocp.parallel import Comm

STARTED = time.perf_counter()
petsc_arguments: list[str] = []

_PETSC_OPTION = re.compile(r"-[A-Za-z][A-Za-z0-9_]+")
_ANY_OPTION = re.compile(r"--?[A-Za-z]")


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
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    import petsc4py
    from mpi4py import MPI

    petsc4py.init(["tao-ocp", *petsc_arguments], comm=MPI.COMM_WORLD)
    return MPI.COMM_WORLD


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
