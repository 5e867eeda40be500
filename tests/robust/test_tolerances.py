"""[tolerances]: the worst points are found, and the recipe holds at all others."""

import itertools
import json

import numpy as np
import pytest
from mpi4py import MPI
from solving import problem_of, saved, simulate, solve
from variants import OXYGEN, levels, oxygen, plate, wall

import tao_ocp
from tao_ocp.runs.cases.verify import verify_tolerances, with_tolerances
from tao_ocp.runs.execution import RunOptions

pytestmark = [pytest.mark.mpi, pytest.mark.three_ranks]


def hot_face(q, h, k, thickness=0.01):
    return q * (1 / h + thickness / k)


def corners_of(summary):
    return [case["parameters"] for case in summary["cases"].values() if "parameters" in case]


def test_the_wall_is_safe_for_the_least_film_and_conductivity():
    summary = solve(wall())
    q = 100 / hot_face(1, 100, 8)
    assert summary["unknowns"]["q"] == pytest.approx(q, rel=1e-6)
    assert q == pytest.approx(8888.89, abs=0.01)
    assert corners_of(summary) == [{"h": 100, "k": 8}]
    assert summary["constraints"]["cap"]["upper"]["case"] == "corner-1"
    assert summary["tolerances"]["holds"]
    assert summary["tolerances"]["nominal_objective"] == pytest.approx(-100 / hot_face(1, 200, 10), rel=1e-6)
    changes = {"h": hot_face(q, 400, 10) - hot_face(q, 100, 10), "k": hot_face(q, 200, 12) - hot_face(q, 200, 8)}
    assert summary["sensitivities"]["cap"] == pytest.approx(changes, rel=1e-5)
    assert summary["sensitivities"]["cost"] == {"h": 0, "k": 0}


def test_a_dimension_of_the_mesh_and_a_bound_may_have_tolerances():
    settings = {"parameters.d": 0.01, "mesh.box": [[0], ["d"]], "tolerances.d": ["0.9 * d", "1.2 * d"]}
    settings |= {"parameters.top": 100, "constraint.0.upper": "top", "tolerances.top": [95, 110]}
    summary = solve(wall(), settings)
    assert summary["unknowns"]["q"] == pytest.approx(95 / hot_face(1, 100, 8, 0.012), rel=1e-6)
    assert corners_of(summary) == [pytest.approx({"h": 100, "k": 8, "d": 0.012, "top": 95})]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gain", "peak"),
    [("2 - (a - 0.7)^2 + b", 2.5), ("1 + 0.1 * a + b + exp(-((a - 0.6) / 0.08)^2)", 2.56 + 0.008**2 / 4)],
)
def test_the_worst_point_may_lie_inside(gain, peak):
    """No slope at the parameters' own values or at a corner leads to the second peak."""
    problem = levels(
        cases={},
        parameters={"a": 0.1, "b": 0, "gain": gain},
        tolerances={"a": [0, 1], "b": [0, 0.5]},
        cost=[{"of": "-q"}],
        constraint=[{"of": "level", "upper": 1}],
    )
    assert solve(problem)["unknowns"]["q"] == pytest.approx(1 / peak, rel=2e-4)


def test_each_case_has_its_own_corners_and_costs_count_at_the_parameters_own_values():
    problem = levels(tolerances={"gain": ["0.9 * gain", "1.25 * gain"]}, constraint=[{"of": "level", "upper": 1}])
    summary = solve(problem)
    q = 1 / 3.75
    assert summary["unknowns"]["q"] == pytest.approx(q, rel=1e-5)
    assert summary["objective"] == pytest.approx(((q - 1) ** 2 + (3 * q - 1) ** 2) / 2, rel=1e-5)
    assert summary["cases"]["corner-1"]["of"] == "b"


def test_a_tolerance_may_be_in_the_law_of_a_further_state():
    """The lag reaches q (1 - exp(-1/tau)), least for the longest tau."""
    problem = {
        "parameters": {"tau": 1},
        "tolerances": {"tau": [0.5, 2]},
        "mesh": {"box": [[0], [1]], "cells": 2},
        "time": {"end": 1, "steps": 10, "scheme": "crank-nicolson"},
        "states": {"lag": {"rate": "(q - lag) / tau"}},
        "equation": {"source": "lag"},
        "unknowns": {"q": {"initial": 1}},
        "cost": [{"of": "q^2"}],
        "constraint": [{"of": "lag", "when": "end", "lower": 1}],
    }
    assert solve(problem)["unknowns"]["q"] == pytest.approx(1 / (1 - np.exp(-0.5)), rel=5e-4)


def test_corners_in_conflict_are_named_with_their_parameters():
    floor = {"name": "floor", "of": "state", "on": "xmin", "lower": 60}
    reason = solve(wall(), {"constraint.1": floor}, converges=False)["reason"]
    assert "(h = 100, k = 8)" in reason
    assert "(h = 400, k = 12)" in reason


@pytest.mark.slow
def test_an_interval_comes_from_a_fit(shared_path):
    file = saved(shared_path, "all.csv", "t,demand\n" + "".join(f"{time},{value}\n" for time, value in OXYGEN))
    fit = solve(oxygen(file), folder=shared_path / "fit")
    value = fit["unknowns"]["A"]
    error = fit["fit"]["standard_errors"]["A"]
    tolerance = {"result": str(shared_path / "fit"), "unknown": "A"}
    common = {"cases": {}, "parameters": {}, "cost": [{"of": "-q"}], "constraint": [{"of": "level", "upper": 1}]}
    for more, width in (({}, 2), ({"errors": 3}, 3)):
        summary = solve(levels(tolerances={"gain": tolerance | more}, **common))
        assert summary["unknowns"]["q"] == pytest.approx(1 / (value + width * error), rel=1e-5)
        assert summary["tolerances"]["nominal_objective"] == pytest.approx(-1 / value, rel=1e-5)


def test_an_existing_recipe_is_judged(shared_path):
    q = solve(wall(tolerances={}), folder=shared_path)["unknowns"]["q"]
    problem = problem_of(shared_path / "problem.toml")
    for interval, holds in (([100, 400], False), ([200, 400], True)):
        varied = with_tolerances(problem, [f"tolerances.h={interval}"])
        verify_tolerances(varied, shared_path, MPI.COMM_WORLD, RunOptions())
        record = json.loads((shared_path / "summary.json").read_text())["tolerances"]
        assert record["holds"] == holds
        assert record["worst"][0]["excess"] == pytest.approx(hot_face(q, interval[0], 10) - 100, abs=1e-6)
    with pytest.raises(tao_ocp.InputError, match="only tolerances"):
        with_tolerances(problem, ["parameters.h=3"])


def test_simulate_tells_whether_the_first_guess_holds():
    (worst,) = simulate(wall(), {"unknowns.q.initial": 1e4})["tolerances"]["worst"]
    assert not worst["holds"]
    assert worst["excess"] == pytest.approx(hot_face(1e4, 100, 8) - 100)


@pytest.mark.full
def test_eight_tolerances_hold_at_all_corners_and_at_random_points_inside():
    problem = plate()
    summary = solve(problem)
    assert len(summary["cases"]) <= 12
    intervals = np.array(list(problem["tolerances"].values()))
    inside = np.random.default_rng(1).uniform(*intervals.T, (200, len(intervals)))
    points = [*itertools.product(*intervals), *inside]
    recipe = {f"unknowns.{name}.initial": values for name, values in summary["unknowns"].items()}
    world = MPI.COMM_WORLD
    worst = 0.0
    for point in points[world.rank :: world.size]:
        plain = problem | {"tolerances": {}, "parameters": dict(zip(problem["tolerances"], point, strict=True))}
        replay = simulate(plain, recipe, comm=MPI.COMM_SELF)
        worst = max(worst, *(record["violation"] / record["tolerance"] for record in replay["constraints"].values()))
    assert len(points) == 456
    assert world.allreduce(worst, op=MPI.MAX) <= 1
