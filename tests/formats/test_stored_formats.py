"""What an earlier release stored still opens. The folders beside this file are never written again."""

import json
import shutil
import tomllib
from pathlib import Path

import matplotlib
import pytest
from mpi4py import MPI
from solving import tao_ocp as program

import tao_ocp

STORED = Path(__file__).parent / "1"


def test_a_result_opens_whole(tmp_path):
    folder = shutil.copytree(STORED / "result", tmp_path / "result")
    with tao_ocp.Result(folder) as result:
        assert set(result.fields) == {"state", "adjoint", "control", "target", "multiplier", "state_active"}
        assert result.field("state").max() == pytest.approx(0.7 + result.summary["violation"])
        assert result.history["objective"][-1] == result.objective
        assert result.actuators["heater"].shape == (2,)
    assert "A result and a checkpoint in format 1" in tao_ocp.write_report(folder).read_text()


def test_an_iterate_resumes(tmp_path):
    shutil.copy(STORED / "result" / "iterate.h5", tmp_path / "checkpoint.h5")
    done = program("solve", STORED / "heater.toml", "-o", ".", "--resume", "--no-report", cwd=tmp_path)
    assert "resuming from" in done.stdout, done.stderr
    stored, resumed = (json.loads((path / "summary.json").read_text()) for path in (STORED / "result", tmp_path))
    assert resumed["objective"] == pytest.approx(stored["objective"], rel=1e-8)


def objectives(folder):
    return json.loads((STORED / folder / "objectives.json").read_text()).items()


def agrees(result, objective):
    """A tolerance on the state's bounds leaves the objective this much room."""
    loose = "tolerance" in tomllib.loads((result.folder / "problem.toml").read_text()).get("state_bounds", {})
    return result.converged and result.objective == pytest.approx(objective, rel=0.02 if loose else 1e-6)


@pytest.mark.mpi
@pytest.mark.parametrize(("name", "objective"), objectives("unfinished"))
def test_a_checkpoint_from_the_middle_of_a_run_resumes(shared_path, name, objective):
    if MPI.COMM_WORLD.rank == 0:
        shutil.copy(STORED / "unfinished" / f"{name}.h5", shared_path / "checkpoint.h5")
    seen = []
    result = tao_ocp.solve(STORED / "unfinished" / f"{name}.toml", shared_path, resume=True, callback=seen.append)
    assert seen[0].iteration == 5
    assert agrees(result, objective)


@pytest.mark.parametrize(("name", "objective"), objectives("manual"))
def test_the_problem_files_of_its_manual_give_their_results(tmp_path, name, objective):
    assert agrees(tao_ocp.solve(STORED / "manual" / f"{name}.toml", tmp_path), objective)


def test_the_programs_of_its_manual_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    exec((STORED / "manual" / "programs.txt").read_text(), {})
    assert (tmp_path / "best" / "report.html").exists()
