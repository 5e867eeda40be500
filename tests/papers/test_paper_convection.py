"""Casas, Mateos and Rösch."""

import pytest
from paper_runs import OBJECTIVE_TOLERANCE, ORDER_TOLERANCE, SERIES, assert_check_values, levels, order_in_h, solved

full = pytest.mark.full
SQUARES = [name for name in SERIES if name.startswith("square-")]
CUBES = [name for name in SERIES if name.startswith("cube-")]
WANDERING_TOLERANCE = 0.25


def level_of(name, cells):
    return SERIES[name].vary["mesh.cells"].index(cells)


@pytest.mark.parametrize(("name", "level"), [case for name in SQUARES for case in levels(name)])
def test_errors_are_the_check_values(name, level):
    assert_check_values(name, level)


@pytest.mark.parametrize(
    ("name", "cells", "objective"),
    [
        pytest.param("square-P1-bounded", 64, 0.3372314, marks=pytest.mark.mpi),
        ("cube-P1-bounded", 16, 0.0223002),
    ],
)
def test_objective_is_the_check_value(name, cells, objective):
    assert solved(name, level_of(name, cells))["objective"] == pytest.approx(objective, rel=OBJECTIVE_TOLERANCE)


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        *((name, 64) for name in SQUARES),
        ("cube-P1-bounded", 16),
        *(pytest.param(name, 256, marks=full) for name in SQUARES),
        *(pytest.param(name, 32, marks=full) for name in CUBES),
    ],
)
def test_orders_are_the_published_ones(name, cells):
    series = SERIES[name]
    runs = [solved(name, level) for level in range(level_of(name, cells) + 1)]
    orders = {error: order_in_h(runs[-series.levels_of_order(error) :], error) for error in series.paper_orders}
    assert orders == {
        error: pytest.approx(published, abs=WANDERING_TOLERANCE if error in series.wandering else ORDER_TOLERANCE)
        for error, published in series.paper_orders.items()
    }


@pytest.mark.parametrize("cells", [16, 32, 64, pytest.param(128, marks=full), pytest.param(256, marks=full)])
@pytest.mark.parametrize("name", SQUARES)
def test_newton_needs_few_iterations_on_every_mesh(name, cells):
    assert solved(name, level_of(name, cells))["iterations"] <= 6
