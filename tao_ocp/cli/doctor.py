"""The command `doctor`. Whatever might crash or hang is tried in a child process."""

import json
import os
import platform
import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import typer

from tao_ocp import __version__
from tao_ocp.cli import health, runtime
from tao_ocp.cli.failures import Status
from tao_ocp.errors import Fault, InputError
from tao_ocp.runs.cores import usable_cores

_PATIENCE_SECONDS = 60
_PACKAGES = ("mumps", "superlu_dist", "suitesparse", "hypre")
_PROBE = "from tao_ocp.cli.doctor import probe; probe()"
_MARK = "probe: "
_INSTALL = "install petsc4py and mpi4py for one MPI, or load their modules; from a checkout, scripts/run does it"


class Finding(NamedTuple):
    level: str
    fault: Fault


def _found(level: str, subject: str, text: str, remedy: str = "") -> Finding:
    return Finding(level, Fault(subject, text, remedy))


def doctor() -> None:
    """Check PETSc, MPI, the launcher, Gmsh and the C compiler, and say how to mend them.

    Under mpiexec or srun it checks that launch instead of trying one of its own.
    """
    started, levels = health.launch(), []
    for level, fault in _of_this_launch() if started else _of_the_installation():
        levels.append(level)
        if not (started and started.rank):
            print(f"{level:<8}{fault.key:<10}{fault.cause}", flush=True)
            if fault.hint:
                print(f"{'':<18}remedy: {fault.hint}", flush=True)
    if "FAULT" in levels:
        raise typer.Exit(Status.FAILED)


def probe() -> None:
    """The child's program."""
    try:
        facts = _facts()
    except health.UnfitError as error:
        facts = {"unfit": [error.fault.key, error.fault.cause, error.fault.hint]}
    if not ((started := health.launch()) and started.rank):
        print(_MARK + json.dumps(facts), flush=True)


def _facts() -> dict[str, Any]:
    comm = runtime.start()
    import mpi4py
    from mpi4py import MPI
    from petsc4py import PETSc

    return {
        "petsc": f"{'.'.join(map(str, PETSc.Sys.getVersion()))}, real, in {os.path.dirname(PETSc.__file__)}",
        "bits": 8 * PETSc.IntType().itemsize,
        "packages": [name for name in _PACKAGES if PETSc.Sys.hasExternalPackage(name)],
        "mpi": f"{MPI.get_vendor()[0]} {'.'.join(map(str, MPI.get_vendor()[1]))}, mpi4py {mpi4py.__version__}",
        "ranks": comm.size,
        "machines": len(set(comm.allgather(MPI.Get_processor_name()))),
    }


def _of_this_launch() -> Iterator[Finding]:
    facts = _facts()
    yield from _of_libraries(facts)
    yield _found("ok", "launcher", f"{facts['ranks']} rank(s) on {facts['machines']} machine(s) work as one run")


def _of_the_installation() -> Iterator[Finding]:
    yield _found("ok", "tao_ocp", f"{__version__}, with Python {platform.python_version()} at {sys.executable}")
    facts = _ask([], "PETSc", _INSTALL)
    if isinstance(facts, Fault):
        yield Finding("FAULT", facts)
        return
    yield from _of_libraries(facts)
    yield _of_launcher(facts["mpi"])
    yield _of_threads()
    yield _of_gmsh()
    yield _of_compiler()
    yield _of_slurm()


def _ask(launcher: list[str], subject: str, remedy: str) -> dict[str, Any] | Fault:
    command, what = [*launcher, sys.executable, "-P", "-c", _PROBE], shlex.join(launcher) or "starting it"
    try:
        child = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    except OSError as error:
        return Fault(subject, f"cannot start {command[0]}: {error.strerror}", remedy)
    try:
        lines = child.communicate(timeout=_PATIENCE_SECONDS)[0].decode(errors="replace").splitlines()
    except subprocess.TimeoutExpired:
        # Unlike a kill, this lets a launcher take its ranks with it.
        child.terminate()
        return Fault(subject, f"{what} gave no answer within {_PATIENCE_SECONDS} s", remedy)
    for line in lines:
        if line.startswith(_MARK):
            facts: dict[str, Any] = json.loads(line.removeprefix(_MARK))
            return Fault(*facts["unfit"]) if "unfit" in facts else facts
    said = [line.strip() for line in lines if any(map(str.isalpha, line))] or [f"exit status {child.returncode}"]
    # Python says what matters last, and launchers first.
    telling = said[-1:] if any(line.startswith("Traceback") for line in said) else said[:3]
    return Fault(subject, f"{what} failed: {' '.join(telling)}", remedy)


def _of_libraries(facts: dict[str, Any]) -> Iterator[Finding]:
    yield _found("ok", "PETSc", facts["petsc"])
    yield _found("ok", "indices", f"{facts['bits']} bits: nodes times steps may reach {2 ** (facts['bits'] - 1):.2g}")
    packages = ", ".join(facts["packages"]) or "none of " + ", ".join(_PACKAGES)
    if {"mumps", "superlu_dist"} & set(facts["packages"]):
        yield _found("ok", "packages", packages)
    else:
        remedy = "configure PETSc with --download-mumps --download-scalapack, if a linear solve fails on several ranks"
        yield _found("note", "packages", f"{packages}; there is no parallel LU to fall back on", remedy)
    yield _found("ok", "MPI", facts["mpi"])


def _of_launcher(mpi: str) -> Finding:
    launcher = runtime.launcher()
    if any(os.path.basename(word) == "srun" for word in launcher) and "SLURM_JOB_ID" not in os.environ:
        remedy = f"{shlex.join(launcher)} -n 2 tao-ocp doctor"
        return _found("note", "launcher", "srun is not tried, since it would queue a job", remedy)
    remedy = f"put the mpiexec of {mpi.partition(',')[0]} first on PATH, or name it in TAO_OCP_MPIEXEC"
    facts = _ask([*launcher, "-n", "2"], "launcher", remedy)
    if isinstance(facts, Fault):
        return Finding("FAULT", facts)
    if facts["ranks"] != 2:
        return _found("FAULT", "launcher", f"{shlex.join(launcher)} -n 2 gave a run on {facts['ranks']}", remedy)
    return _found("ok", "launcher", f"2 ranks work as one run under {shlex.join(launcher)}")


def _of_threads() -> Finding:
    (threads, variable), cores = health.threads_asked(), len(usable_cores())
    if threads <= 1:
        return _found("ok", "threads", f"one a rank, with {cores} core(s) here")
    text = f"{variable} asks for {threads} a rank, so the {cores} core(s) here suffice for {cores // threads} rank(s)"
    return _found("note", "threads", text, "unset it, and use a rank for each core")


def _of_gmsh() -> Finding:
    runtime.load_without_starting()
    from tao_ocp.problem import MeshSpec
    from tao_ocp.runs.sizing import mesh_size

    try:
        mesh_size(MeshSpec("ball", center=(0.0, 0.0), radius=1.0, size=0.5))
    except InputError as error:
        fault = error.faults[0]
        return _found("note", "Gmsh", f"only boxes and .msh files will work, for {fault.cause}", fault.hint)
    return _found("ok", "Gmsh", "it meshes a disk")


def _of_compiler() -> Finding:
    from tao_ocp.native.compiler import library

    if library("quadrature", CORNERS=3, POINTS=3):
        return _found("ok", "compiler", "the loops of nonlinear terms are compiled")
    remedy = "install a C compiler (Debian, Ubuntu: apt install gcc libc6-dev), or name one in CC"
    return _found("note", "compiler", "none works, so large nonlinear problems run more slowly, in NumPy", remedy)


def _of_slurm() -> Finding:
    from tao_ocp.cli.slurm import site_path

    if not shutil.which("sbatch"):
        return _found("ok", "SLURM", "not on this machine; only job scripts need it")
    if (path := site_path()).is_file():
        return _found("ok", "SLURM", f"site details are in {path}")
    remedy = f"save the output of `tao-ocp job --site` as {path}, and edit it"
    return _found("note", "SLURM", "jobs get no account, partition or modules", remedy)
