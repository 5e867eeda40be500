"""Small bodies that several tests start from, and a way to run them."""

import warnings

import tao_ocp

LAYERS = """
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 0.5};
Rectangle(2) = {1, 0, 0, 1, 0.5};
Coherence;
Physical Surface("left") = {1};
Physical Surface("right") = {2};
Physical Curve("near") = Curve In BoundingBox{-0.01, -1, -1, 0.01, 1, 1};
Physical Curve("far") = Curve In BoundingBox{1.99, -1, -1, 2.01, 1, 1};
"""
LINE = """
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {2, 0, 0};
Line(1) = {1, 2}; Line(2) = {2, 3};
Physical Curve("left") = {1};
Physical Curve("right") = {2};
Physical Point("near") = {1};
Physical Point("far") = {3};
"""
BLOCKS = """
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 1, 0.5, 1};
Box(2) = {1, 0, 0, 1, 0.5, 1};
Coherence;
Physical Volume("left") = {1};
Physical Volume("right") = {2};
Physical Surface("near") = Surface In BoundingBox{-0.01, -1, -1, 0.01, 2, 2};
Physical Surface("far") = Surface In BoundingBox{1.99, -1, -1, 2.01, 2, 2};
"""


def bar(length=1.0, cells=20, **tables):
    return {"mesh": {"box": [[0], [length]], "cells": cells}, **tables}


def ends(left, right):
    return [{"on": "xmin", "value": left}, {"on": "xmax", "value": right}]


def run(document, settings=None, folder=None, *, optimise=False, warns=()):
    """The result, whose heat must balance, and whose warnings must be for just these keys."""
    if curves := isinstance(document, dict) and document.get("curves"):
        formulas = str([document | {"curves": None}, settings])
        document = document | {"curves": {name: curve for name, curve in curves.items() if f"{name}(" in formulas}}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tao_ocp.TaoOcpWarning)
        result = (tao_ocp.solve if optimise else tao_ocp.simulate)(tao_ocp.load(document, settings), folder)
    assert result.converged, result.summary["reason"]
    assert [warning["key"] for warning in result.summary["warnings"]] == list(warns), result.summary["warnings"]
    balance = result.summary["heat_balance"]
    assert balance["residual"] <= 1e-8
    return result
