"""Describe this interpreter's PETSc stack as JSON, or fail with the reason why it cannot be used."""

import importlib.util
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path


def require(condition, fault):
    if not condition:
        sys.exit(f"unfit: the petsc4py of {sys.executable} {fault}")


def family(banner):
    """Launchers and libraries work together within a family; MPICH's includes Intel MPI and MVAPICH."""
    return "openmpi" if any(name in banner for name in ("Open MPI", "OpenRTE", "open-mpi")) else "mpich"


def find_launcher(wanted):
    """The launcher of the right family that lies nearest to this Python, or None."""
    folders = [str(Path(sys.prefix, "bin")), *os.get_exec_path()]
    for folder in folders:
        for name in ("mpiexec." + wanted, "mpiexec", "mpirun"):
            path = shutil.which(name, path=folder)
            if path:
                answer = subprocess.run([path, "--version"], capture_output=True, text=True)
                if answer.returncode == 0 and family(answer.stdout + answer.stderr) == wanted:
                    return path
    return None


def describe():
    import petsc4py

    require(sys.version_info[:2] >= (3, 11), "belongs to a Python older than 3.11")
    version = tuple(int(part) for part in petsc4py.__version__.split(".")[:2])
    require(version >= (3, 18), f"is {petsc4py.__version__}, older than 3.18")
    require(importlib.util.find_spec("mpi4py"), "has no mpi4py beside it")

    # Neither MPI nor PETSc is initialised: login nodes often forbid that.
    import mpi4py
    import numpy
    import petsc4py.lib

    mpi4py.rc.initialize = False
    from mpi4py import MPI

    require(numpy.dtype(petsc4py.lib.ImportPETSc().ScalarType) == float, "is not real double precision")
    mpi = family(MPI.Get_library_version())
    return {
        "python": sys.executable,
        "petsc4py": str(Path(petsc4py.__file__).parent),
        "mpi4py": str(Path(mpi4py.__file__).parent),
        "numpy": numpy.__version__,
        "mpi": mpi,
        "launcher": find_launcher(mpi),
    }


if __name__ == "__main__":
    print(json.dumps(describe()))
