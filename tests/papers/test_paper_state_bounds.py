"""Deckelnick and Hinze."""

import pytest
from mpi4py import MPI
from paper_runs import MESH_TOLERANCE, SERIES, about, all_levels, assert_check_values, levels, order_in_step, solved
from paper_variants import capped_ball
from solving import solve

from tao_ocp.runs.execution import RunOptions
from tao_ocp.studies.convergence import gather
from tao_ocp.studies.plan import plan_study
from tao_ocp.studies.runner import StudyListener, carry_out

full = pytest.mark.full


@pytest.mark.parametrize(("name", "level"), levels("capped-disk", mpi=[0]))
def test_errors_are_the_check_values(name, level):
    assert_check_values(name, level)
    assert 0 < solved(name, level)["violation"] <= 1e-4


@full
def test_the_papers_levels():
    series, runs = SERIES["capped-disk-paper"], all_levels("capped-disk-paper")
    assert [run["mesh"]["h"] for run in runs] == pytest.approx(series.paper["h"], rel=MESH_TOLERANCE)
    assert order_in_step(runs, "control_l2") == about(1)
    assert order_in_step(runs, "state_l2") == about(1)
    for run, published in zip(runs, series.paper["state_l2"], strict=True):
        assert run["errors"]["state_l2"] <= published
        assert run["violation"] <= 1e-4


@pytest.mark.parametrize(
    ("dim", "bound", "sizes", "steps"),
    [
        (2, "lower", (0.3, 0.15), (14, 54)),
        pytest.param(3, "upper", (0.4, 0.28, 0.2), (8, 16, 32), marks=full),
        pytest.param(3, "upper", (0.2, 0.14, 0.1), (32, 64, 128), marks=full),
        pytest.param(3, "lower", (0.28, 0.2, 0.14), (16, 32, 64), marks=full),
    ],
)
@pytest.mark.slow
def test_order_1_in_the_step_in_a_ball_and_with_a_lower_bound(dim, bound, sizes, steps):
    runs = [
        solve("capped-disk", capped_ball(dim, bound) | {"mesh.size": size, "time.steps": count})
        for size, count in zip(sizes, steps, strict=True)
    ]
    assert order_in_step(runs, "control_l2") == about(1)
    assert order_in_step(runs, "state_l2") == about(1)
    assert all(run["violation"] <= 1e-4 and run["violation_at"]["bound"] == bound for run in runs)


@pytest.mark.slow
def test_a_study_over_the_penalty_shows_the_errors_level_off(tmp_path):
    series = SERIES["capped-disk-penalty"]
    coarse = [f"{key}={value}" for key, value in SERIES["capped-disk"].at(0).items()]
    penalties = {series.axis: tuple(map(str, series.vary[series.axis]))}
    study = plan_study(series.example, coarse, penalties, tmp_path, MPI.COMM_WORLD)
    outcomes = carry_out(study.members, MPI.COMM_WORLD, RunOptions(), StudyListener())
    runs = gather(study, outcomes, MPI.COMM_WORLD)["runs"]
    assert all(run["converged"] for run in runs)
    violations = [run["violation"] for run in runs]
    assert violations == sorted(violations, reverse=True)
    assert violations[-1] < violations[-2] / 10
    assert runs[0]["errors"]["state_l2"] > 1.05 * runs[-1]["errors"]["state_l2"]
    for error in ("control_l2", "state_l2"):
        assert runs[-1]["errors"][error] == pytest.approx(runs[-2]["errors"][error], rel=0.01)
        assert runs[-1]["errors"][error] == pytest.approx(solved("capped-disk", 0)["errors"][error], rel=0.01)
