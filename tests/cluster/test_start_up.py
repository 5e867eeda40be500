import os
import pty
import shutil
import subprocess
import tomllib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from cluster_tools import alone, program, solve_here
from mpi4py import MPI
from packaging.requirements import Requirement
from petsc4py import PETSc

from tao_ocp.checks import memory
from tao_ocp.cli import health
from tao_ocp.errors import InputError
from tao_ocp.mesh import numbering
from tao_ocp.runs.cores import cores_of, usable_cores


@pytest.mark.slow
def test_independent_copies_are_refused_by_the_first_alone():
    first, second = (alone("check", "poisson", SLURM_STEP_NUM_TASKS="2", SLURM_PROCID=rank) for rank in "01")
    assert first.returncode == second.returncode == 1
    assert "2 independent copies" in first.stderr and "--mpi=pmix" in first.stderr
    assert first.stdout == second.stdout == second.stderr == ""


def test_a_launcher_inside_a_slurm_step_is_believed():
    step = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "3"}
    assert health.launch(step | {"PMI_SIZE": "1", "PMI_RANK": "0"}).size == 1
    assert health.launch({"SLURM_NTASKS": "4", "SLURM_PROCID": "0"}) is None


def test_a_command_typed_into_a_step_is_alone_but_the_steps_own_task_is_not():
    master, terminal = pty.openpty()
    with open(master), open(terminal) as keyboard:
        shell, wrapper = (subprocess.Popen(["sleep", "60"], stdin=given) for given in (keyboard, subprocess.DEVNULL))
        step = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0", "SLURM_PTY_PORT": "1"}
        typed = step | {"SLURM_TASK_PID": str(shell.pid)}
        try:
            assert health.launch(typed) is None
            assert health.launch(typed | {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "0"}).size == 2
            for task in (os.getpid(), wrapper.pid):
                assert health.launch(step | {"SLURM_TASK_PID": str(task)}).size == 4
        finally:
            for process in (shell, wrapper):
                process.kill()
                process.wait()


def test_gmsh_is_required_only_where_it_can_be_installed():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    wanted = {need.name: need for need in map(Requirement, project["dependencies"])}
    assert all(need.specifier for need in wanted.values())
    for system, machine, needed in (("linux", "aarch64", False), ("linux", "x86_64", True), ("darwin", "arm64", True)):
        assert wanted["gmsh"].marker.evaluate({"sys_platform": system, "platform_machine": machine}) == needed


@pytest.mark.slow
def test_without_gmsh_boxes_are_solved_and_geometries_name_what_is_missing(tmp_path):
    (tmp_path / "gmsh.py").write_text("raise ImportError('No module named gmsh')")
    hidden = {"cwd": tmp_path, "PYTHONPATH": str(tmp_path)}
    assert alone("solve", "poisson", "--no-report", **hidden).returncode == 0
    refused = alone("solve", "capped-disk", **hidden)
    assert refused.returncode != 0 and "python3-gmsh" in refused.stderr, refused.stderr


def test_a_petsc_of_other_numbers_is_refused():
    assert health.unfit_petsc(PETSc, MPI) is None
    for scalar in (np.complex128, np.float32):
        assert scalar.__name__ in health.unfit_petsc(SimpleNamespace(ScalarType=scalar), MPI).cause


@pytest.mark.parametrize(("function", "cause"), [("MPIUNI_Abort", "without MPI"), ("MPI_Init", "another MPI")])
def test_a_petsc_without_our_mpi_is_refused(function, cause, tmp_path):
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    library = tmp_path / "petsc.so"
    source = f"int {function}(void) {{ return 0; }}"
    subprocess.run(["cc", "-shared", "-fPIC", "-x", "c", "-o", library, "-"], input=source, text=True, check=True)
    assert cause in health.unfit_petsc(SimpleNamespace(ScalarType=np.float64, __file__=str(library)), MPI).cause


@pytest.mark.mpi
def test_threads_beyond_the_cores_are_warned_of(monkeypatch):
    world = MPI.COMM_WORLD
    for name in health.THREAD_VARIABLES:
        monkeypatch.setenv(name, "1")
    assert health.too_many_threads(world) is None
    assert cores_of(world) >= len(usable_cores())
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", str(max(2, cores_of(world) // world.size + 1)))
    assert health.too_many_threads(world).key == "OPENBLAS_NUM_THREADS"


def test_a_control_beyond_the_index_range_is_refused(monkeypatch):
    """With 8-bit indices, 81 nodes can be numbered, but not over 6 steps."""

    def with_8_bits(*arguments):
        monkeypatch.setattr(numbering, "PETSc", SimpleNamespace(IntType=np.int8))
        numbering.check_index_range(*arguments)

    monkeypatch.setattr(memory, "check_index_range", with_8_bits)
    with pytest.raises(InputError, match=r"time\.steps: 486 values of the control"):
        solve_here("P1")


def test_a_job_with_too_little_memory_is_warned_of(monkeypatch):
    monkeypatch.setattr(memory, "machine_memory", lambda: 10**7)
    assert [warning["key"] for warning in solve_here("P1")["warnings"]] == ["memory"]


@pytest.mark.slow
def test_doctor_finds_a_wrong_launcher_and_says_what_to_do():
    examined = alone("doctor", TAO_OCP_MPIEXEC="no-such-launcher", OMP_NUM_THREADS="64")
    levels = {line.split()[1]: line.split()[0] for line in examined.stdout.splitlines() if line[0] != " "}
    assert examined.returncode == 1
    assert {"PETSc": "ok", "MPI": "ok", "Gmsh": "ok", "launcher": "FAULT", "threads": "note"}.items() <= levels.items()
    assert "TAO_OCP_MPIEXEC" in examined.stdout


@pytest.mark.full
def test_doctor_passes_this_installation_and_its_launch(tmp_path):
    for examined in (alone("doctor"), program("doctor", cwd=tmp_path, ranks=2)):
        assert examined.returncode == 0, examined.stdout
        assert examined.stdout.count("work as one run") == 1
