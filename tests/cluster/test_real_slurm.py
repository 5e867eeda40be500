"""Run these with `.ci/with-slurm scripts/test tests/cluster/test_real_slurm.py`. They never use another SLURM."""

import json
import os
import pty
import re
import shlex
import subprocess
import sys
import time
from pathlib import Path

import pytest
from cluster_tools import CASES, MISHAPS, alone, arguments_of, summary_in, uninterrupted
from solving import problem_of

from tao_ocp.cli.slurm import Job

pytestmark = pytest.mark.skipif("TAO_OCP_PRIVATE_SLURM" not in os.environ, reason="needs .ci/with-slurm")
ENDED = ("COMPLETED", "CANCELLED", "FAILED", "TIMEOUT", "NODE_FAIL", "OUT_OF_MEMORY")


@pytest.fixture(autouse=True)
def site(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TAO_OCP_SITE", str(tmp_path / "site.sh"))
    Path("site.sh").write_text("#SBATCH --partition=main\nexport OMPI_MCA_mpi_yield_when_idle=1\n")
    yield
    slurm("scancel", "--partition=main")


def of_a_login_shell():
    return {name: value for name, value in os.environ.items() if not name.startswith(("PMI", "OMPI_"))}


def slurm(*words, check=True, **options):
    kept = of_a_login_shell()
    return subprocess.run(words, env=kept, capture_output=True, text=True, check=check, timeout=200, **options)


def submit(*arguments):
    made = alone("job", *arguments, "--ranks", "2", "-o", "out")
    assert made.returncode == 0, made.stderr
    return slurm("sbatch", "--parsable", input=made.stdout).stdout.strip()


def logs():
    return "".join(path.read_text() for path in sorted(Path().rglob("*.log")))


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline, logs()
        time.sleep(0.3)


def queue_is_empty():
    lines = slurm("squeue", "--noheader", "--states=all", "--format=%i %T %r").stdout.splitlines()
    jobs = [words for words in map(str.split, lines) if words[1] not in ENDED]
    for job in (job for job, _, reason, *_ in jobs if reason == "BeginTime"):
        # A requeued job would wait two minutes. Started again at once, it can fail before its script runs.
        time.sleep(6)
        slurm("scontrol", "update", f"JobId={job}", "StartTime=now", check=False)
    return not jobs


def hold_the_first_attempt(only_if="true"):
    """Part-way through the solve, rank 0 waits for a signal, so the problem can be small."""
    mishap = json.dumps({"kind": "step", "at": 60, "action": "await signal", "once": True})
    with Path("site.sh").open("a") as file:
        file.write(f"export MISHAP={shlex.quote(mishap)}\n")
        file.write(f"{only_if} && program=({shlex.join([sys.executable, str(MISHAPS)])})\n")


def test_a_job_is_warned_by_slurm_saves_is_requeued_and_finishes():
    hold_the_first_attempt()
    job = submit(*arguments_of("P1"), "--time", "2m")
    wait_for(queue_is_empty)
    state = slurm("scontrol", "show", "job", job).stdout.split()
    assert {"JobState=COMPLETED", "Restarts=1", "ExitCode=0:0"} <= set(state), " ".join(state) + logs()
    assert "stopped by SIGUSR1" in logs() and "resuming from" in logs()
    summary = summary_in(Path("out"))
    assert summary["ranks"] == 2
    assert summary["objective"] == pytest.approx(uninterrupted("P1")["objective"], rel=1e-8, abs=0)


def test_a_cancelled_job_saves_and_stays_cancelled():
    hold_the_first_attempt()
    job = submit(*arguments_of("P1"))
    wait_for(Path("moment").exists)
    slurm("scancel", job)
    wait_for(queue_is_empty)
    assert {"JobState=CANCELLED", "Restarts=0"} <= set(slurm("scontrol", "show", "job", job).stdout.split())
    assert Path("out/checkpoint.h5").exists(), logs()


def test_a_slow_rank_is_not_killed_for_the_status_of_another():
    """The private SLURM has KillOnBadExit=1."""
    Path("ranks.sh").write_text("((SLURM_PROCID == 0)) && sleep 3; exit 3")
    with Path("site.sh").open("a") as file:
        file.write("program=(bash ranks.sh)\n")
    job = submit(*arguments_of("P1"))
    wait_for(queue_is_empty)
    assert "ExitCode=3:0" in slurm("scontrol", "show", "job", job).stdout.split(), logs()


@pytest.mark.parametrize("line", ["--mem=900M", "--account=any --mem 900M"])
def test_the_sites_memory_replaces_the_estimate(line):
    Path("site.sh").write_text(f"#SBATCH {line}\n#SBATCH --hold\n")
    assert "MinMemoryNode=900M" in slurm("scontrol", "show", "job", submit(*arguments_of("P1"))).stdout.split()


def test_an_exclusive_job_is_not_charged_for_idle_cpus():
    """The node has 4 CPUs and 8,000 MB, and one rank needs 4,500."""
    Path("site.sh").write_text("#SBATCH --test-only\n")
    script = Job("scaling.sbatch", "large", 1, 60, 3000 * 2**20, Path("out"), []).script()
    answer = slurm("sbatch", input=script, check=False)
    assert answer.returncode == 0, answer.stderr


@pytest.mark.parametrize("mpi", ["none", "pmi2", "pmix"])
def test_a_serial_run_from_the_shell_of_a_step(mpi):
    solve = shlex.join([sys.executable, "-m", "tao_ocp", "solve", *arguments_of("P1"), "--no-report", "-o", "out"])
    shell = f"((SLURM_PROCID > 0)) || {{ {solve} > shell.log 2>&1; true; }}"
    master, terminal = pty.openpty()
    step = ["srun", f"--mpi={mpi}", "--mem=2G", "-n", "4", "--pty", "bash", "-c", shell]
    with open(master), open(terminal) as screen:
        subprocess.run(step, env=of_a_login_shell(), stdin=screen, stdout=screen, check=True, timeout=60)
    assert Path("out/summary.json").exists(), logs()
    assert summary_in(Path("out"))["ranks"] == 1


def test_a_study_as_a_job_array_with_only_its_last_task_requeued():
    hold_the_first_attempt(only_if="((SLURM_ARRAY_TASK_ID == 1))")
    job = submit(*arguments_of("P1"), "--vary", "control.upper=20,30")
    wait_for(Path("moment").exists)
    slurm("scancel", "--batch", "--signal=USR1", f"{job}_1")
    wait_for(queue_is_empty)
    for task in (0, 1):
        assert f"Restarts={task}" in slurm("scontrol", "show", "job", f"{job}_{task}").stdout.split()
    assert "resuming from" in logs()
    runs = json.loads(Path("out/study.json").read_text())["runs"]
    assert runs[1]["objective"] == pytest.approx(uninterrupted("P1")["objective"], rel=1e-8, abs=0)


@pytest.mark.parametrize(("kind", "nodes"), [([], [81, 81]), (["--weak"], [81, 144])])
def test_scaling_through_the_queue(kind, nodes):
    submitted = alone("scale", *arguments_of("P1"), "--ranks", "1,2", "--slurm", "-o", "out", *kind)
    assert submitted.returncode == 0, submitted.stderr
    wait_for(queue_is_empty)
    assert Path("out/scaling.json").exists(), logs()
    runs = json.loads(Path("out/scaling.json").read_text())["runs"]
    assert [run["ranks"] for run in runs] == [1, 2] and [run["nodes"] for run in runs] == nodes


def run_as_printed(page, *smaller):
    """The page's shell commands, with sizes that this SLURM can hold."""
    text = (Path(__file__).parents[2] / "docs" / page).read_text()
    commands = "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL))
    for printed, used in smaller:
        assert printed in commands
        commands = commands.replace(printed, used)
    here = {"HOME": os.getcwd(), "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    own = {name: value for name, value in of_a_login_shell().items() if name not in ("TAO_OCP_SITE", "XDG_CONFIG_HOME")}
    done = subprocess.run(["bash", "-e", "-c", commands], env=own | here, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stdout + done.stderr
    wait_for(queue_is_empty)


def test_the_commands_of_the_page_on_clusters():
    Path("heat.toml").write_text(problem_of(*CASES["P1"]).to_toml())
    run_as_printed("clusters.md", ("--ranks 64", "--ranks 2"), ("1,2,4,8", "1,2"), ("8,64,512", "1,2"))
    assert summary_in(Path("heat-result"))["ranks"] == 2, logs()
    assert Path("heat-strong/scaling.csv").exists() and Path("heat-weak/scaling.csv").exists(), logs()


def test_the_commands_of_the_page_on_studies():
    run_as_printed("studies.md", ("64,128,256", "4,6,8"), ("--ntasks 8", "--ntasks 2"))
    assert len(json.loads(Path("orders/study.json").read_text())["runs"]) == 3
    assert [summary_in(path.parent)["ranks"] for path in Path("orders").glob("*/summary.json")] == [2, 2, 2]
