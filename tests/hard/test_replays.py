"""A result's unknowns, read back as data, give the result's own objective and state."""

import copy

import numpy as np
import pytest
from solving import saved

import tao_ocp

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore::tao_ocp.TaoOcpWarning")]

GEOMETRY = """
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {1, 0.5, 0}; Point(4) = {0, 0.5, 0};
Point(5) = {1, 1, 0}; Point(6) = {0, 1, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Line(5) = {3, 5}; Line(6) = {5, 6}; Line(7) = {6, 4};
Curve Loop(1) = {1, 2, 3, 4}; Plane Surface(1) = {1};
Curve Loop(2) = {-3, 5, 6, 7}; Plane Surface(2) = {2};
Physical Surface("part") = {1}; Physical Surface("tool") = {2}; Physical Curve("side") = {2, 5};
"""
BODY = {
    "time": {"end": 1, "steps": 4},
    "contact": [{"between": ["part", "tool"], "conductance": 3}],
}
TRACKING = {"of": "(state - sin(5 * y + 3 * x) * (1 + t))^2", "on": "domain"}


def heated_by(unknown):
    """A body that `q` heats, through its side if that is where q lies."""
    on = unknown.get("on", "domain")
    price = {"of": "1e-2 * q^2"} | ({"on": on} if "on" in unknown else {})
    heating = {"boundary": [{"on": "side", "flux": "q - state"}]}
    if on != "side":
        heating = {"equation": {"source": {on: "q"} | {"domain": 0} if on == "part" else "q"}}
    return BODY | heating | {"unknowns": {"q": unknown | {"lower": -3, "upper": 3}}, "cost": [TRACKING, price]}


def states(result):
    return np.array([result.field("state", time) for time in result.times])


KINDS = [{}, {"varies": "time"}, {"varies": "time", "knots": 3}]
KINDS += [
    {"varies": varies, "on": on, "space": space}
    for varies in ("space", "both")
    for on in ("part", "side")
    for space in ("P0", "P1")
]


@pytest.mark.parametrize("unknown", KINDS, ids=lambda unknown: "-".join(map(str, unknown.values())) or "number")
@pytest.mark.slow
def test_every_kind_of_unknown_is_replayed_exactly(unknown, shared_path):
    document = heated_by(unknown) | {"mesh": {"file": saved(shared_path, "body.geo", GEOMETRY), "size": 0.25}}
    best = tao_ocp.solve(document, shared_path / "best")
    data = {"result": str(shared_path / "best"), "unknown": "q"}
    as_guess = copy.deepcopy(document) | {"data": {"found": data}}
    as_guess["unknowns"]["q"]["initial"] = "found"
    replay = tao_ocp.simulate(as_guess)
    assert replay.objective == pytest.approx(best.objective, rel=1e-8)
    assert states(replay) == pytest.approx(states(best), abs=1e-8)
    as_data = {key: value for key, value in document.items() if key not in ("unknowns", "cost")} | {"data": {"q": data}}
    assert states(tao_ocp.simulate(as_data)) == pytest.approx(states(best), abs=1e-8)


@pytest.mark.parametrize("element", ["P1", "Q1"])
def test_a_control_on_the_facets_of_a_cube_is_replayed_exactly(element, shared_path):
    document = {
        "mesh": {"box": [[0, 0, 0], [1, 1, 1]], "cells": 3, "element": element},
        "time": {"end": 1, "steps": 3, "scheme": "crank-nicolson"},
        "control": {"on": "zmax", "space": "P0", "lower": 0},
        "objective": {"target": "sin(4 * x) * y", "alpha": 1e-3},
    }
    best = tao_ocp.solve(document, shared_path / "best")
    data = {"found": {"result": str(shared_path / "best"), "unknown": "control"}}
    replay = tao_ocp.simulate(document | {"data": data, "control": document["control"] | {"initial": "found"}})
    assert replay.objective == pytest.approx(best.objective, rel=1e-9)
