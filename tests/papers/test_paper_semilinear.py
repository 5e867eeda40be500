"""Neitzel and Vexler."""

import pytest
from paper_runs import (
    OBJECTIVE_TOLERANCE,
    about,
    all_levels,
    assert_check_values,
    levels,
    order_in_h,
    order_in_step,
    solved,
)
from paper_variants import CONSTANT_IN_TIME, on_domain
from solving import order, sized, solve

full = pytest.mark.full
SPACE_ORDERS = {"P0": 1, "P1": 1.5, "variational": 2}
MOST_ITERATIONS = 6


@pytest.mark.parametrize(
    ("name", "level"),
    [
        *levels("semilinear-steps", default=2),
        *levels("semilinear-P0", default=0),
        *levels("semilinear-P1", default=0),
    ],
)
def test_errors_are_the_check_values(name, level):
    assert_check_values(name, level)
    assert solved(name, level)["iterations"] <= MOST_ITERATIONS


def test_the_example_as_it_stands():
    summary = solve("semilinear-heat")
    assert summary["objective"] == pytest.approx(316.999, rel=OBJECTIVE_TOLERANCE)
    assert summary["errors"]["control_l2"] == pytest.approx(0.20611, rel=0.03)
    assert summary["iterations"] <= MOST_ITERATIONS


@full
def test_orders_of_the_papers_tables():
    assert order_in_step(all_levels("semilinear-steps"), "control_l2") == about(1)
    assert order_in_h(all_levels("semilinear-P0"), "control_l2") == about(1)
    assert order_in_h(all_levels("semilinear-P1"), "control_l2") == about(1.5)
    # On finer meshes the error of 256 steps hides it.
    assert order_in_h(all_levels("semilinear-P0")[:2], "projected_control_l2") == about(2)


@pytest.mark.parametrize(
    ("domain", "cells", "space"),
    [
        *(("square", (8, 16, 32), space) for space in SPACE_ORDERS),
        ("pentagon", (8, 16, 32), "P0"),
        ("cube", (4, 8), "P0"),
        *(pytest.param("pentagon", (16, 32, 64), space, marks=full) for space in SPACE_ORDERS),
        *(pytest.param("cube", (4, 8, 16), space, marks=full) for space in SPACE_ORDERS),
    ],
)
def test_orders_in_space(domain, cells, space):
    settings = CONSTANT_IN_TIME | {"control.space": space}
    runs = [solve("semilinear-heat", on_domain(domain, count) | settings) for count in cells]
    assert order_in_h(runs, "control_l2") == about(SPACE_ORDERS[space])
    assert order_in_h(runs, "projected_control_l2") == about(2)
    assert max(run["iterations"] for run in runs) <= MOST_ITERATIONS


@pytest.mark.parametrize(("domain", "cells"), [("pentagon", 16), pytest.param("cube", 8, marks=full)])
@pytest.mark.slow
def test_order_1_in_time(domain, cells):
    steps, settings = (2, 4, 8), on_domain(domain, cells) | {"control.space": "variational"}
    errors = [solve("semilinear-heat", settings | {"time.steps": count})["errors"]["control_l2"] for count in steps]
    assert -order(steps, errors) == about(1)


@pytest.mark.parametrize(
    "cells",
    [pytest.param(4, marks=pytest.mark.mpi), 8, 16, pytest.param(64, marks=full), pytest.param(128, marks=full)],
)
def test_newton_needs_few_iterations_on_every_mesh(cells):
    assert solve("semilinear-heat", sized(cells))["iterations"] <= MOST_ITERATIONS
