"""The scripts themselves, run by bash with stand-ins for SLURM. test_real_slurm.py submits them."""

import os
import signal
import subprocess
import time
from pathlib import Path

import pytest
from cluster_tools import alone
from solving import problem_of, simulate

from tao_ocp.cli.slurm import Job
from tao_ocp.errors import InputError
from tao_ocp.runs.sizing import mesh_size

# Like tao-ocp, it exits 75 on a signal if told to wait for one.
STAND_IN = """#!/bin/bash
printf '%s\\n' "$@" >> arguments
trap 'exit 75' USR1 TERM
echo $$ > started
while [[ $WAIT ]]; do sleep 0.01; done
exit ${STATUS:-0}
"""


@pytest.fixture
def site(tmp_path, monkeypatch):
    (tmp_path / "stand-in").write_text(STAND_IN)
    (tmp_path / "stand-in").chmod(0o755)
    (tmp_path / "site.sh").write_text(
        'launcher=()\nprogram=(./stand-in)\n#SBATCH --account=mine\nscontrol() { echo "$@" > requests; }\n'
    )
    monkeypatch.setenv("TAO_OCP_SITE", str(tmp_path / "site.sh"))
    monkeypatch.chdir(tmp_path)


def start(template, **variables):
    Path("job.sh").write_text(Job(template, "name", 2, 60, 1e8, Path("out"), ["p.toml"], tasks=3).script())
    return subprocess.Popen(["bash", "job.sh"], env=os.environ | {"SLURM_JOB_ID": "7"} | variables)


def test_users_text_reaches_the_program_unchanged(site, tmp_path):
    name, title = "a b'$(touch hacked)@RANKS@.toml", "title=`touch hacked`;\n#SBATCH $HOME"
    Path(name).write_text(problem_of("bench-cube").to_toml())
    made = alone("job", name, "--ranks", "64", "--time", "90m", "--set", title, "-o", "my out", "-log_view")
    assert made.returncode == 0 and "35,937 nodes" in made.stderr, made.stderr
    options = made.stdout.partition("resumable")[0].split()
    assert {"--ntasks=64", "--time=90", "--signal=B:USR1@540", "--account=mine"} <= set(options)
    subprocess.run(["bash", "-c", made.stdout], check=True, cwd="/")
    words = ["solve", "-o", str(tmp_path / "my out"), name, f"--set={title}", "-log_view", ""]
    assert Path("arguments").read_text() == "\n".join(words)
    assert not Path("hacked").exists()


@pytest.mark.parametrize(("warned", "restarts", "requeued"), [(True, 0, True), (True, 20, False), (False, 0, False)])
def test_only_a_warned_job_is_requeued_and_not_for_ever(warned, restarts, requeued, site):
    job = start("solve.sbatch", WAIT="1", SLURM_RESTART_COUNT=str(restarts))
    while not (Path("started").exists() and Path("started").read_text()):
        assert job.poll() is None
        time.sleep(0.02)
    os.kill(*((job.pid, signal.SIGUSR1) if warned else (int(Path("started").read_text()), signal.SIGTERM)))
    assert job.wait(20) == 75
    assert Path("requests").exists() == requeued


def test_the_last_task_of_an_array_gathers(site):
    array = {"SLURM_ARRAY_JOB_ID": "7", "SLURM_ARRAY_TASK_COUNT": "3"}
    for task, status, calls in (("2", 0, 1), ("0", 1, 2), ("1", 3, 3), ("0", 0, 5)):
        assert start("study.sbatch", **array, SLURM_ARRAY_TASK_ID=task, STATUS=str(status)).wait(20) == status
        assert Path("arguments").read_text().split().count("study") == calls
    assert Path("arguments").read_text().split().count("--only") == 4
    assert not list(Path("out").iterdir())


def test_memory_for_a_job_has_room_for_what_every_rank_repeats():
    problem = problem_of("bench-cube", {"mesh.cells": 200, "time.steps": 100})
    size, plain = mesh_size(problem.mesh), problem.with_settings({"solver.coarse": "off"})
    riccati_matrices = 100 * 4 * 320**2 * 8
    assert size.rank_memory(problem, 1000) - size.rank_memory(plain, 1000) > riccati_matrices
    with pytest.raises(InputError, match="indices"):
        size.rank_memory(problem.with_settings({"time.steps": 300}), 1000)


def test_a_missing_site_file_is_named(monkeypatch, tmp_path):
    monkeypatch.setenv("TAO_OCP_SITE", str(tmp_path / "absent.sh"))
    with pytest.raises(InputError, match=r"absent\.sh"):
        Job("solve.sbatch", "name", 1, 60, 1e8, tmp_path, []).script()


@pytest.mark.parametrize(
    ("name", "settings", "slack"),
    [
        ("bench-cube", {"mesh.cells": [2, 3, 4], "mesh.refine": 1}, 0),
        ("bench-heat", {"mesh.cells": 5, "mesh.element": "Q1"}, 0),
        ("capped-disk", {"mesh.size": 0.4, "mesh.refine": 2}, 0.02),
    ],
)
def test_the_foreseen_size_is_the_real_one(name, settings, slack):
    settings = settings | {"time.steps": 1}
    foreseen, real = mesh_size(problem_of(name, settings).mesh), simulate(name, settings)["mesh"]
    assert (foreseen.dim, foreseen.cells) == (real["dimension"], real["cells"])
    assert foreseen.nodes == pytest.approx(real["nodes"], rel=slack)
