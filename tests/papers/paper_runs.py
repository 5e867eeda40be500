"""The runs of the papers' series, each made once and shared by the tests."""

import sys
from functools import cache
from pathlib import Path

import pytest
from solving import order, solve

sys.path.append(str(Path(__file__).resolve().parents[2] / "scripts" / "published"))
from catalogue import SERIES

OBJECTIVE_TOLERANCE = 1e-4
# The longest edge of a mesh from Gmsh is a matter of chance.
MESH_TOLERANCE = 0.08
ORDER_TOLERANCE = 0.15


@cache
def solved(name, level):
    return solve(SERIES[name].example, SERIES[name].at(level))


def all_levels(name):
    return [solved(name, level) for level in range(SERIES[name].levels)]


def levels(name, *, default=None, mpi=()):
    """The levels that have check values, as parameters. Those after the first `default` are marked full."""
    series = SERIES[name]
    default = series.quick if default is None else default
    return [
        pytest.param(name, level, marks=[pytest.mark.full] * (level >= default) + [pytest.mark.mpi] * (level in mpi))
        for level in range(series.levels)
        if any(column[level] is not None for column in series.check.values())
    ]


def assert_check_values(name, level):
    series, summary = SERIES[name], solved(name, level)
    figures = summary["errors"] | {"h": summary["mesh"]["h"]}
    expected = {key: column[level] for key, column in series.check.items() if column[level] is not None}
    assert {key: figures[key] for key in expected} == {
        key: pytest.approx(value, rel=MESH_TOLERANCE if key == "h" else series.tolerance)
        for key, value in expected.items()
    }


def order_in_h(summaries, error):
    return order([run["mesh"]["h"] for run in summaries], [run["errors"][error] for run in summaries])


def order_in_step(summaries, error):
    return order([run["time"]["step"] for run in summaries], [run["errors"][error] for run in summaries])


def about(expected_order):
    return pytest.approx(expected_order, abs=ORDER_TOLERANCE)
