"""The bundled problems with unknowns, against Ipopt's optima of the same discrete problems."""

import numpy as np
import pytest
from solving import solve

import tao_ocp

pytestmark = pytest.mark.mpi

OPTIMA = {
    "fastest-heating": 5452.1,
    "spray-cooling": 18.910,
    "retort": 176.77,
    "least-energy": 3.0705,
    "wall-temperature": 0.20540,
    "laser-path": 35_615,
    "conductivity-field": 1.2398e-6,
    "initial-state": 4.133e-4,
}
OTHER_GUESSES = {
    "fastest-heating": [
        {"duration": 600, "wall": 20},
        {"duration": 40000, "wall": 1100},
        {"duration": 3000, "wall": "20 + t / 3"},
    ],
    "spray-cooling": [{"h": 0}, {"h": 2000}, {"h": "5 * t"}],
    "retort": [{"steam": 20}, {"steam": 130}, {"steam": [60, 90, 120, 125, 120, 60, 20]}],
    "least-energy": [{"inner": 4000, "middle": 4000, "outer": 4000}, {"middle": 2000}, {"outer": "2 * t"}],
    "wall-temperature": [{"wall": 10}, {"wall": 3}, {"wall": "9 * x * y"}],
    "laser-path": [{"power": 0}, {"power": 6e4}, {"power": "1e4 * t"}],
    "conductivity-field": [{"m": 1}, {"m": -1}, {"m": "sin(6 * x) * y"}],
    "initial-state": [{"start": 1}, {"start": "-mode / 2"}, {"start": "x * y / 3"}],
}
COARSE = {"time.steps": 20, "mesh.cells": 8}


@pytest.mark.parametrize("name", OPTIMA)
@pytest.mark.slow
def test_an_example_reaches_its_optimum(name):
    summary = solve(name)
    assert summary["objective"] == pytest.approx(OPTIMA[name], rel=3e-3)
    assert summary["iterations"] <= 12
    assert summary["gap"] <= 1e-6
    assert all(record["violation"] <= record["tolerance"] for record in summary["constraints"].values())
    assert summary["heat_balance"]["residual"] < 1e-8
    if name == "fastest-heating":
        assert summary["time"]["end"] == pytest.approx(summary["unknowns"]["duration"])
        ((start, end),) = summary["constraints"]["stress"]["upper"]["times"]
        assert end - start > 0.7 * summary["time"]["end"]
    if name == "spray-cooling":
        assert all(record["active"] for record in summary["constraints"].values())
    if name == "retort":
        assert summary["unknowns"]["steam"] == pytest.approx([82.6, 97.7, 114.9, 128.1, 118.1, 20, 20], abs=0.1)
        assert (summary["constraints"]["cooled"]["active"], summary["constraints"]["cooled"]["price"]) == (False, 0)


@pytest.mark.full
@pytest.mark.parametrize(("name", "guess"), [(name, guess) for name in OTHER_GUESSES for guess in OTHER_GUESSES[name]])
def test_it_does_so_from_other_first_guesses(name, guess):
    summary = solve(name, {f"unknowns.{unknown}.initial": value for unknown, value in guess.items()})
    assert summary["objective"] == pytest.approx(OPTIMA[name], rel=3e-3)


def test_a_wall_that_costs_nothing():
    assert solve("wall-temperature", {"parameters.alpha": 0})["objective"] == pytest.approx(0.10475, rel=3e-3)


def test_a_narrow_window_is_not_feasible():
    summary = solve("least-energy", {"constraint.1.lower": 178, "constraint.1.upper": 182}, converges=False)
    assert summary["reason"].startswith("not feasible")
    assert 'both bounds of constraint[1] ("window")' in summary["reason"]
    assert summary["constraints"]["window"]["price"] is None


@pytest.mark.slow
def test_the_furnace_needs_less_energy_than_its_tracking_schedule():
    summary = solve("furnace-energy")
    assert 80 < summary["objective"] < 101
    assert summary["constraints"]["profile"]["range"][0] == pytest.approx(-35, abs=0.01)
    assert summary["heat_balance"]["in"]["source"] == pytest.approx(3.6e6 * summary["objective"])


@pytest.mark.parametrize(
    ("name", "settings", "record", "side", "key", "value", "step"),
    [
        ("fastest-heating", COARSE, "constraints.stress", "upper", "constraint.0.upper", 120, 0.1),
        ("fastest-heating", COARSE, "constraints.heated through", "lower", "constraint.2.lower", 840, 0.05),
        ("retort", {"time.steps": 12}, "constraints.lethality", "lower", "constraint.0.lower", 6, 0.01),
        ("retort", {"time.steps": 12}, "bounds.steam", "lower", "unknowns.steam.lower", 20, 0.1),
        ("least-energy", {}, "constraints.supply", "upper", "constraint.0.upper", 9000, 1),
        ("least-energy", {}, "bounds.outer", "upper", "unknowns.outer.upper", 4000, 1),
        ("wall-temperature", {"mesh.cells": 12}, "constraints.state_bounds", "upper", "state_bounds.upper", 3.5, 1e-3),
        (
            "furnace",
            {"mesh.size": 0.05, "time.steps": 8},
            "constraints.state_bounds",
            "upper",
            "state_bounds.upper",
            1000,
            0.1,
        ),
        ("furnace", {"mesh.size": 0.05, "time.steps": 8}, "bounds.left", "upper", "control.actuators.0.upper", 1e4, 2),
        (
            "bench-heat",
            {"mesh.cells": 8, "time.steps": 8, "control.upper": 2},
            "bounds.control",
            "upper",
            "control.upper",
            2,
            1e-3,
        ),
    ],
)
@pytest.mark.slow
def test_a_price_is_the_slope_of_the_optimum(name, settings, record, side, key, value, step):
    kind, owner = record.split(".")
    price = solve(name, settings)[kind][owner][side]["price"]
    below, above = (solve(name, settings | {key: value + sign * step})["objective"] for sign in (-1, 1))
    assert price > 0
    assert price == pytest.approx((below - above) / (2 * step) * (1 if side == "upper" else -1), rel=0.02)


@pytest.mark.slow
def test_millimetres_and_hours_give_the_same_schedule():
    # Lengths are 1e3 times as large and times 3600 times as small; heat is in joules in both.
    flux = "3600e-6 * (0.7 * 5.67e-8 * ((wall + 273.15)^4 - (state + 273.15)^4) + 20 * (wall - state))"
    other = {
        "mesh.box": [[0], [150]],
        "sensors.skin.at": [150],
        "equation.capacity": "1e-9 * (3.6e6 + 2000 * state)",
        "equation.diffusion": "3.6 * k(state)",
        "boundary.0.flux": flux,
        "unknowns.duration": {"lower": 600 / 3600, "upper": 40000 / 3600, "initial": 15000 / 3600},
        "constraint.1": {"of": "diff(wall, t)", "lower": -720, "upper": 720, "tolerance": 0.36},
    }
    metric, hourly = (tao_ocp.solve(tao_ocp.load("fastest-heating", COARSE | more)) for more in ({}, other))
    assert 3600 * hourly.unknowns["duration"] == pytest.approx(metric.unknowns["duration"], rel=1e-7)
    assert hourly.unknowns["wall"] == pytest.approx(metric.unknowns["wall"], abs=1e-3)
    assert hourly.summary["iterations"] == metric.summary["iterations"]


def test_a_cost_on_the_gradient_keeps_the_iterations_from_growing_with_the_mesh():
    # Only the small mesh could have a coarse level.
    coarse, fine = (solve("conductivity-field", {"mesh.cells": cells, "solver.coarse": "off"}) for cells in (16, 64))
    assert fine["iterations"] <= 1.25 * coarse["iterations"]
    assert fine["sweeps"] <= 1.3 * coarse["sweeps"]


@pytest.mark.slow
def test_the_initial_state_tends_to_the_true_one():
    errors = []
    for cells in (6, 12):
        result = tao_ocp.solve(tao_ocp.load("initial-state", {"mesh.cells": cells, "time.steps": cells**2 // 3}))
        errors.append(np.abs(result.field("start", 0.0) - np.sin(result.points).prod(axis=1)).max())
    assert errors[1] < errors[0] / 3
