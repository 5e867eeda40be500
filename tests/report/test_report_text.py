"""Numbers, formulas and charts as they are written into the page."""

import re

import numpy as np
import pytest

from tao_ocp.report.chart import Series, chart
from tao_ocp.report.numerals import marks, number
from tao_ocp.report.statement import statement
from tao_ocp.report.typeset import typeset


def plain(markup):
    return re.sub(r"\s", "", markup.replace(type(markup)("<sup>"), "^").striptags())


@pytest.mark.parametrize(
    ("value", "text"),
    [(-0.0, "0"), (0.25, "0.25"), (2.1e6, "2.1×10⁶"), (-1e-8, "−10⁻⁸"), (999999.9, "10⁶"), (None, "–")],
)
def test_numbers(value, text):
    assert number(value) == text


@pytest.mark.parametrize(("low", "high"), [(0, 1), (293.15, 293.1502), (-3e-30, 1e-29), (1e12, 1e12 + 5)])
def test_marks_lie_on_the_scale_and_differ(low, high):
    values, labels = zip(*marks(low, high), strict=True)
    assert 2 <= len(set(labels)) == len(labels) <= 7
    assert low - 1e-6 * (high - low) <= min(values) and max(values) <= high + 1e-6 * (high - low)


@pytest.mark.parametrize(
    ("value", "text"),
    [
        ("a - (b - c) / (2 * pi)", "a−(b−c)/(2·π)"),
        ("(-x)^2 - x**2", "(−x)^2−x^2"),
        ("2e-7^2", "(2×10⁻⁷)^2"),
        ("where(0 < x <= 1 and not y, abs(lambda), 0)", "where(0<x≤1andnoty,|λ|,0)"),
        ({"<b>": [1, "t"]}, "{(1,t)in<b>}"),
        ("<Python function f>", "<Pythonfunctionf>"),
        ("-" * 500 + "1", "-" * 500 + "1"),
    ],
)
def test_formulas_keep_their_meaning(value, text):
    assert plain(typeset(value)) == text


def test_the_statement_has_every_term():
    problem = {
        "mesh": {"box": []},
        "data": {"measured": {"file": "/gone/probe.csv"}},
        "equation": {"capacity": 2, "diffusion": "1 + x", "convection": [1, 0], "reaction": "state^3", "source": 5},
        "boundary": [{"on": "xmin", "value": 1}],
        "control": {"on": "ymax", "gain": 3, "upper": 4},
        "objective": {"target": "measured", "final_target": 7, "final_weight": 9, "alpha": 0.1, "sparsity": 0.2},
        "state_bounds": {"lower": -1},
    }
    lines = statement(problem, {"command": "solve", "time": {"end": 6.0}})
    assert [(plain(mathematics), place) for _, mathematics, place in lines] == [
        ("J=½∫60∫domain(state−measured)²+½∫domain9·(state(6)−7)²+½·0.1‖u‖²+0.2‖u‖1", ""),
        ("2·∂state/∂t−div(diffusion·∇state)+convection·∇state+reaction=5", "in the domain, 0 < t ≤ 6"),
        ("state=1", "on xmin"),
        ("diffusion·∂state/∂n=0", "on any other boundary"),
        ("thecontroladds3·u", "to the flux on ymax"),
        ("state=0", "at t = 0"),
        ("u≤4", "on ymax, constant on each cell"),
        ("−1≤state", "in the domain"),
        ("diffusion=1+x", ""),
        ("convection=(1,0)", ""),
        ("reaction=state^3", ""),
        ("measuredisdata", "from probe.csv"),
    ]


def test_a_long_curve_is_thinned_but_keeps_its_spike():
    x, y = np.arange(100_001.0), np.zeros(100_001)
    y[54_321] = 1
    path = re.search(r'class="line first" d="([^"]*)"', chart("", "", [Series("", x, y)]).svg)[1]
    heights = re.findall(r" ([\d.]+)", path)
    assert len(heights) < 1000 and len(set(heights)) == 2


def test_a_distant_bound_does_not_flatten_the_curve():
    x = np.arange(3.0)
    limits = [Series("upper", x, x + 1e9, "limit"), Series("lower", x, x - np.inf, "limit")]
    drawn = chart("", "", [Series("u", x, x), *limits])
    assert [label for _, label in drawn.legend] == ["u", "upper (off the scale)"]
    assert ">1.5<" in drawn.svg
