"""Data that are finer than the mesh or the step, and states that only the method has made."""

import math

import numpy as np
import pytest
from pitfall_tools import extremes, heat_in, outcome, told
from solving import saved

from tao_ocp.errors import InputError

pytestmark = pytest.mark.mpi

SQUARE = {"mesh": {"box": [[0, 0], [1, 1]], "cells": 6}, "time": {"end": 1, "steps": 3}}
SPOT = "exp(-((x - 0.41)^2 + (y - 0.57)^2) / 1e-6) / (pi * 1e-6)"


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["dg0", "crank-nicolson"])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"equation.source": "P * (1 + cos(pi * (x + t)) - cos(pi * (1 - x + t)))"},
        {"equation.source": 0, "boundary": [{"on": "xmin", "flux": "P - 1e-30 * state^4"}]},
        {"equation.source": 0, "point_source": [{"at": [0.3, 0.3], "power": "P"}]},
        {"equation.source": "u * P", "unknowns.u.initial": 1},
        {"equation.source": "P > 0.5"},
        {"equation.source": "mod(t, 60) < 10"},
        {"equation.source": "100 / 6 * (mod(t, 0.1) < 0.001)"},
        {"equation.source": "1e5 * (123 < t < 123.001)"},
        {"equation.source": "100 * exp(-((t - 77) / 0.01)^2) / (0.01 * sqrt(pi))"},
        {"equation.source": "1e4 * max(0, 1 - abs(t - 200) / 0.01)"},
    ],
)
def test_sources_keep_their_integral_over_time(settings, scheme):
    assert heat_in(outcome("relay-log", settings | {"time.scheme": scheme})) == pytest.approx(100, rel=1e-4)


@pytest.mark.slow
def test_a_long_log_keeps_its_integral(shared_path):
    times, values = np.linspace(0, 600, 100_001), np.random.default_rng(0).random(100_001)
    file = saved(shared_path, "a.csv", "t,P\n" + "\n".join(map("{},{}".format, times, values)))
    flux = [{"on": "xmin", "flux": "P^2 - 1e-30 * state^4"}]
    result = outcome("relay-log", {"data.P.file": file, "equation.source": 0, "boundary": flux})
    first, second = values[:-1], values[1:]
    assert heat_in(result) == pytest.approx(200 * np.mean(first**2 + first * second + second**2), rel=1e-9)


@pytest.mark.parametrize("cooling", ["", " - 1e-20 * state^4"])
def test_a_narrow_laser(cooling):
    flux = "2 * 16 / (pi * w^2) * exp(-2 * ((x - x0 - v * t)^2 + (y - y0)^2) / w^2)" + cooling
    result = outcome("narrow-laser", {"boundary.0.flux": flux, "sensors.mean.mean": "state", "time.steps": 4})
    assert result.sensors["mean"][-1] == pytest.approx(10, rel=1e-3)


@pytest.mark.parametrize("element", ["P1", "Q1"])
@pytest.mark.parametrize(
    "tables",
    [
        {"equation": {"source": SPOT}},
        {"equation": {"source": "(hypot(x - 0.3, y - 0.2) < 0.004) / (pi * 0.004^2)"}},
        {"equation": {"source": "max(0, 1 - hypot(x - 0.3, y - 0.2) / 0.01) * 3 / (pi * 1e-4)"}},
        {"equation": {"source": "1e-4 / pi / (1e-4 + (x - 0.5)^2 + (y - 0.5)^2)^2"}},
        {"equation": {"source": "1e4 * exp(-1e4 * x)"}},
        {"boundary": [{"on": "ymax", "flux": "where(0.5 < x < 0.501, 1000, 0)"}]},
        {"control": {"actuators": [{"name": "a", "shape": SPOT, "initial": 1}]}},
        {"equation": {"source": f"u * {SPOT}"}, "unknowns": {"u": {"varies": "time", "initial": 1}}},
        {"equation": {"source": f"u * {SPOT.replace('0.41', '0.2 - t / 2')}"}, "unknowns": {"u": {"initial": 1}}},
    ],
)
def test_sources_keep_their_integral_over_space(tables, element):
    result = outcome(SQUARE | tables, {"mesh.element": element})
    assert heat_in(result) == pytest.approx(1, rel=3e-3)
    assert "finer" not in told(result)


@pytest.mark.slow
def test_a_small_ball_in_a_solid_and_a_ring_in_a_round_body():
    ball = {"mesh.box": [[0, 0, 0], [1, 1, 1]], "equation.source": "(x - 0.3)^2 + (y - 0.4)^2 + (z - 0.5)^2 < 0.01^2"}
    assert heat_in(outcome(SQUARE, ball)) == pytest.approx(4e-6 * math.pi / 3, rel=3e-3)
    ring = {"mesh.symmetry": "cylindrical", "equation.source": SPOT}
    assert heat_in(outcome(SQUARE, ring)) == pytest.approx(2 * math.pi * 0.41, rel=1e-3)


def test_a_map_that_is_finer_than_the_mesh(shared_path):
    rows = (f"{i / 100},{j / 100},{1e4 * ((i, j) == (31, 44))}" for i in range(101) for j in range(101))
    data = {"q": {"file": saved(shared_path, "a.csv", "\n".join(["x,y,q", *rows]))}}
    assert heat_in(outcome(SQUARE | {"data": data, "equation": {"source": "q"}})) == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize("lumped", [False, True])
@pytest.mark.parametrize("bump", ["100 * (x < 0.01)", "100 * exp(-x / 0.01)", "12 * exp(-12 * x)", SPOT])
def test_an_initial_state_that_is_finer_than_the_mesh_keeps_its_heat(bump, lumped):
    result = outcome(SQUARE, {"equation": {"initial": f"20 + {bump}", "lumped": lumped}, "sensors.mean.mean": "state"})
    assert result.sensors["mean"][-1] == pytest.approx(21, abs=3e-3)


@pytest.mark.slow
def test_switching_beyond_the_limit_is_refused():
    with pytest.raises(InputError, match=r"equation\.source: switches more than"):
        outcome(SQUARE, {"equation.source": "mod(t, 1e-9) < 1e-10"})


def test_a_narrow_cooler_leads_to_its_ambient_state():
    flux = "where(0.52 < x < 0.58, 1, 1e-3) * (300 - state)"
    result = outcome(SQUARE | {"boundary": [{"on": "ymax", "flux": flux}]}, {"time": None})
    assert extremes(result) == pytest.approx((300, 300))
    assert "boundary[0].flux: is finer than the mesh" in told(result)


@pytest.mark.parametrize(
    ("source", "settings", "words"),
    [
        ("thin-gap", {}, "finds 33% of the body's resistance"),
        ("thin-gap", {"equation.diffusion": "where(0.05 < x < 0.051, 0.025, 50 + 1e-9 * state)"}, "resistance"),
        ("thin-gap", {"equation.diffusion": "where(0.0101 < y < 0.0102, 400, 0.2)"}, "conductance"),
        (SQUARE, {"equation.capacity": f"1 + {SPOT}"}, "equation.capacity: is finer than the mesh, which finds 50%"),
        (SQUARE, {"boundary": [{"on": "xmin", "value": "100 * (abs(y - 0.55) < 0.02)"}]}, "at the nodes alone"),
        (SQUARE, {"boundary": [{"on": "xmin", "value": "100 * (0.4 < t < 0.5)"}]}, "at the levels alone"),
        ("ringing", {"equation.source": -0.01}, "falls to -580"),
        (SQUARE, {"sensors.s.integral": f"state * {SPOT}"}, "sensors.s"),
        (
            SQUARE,
            {"equation.source": SPOT.replace("0.41", "a"), "unknowns.a.initial": 0.3},
            "equation.source: is finer",
        ),
    ],
)
def test_coefficients_that_the_mesh_does_not_resolve_are_told(source, settings, words):
    assert words in told(outcome(source, settings))


def test_a_gap_that_the_mesh_resolves():
    result = outcome("thin-gap", {"mesh.cells": [1000, 1]})
    assert extremes(result)[1] == pytest.approx(5.998) and not told(result)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"objective.weight": "exp(-((x - 0.03)^2 + (y - 0.05)^2) / 1e-9)"},
        {"objective": None, "cost": [{"of": "(hypot(x - 0.03, y - 0.05) < 5e-4) * (state - 70)^2", "on": "domain"}]},
    ],
)
def test_a_weight_that_no_cell_sees_is_refused(settings):
    with pytest.raises(InputError, match=r"\[sensors\]"):
        outcome("tiny-sensor", settings)


@pytest.mark.parametrize(
    ("case", "low", "remedy"),
    [
        ("undershoot", "-412", {"equation.lumped": True}),
        ("ringing", "-580", {"equation.lumped": True, "time.scheme": "dg0"}),
    ],
)
def test_impossible_states_are_told_and_the_remedy_works(case, low, remedy):
    words = told(outcome(case))
    assert f"falls to {low}" in words and "below 20:" in words and all(key in words for key in remedy)
    mended = outcome(case, remedy)
    assert mended.field("state").min() >= 20 - 1e-9 and not told(mended)


def test_an_overshoot_and_a_layer_in_a_flow_are_told():
    assert "above 20:" in told(outcome("undershoot", {"boundary.0.value": -200}))
    ends = [{"on": "xmin", "value": 0}, {"on": "xmax", "value": 1}]
    layer = {"mesh": {"box": [[0], [1]], "cells": 10}, "equation": {"convection": 35}, "boundary": ends}
    assert "below 0: " in told(outcome(layer)) and "equation.stabilise" in told(outcome(layer))


def test_cooling_by_a_sink_or_a_control_is_not():
    lumped = {"equation.lumped": True}
    assert not told(outcome("undershoot", lumped | {"equation.source": -1e9}))
    assert not told(outcome("undershoot", lumped | {"control": {"on": "xmax", "initial": -1e6}}))


def test_a_bound_that_only_undershoot_makes_bind_is_told():
    settings = {
        "boundary": None,
        "time.steps": 10,
        "control.actuators": [{"name": "q", "on": "xmin", "lower": 0, "upper": 1e7}],
        "objective": {"on": "xmin", "target": 500, "alpha": 1e-14},
        "state_bounds": {"lower": 19, "tolerance": 0.01},
    }
    assert "state_bounds: its lower bound holds the control back only because" in told(outcome("undershoot", settings))
    assert not told(outcome("undershoot", settings | {"equation.lumped": True}))
