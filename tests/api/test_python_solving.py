"""`load`, `solve` and `simulate`, as a user's program calls them."""

import os
import subprocess
import sys
import tempfile
import warnings

import numpy as np
import pytest
from mpi4py import MPI
from solving import sized
from solving import tao_ocp as program

import tao_ocp

WORLD = MPI.COMM_WORLD


@pytest.fixture(scope="module")
def problem():
    return tao_ocp.load("bench-heat", sized(4, 3))


def test_importing_and_loading_start_neither_mpi_nor_petsc():
    script = """import sys, tao_ocp
assert not {"numpy", "pydantic", "tao_ocp._api"} & set(sys.modules)
tao_ocp.load("bench-heat")
assert "h5py" not in sys.modules
[getattr(tao_ocp, name) for name in tao_ocp.__all__]
assert not {"mpi4py", "petsc4py", "matplotlib"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=100)


def test_a_problem_shows_nothing_internal_and_repeats_from_its_text(problem, tmp_path):
    assert [name for name in dir(problem) if not name.startswith("_")] == ["title", "to_toml"]
    assert not hasattr(tao_ocp, "run")
    before = problem.to_toml()
    (tmp_path / "variant.toml").write_text(tao_ocp.load(problem, {"objective.alpha": 0.125}).to_toml())
    assert "alpha = 0.125" in tao_ocp.load(tmp_path / "variant.toml").to_toml()
    assert problem.to_toml() == before


@pytest.mark.mpi
def test_a_function_stands_for_a_formula_and_nothing_is_printed_or_left(problem, shared_path, monkeypatch, capfd):
    monkeypatch.chdir(shared_path)
    monkeypatch.setattr(tempfile, "tempdir", str(shared_path))
    targets = ("t * sin(3*x) - y", lambda t, y, x: t * np.sin(3 * x) - y)
    one, other = (tao_ocp.solve(tao_ocp.load(problem, {"objective.target": target})) for target in targets)
    WORLD.barrier()
    assert one.field("control") == pytest.approx(other.field("control"), abs=1e-7)
    assert (one.folder, os.listdir(), capfd.readouterr()) == (None, [], ("", ""))


@pytest.mark.mpi
def test_one_ranks_callback_stops_all_and_the_solve_resumes(problem, shared_path):
    seen = []

    def watch(step):
        seen.append(step)
        return step.iteration == 1 and WORLD.rank == WORLD.size - 1

    with warnings.catch_warnings():
        warnings.simplefilter("error", tao_ocp.TaoOcpWarning)
        stopped = tao_ocp.solve(problem, shared_path, callback=watch)
    assert not stopped.converged
    assert [step.objective for step in seen] == stopped.history["objective"].tolist()
    assert len(seen) == 2
    resumed = tao_ocp.solve(problem, shared_path, resume=True)
    assert resumed.converged
    assert resumed.history["seconds"][1] == stopped.history["seconds"][1]
    assert not (shared_path / "report.html").exists()


@pytest.mark.mpi
@pytest.mark.parametrize(("method", "error"), [("newton", OSError), ("blmvm", KeyError)])
def test_a_callbacks_exception_comes_out_and_spares_the_earlier_result(problem, shared_path, method, error):
    def fail(step):
        if step.iteration == 1 and WORLD.rank == 0:
            raise error("mine")

    tao_ocp.simulate(problem, shared_path)
    with pytest.raises(tao_ocp.TaoOcpError if WORLD.rank else error, match="mine"):
        tao_ocp.solve(tao_ocp.load(problem, {"solver.method": method}), shared_path, callback=fail)
    assert tao_ocp.Result(shared_path).summary["command"] == "simulate"


@pytest.mark.mpi
def test_warnings_point_at_the_caller_and_may_be_made_errors(problem):
    doubtful = tao_ocp.load(problem, {"objective.final_weight": 2, "solver.max_iterations": 1})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", tao_ocp.TaoOcpWarning)
        result = tao_ocp.solve(doubtful)
        warnings.simplefilter("error", tao_ocp.TaoOcpWarning)
        with pytest.raises(tao_ocp.TaoOcpError if WORLD.rank else tao_ocp.TaoOcpWarning, match="final_weight"):
            tao_ocp.solve(doubtful)
    heard = [(str(w.message).split(":")[0], w.filename) for w in caught if w.category is tao_ocp.TaoOcpWarning]
    assert heard == ([] if WORLD.rank else [("objective.final_weight", __file__), ("not converged", __file__)])
    assert not result.converged


@pytest.mark.mpi
def test_bad_arguments_are_input_errors(problem):
    for key, arguments in [
        ("nothing", {"problem": "nothing"}),
        ("problem", {"problem": 3}),
        ("objective", {"problem": tao_ocp.load(problem, {"objective": None})}),
        ("comm", {"problem": problem, "comm": MPI.COMM_NULL}),
        ("callback", {"problem": problem, "callback": 1}),
        ("resume", {"problem": problem, "resume": True}),
    ]:
        with pytest.raises(tao_ocp.InputError) as raised:
            tao_ocp.solve(**arguments)
        assert raised.value.faults[0].key == key


@pytest.mark.full
def test_one_rank_may_solve_before_the_others_have_started_petsc(tmp_path):
    (tmp_path / "script.py").write_text("""from mpi4py import MPI
import tao_ocp
world, problem = MPI.COMM_WORLD, tao_ocp.load("bench-heat", {"mesh.cells": 4, "time.steps": 2})
alone = world.bcast(tao_ocp.solve(problem, comm=MPI.COMM_SELF).objective if world.rank == 1 else None, 1)
assert abs(tao_ocp.solve(problem).objective / alone - 1) < 1e-9
""")
    done = program(cwd=tmp_path, ranks=2, script=tmp_path / "script.py", timeout=100)
    assert done.returncode == 0, done.stderr
