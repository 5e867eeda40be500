"""Small problems that several tests start from."""

import copy
from pathlib import Path

GEOMETRIES = Path(__file__).parents[2] / "geometries"

_PLATE = {
    "mesh": {"box": [[0, 0], [1, 1]], "cells": 6},
    "time": {"end": 1, "steps": 6},
    "boundary": [{"on": "xmin", "value": 0}],
    "control": {"space": "P1", "lower": -2, "upper": 3},
    "objective": {"target": "sin(3*t) * x * (1 + cos(4*y))", "alpha": 1e-2},
}


def plate(**tables):
    """A heated square with active control bounds. Given tables replace its own, and None removes one."""
    document = copy.deepcopy(_PLATE) | tables
    return {name: table for name, table in document.items() if table is not None}


def frustum():
    return plate(
        mesh={"file": str(GEOMETRIES / "frustum.geo"), "size": 0.45},
        time={"end": 1, "steps": 4, "scheme": "crank-nicolson"},
        boundary=[{"on": "base", "value": 0}],
        objective={"target": "t * z * (1 + 2*x)", "alpha": 1e-2},
    )
