"""The shell entry points: arguments, exit status, signals, and failures on one rank."""

import os
import signal
import subprocess
import time
from pathlib import Path

import pytest

SCRIPTS = Path(__file__).parents[1] / "scripts"

pytestmark = pytest.mark.skipif(
    "TAO_OCP_MPIEXEC" not in os.environ, reason="outside scripts/test these would install an environment"
)

WAIT_FOR_SIGNAL = """
import os, signal, time
from mpi4py import MPI
caught = []
signal.signal(signal.SIGTERM, lambda *_: caught.append(1))
MPI.COMM_WORLD.Barrier()
os.write(1, b"%d\\n" % os.getpid())
deadline = time.monotonic() + 60
while not caught and time.monotonic() < deadline:
    time.sleep(0.01)
time.sleep(1.5)  # longer than a launcher waits before it kills
raise SystemExit(75)
"""


def run(script, *arguments, cwd=None, **variables):
    environment = {name: value for name, value in (os.environ | variables).items() if value is not None}
    command = [SCRIPTS / script, *map(str, arguments)]
    return subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=120)


def start_waiting(ranks):
    command = [SCRIPTS / "python", "-n", str(ranks), "-c", WAIT_FOR_SIGNAL]
    process = subprocess.Popen(command, env=os.environ, stdout=subprocess.PIPE)
    return process, [int(process.stdout.readline()) for _ in range(ranks)]


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def test_arguments_and_directory_are_the_callers(tmp_path):
    folder = tmp_path / "two words"
    folder.mkdir()
    result = run("python", "-c", "import os, sys; print([os.getcwd(), *sys.argv[1:]])", "a b", "", cwd=folder)
    assert result.stdout.strip() == str([str(folder), "a b", ""])


def test_run_starts_the_command_whatever_lies_in_the_directory(tmp_path):
    (tmp_path / "tao_ocp.py").write_text("raise SystemExit(9)")
    result = run("run", "--help", cwd=tmp_path)
    assert result.returncode == 0
    assert "solve" in result.stdout


@pytest.mark.parametrize("arguments", [["-n"], ["-n", "0"], ["-n", "solve"]])
def test_bad_rank_count_is_bad_input(arguments):
    result = run("run", *arguments)
    assert result.returncode == 2
    assert "number of ranks" in result.stderr


def test_unknown_route_is_refused():
    result = run("run", TAO_OCP_PETSC="spack")
    assert result.returncode == 1
    assert "existing, debian or pypi" in result.stderr


@pytest.mark.parametrize(("ranks", "status"), [(1, 2), (3, 3)])
def test_ranks_share_one_world_and_their_status_is_passed_on_quietly(ranks, status):
    code = f"from petsc4py import PETSc; PETSc.Sys.Print(PETSc.COMM_WORLD.size); raise SystemExit({status})"
    result = run("python", "-n", ranks, "-c", code)
    assert (result.returncode, result.stdout, result.stderr) == (status, f"{ranks}\n", "")


def test_the_users_settings_win():
    code = "import os; print(os.environ['OMP_NUM_THREADS'], os.environ['OMPI_MCA_btl'])"
    assert run("python", "-c", code, OMP_NUM_THREADS="4", OMPI_MCA_btl="self").stdout == "4 self\n"


def test_a_job_keeps_its_network():
    code = "import os; print(os.environ.get('OMPI_MCA_btl'))"
    assert run("python", "-c", code, SLURM_JOB_ID="1", OMPI_MCA_btl=None).stdout == "None\n"


@pytest.mark.slow
def test_ranks_get_sigterm_and_time_to_answer_it():
    process, _ = start_waiting(2)
    with process:
        process.send_signal(signal.SIGTERM)
        assert process.wait(timeout=30) == 75


def test_sigkill_leaves_no_rank_behind():
    process, ranks = start_waiting(2)
    with process:
        process.kill()
    deadline = time.monotonic() + 20
    while any(map(is_running, ranks)):
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.parametrize("then", ["pass", pytest.param("MPI.COMM_WORLD.Barrier()", marks=pytest.mark.full)])
@pytest.mark.slow
def test_a_test_failing_on_one_rank_fails_the_run(tmp_path, then):
    test = tmp_path / "test_lopsided.py"
    test.write_text(
        "import pytest\nfrom mpi4py import MPI\n"
        f"@pytest.mark.mpi\ndef test_it():\n    assert MPI.COMM_WORLD.rank == 0\n    {then}\n"
    )
    result = run("test", test, TAO_OCP_TEST_RANKS="2")
    assert result.returncode == 1
    assert "FAILED on rank 1" in result.stderr
