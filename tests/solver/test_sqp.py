"""SQP on the reduced model, and how a method is chosen."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from cases import plate
from solving import sized, solve

import tao_ocp
from tao_ocp.errors import InputError

DEVICES = Path(__file__).parents[2] / "benchmarks" / "devices"
EXPECTED = {
    row["name"]: row for row in csv.DictReader((DEVICES / "expected.tsv").read_text().splitlines(), delimiter="\t")
}
SAMPLE = ("05", "09", "13", "21", "35", "46", "47", "all-at-bounds")
HEATERS = [
    {"name": "left", "shape": "1 - x", "lower": 0, "upper": 2},
    {"name": "edge", "on": "xmax", "lower": 0, "upper": 1},
]


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.full] * (name not in SAMPLE)) for name in EXPECTED]
)
def test_a_device_reaches_its_optimum(name):
    summary, row = solve(str(DEVICES / f"{name}.toml")), EXPECTED[name]
    assert summary["gap"] <= 1e-6
    if row["optimum"]:
        optimum = float(row["optimum"])
        assert 0.9999 * optimum - float(row["slack"]) <= summary["objective"] <= 1.0001 * optimum
    if row["control"] == "actuators":
        assert (summary["method"], summary["sweeps"] <= 15) == ("sqp", True)


@pytest.mark.mpi
@pytest.mark.parametrize(("line", "cells"), [(54, [8, 4]), (100, [24, 10]), (126, [5, 3, 2]), (194, [5, 3, 2])])
@pytest.mark.slow
def test_a_nearly_free_field_under_a_cap_converges(line, cells):
    # The cap is some 1e15 times as stiff as the control's own cost. Two of these have more controls than nodes.
    drawn = json.loads((DEVICES / "device-draws.jsonl").read_text().splitlines()[line - 1])
    summary = solve(drawn, {"mesh.cells": cells, "time.steps": 20, "solver.method": "sqp"})
    assert summary["gap"] <= 1e-6 and summary["iterations"] <= 8


def test_sweeps_do_not_grow_with_the_mesh():
    assert solve(str(DEVICES / "13.toml"), {"mesh.cells": [72, 30]})["sweeps"] <= 15


@pytest.mark.mpi
@pytest.mark.parametrize(
    "changes",
    [
        {"control": {"actuators": HEATERS}, "equation.reaction": "state^3"},
        {"control": {"actuators": HEATERS, "constant_in_time": True, "gain": "1 + t"}},
        {"control.on": "xmax", "time.scheme": "crank-nicolson", "state_bounds": {"upper": 0.3, "penalty": 50}},
        {"control.space": "P0", "time": None, "objective.target": "x", "equation.diffusion": "1 + state^2"},
        {"control.space": "P0", "control.upper": 1, "time.scheme": "crank-nicolson", "equation.reaction": "state^3"},
        {"control.space": "P0", "control.gain": "max(0, 1 - 2*t)", "state_bounds": {"upper": 0.1, "penalty": 50}},
    ],
    ids=["semilinear", "constant", "penalised", "steady", "more cells than nodes", "and a gain that ends"],
)
def test_sqp_and_newton_agree(changes):
    sqp, newton = (solve(plate(), changes | {"solver.method": method}) for method in ("sqp", "newton"))
    assert sqp["objective"] == pytest.approx(newton["objective"], rel=1e-5)


@pytest.mark.mpi
def test_without_alpha_the_control_is_bang_bang():
    # An insulated body warms by ∫u, so full power until it meets the target, and then none, is best.
    heater = {"name": "heater", "lower": 0, "upper": 2}
    document = plate(boundary=None, control={"actuators": [heater]}, objective={"target": 1, "alpha": 0})
    result = tao_ocp.solve(document)
    assert result.converged
    assert result.actuators["heater"] == pytest.approx([2, 2, 2, 0, 0, 0], abs=2e-3)
    assert result.objective == pytest.approx(np.sum(np.square([2 / 3, 1 / 3])) / 12, rel=1e-6)


def test_alpha_zero_is_refused_for_a_variational_control():
    with pytest.raises(InputError, match=r"objective.alpha.*must be positive for a variational control"):
        solve(plate(), {"objective.alpha": 0, "control.space": "variational"})


@pytest.mark.mpi
def test_bounds_in_conflict_are_named():
    summary = solve(
        plate(boundary=None, control={"actuators": HEATERS[:1]}, state_bounds={"lower": "3*t"}), converges=False
    )
    assert "state_bounds.lower together with the actuators' upper bounds" in summary["reason"]


def test_a_large_field_gets_newton():
    assert solve("bench-heat", sized(32, 8))["method"] == "newton"


@pytest.mark.mpi
@pytest.mark.slow
def test_a_stopped_run_resumes_to_the_same_optimum(shared_path):
    device = str(DEVICES / "09.toml")
    stopped = tao_ocp.solve(device, shared_path, callback=lambda iteration: iteration.iteration == 1)
    assert not stopped.converged
    resumed = tao_ocp.solve(device, shared_path, resume=True)
    assert resumed.objective == pytest.approx(solve(device)["objective"], rel=2e-6)


@pytest.mark.parametrize("method", ["sqp", "newton", "bntr"])
def test_options_of_tao_act_or_are_warned_of(method):
    document = plate(equation={"reaction": "state^3"}, solver={"method": method})
    limited = solve(document, {"solver.petsc": {"tao_max_funcs": 1}}, converges=False)
    assert "-tao_max_funcs" in limited["reason"]
    (warning,) = solve(document, {"solver.petsc": {"tao_grtol": 0.1}})["warnings"]
    assert warning["key"] == "-tao_grtol"


def test_tao_type_chooses_the_method():
    assert solve("bench-heat", sized(16) | {"solver.petsc": {"tao_type": "bntr"}})["method"] == "bntr"
