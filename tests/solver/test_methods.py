import pytest
from cases import GEOMETRIES, frustum, plate
from mpi4py import MPI
from solving import sized, solve

METHODS = ["blmvm", "bqnls", "bntr", "ssils", "asils"]
SPACES = ["P0", "P1", "variational"]


@pytest.mark.three_ranks
@pytest.mark.mpi
@pytest.mark.parametrize(
    ("document", "space"),
    [
        (plate(), "variational"),
        (frustum(), "P0"),
        *(pytest.param(plate(), space, marks=pytest.mark.full) for space in ("P0", "P1")),
        *(pytest.param(frustum(), space, marks=pytest.mark.full) for space in ("P1", "variational")),
    ],
)
@pytest.mark.slow
def test_all_methods_and_rank_counts_agree(document, space):
    newton = solve(document, {"control.space": space})["objective"]
    assert solve(document, {"control.space": space}, comm=MPI.COMM_SELF)["objective"] == pytest.approx(newton, rel=1e-8)
    for method in METHODS:
        other = solve(document, {"control.space": space, "solver.method": method})
        assert other["objective"] == pytest.approx(newton, rel=1e-6), method


@pytest.mark.mpi
@pytest.mark.parametrize("method", METHODS)
def test_all_methods_take_actuators_and_state_bounds(method):
    heaters = [{"name": "left", "shape": "1 - x", "upper": 2}, {"name": "edge", "on": "xmax", "lower": 0}]
    document = plate(control={"actuators": heaters}, state_bounds={"upper": 0.55, "penalty": 30})
    newton = solve(document)
    assert newton["violation"] > 0
    assert solve(document, {"solver.method": method})["objective"] == pytest.approx(newton["objective"], rel=1e-5)


@pytest.mark.parametrize("method", ["newton", "bntr"])
def test_an_unconverged_run_says_why_and_keeps_its_best_point(method):
    summary = solve(plate(), {"solver.method": method, "solver.max_iterations": 1}, converges=False)
    assert "iteration limit" in summary["reason"]
    assert summary["objective"] < sum(summary["first_guess_terms"].values())


@pytest.mark.parametrize("finest", [48, pytest.param(128, marks=pytest.mark.full)])
@pytest.mark.parametrize(("method", "alpha"), [("newton", 1e-5), ("blmvm", 1e-3), ("bntr", 1e-3)])
def test_iterations_do_not_grow_with_the_mesh(finest, method, alpha):
    settings = {"solver.method": method, "objective.alpha": alpha}
    coarse, fine = (solve("bench-heat", settings | sized(cells, 16)) for cells in (16, finest))
    assert fine["iterations"] <= 1.25 * coarse["iterations"]
    assert fine["sweeps"] <= 1.25 * coarse["sweeps"]


@pytest.mark.parametrize("method", ["newton", "blmvm"])
def test_iterations_do_not_grow_on_a_graded_mesh(method):
    document = plate(boundary=[{"on": "boundary", "value": 0}], solver={"method": method})
    document["objective"]["alpha"] = 1e-3
    path = GEOMETRIES / "graded.geo"
    coarse, fine = (solve(document | {"mesh": {"file": str(path), "size": 0.4, "refine": n}}) for n in (0, 1))
    even = solve(document | {"mesh": {"file": str(GEOMETRIES / "hexagon.geo"), "size": 0.2}})
    assert fine["iterations"] <= 1.25 * max(coarse["iterations"], even["iterations"])


@pytest.mark.mpi
@pytest.mark.parametrize(
    "changes",
    [
        {"control.space": "P1"},
        {"control.space": "P0"},
        {"control.space": "variational"},
        {"control.on": "xmax"},
        {"control.constant_in_time": True, "control.gain": "1 + t"},
        pytest.param({"equation.reaction": "state^3"}, marks=pytest.mark.full),
        {"equation.convection": [8, 3]},
        {"objective.sparsity": 1e-3, "control.space": "P0"},
    ],
    ids=str,
)
@pytest.mark.slow
def test_the_coarse_level_saves_sweeps_and_changes_nothing(changes):
    settings = sized(12, 8) | {"objective.alpha": 1e-4, "control.lower": -10, "control.upper": 12} | changes
    plain, coarse = (solve(plate(), settings | {"solver.coarse": mode}) for mode in ("off", "on"))
    assert coarse["objective"] == pytest.approx(plain["objective"], rel=1e-9)
    assert coarse["sweeps"] < 0.7 * plain["sweeps"]


def test_a_coarse_level_that_breaks_down_is_given_up(monkeypatch):
    expected = solve(plate())["objective"]
    monkeypatch.setattr("tao_ocp.reduced.chain.Riccati.solve", lambda self, slopes, _: (slopes * float("nan"), []))
    summary = solve(plate(), {"solver.coarse": "on"})
    assert summary["coarse_level"].startswith("given up")
    assert summary["objective"] == pytest.approx(expected, rel=1e-9)


def test_a_tiny_alpha_converges():
    assert solve("bench-heat", sized(16, 8) | {"objective.alpha": 1e-7})["iterations"] <= 15


@pytest.mark.mpi
@pytest.mark.parametrize("space", SPACES)
def test_a_target_that_is_met_without_control_converges(space):
    document = plate(equation={"initial": 900}, boundary=None, objective={"target": 900, "alpha": 1e-3})
    assert solve(document, {"control.space": space})["objective"] < 1e-18


def test_a_huge_first_residual_does_not_pass_for_convergence():
    unstable = {"equation.reaction": "-8 * state", "equation.initial": "sin(pi*x/2)", "time.end": 1.5}
    document = plate(control={"space": "P0"}, time={"end": 1, "steps": 6, "scheme": "crank-nicolson"})
    usual, exact = (solve(document, unstable | {"solver.tolerance": tolerance}) for tolerance in (1e-5, 1e-8))
    assert usual["objective"] == pytest.approx(exact["objective"], rel=1e-6)


def test_a_loose_tolerance_is_still_met_under_a_penalty():
    summary = solve(plate(state_bounds={"upper": 0.2, "penalty": 10}), {"solver.tolerance": 0.03})
    assert summary["optimality"] <= 0.03


@pytest.mark.mpi
def test_trajectories_on_disk_give_the_same_result():
    assert solve(plate(), {"solver.memory": 2000})["objective"] == solve(plate())["objective"]
