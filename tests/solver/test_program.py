"""The command line, and the files that it leaves."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from cases import frustum, plate
from solving import solve, tao_ocp

SMALL = ("heat-smooth", "--set", "mesh.cells=4", "--set", "time.steps=3")


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_solve_prints_a_line_an_iteration_and_obeys_petsc_options(tmp_path, ranks):
    options = ("-tao_monitor", "-state_pc_type", "jacobi", "-state_ksp_tipe", "cg")
    done = tao_ocp("solve", *SMALL, "-o", "out", "--no-report", *options, cwd=tmp_path, ranks=ranks)
    assert done.returncode == 0, done.stderr
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    lines = done.stdout.splitlines()
    assert sum(line.split()[0].isdigit() and "TAO" not in line for line in lines) == summary["iterations"] + 1
    assert sum("TAO" in line for line in lines) == summary["iterations"] + 1
    assert (summary["ranks"], summary["linear_solver"]["method"]) == (ranks, "fgmres with jacobi")
    assert done.stderr.count("no solver read") == 1
    assert "-state_ksp_tipe" in done.stderr


@pytest.mark.slow
def test_bad_input_exits_2_with_every_fault_and_spares_the_earlier_result(tmp_path):
    solve(plate(), folder=tmp_path)
    before = (tmp_path / "summary.json").read_bytes()
    wrong = ("--set", "mesh.cels=3", "--set", "control.upper=sin(", "--set", "time.steps=[1]")
    done = tao_ocp("solve", "heat-smooth", "-o", ".", *wrong, cwd=tmp_path, ranks=2)
    assert done.returncode == 2
    assert [done.stderr.count(f"{key}:") for key in ("mesh.cels", "control.upper", "time.steps")] == [1, 1, 1]
    assert "Traceback" not in done.stderr
    assert (tmp_path / "summary.json").read_bytes() == before


def test_a_locale_without_greek_letters_ends_no_run(tmp_path, monkeypatch):
    for name, value in {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}.items():
        monkeypatch.setenv(name, value)
    done = tao_ocp("solve", "film-coefficient", "-o", "out", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "χ²" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


def test_no_convergence_exits_3_and_still_writes_the_result(tmp_path):
    done = tao_ocp("solve", *SMALL, "--set", "solver.max_iterations=1", "-o", "out", "--no-report", cwd=tmp_path)
    assert done.returncode == 3
    assert "iteration limit" in done.stderr
    assert not json.loads((tmp_path / "out" / "summary.json").read_text())["converged"]


def test_blow_up_at_the_first_guess_exits_3(tmp_path):
    blowing_up = ("--set", "equation.reaction=-state^3", "--set", "equation.initial=500", "--set", "mesh.cells=4")
    done = tao_ocp("solve", "bench-heat", *blowing_up, "--set", "time.scheme=dg0", "--no-report", cwd=tmp_path)
    assert done.returncode == 3
    assert re.search(r"first guess.*time step \d+ of 64", done.stderr)


@pytest.mark.slow
def test_check_lists_groups_and_tests_the_derivatives(tmp_path):
    done = tao_ocp("check", "semilinear-heat", "--set", "mesh.cells=4", "--set", "time.steps=4", cwd=tmp_path, ranks=2)
    assert done.returncode == 0, done.stderr
    assert all(words in done.stdout for words in ("xmin", "memory", "gradient order 2.0", "Hessian order"))
    assert [path.name for path in tmp_path.iterdir()] == ["semilinear-heat-mesh.png"]


@pytest.mark.three_ranks
@pytest.mark.mpi
@pytest.mark.parametrize(
    "document",
    [
        frustum(),
        plate(control={"space": "P0"}, mesh={"box": [[0, 0], [2, 1]], "cells": 3, "element": "Q1"}),
        plate(mesh={"file": str(Path(__file__).with_name("prisms.geo"))}, boundary=[]),
    ],
    ids=["tetrahedra", "quadrilaterals", "prisms"],
)
@pytest.mark.slow
def test_vtk_reads_the_time_series(shared_path, document):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
    from vtkmodules.vtkIOHDF import vtkHDFReader

    summary = solve(document, {"objective.target": "t * x"}, folder=shared_path)
    reader = vtkHDFReader()
    reader.SetFileName(str(shared_path / "fields.vtkhdf"))
    reader.UpdateInformation()
    assert reader.GetNumberOfSteps() == summary["time"]["steps"] + 1
    reader.SetStep(2)
    reader.Update()
    grid = reader.GetOutput()
    assert (grid.GetNumberOfPoints(), grid.GetNumberOfCells()) == (summary["mesh"]["nodes"], summary["mesh"]["cells"])
    x = vtk_to_numpy(grid.GetPoints().GetData())[:, 0]
    assert np.allclose(vtk_to_numpy(grid.GetPointData().GetArray("target")), 2 * summary["time"]["step"] * x)
    for name in ("state", "adjoint", "control"):
        assert vtk_to_numpy(grid.GetPointData().GetArray(name) or grid.GetCellData().GetArray(name)).any()
    sizes = vtkCellSizeFilter()
    sizes.SetInputData(grid)
    sizes.Update()
    measures = vtk_to_numpy(
        sizes.GetOutput().GetCellData().GetArray(["Area", "Volume"][summary["mesh"]["dimension"] - 2])
    )
    assert measures.min() > 0
    assert measures.sum() == pytest.approx(summary["mesh"]["measure"])
