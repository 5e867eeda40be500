"""The central path on the whole problem: to find active sets that cycle, and as a method of its own."""

import pytest
from cases import plate
from mpi4py import MPI
from solving import problem_of, solve

from tao_ocp.errors import InputError, Interrupted
from tao_ocp.optimize import penalty_path
from tao_ocp.optimize.active_sets import ActiveSets
from tao_ocp.optimize.newton import Newton
from tao_ocp.runs.derivative_tests import smallest_eigenvalue_at
from tao_ocp.runs.execution import RunOptions, run
from tao_ocp.runs.listener import Listener
from tao_ocp.runs.model import Model

PENALISED = {"state_bounds": {"lower": -0.1, "upper": "0.3 + x / 9", "penalty": 30}}
HEATERS = [
    {"name": "left", "shape": "1 - x", "lower": 0, "upper": "where(t < 0.5, 0, 2)"},
    {"name": "right", "shape": "x"},
]


@pytest.mark.mpi
@pytest.mark.parametrize(
    "changes",
    [
        {"control.space": "P1", "solver.coarse": "on"},
        {
            "control.space": "variational",
            "objective.sparsity": 0.01,
            "time.scheme": "crank-nicolson",
            "solver.coarse": "on",
        },
        {"control.space": "P0", "control.constant_in_time": True, "equation.reaction": "state^3"},
        {"control": {"actuators": HEATERS}},
    ],
    ids=["P1", "sparse", "semilinear", "pinned actuator"],
)
@pytest.mark.slow
def test_it_finds_the_sets_of_the_optimum_unaided(monkeypatch, changes):
    document = plate(**PENALISED, solver={"method": "newton"})
    expected, minimise, needed = solve(document, changes), ActiveSets.minimise, []

    def only_after_interior_point(sets, iterate, tolerance, monitor):
        if sets not in found:
            sets.cycled = True
            return None
        seen = []
        outcome = minimise(sets, iterate, tolerance, lambda progress: seen.append(progress) or monitor(progress))
        needed.append(len(seen) - 1)
        found.clear()
        return outcome

    def recorded(*arguments):
        found.append(by_path(*arguments))
        return found[-1]

    found = []
    by_path = Newton._sets_by_central_path
    monkeypatch.setattr(Newton, "_sets_by_central_path", recorded)
    monkeypatch.setattr(ActiveSets, "minimise", only_after_interior_point)
    monkeypatch.setattr(penalty_path.Weighting, "first_weight", lambda *_: 30)
    assert solve(document, changes)["objective"] == pytest.approx(expected["objective"], rel=1e-8)
    assert max(needed) <= 2


@pytest.mark.parametrize("method", ["auto", "newton"])
@pytest.mark.slow
def test_a_semilinear_problem_that_is_not_convex_far_from_its_optimum(method):
    document = plate(
        time=None,
        mesh={"box": [[0, 0], [1, 1]], "cells": 8},
        equation={"diffusion": 0.2, "reaction": "state^3"},
        control={"space": "P1", "lower": -30, "upper": 30},
        objective={"target": "where(x < 0.5, 1, -0.5) * sin(pi*y)", "alpha": 1e-5},
        state_bounds={"lower": -0.1, "upper": 0.4, "tolerance": 1e-2},
    )
    summary = solve(document, {"solver.max_iterations": 40, "solver.method": method})
    assert 0 < summary["violation"] <= 1e-2


@pytest.mark.slow
def test_a_nearly_bang_bang_control_is_that_of_sqp():
    document = plate(
        mesh={"box": [[0, 0], [1, 1]], "cells": 12},
        time={"end": 1, "steps": 8},
        boundary=[{"on": "boundary", "value": 0}],
        control={"lower": -20, "upper": 20},
        objective={"target": "where(x < 0.5, 1, -0.5) * sin(pi*y) * t", "alpha": 1e-9},
        solver={"max_iterations": 25},
    )
    newton, sqp = (solve(document, {"solver.method": method})["objective"] for method in ("newton", "sqp"))
    assert newton == pytest.approx(sqp, rel=1e-6)


CORRIDOR = {"lower": -0.1, "upper": "0.3 + x / 9", "tolerance": 1e-4}
BY_BARRIERS = {"solver.method": "interior-point"}


@pytest.mark.mpi
@pytest.mark.parametrize(
    "changes",
    [
        {"control.space": "P0", "time.scheme": "crank-nicolson"},
        {"equation.reaction": "state^3", "control.upper": None},
        {"time": None, "objective.target": "x * (1 + cos(4*y))", "control.lower": None, "control.upper": None},
        {"control": {"actuators": HEATERS}, "objective.on": "ymin"},
    ],
    ids=["P0", "semilinear", "steady and free", "pinned actuator"],
)
@pytest.mark.slow
def test_on_its_own_it_finds_the_optimum_and_the_prices_of_sqp(changes):
    document = plate(state_bounds=CORRIDOR)
    ours, exact = solve(document, changes | BY_BARRIERS), solve(document, changes | {"solver.method": "sqp"})
    price = exact["constraints"]["state_bounds"]["price"]
    assert -1e-6 * exact["objective"] <= exact["objective"] - ours["objective"] <= price * CORRIDOR["tolerance"]
    assert ours["violation"] <= CORRIDOR["tolerance"] and ours["gap"] <= 1e-6 and ours["iterations"] <= 20
    assert ours["constraints"]["state_bounds"]["price"] == pytest.approx(price, rel=0.02)
    for name, sides in exact["bounds"].items():
        for side, bound in sides.items():
            assert ours["bounds"][name][side]["price"] == pytest.approx(bound["price"], rel=0.05, abs=1e-9)


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize(("side", "value", "other"), [("lower", 1, "upper"), ("upper", -10, "lower")])
def test_it_names_bounds_that_no_control_meets(side, value, other):
    document = plate(state_bounds={side: value, "on": "xmax"})
    ours, least = (solve(document, {"solver.method": name}, converges=False) for name in ("interior-point", "sqp"))
    assert ours["reason"].startswith(
        f"not feasible: no control meets state_bounds.{side} together with control.{other}"
    )
    assert ours["violation"] == pytest.approx(least["violation"], rel=0.02)


@pytest.mark.slow
@pytest.mark.mpi
def test_it_resumes_on_its_path_and_its_result_can_be_checked(shared_path):
    problem = problem_of(plate(state_bounds=CORRIDOR), BY_BARRIERS)
    whole = solve(plate(state_bounds=CORRIDOR), BY_BARRIERS)

    class Stopper(Listener):
        def iteration(self, iteration):
            if iteration.iteration == whole["iterations"] - 3:
                raise Interrupted("stopped")

    with pytest.raises(Interrupted):
        run(problem, MPI.COMM_WORLD, RunOptions(shared_path, listener=Stopper()), optimise=True)
    resumed = run(problem, MPI.COMM_WORLD, RunOptions(shared_path, resume=True), optimise=True)
    assert resumed["converged"] and resumed["iterations"] <= whole["iterations"] + 4
    assert resumed["objective"] == pytest.approx(whole["objective"], rel=1e-5)
    assert smallest_eigenvalue_at(Model(problem, MPI.COMM_WORLD, optimise=True), shared_path).smallest > 0


@pytest.mark.mpi
@pytest.mark.parametrize(("alpha", "method"), [(1e-9, "interior-point"), (1e-3, "newton")])
def test_a_large_field_under_state_bounds_gets_it_if_it_is_stiff(alpha, method):
    problem = problem_of(plate(state_bounds=CORRIDOR), {"mesh.cells": 48, "objective.alpha": alpha})
    assert Model(problem, MPI.COMM_WORLD, optimise=True).method == method


@pytest.mark.parametrize("bounds", [None, {"upper": "inf"}, PENALISED["state_bounds"]])
def test_it_is_refused_without_an_exact_bound(bounds):
    unbounded = {"control.lower": None, "control.upper": None}
    with pytest.raises(InputError, match=r"solver\.method: interior-point needs a finite bound"):
        solve(plate(state_bounds=bounds), BY_BARRIERS | unbounded)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "changes",
    [
        {"objective.target": 0, "state_bounds": {"lower": 0.1, "on": "xmax", "tolerance": 1e-5}},
        {"objective.target": 1e-6, "state_bounds": {"lower": 0.1, "on": "xmax", "tolerance": 1e-5}},
        {"objective.target": 0, "control.lower": 0},
        {"objective.target": 0, "control.initial": 2},
    ],
    ids=["forced from nothing", "forced from little", "optimal at once", "optimal at zero"],
)
def test_its_first_objective_need_not_tell_the_last(changes):
    document = plate(state_bounds=CORRIDOR)
    ours, exact = solve(document, changes | BY_BARRIERS), solve(document, changes | {"solver.method": "sqp"})
    assert ours["objective"] == pytest.approx(exact["objective"], rel=1e-3, abs=1e-18) and ours["iterations"] <= 25
