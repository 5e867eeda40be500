"""What an earlier release stored still opens. The folders beside this file are never written again.

They are named by format. In a folder of checkpoints, each is from the middle of a solve of its namesake in `problems`.
`objectives.json` has its iteration, the objective there, and the optimum that the same release went on to find.
"""

import json
import shutil
import tomllib
from pathlib import Path

import h5py
import matplotlib
import numpy as np
import pytest
from mpi4py import MPI
from solving import problem_of
from solving import tao_ocp as program

import tao_ocp
from tao_ocp.results.checkpoint import read_record, read_search
from tao_ocp.runs.model import Model

STORED = Path(__file__).parent / "1"
PROBLEMS = STORED.parent / "problems"
CHECKPOINTS = {
    f"{folder}/{name}": record
    for folder in ("1/3d3077c", "1/be15179", "2/checkpoints")
    for name, record in json.loads((STORED.parent / folder / "objectives.json").read_text()).items()
}


def test_a_result_opens_whole(tmp_path):
    folder = shutil.copytree(STORED / "result", tmp_path / "result")
    with tao_ocp.Result(folder) as result:
        assert set(result.fields) == {"state", "adjoint", "control", "target", "multiplier", "state_active"}
        assert result.field("state").max() == pytest.approx(0.7 + result.summary["violation"])
        assert result.history["objective"][-1] == result.objective
        assert result.actuators["heater"].shape == (2,)
    assert "A result and a checkpoint in format 1" in tao_ocp.write_report(folder).read_text()


def test_a_result_with_unknowns_opens_whole(tmp_path):
    folder = shutil.copytree(STORED / "result-with-unknowns", tmp_path / "result")
    with tao_ocp.Result(folder) as result:
        assert set(result.fields) == {"state", "adjoint", "lamp", "heat"}
        assert result.field("state").max() == pytest.approx(0.8)
        assert result.field("heat").shape[-1] == len(result.cells)
        assert result.unknowns["power"].shape == (4,)
        assert result.history["objective"][-1] == result.objective
    assert "Two fields and a schedule under a cap" in tao_ocp.write_report(folder).read_text()


@pytest.mark.mpi
def test_a_result_with_unknowns_resumes_in_its_folder(shared_path):
    stored = json.loads((STORED / "result-with-unknowns" / "summary.json").read_text())
    if MPI.COMM_WORLD.rank == 0:
        shutil.copytree(STORED / "result-with-unknowns", shared_path, dirs_exist_ok=True)
    result = tao_ocp.solve(PROBLEMS / "mixed.toml", shared_path, resume=True)
    assert agrees(result, stored["objective"])
    assert stored["iterations"] <= result.summary["iterations"] <= stored["iterations"] + 1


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


def resumed(checkpoint, folder, settings=None, callback=None):
    """The result of going on from one of `CHECKPOINTS`."""
    if MPI.COMM_WORLD.rank == 0:
        shutil.copy(STORED.parent / f"{checkpoint}.h5", folder / "checkpoint.h5")
    problem = tao_ocp.load(PROBLEMS / f"{Path(checkpoint).name}.toml", settings or {})
    return tao_ocp.solve(problem, folder, resume=True, callback=callback)


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize("checkpoint", CHECKPOINTS)
def test_each_kind_of_checkpoint_resumes_to_the_optimum(shared_path, checkpoint):
    record = CHECKPOINTS[checkpoint]
    seen = []
    result = resumed(checkpoint, shared_path, callback=seen.append)
    fresh = tao_ocp.solve(PROBLEMS / f"{Path(checkpoint).name}.toml")
    assert result.converged, result.summary["reason"]
    assert seen[0].iteration >= record["iteration"]
    assert result.objective == pytest.approx(fresh.objective, rel=1e-4)
    assert result.objective == pytest.approx(record["optimum"], rel=1e-4)


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.filterwarnings("ignore:not converged")
@pytest.mark.parametrize("checkpoint", CHECKPOINTS)
def test_with_no_iteration_left_the_result_is_the_stored_point(shared_path, checkpoint):
    record = CHECKPOINTS[checkpoint]
    result = resumed(checkpoint, shared_path, {"solver.max_iterations": record["iteration"]})
    assert result.summary["iterations"] == record["iteration"]
    assert result.objective == pytest.approx(record["stored"], rel=1e-6)


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["nodes-path", "nodes-interior", "actuators-sqp", "schedules", "mixed", "duration"])
def test_a_checkpoint_of_format_2_gives_its_multipliers_back(name):
    path = STORED.parent / "2" / "checkpoints" / f"{name}.h5"
    record = read_record(path)
    with h5py.File(path, "r", locking=False) as file:
        tables = [file[f"{prefix}point"][()] for prefix in record["tables"] if prefix.startswith("constraint")]
    stored = np.concatenate([table.ravel() for table in tables])
    model = Model(problem_of(PROBLEMS / f"{name}.toml"), MPI.COMM_WORLD, optimise=True)
    search = read_search(path, record, model.functional(compact=record["nodal"]))
    assert record["format"] == 2
    assert stored.any()
    assert np.array_equal(np.sort(np.concatenate(MPI.COMM_WORLD.allgather(search.multipliers))), np.sort(stored))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "objective"), objectives("manual"))
def test_the_problem_files_of_its_manual_give_their_results(tmp_path, name, objective):
    assert agrees(tao_ocp.solve(STORED / "manual" / f"{name}.toml", tmp_path), objective)


def test_the_programs_of_its_manual_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    exec((STORED / "manual" / "programs.txt").read_text(), {})
    assert (tmp_path / "best" / "report.html").exists()
