"""The page for one-dimensional and round bodies, with sensors and the heat balance."""

import json
import re
from html import unescape

import matplotlib
import numpy as np
import pytest

import tao_ocp
from tao_ocp.report.line import SpaceTimeMap
from tao_ocp.results.stored import StoredResult

SHAFT = {
    "curves": {"k": [[0, 2], [10, 1]]},
    "mesh": {"box": [[0], [2]], "cells": 8, "symmetry": "cylindrical"},
    "time": {"end": 1, "steps": 5},
    "equation": {"diffusion": "k(state)", "enthalpy": "3 * state"},
    "boundary": [{"on": "xmax", "flux": "-state"}],
    "point_source": [{"at": [1], "power": 4}],
    "sensors": {"core": {"at": [0]}, "heat": {"integral": "3 * state"}},
    "control": {"upper": 5},
    "objective": {"target": "t * x", "alpha": 1e-2},
}


def page_of(folder, settings=None):
    result = tao_ocp.solve(tao_ocp.load(SHAFT, settings), folder)
    html = tao_ocp.write_report(folder).read_text()
    return result, html, " ".join(unescape(re.sub(r"<[^>]+>", " ", html[: html.index('id="run"')])).split())


def test_a_line_has_profiles_a_map_its_sensors_and_its_balance(tmp_path):
    result, html, text = page_of(tmp_path)
    for expected in (
        "1D, cylindrical",
        "radius x",
        "t = 0.4",
        "Sensor “core”",
        "Point source at (1) 4 ",
        "Flux on xmax",
    ):
        assert expected in text
    assert f"Stored in the body {result.sensors['heat'][-1]:.6g}" in text
    data = json.loads(re.search(r'type="application/json">(.*?)</script>', html)[1])
    assert (data["box"]["names"], data["box"]["high"]) == (["x", "t"], [2, 1])
    assert 'id="slider"' not in html


def test_the_map_holds_the_field_at_its_places_and_times(tmp_path):
    result = page_of(tmp_path)[0]
    unrolled = SpaceTimeMap(StoredResult(tmp_path))
    assert unrolled.field("state", 0) == pytest.approx([float(result.probe("state", x, t)) for x, t in unrolled.points])


def test_a_steady_line_has_profiles_alone(tmp_path):
    _, html, text = page_of(tmp_path, {"time": None, "objective.target": "x"})
    assert "Rate of heat" in text and "radius x" in text
    assert "<canvas" not in html


def test_a_line_draws_itself(tmp_path):
    matplotlib.use("agg")
    result = page_of(tmp_path)[0]
    x, state = result.plot("state").lines[0].get_data()
    assert state == pytest.approx(result.probe("state", x, 1))
    assert np.array_equal(result.plot("sensors").lines[0].get_ydata(), result.sensors["core"])
