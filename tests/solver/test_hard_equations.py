"""Non-convex objectives, blow-up, and the linear solvers."""

import pytest
from cases import plate
from mpi4py import MPI
from solving import problem_of, simulate, sized, solve

from tao_ocp.errors import StateError
from tao_ocp.pde import linear_solver, multigrid
from tao_ocp.pde.sweeps import Sweeps
from tao_ocp.runs.derivative_tests import smallest_eigenvalue_at
from tao_ocp.runs.model import Model

# A mirror-symmetric pair of heaters. With no heating the gradient vanishes by symmetry, but the concave
# reaction rewards any difference between the two sides.
SADDLE = {
    "mesh": {"box": [[0, 0], [1, 1]], "cells": 6, "element": "Q1"},
    "equation": {"reaction": "5*state + 4*cos(state) - 4"},
    "control": {"actuators": [{"name": "tilt", "shape": "cos(pi*x)"}]},
    "objective": {"target": 4, "alpha": 1e-3},
}
# A weak second heater, so that the optimiser has work to do that keeps the symmetry.
EVEN = {"name": "even", "shape": 0.01, "lower": -1, "upper": 1}


def curvature(document, folder):
    solve(document, folder=folder)
    return smallest_eigenvalue_at(Model(problem_of(document), MPI.COMM_WORLD, optimise=True), folder)


@pytest.mark.mpi
@pytest.mark.slow
def test_negative_curvature_leads_to_a_minimum_that_check_confirms(shared_path):
    beside_the_saddle = problem_of(SADDLE, {"control.actuators.0.initial": 0.05}).document
    found = curvature(dict(beside_the_saddle), shared_path / "minimum")
    assert found.smallest > 0
    assert "a strict local minimum" in str(found)
    assert solve(dict(beside_the_saddle))["objective"] < 0.99 * simulate(SADDLE)["objective"]


@pytest.mark.mpi
def test_check_tells_a_saddle(shared_path):
    # SQP would see the negative curvature in its model, and leave the saddle.
    symmetric = {"control": {"actuators": [*SADDLE["control"]["actuators"], EVEN]}, "solver": {"method": "newton"}}
    found = curvature(SADDLE | symmetric, shared_path)
    assert found.smallest < 0
    assert "saddle" in str(found)


@pytest.mark.parametrize("guess", [300, pytest.param(-300, marks=[pytest.mark.full, pytest.mark.mpi])])
@pytest.mark.slow
def test_a_poor_first_guess_converges(guess):
    document = plate(equation={"reaction": "exp(state) - 3*sin(2*state)"}, control={"space": "P1"})
    poor = solve(document, {"control.initial": guess})
    assert poor["objective"] == pytest.approx(solve(document)["objective"], rel=1e-8)


@pytest.mark.mpi
def test_natural_convection_is_solved_from_the_ambient_temperature():
    # Its slope there is 0, but the product rule gives 0 · ∞; a heated body stays on the side where both laws agree.
    objectives = [
        solve(
            plate(
                equation={"initial": 300},
                boundary=[{"on": "xmin", "flux": flux}],
                control={"lower": 0},
                objective={"target": "300 + 5 * t", "alpha": 1e-2},
            )
        )["objective"]
        for flux in ("-1.3 * abs(state - 300)^0.25 * (state - 300)", "-1.3 * max(state - 300, 0)^1.25")
    ]
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-7)


@pytest.mark.mpi
def test_a_reaction_without_a_second_derivative_at_zero():
    document = plate(boundary=[{"on": "boundary", "value": 0}], equation={"reaction": "abs(state)^1.5 * sign(state)"})
    assert solve(document)["iterations"] <= 8


def test_the_best_iterate_is_kept_if_no_further_state_can_be_found(monkeypatch, tmp_path):
    state = Sweeps.state

    def failing(sweeps, *arguments):
        levels = state(sweeps, *arguments)
        if sweeps.count > 12:
            raise StateError("it blew up")
        return levels

    document = plate(equation={"reaction": "state^3"}, solver={"coarse": "off"})
    first = simulate(document)["objective"]
    monkeypatch.setattr(Sweeps, "state", failing)
    summary = solve(document, folder=tmp_path, converges=False)
    assert "take more steps" in summary["reason"]
    assert summary["objective"] < first
    assert (tmp_path / "fields.vtkhdf").exists()


@pytest.mark.slow
def test_blow_up_at_a_trial_point_shortens_the_step(monkeypatch):
    failures, state = [], Sweeps.state

    def watched(*arguments):
        try:
            return state(*arguments)
        except StateError as error:
            failures.append(error)
            raise

    monkeypatch.setattr(Sweeps, "state", watched)
    document = plate(boundary=None, equation={"reaction": "-state^3"}, control={"space": "P0"})
    summary = solve(document, {"objective.target": "1.5 * t", "objective.alpha": 0.1, "time.steps": 8})
    assert failures
    assert summary["optimality"] <= 1e-8


@pytest.mark.mpi
def test_blow_up_at_the_first_guess_names_the_step():
    with pytest.raises(StateError, match=r"first guess.*time step \d+ of 6"):
        solve(plate(boundary=None, equation={"reaction": "-exp(state)", "initial": 0.5}))


def test_a_nonlinear_sweep_reuses_its_factorisation():
    assert solve("semilinear-heat", sized(8, 32))["linear_solver"]["setups"] <= 8


@pytest.mark.parametrize("ratio", [0, float("inf")], ids=["multigrid", "one level"])
@pytest.mark.parametrize("equation", [{}, {"convection": [3, 0, 1], "reaction": "state^3 - 4*state"}], ids=str)
@pytest.mark.mpi
def test_iterative_solvers_give_the_direct_result(monkeypatch, ratio, equation):
    settings = sized(9, 3) | {"objective.alpha": 1e-3, "equation": equation}
    direct = solve("bench-cube", settings)
    for name in ("_DIRECT_3D", "_DIRECT_3D_SUPERNODAL"):
        monkeypatch.setattr(linear_solver, name, 0)
    for name in ("_ALGEBRAIC_STIFFNESS", "_GEOMETRIC_STIFFNESS"):
        monkeypatch.setattr(linear_solver, name, ratio)
    monkeypatch.setattr(multigrid, "COARSEST_NODES", 100)
    iterative = solve("bench-cube", settings)
    assert iterative["linear_solver"]["method"].endswith("bjacobi" if ratio else " mg")
    assert iterative["objective"] == pytest.approx(direct["objective"], rel=1e-8)


@pytest.mark.mpi
def test_an_indefinite_operator_is_solved():
    document = plate(time=None, equation={"reaction": "-30 * state"}, objective={"target": "x", "alpha": 1e-2})
    assert solve(document)["objective"] == pytest.approx(solve(document, comm=MPI.COMM_SELF)["objective"], rel=1e-8)


@pytest.mark.mpi
def test_petsc_options_reach_the_solvers():
    summary = solve(plate(solver={"petsc": {"state_ksp_type": "cg", "state_pc_type": "jacobi"}}))
    assert summary["linear_solver"]["method"] == "cg with jacobi"
    assert summary["objective"] == pytest.approx(solve(plate())["objective"], rel=1e-8)
