import numpy as np
import pytest
import reference_solver
from cases import plate
from solving import sized, solve

import tao_ocp
from tao_ocp.errors import InputError

HOT_EDGE = plate(
    mesh={"box": [[0, 0], [1, 1]], "cells": 8},
    time={"end": 1, "steps": 10},
    equation={"diffusion": 0.2},
    boundary=None,
    control={"on": "xmin", "lower": -5, "upper": 5},
    objective={"target": 1, "alpha": 1e-5},
    state_bounds={"upper": 1.1},
)


@pytest.mark.parametrize(
    ("scheme", "cubic"),
    [
        ("crank-nicolson", 0),
        ("dg0", 3),
        *(pytest.param(*case, marks=pytest.mark.full) for case in [("dg0", 0), ("crank-nicolson", 3)]),
    ],
)
@pytest.mark.slow
def test_the_objective_is_that_of_the_exactly_constrained_problem(scheme, cubic):
    case = (scheme, cubic, 0.1, 0.55)
    summary = solve(reference_solver.document(*case))
    assert 0 < summary["violation"] <= 1e-5
    assert summary["objective"] == pytest.approx(reference_solver.optimal_objective(*case), rel=1e-4)


@pytest.mark.parametrize(
    "changes",
    [
        {"control.space": "P0", "objective.sparsity": 0.01},
        {"control.space": "variational", "time.scheme": "crank-nicolson"},
        {"control.constant_in_time": True, "state_bounds.upper": "0.3 + t * y / 9"},
        {"control.on": "xmax", "state_bounds.on": "ymin"},
        {"time": None, "objective.target": "x"},
    ],
    ids=str,
)
@pytest.mark.mpi
def test_the_bound_is_met_and_active(changes):
    summary = solve(plate(state_bounds={"upper": 0.4, "tolerance": 1e-3}), changes)
    assert 0 < summary["violation"] <= 1e-3
    assert summary["iterations"] <= 40


@pytest.mark.slow
def test_a_small_alpha_with_both_kinds_of_bounds():
    summary = solve("bench-heat", sized(12) | {"state_bounds.upper": 0.3, "state_bounds.tolerance": 1e-3})
    assert summary["violation"] <= 1e-3
    assert summary["iterations"] <= 30


@pytest.mark.mpi
@pytest.mark.slow
def test_the_multiplier_lives_where_the_state_is_at_its_bound():
    result = tao_ocp.solve(tao_ocp.load(plate(state_bounds={"upper": 0.4})))
    state, multiplier = result.field("state"), result.field("multiplier")
    assert np.array_equal(multiplier > 0, state > 0.4)
    assert np.array_equal(result.field("state_active") == 1, state > 0.4)
    level, node = np.unravel_index(state.argmax(), state.shape)
    worst = result.summary["violation_at"]
    assert (worst["time"], worst["place"]) == (result.times[level], list(result.points[node]))


@pytest.mark.parametrize(
    "control", [{"upper": 1}, {"space": "P1", "upper": 1}, {"actuators": [{"name": "heater", "upper": 1}]}], ids=str
)
@pytest.mark.mpi
def test_bounds_out_of_reach_end_with_the_least_violation(control):
    # The insulated body warms by at most t, and must reach 2 t.
    summary = solve(plate(boundary=None, control=control, state_bounds={"lower": "2*t"}), converges=False)
    assert summary["reason"].startswith("not feasible")
    assert "t = 1" in summary["reason"]
    assert summary["violation"] == pytest.approx(1, rel=1e-3)


def test_bounds_that_an_unbounded_heater_cannot_meet():
    document = plate(boundary=None, control={"actuators": [{"name": "heater"}]})
    summary = solve(document | {"state_bounds": {"lower": "x", "upper": "x + 0.2"}}, converges=False)
    assert summary["reason"].startswith("not feasible")
    assert summary["violation"] == pytest.approx(0.4, rel=0.02)


def test_the_least_violation_may_be_that_of_an_early_iterate():
    document = HOT_EDGE | {"state_bounds": {"lower": 0.5, "upper": 1.1}, "solver": {"method": "newton"}}
    with pytest.warns(tao_ocp.TaoOcpWarning):
        result = tao_ocp.solve(tao_ocp.load(document), callback=(seen := []).append)
    assert result.summary["reason"].startswith("not feasible")
    assert result.summary["violation"] <= min(iteration.violation for iteration in seen) < seen[-1].violation


def test_a_heavy_penalty_keeps_its_coarse_level_and_converges():
    newton = solve(HOT_EDGE, {"solver.method": "newton"})
    assert newton["coarse_level"].endswith("functions")
    assert newton["sweeps"] <= 700
    assert newton["objective"] == pytest.approx(solve(HOT_EDGE)["objective"], rel=1e-4)


@pytest.mark.parametrize("method", ["sqp", "newton"])
def test_a_tolerance_below_rounding_is_answered_with_one_that_is_met(method):
    stalled = solve(HOT_EDGE, {"solver.tolerance": 1e-18, "solver.method": method}, converges=False)
    advised = float(stalled["reason"].partition("solver.tolerance = ")[2])
    again = solve(HOT_EDGE, {"solver.tolerance": advised, "solver.method": method})
    assert again["objective"] == pytest.approx(stalled["objective"], rel=1e-6)


@pytest.mark.mpi
def test_given_values_outside_the_bounds_are_pointed_out():
    with pytest.raises(InputError, match=r"a fixed boundary value lies 0\.1 outside"):
        solve(plate(state_bounds={"lower": 0.1}))
    with pytest.raises(InputError, match=r"lies 0\.1 outside the bounds at .* for t = "):
        solve(plate(equation={"initial": 0.2}, state_bounds={"lower": 0.1}))
    summary = solve(plate(equation={"initial": "x"}, state_bounds={"upper": 0.9}))
    assert "the initial state is 0.1 outside" in summary["warnings"][0]["cause"]
