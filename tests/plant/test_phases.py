"""Phases, ramps that hold, and costs and constraints during a phase."""

import csv
import math

import numpy as np
import pytest
from mpi4py import MPI
from plant import assert_exact_derivatives, bar, body, phases
from solving import problem_of, simulate, solve

import tao_ocp
from tao_ocp.runs.accuracy.verify import verify
from tao_ocp.runs.listener import Listener

pytestmark = pytest.mark.mpi

SOAK = 600 * math.log(6 * (1 - math.exp(-3)))
"""The lag after the ramp is 60 (1 - e^-3), and it must fall to 10."""


@pytest.mark.slow
def test_the_least_time_is_that_of_the_closed_form(shared_path):
    summary = solve(body(30), folder=shared_path)
    assert pytest.approx(1044.41, abs=0.005) == SOAK
    ramp, soak = summary["phases"].values()
    assert ramp == pytest.approx({"start": 0, "duration": 1800}, abs=0.01)
    assert soak == pytest.approx({"start": 1800, "duration": SOAK}, abs=0.25)
    # The estimate of the steps' error leads from 30 steps a phase to none.
    assert summary["objective"] + summary["accuracy"]["objective"]["total"] == pytest.approx(1800 + SOAK, abs=0.02)
    with (shared_path / "recipe.csv").open(encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    assert header == ["name", "start (s)", "duration (s)", "air first (°C)", "air last (°C)"]
    assert [row[0] for row in rows] == ["ramp", "soak"]
    expected = [[0, 1800, 20, 200], [1800, soak["duration"], 200, 200]]
    assert np.array([row[1:] for row in rows], float) == pytest.approx(np.array(expected), abs=0.01)
    assert (shared_path / "controls.csv").read_text().startswith("start,end,air\n")
    checked = verify(problem_of(body(30)), shared_path, MPI.COMM_WORLD, Listener(), allow_commands=False)
    assert checked["objective"] + checked["accuracy"]["objective"]["total"] == pytest.approx(1800 + SOAK, abs=0.02)


def test_prices_are_the_slopes_of_the_optimum():
    summary = solve(body(4))
    prices = {
        ("constraint.0.upper", 0.1, 1e-4): summary["constraints"]["rate"]["price"],
        ("constraint.1.lower", 190, -0.02): summary["constraints"]["hot"]["price"],
        ("unknowns.air.upper", 200, 0.02): summary["bounds"]["air"]["upper"]["price"],
    }
    for (key, bound, step), price in prices.items():
        gain = summary["objective"] - solve(body(4), {key: bound + step})["objective"]
        assert gain / abs(step) == pytest.approx(price, rel=3e-3)


@pytest.mark.parametrize("scheme", ["dg0", "crank-nicolson"])
def test_unknown_durations_give_the_state_of_fixed_ones(scheme):
    document = bar(
        time={"scheme": scheme, "phases": phases(("a", "first", 3), ("b", 0.5, 2), ("c", "2 * last", 4))},
        equation={"source": "t * x", "reaction": "state", "capacity": "1 + x"},
        cost=[{"of": "t * middle + diff(p, t)^2", "during": ["a", "c"]}],
    )
    document["unknowns"]["p"] |= {"knots": "phases", "hold": "b", "initial": [0, 2, 2, 1]}
    document["unknowns"] |= {"first": {"lower": 0.1, "initial": 0.7}, "last": {"lower": 0.1, "initial": 0.2}}
    # The unknowns are moved from their first guess, so that each phase has a stretch of its own.
    with tao_ocp.ReducedFunctional(document) as functional:
        values = functional.initial.copy()
        values[functional.unknowns["first"]] = 0.3
        values[functional.unknowns["last"]] = 0.45
        stretched = functional.value(values)
    fixed = {
        "time.phases.0.duration": 0.3,
        "time.phases.2.duration": 0.9,
        "unknowns.first": None,
        "unknowns.last": None,
    }
    assert stretched == pytest.approx(simulate(document, fixed)["objective"], rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "equation",
    [{"capacity": "1 + x"}, {"capacity": "1 + state^2"}, {"velocity": 3, "stabilise": True, "lumped": True}],
    ids=str,
)
@pytest.mark.parametrize("scheme", ["dg0", "crank-nicolson"])
def test_taylor_orders_hold_with_phases(scheme, equation):
    document = bar(
        time={"scheme": scheme, "phases": phases(("a", "first", 2), ("b", 0.5, 1), ("c", "first * last", 2))},
        equation=equation | {"source": "sin(t) * x", "reaction": "state^3", "initial": "x"},
        boundary=[{"on": "xmax", "value": "q * last"}],
        heater=[{"on": "domain", "power": "p^2", "shape": "1 + t * x"}],
        cost=[
            {"of": "state^2 * t", "on": "domain", "during": "c"},
            {"of": "middle^2 * p", "when": "end", "during": "a"},
            {"of": "spread + lost^2", "when": "peak", "during": ["a", "b"]},
        ],
        constraint=[
            {"of": "diff(p, t)", "upper": 1, "during": "a"},
            {"of": "lost * middle", "when": "total", "upper": "last", "during": "c"},
        ],
    )
    document["sensors"]["lost"] = {"heat_flow": "xmax"}
    document["unknowns"]["p"] |= {"knots": "phases", "hold": "b", "initial": [0.5, 2, 2, 1]}
    document["unknowns"] |= {"first": {"lower": 0.1, "initial": 0.7}, "last": {"lower": 0.1, "initial": 0.6}}
    test = assert_exact_derivatives(document)
    assert (test.gradient_order, test.hessian_order) == pytest.approx((2, 3), abs=0.25)


def test_during_picks_its_steps_and_levels():
    """The state is t, so each value is known."""
    document = {
        "mesh": {"box": [[0], [1]], "cells": 2},
        "time": {"scheme": "crank-nicolson", "phases": phases(("a", 1, 2), ("b", 2, 4), ("c", 3, 2))},
        "equation": {"source": 1},
        "unknowns": {"u": {"varies": "time", "initial": "t"}},
        "sensors": {"level": {"mean": "state"}},
        "cost": [
            {"name": "total", "of": "level", "during": ["a", "c"]},
            {"name": "field", "of": "state", "on": "domain", "during": "b"},
            {"name": "length", "of": 1, "during": "b"},
            {"name": "end", "of": "state^2", "on": "domain", "when": "end", "during": ["b", "a"]},
            {"name": "peak", "of": "level * (7 - level)", "when": "peak", "during": ["a", "c"], "weight": 2},
            {"name": "low peak", "of": "level", "when": "peak", "during": "b", "weight": -1},
        ],
        "constraint": [
            {"name": "always", "of": "state", "on": "domain", "upper": 2.5, "during": "b"},
            {"name": "by steps", "of": "u", "upper": 9, "during": "b"},
            {"name": "end", "of": "level", "when": "end", "lower": 0, "during": "a"},
            {"name": "total", "of": "level", "when": "total", "lower": 0, "during": "b"},
        ],
    }
    summary = simulate(document)
    assert summary["terms"] == pytest.approx(
        {"total": 14, "field": 4, "length": 2, "end": 9, "peak": 24, "low peak": -3}
    )
    ranges = {name: record["range"] for name, record in summary["constraints"].items()}
    expected = {"always": [1, 3], "by steps": [1.25, 2.75], "end": [1, 1], "total": [4, 4]}
    assert ranges == {name: pytest.approx(ends) for name, ends in expected.items()}
    assert summary["violation"] == pytest.approx(0.5) and summary["violation_at"]["time"] == 3


def test_a_phase_that_is_not_needed_vanishes():
    document = body(4)
    document["time"]["phases"].insert(0, {"name": "wait", "duration": "t0", "steps": 2})
    document["unknowns"]["t0"] = {"lower": 0, "initial": 300}
    document["unknowns"]["air"]["hold"] = ["wait", "soak"]
    summary = solve(document)
    assert summary["phases"]["wait"]["duration"] < 1e-3
    assert summary["objective"] == pytest.approx(solve(body(4))["objective"], rel=1e-5)


def test_a_shared_supply_holds_from_the_first_moment():
    """The heat is the integral of p + q, so the most is the supply times the time, and that is its price."""
    document = bar(
        time={"phases": phases(("a", 1, 2), ("b", 2, 2))}, equation={}, sensors={"heat": {"integral": "state"}}
    )
    document |= {"cost": [{"of": "-heat", "when": "end"}], "constraint": [{"of": "p + q", "upper": 4}]}
    summary = solve(document, {"unknowns.p.knots": "phases", "unknowns.q.knots": "phases"})
    assert np.add(summary["unknowns"]["p"], summary["unknowns"]["q"]) == pytest.approx(4, abs=1e-3)
    assert summary["constraints"]["constraint"]["price"] == pytest.approx(3, rel=1e-4) and not summary["warnings"]


def test_a_start_is_fixed_for_any_knots(shared_path):
    document = bar(cost=[{"of": "(middle - 1)^2"}])
    document["unknowns"]["p"] |= {"knots": 3, "start": 0.25}
    summary = solve(document, folder=shared_path)
    assert summary["unknowns"]["p"][0] == 0.25 != summary["unknowns"]["p"][1]
    header, *rows = (shared_path / "recipe.csv").read_text().splitlines()
    assert header == "name,start,duration,p first,p last,q first,q last"
    assert [row.split(",")[:3] for row in rows] == [["1", "0.0", "0.5"], ["2", "0.5", "0.5"]]


@pytest.mark.slow
def test_accuracy_splits_the_steps_of_phases(shared_path):
    summary = solve(body(4), {"accuracy.objective": 2e-4}, folder=shared_path)
    assert summary["time"]["steps"] > 8
    assert summary["objective"] == pytest.approx(1800 + SOAK, rel=3e-4)
    assert (shared_path / "recipe.csv").exists()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["newton", "bqnls"])
def test_other_methods_find_the_same_recipe(method):
    expected = solve(body(3))["objective"]
    assert solve(body(3), {"solver.method": method})["objective"] == pytest.approx(expected, rel=1e-3)
