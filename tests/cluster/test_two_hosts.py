"""A job on two hosts, which .ci/two-hosts provides."""

import os

import pytest
from cluster_tools import alone, arguments_of, program, summary_in, uninterrupted
from solving import tao_ocp

pytestmark = pytest.mark.skipif("TAO_OCP_TWO_HOSTS" not in os.environ, reason="needs .ci/two-hosts")

WITHOUT_FOLDER = """
import socket, tao_ocp
from mpi4py import MPI
try:
    tao_ocp.simulate("poisson")
except tao_ocp.InputError as error:
    heard = MPI.COMM_WORLD.gather(f"{socket.gethostname()}: {'several machines' in str(error)}")
    if heard:
        print(heard)
"""


def test_the_ranks_are_on_two_hosts_and_all_ask_for_a_folder_that_they_share(tmp_path):
    (script := tmp_path / "without_folder.py").write_text(WITHOUT_FOLDER)
    done = tao_ocp(cwd=tmp_path, ranks=3, script=script)
    assert done.stdout.strip() == "['first: True', 'second: True', 'first: True']", done.stderr


def test_multigrid_on_two_hosts_gives_the_state_of_one_rank(tmp_path):
    words = ("simulate", "bench-cube", "--no-report", "--set", "mesh.cells=24", "--set", "time.steps=4")
    words += ("--set", "control.initial=30 * x * t")
    assert alone(*words, "-o", tmp_path / "one").returncode == 0
    done = program(*words, "-o", "two", cwd=tmp_path, ranks=3)
    assert done.returncode == 0, done.stderr
    summary = summary_in(tmp_path / "two")
    assert summary["linear_solver"]["method"] == "cg with mg"
    assert summary["objective"] == pytest.approx(summary_in(tmp_path / "one")["objective"], rel=1e-9)


def test_a_job_that_stops_on_two_hosts_is_resumed_there(tmp_path):
    words = ("solve", *arguments_of("P1"), "--no-report", "-o", "out")
    stopped = program(*words, "--set", "solver.max_iterations=1", cwd=tmp_path, ranks=2)
    assert stopped.returncode == 3, stopped.stderr
    done = program(*words, "--resume", cwd=tmp_path, ranks=3)
    assert done.returncode == 0 and "resuming from" in done.stdout, done.stderr
    assert summary_in(tmp_path / "out")["objective"] == pytest.approx(uninterrupted("P1")["objective"], rel=1e-9)
