"""Heaters of a total power, sensors of heat flow, and the numbers of a geometry's script."""

import math

import numpy as np
import pytest
from plant import assert_exact_derivatives, bar
from solving import saved, simulate, solve

import tao_ocp

pytestmark = pytest.mark.mpi

CORE_IN_SHELL = """
SetFactory("OpenCASCADE");
DefineConstant[ radius = 0.05 ];
Disk(1) = {0, 0, 0, radius};
Disk(2) = {0, 0, 0, 0.1};
Disk(3) = {0, 0, 0, 0.15};
BooleanDifference(4) = { Surface{3}; Delete; }{ Surface{2}; Delete; };
face() = Boundary{ Surface{1}; };
outside() = Curve{:};
outside() -= Curve In BoundingBox{-0.11, -0.11, -1, 0.11, 0.11, 1};
Physical Surface("core") = {1};
Physical Surface("shell") = {4};
Physical Curve("face") = {face()};
Physical Curve("outside") = {outside()};
"""
SQUARE = {"box": [[0, 0], [1, 1]], "cells": 5}


def core_in_shell(folder):
    return {
        "mesh": {"file": saved(folder, "core.geo", CORE_IN_SHELL), "size": 0.03},
        "equation": {"diffusion": {"core": 20, "shell": 2}},
        "heater": [{"on": "core", "power": 7853.98}],
        "boundary": [{"on": "face", "value": 1000}, {"on": "outside", "flux": "50 * (300 - state)"}],
        "sensors": {"loss": {"heat_flow": "face"}, "area": {"integral": 1, "on": "core"}},
    }


@pytest.mark.parametrize("size", [0.04, 0.011])
def test_all_that_a_core_is_given_leaves_through_its_face(size, shared_path):
    result = tao_ocp.simulate(tao_ocp.load(core_in_shell(shared_path), {"mesh.size": size}))
    assert result.sensors["loss"] == pytest.approx(7853.98, rel=1e-10)


def test_a_parameter_reaches_the_script(shared_path):
    for radius in (0.03, 0.06):
        settings = {"mesh.size": 0.008, "parameters.r": radius, "mesh.parameters.radius": "r"}
        result = tao_ocp.simulate(tao_ocp.load(core_in_shell(shared_path), settings))
        assert result.sensors["area"] == pytest.approx(math.pi * radius**2, rel=0.02)


@pytest.mark.parametrize("size", [0.014, pytest.param(0.006, marks=pytest.mark.full)])
def test_the_platens_heaters_give_their_stated_energy(size):
    heaters = [{"on": f"heater{i}", "power": f"p{i}"} for i in range(1, 7)]
    settings = {"mesh.size": size, "time.steps": 2, "equation.source": 0, "heater": heaters, "unknowns.p2.initial": 900}
    given = simulate("platen", settings)["heat_balance"]["in"]
    assert given == pytest.approx({f"heater[{i}]": 2400 * (900 if i == 1 else 400) for i in range(6)}, rel=1e-12)


@pytest.mark.parametrize("scheme", ["dg0", "crank-nicolson"])
@pytest.mark.parametrize(
    ("mesh", "heater"),
    [
        (SQUARE, {"on": "domain", "shape": "exp(-((x - 0.4)^2 + (y - 0.3)^2) / 0.02^2)", "power": "6 * t"}),
        (SQUARE, {"on": "ymax", "shape": "exp(-(x - t)^2 / 0.1)"}),
        (SQUARE, {"on": "domain", "shape": "t * x + y^2", "power": "6 * t"}),
        (SQUARE | {"symmetry": "cylindrical"}, {"on": ["xmax", "ymin"]}),
    ],
    ids=["fine spot", "moving spot", "sum of products", "round body"],
)
def test_any_shape_carries_the_stated_power(mesh, heater, scheme):
    document = {"mesh": mesh, "time": {"end": 1, "steps": 4, "scheme": scheme}, "heater": [{"power": 3} | heater]}
    assert simulate(document)["heat_balance"]["stored"] == pytest.approx(3, rel=1e-9)


def test_a_flow_through_a_fixed_value_has_the_order_of_the_state():
    """-y'' = x² with y = 0 at both ends loses 1/12 on the left. Two cells are enough for that."""
    document = {
        "mesh": {"box": [[0], [1]], "cells": 2},
        "equation": {"source": "x^2"},
        "boundary": [{"on": "boundary", "value": 0}],
        "sensors": {"left": {"heat_flow": "xmin"}, "right": {"heat_flow": "xmax"}},
    }
    sensors = tao_ocp.simulate(document).sensors
    assert (sensors["left"][0], sensors["right"][0]) == pytest.approx((1 / 12, 1 / 4))


@pytest.mark.parametrize("scheme", ["dg0", "crank-nicolson"])
@pytest.mark.parametrize("material", [{}, {"diffusion": "exp(state)", "capacity": "2 + state^2"}], ids=str)
def test_the_flows_through_all_sides_are_what_is_given_and_not_stored(scheme, material):
    sides = "xmin", "xmax", "ymin", "ymax"
    document = {
        "mesh": SQUARE,
        "time": {"end": "duration", "steps": 3, "scheme": scheme},
        "equation": material | {"source": "f * x"},
        "boundary": [
            {"on": ["xmin", "ymin"], "value": "t * y"},
            {"on": "boundary", "flux": "1 - state^4"},
            {"on": "xmax", "flux": "t - 2 * state"},
        ],
        "heater": [{"on": "ymax", "power": "p"}],
        "unknowns": {
            "duration": {"initial": 0.5},
            "p": {"varies": "time", "initial": 2},
            "f": {"varies": "both", "initial": 4},
        },
        "sensors": {side: {"heat_flow": side} for side in sides},
        "cost": [{"name": side, "of": side} for side in sides],
    }
    summary = simulate(document)
    assert summary["objective"] == pytest.approx(0.5 * 2 - summary["heat_balance"]["stored"], rel=1e-8)
    assert_exact_derivatives(document | {"cost": [{"of": "xmin^2 + ymax * ymin"}]})


def test_a_flow_can_be_limited_and_fitted():
    document = bar(boundary=[{"on": "xmax", "value": 0}], heater=[{"on": "xmin", "power": "p"}], equation={})
    del document["time"]
    document |= {"unknowns": {"p": {"initial": 1}}, "sensors": {"lost": {"heat_flow": "xmax"}}}
    limited = document | {"cost": [{"of": "-p"}], "constraint": [{"of": "lost", "upper": 7}]}
    assert solve(limited)["unknowns"]["p"] == pytest.approx(7, rel=1e-5)
    document["sensors"]["lost"] |= {"measured": 4.5, "noise": 0.1}
    fit = solve(document)
    assert np.array([fit["unknowns"]["p"], fit["fit"]["standard_errors"]["p"]]) == pytest.approx([4.5, 0.1], rel=1e-5)
