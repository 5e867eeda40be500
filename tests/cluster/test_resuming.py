import json
import random
import re
import shutil

import h5py
import pytest
from cluster_tools import CASES, arguments_of, contents, program, solve_here, summary_in, uninterrupted
from mishaps import watch
from mpi4py import MPI
from solving import problem_of

from tao_ocp.errors import InputError, Interrupted, OutputError
from tao_ocp.runs.execution import RunOptions, run
from tao_ocp.runs.interrupts import Interrupts
from tao_ocp.runs.listener import Listener


class StopAt(Interrupts):
    def __init__(self, step=0):
        self.step, self.steps = step, 0

    def poll(self, comm):
        self.steps += 1
        if self.steps == self.step:
            raise Interrupted("stopped")


class Heard(Listener):
    def __init__(self):
        self.said, self.iterations = "", []

    def warning(self, warning):
        self.said += f"{warning}\n"

    note = warning

    def iteration(self, record):
        self.iterations.append(record.iteration)
        return False


def steps_of(case):
    solve_here(case, interrupts=(counter := StopAt()))
    return counter.steps


def stop(case, folder, step, **options):
    with pytest.raises(Interrupted, match="--resume"):
        solve_here(case, folder, interrupts=StopAt(step), **options)


def assert_as_uninterrupted(summary, case):
    assert summary["converged"], summary["reason"]
    assert summary["objective"] == pytest.approx(uninterrupted(case)["objective"], rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("case", "moments"),
    [("variational", 1), ("steady", 1), ("gmsh", 1), *(pytest.param(c, 8, marks=pytest.mark.full) for c in CASES)],
)
def test_a_stopped_run_resumes_to_the_same_objective(case, moments, tmp_path):
    steps = steps_of(case)
    for step in random.Random(case).sample(range(1, steps), moments):
        stop(case, tmp_path / str(step), step)
        assert_as_uninterrupted(solve_here(case, tmp_path / str(step), resume=True), case)


@pytest.mark.three_ranks
@pytest.mark.mpi
@pytest.mark.parametrize("case", ["P0", *(pytest.param(c, marks=pytest.mark.full) for c in ("boundary", "actuators"))])
@pytest.mark.slow
def test_resuming_on_other_ranks_repeats_no_iteration(case, shared_path):
    world, before, heard = MPI.COMM_WORLD, Heard(), Heard()
    stop(case, shared_path, steps_of(case) * 3 // 4, comm=world, listener=before)
    fewer = world.Split(int(world.rank == 1))
    if world.rank != 1:
        summary = solve_here(case, shared_path, comm=fewer, resume=True, listener=heard)
        assert_as_uninterrupted(summary, case)
        assert before.iterations + heard.iterations == list(range(summary["iterations"] + 1))
        assert before.iterations
    world.barrier()
    again = solve_here(case, shared_path, comm=world, resume=True, listener=(heard := Heard()))
    assert_as_uninterrupted(again, case)
    assert not heard.iterations


@pytest.mark.parametrize("seed", [pytest.param(n, marks=[] if n == 0 else pytest.mark.full) for n in range(20)])
@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_objective(seed, tmp_path, monkeypatch):
    """The moment is a step of a sweep, or a call that writes a checkpoint or the result."""
    case, chance, events = list(CASES)[seed % len(CASES)], random.Random(seed), []
    kind, killed_on, resumed_on = ("step", "file")[(seed + seed // 10) % 2], 1 + seed % 3, chance.choice([1, 2, 3])
    with monkeypatch.context() as patch:
        watch(kind, lambda: events.append(kind), patch.setattr)
        solve_here(case, tmp_path / "counted", checkpoint_interval=0)
    mishap = {"kind": kind, "at": chance.randrange(1, len(events) * 19 // 20), "action": "SIGKILL"}
    mishap["ranks"] = [chance.randrange(killed_on) if kind == "step" else 0]
    solve = ["solve", *arguments_of(case), "-o", "out", "--no-report", "--checkpoint-every", "0s"]

    killed = program(*solve, cwd=tmp_path, ranks=killed_on, mishap=mishap)
    assert (tmp_path / "moment").exists() and killed.returncode not in (0, 75), killed.stderr
    resumed = program(*solve, "--resume", cwd=tmp_path, ranks=resumed_on)

    assert resumed.returncode == 0, resumed.stderr
    assert "damaged" not in resumed.stderr
    assert_as_uninterrupted(summary_in(tmp_path / "out"), case)
    assert set(contents(tmp_path / "out")) == set(contents(tmp_path / "counted"))
    # An iteration is printed before it is saved, so only the one before it is sure to be kept.
    if any(line.split()[:1] == ["1"] for line in killed.stdout.splitlines()):
        assert "resuming from" in resumed.stdout


@pytest.mark.parametrize(
    ("name", "case", "ranks"),
    [("SIGTERM", "P1", 2), ("SIGUSR1", "quasi-newton", 3)],
)
@pytest.mark.slow
def test_a_signal_to_one_rank_stops_all_with_a_checkpoint(name, case, ranks, tmp_path):
    mishap = {"kind": "step", "at": steps_of(case) // 2, "action": name, "ranks": [1]}
    stopped = program("solve", *arguments_of(case), "-o", "out", cwd=tmp_path, ranks=ranks, mishap=mishap)
    assert stopped.returncode == 75
    assert stopped.stderr == f"stopped by {name}. A checkpoint is saved: run the same command with --resume.\n"
    assert_as_uninterrupted(solve_here(case, tmp_path / "out", resume=True, listener=(heard := Heard())), case)
    assert heard.iterations[0] > 0


@pytest.mark.slow
def test_the_wall_limit_stops_a_run_and_the_phases_are_log_stages(tmp_path):
    stopped = program("solve", *arguments_of("P0"), "-o", "out", "--wall-limit", "0.01s", "-log_view", cwd=tmp_path)
    assert stopped.returncode == 75 and "before the wall limit" in stopped.stderr
    assert {"setup", "solve"} <= set(re.findall(r"Event Stage \d+: (\w+)", stopped.stdout))
    assert_as_uninterrupted(solve_here("P0", tmp_path / "out", resume=True), "P0")


def truncate(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def change_a_value(path):
    with h5py.File(path, "r+") as file:
        file["unknown0_point"][2, 40] += 1


@pytest.mark.mpi
@pytest.mark.parametrize("damage", [truncate, change_a_value, lambda path: path.write_bytes(b"")])
def test_a_damaged_checkpoint_gives_way_to_the_earlier_result(damage, shared_path):
    world, heard = MPI.COMM_WORLD, Heard()
    if world.rank == 0:
        solve_here("P1", shared_path)
        stop("P1", shared_path, 30)
        damage(shared_path / "checkpoint.h5")
    world.barrier()
    assert_as_uninterrupted(solve_here("P1", shared_path, comm=world, resume=True, listener=heard), "P1")
    assert "checkpoint.h5 is damaged" in heard.said and not heard.iterations


def test_a_changed_problem_is_named_and_nothing_is_touched(tmp_path):
    stop("P0", tmp_path, 30)
    before = contents(tmp_path)
    with pytest.raises(InputError) as refusal:
        solve_here("P0", tmp_path, {"objective.alpha": 0.5, "mesh.cells": 4, "solver.tolerance": 1e-9}, resume=True)
    assert [fault.key for fault in refusal.value.faults] == ["mesh.cells", "objective.alpha"]
    assert "is 0.5 now, but was 0.0001" in str(refusal.value)
    assert contents(tmp_path) == before
    assert solve_here("P0", tmp_path, {"title": "new", "solver.tolerance": 1e-9}, resume=True)["optimality"] <= 1e-9


def test_data_files_count_by_content_not_by_place(tmp_path):
    def attempt(place, **options):
        settings = CASES["P0"][1] | {"data.heat": {"file": str(place / "heat.csv"), "column": "q"}}
        problem = problem_of("bench-heat", settings | {"equation.source": "heat"})
        return run(problem, MPI.COMM_SELF, RunOptions(place / "out", resume=True, **options), optimise=True)

    (tmp_path / "a").mkdir()
    (tmp_path / "a" / "heat.csv").write_text("t,q\n0,0\n1,1\n")
    with pytest.raises(Interrupted):
        attempt(tmp_path / "a", interrupts=StopAt(30))
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    (tmp_path / "a" / "heat.csv").write_text("t,q\n0,0\n1,2\n")
    with pytest.raises(InputError, match=r"data\.heat\.file"):
        attempt(tmp_path / "a")
    attempt(tmp_path / "b", listener=(heard := Heard()))
    assert "resuming from" in heard.said


def test_a_newer_format_is_refused_and_a_forgotten_resume_is_warned_of(tmp_path):
    stop("P0", tmp_path, 30)
    with h5py.File(tmp_path / "checkpoint.h5", "r+") as file:
        assert json.loads(file["record"][()])["history"]
        file.attrs["format"] += 1
    with pytest.raises(OutputError, match="upgrade"):
        solve_here("P0", tmp_path, resume=True)
    solve_here("P0", tmp_path, listener=(heard := Heard()))
    assert "--resume" in heard.said
