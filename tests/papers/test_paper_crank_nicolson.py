"""Zhang, Zhao and Hou."""

import pytest
from paper_runs import (
    OBJECTIVE_TOLERANCE,
    SERIES,
    about,
    assert_check_values,
    levels,
    order_in_h,
    order_in_step,
    solved,
)
from solving import sized, solve


@pytest.mark.parametrize(
    ("name", "level"),
    [
        *levels("heat-smooth", mpi=[1]),
        *levels("heat-cube", mpi=[0]),
        *levels("heat-bounded-variational"),
        *levels("heat-bounded-P1"),
        *levels("heat-bounded-P0"),
    ],
)
def test_errors_are_the_check_values(name, level):
    assert_check_values(name, level)


@pytest.mark.parametrize(("name", "level"), levels("heat-smooth"))
def test_state_and_adjoint_errors_are_the_published_ones(name, level):
    for error in ("state_max_l2", "adjoint_max_l2"):
        published = SERIES[name].paper[error][level]
        assert solved(name, level)["errors"][error] == pytest.approx(published, rel=0.01)


def test_objective_with_active_bounds():
    assert solved("heat-bounded-variational", 1)["objective"] == pytest.approx(269.68242, rel=OBJECTIVE_TOLERANCE)


def test_order_2_is_kept_with_a_reaction():
    runs = [solve("heat-smooth", sized(cells) | {"equation.reaction": "state^3"}) for cells in (8, 16)]
    for error in ("state_max_l2", "adjoint_max_l2", "control_l2"):
        assert order_in_h(runs, error) == about(2), error


def test_dg0_has_order_1_in_time():
    runs = [solve("heat-smooth", sized(48, steps) | {"time.scheme": "dg0"}) for steps in (4, 8, 16)]
    for error in ("state_l2", "adjoint_l2", "control_l2"):
        assert order_in_step(runs, error) == about(1), error
