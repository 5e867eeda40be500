"""Geometric multigrid and recycled first guesses, against direct solves."""

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from solving import problem_of, saved, simulate, solve

from tao_ocp.mesh import build
from tao_ocp.native import relaxation
from tao_ocp.optimize import recorder
from tao_ocp.pde import cycle, linear_solver, multigrid
from tao_ocp.runs.model import Model

pytestmark = pytest.mark.mpi

BLOCKS = """SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 1, 1, 0.5};
Box(2) = {0, 0, 0.5, 1, 1, 0.5};
BooleanFragments{ Volume{:}; Delete; }{}
Physical Volume("below") = {1};
Physical Volume("above") = {2};
Physical Surface("base") = Surface In BoundingBox{-1, -1, -0.1, 2, 2, 0.1};
"""
CUBE = [[0, 0, 0], [1, 1, 1]]


@pytest.fixture
def iterative(monkeypatch):
    """Multigrid, on meshes that are small enough for a test."""

    def switch():
        monkeypatch.setattr(linear_solver, "_DIRECT_2D", 0)
        monkeypatch.setattr(linear_solver, "_DIRECT_3D", 0)
        monkeypatch.setattr(linear_solver, "_DIRECT_3D_SUPERNODAL", 0)
        monkeypatch.setattr(linear_solver, "_GEOMETRIC_STIFFNESS", 0)
        monkeypatch.setattr(linear_solver, "_ALGEBRAIC_STIFFNESS", 0)
        monkeypatch.setattr(multigrid, "COARSEST_NODES", 20)

    return switch


def heated(mesh, on="zmin", **more):
    """A steady body, whose objective measures its state."""
    return {
        "mesh": mesh,
        "equation": {"source": "1 + sin(5*x + 3*y)"},
        "boundary": [{"on": on, "value": 0}],
        "control": {"space": "P1"},
        "objective": {"target": "x", "alpha": 1e-3},
    } | more


def blocks(folder, conductance):
    mesh = {"file": saved(folder, "blocks.geo", BLOCKS), "size": 0.45, "refine": 2}
    return heated(mesh, "base", contact=[{"between": ["below", "above"], "conductance": conductance}])


def assert_agrees(document, iterative, most_iterations):
    direct = simulate(document)
    iterative()
    summary = simulate(document)
    solver = summary["linear_solver"]
    assert direct["linear_solver"]["method"].startswith("preonly") and solver["method"].endswith("with mg")
    assert summary["objective"] == pytest.approx(direct["objective"], rel=1e-9)
    assert 0 < solver["iterations"] <= most_iterations


@pytest.mark.parametrize(
    ("mesh", "on"),
    [
        ({"box": CUBE, "cells": 16}, "zmin"),
        ({"box": CUBE, "cells": [15, 13, 17]}, "boundary"),
        ({"box": CUBE, "cells": 3, "refine": 2, "element": "Q1"}, "zmax"),
        ({"box": [[0, 0], [1, 1]], "cells": 63}, "xmax"),
        ({"vertices": [[0, 0], [1, 0.1], [0.9, 0.8], [0, 1]], "size": 0.05, "refine": 2, "element": "Q1"}, "boundary"),
    ],
    ids=["even", "odd", "hexahedra", "triangles", "refined"],
)
def test_multigrid_finds_the_direct_solution(mesh, on, iterative):
    assert_agrees(heated(mesh, on), iterative, 18)


def test_a_mesh_without_a_hierarchy_gets_algebraic_multigrid(iterative):
    document = heated({"vertices": [[0, 0], [1, 0.1], [0.9, 0.8], [0, 1]], "size": 0.025}, "boundary")
    direct = simulate(document)
    iterative()
    summary = simulate(document)
    assert summary["linear_solver"]["method"] == "cg with gamg"
    assert summary["objective"] == pytest.approx(direct["objective"], rel=1e-9)


@pytest.mark.three_ranks
@pytest.mark.parametrize("conductance", [1e-3, 10])
def test_the_coarse_levels_jump_at_a_contact(shared_path, conductance, iterative):
    assert_agrees(blocks(shared_path, conductance), iterative, 22)


@pytest.mark.three_ranks
@pytest.mark.parametrize("element", ["P1", "Q1"])
def test_a_prolongation_keeps_a_linear_function(element, iterative, monkeypatch):
    iterative()
    monkeypatch.setattr(build, "FEWEST_CELLS_PER_RANK", 0)
    corners = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0.2, 0.3, 1]]
    mesh = {"vertices": corners, "size": 0.5, "refine": 2, "element": element}
    space = Model(problem_of(heated(mesh, "boundary")), MPI.COMM_WORLD, optimise=False).where.space
    owned = slice(space.nodes.owned)
    linear = space.mesh.points[owned] @ [1.0, -2.0, 3.0]
    found = multigrid.prolongations(space, np.zeros(0, int))
    assert found
    for level, prolongation in enumerate(found):
        coarse, fine = prolongation.createVecs()
        coarse.array[:] = linear[space.mesh.depths[owned] > level]
        prolongation.mult(coarse, fine)
        assert fine.array == pytest.approx(linear[space.mesh.depths[owned] >= level], abs=1e-13)


def test_a_user_who_asks_for_multigrid_gets_the_levels(monkeypatch):
    monkeypatch.setattr(multigrid, "COARSEST_NODES", 20)
    document = heated({"box": CUBE, "cells": 12})
    summary = simulate(document, {"solver.petsc": {"state_pc_type": "mg"}})
    assert summary["objective"] == pytest.approx(simulate(document)["objective"], rel=1e-9)
    assert summary["linear_solver"]["method"] == "fgmres with mg" and summary["linear_solver"]["iterations"] <= 15


@pytest.fixture
def cycles(monkeypatch):
    """It gets an entry for each compiled cycle that is run."""
    seen = []
    apply = cycle.Cycle.apply
    monkeypatch.setattr(cycle.Cycle, "apply", lambda *arguments: seen.append(apply(*arguments)))
    return seen


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    "settings",
    [{}, {"mesh.refine": 0, "mesh.size": 0.09}, {"equation.convection": [2, 1, 0], "equation.reaction": "9*state^3"}],
    ids=["geometric", "algebraic", "nonlinear"],
)
def test_the_compiled_cycle_does_what_petscs_does(shared_path, settings, iterative, cycles, monkeypatch):
    iterative()
    document = blocks(shared_path, 1e-3)
    compiled = simulate(document, settings)
    assert len(cycles) >= compiled["linear_solver"]["iterations"] > 0
    cycles.clear()
    # One rank without a compiler is enough.
    monkeypatch.setattr(relaxation, "can_be_built", lambda: MPI.COMM_WORLD.rank > 0)
    plain = simulate(document, settings)
    assert not cycles
    assert compiled["objective"] == pytest.approx(plain["objective"], rel=1e-9)
    assert compiled["linear_solver"]["method"] == plain["linear_solver"]["method"]
    assert compiled["linear_solver"]["iterations"] == pytest.approx(plain["linear_solver"]["iterations"], abs=1)


def test_multigrid_with_another_smoother_stays_petscs(cycles):
    equation = Model(problem_of("bench-cube", {"mesh.cells": 8}), MPI.COMM_WORLD, optimise=False).equation
    [(_, mass)] = equation.mass.terms(0)
    solution, load = mass.petsc.createVecs()
    load.array[:] = mass.apply(np.ones(equation.where.owned))
    ksp = PETSc.KSP().create(MPI.COMM_WORLD)
    ksp.setOptionsPrefix("other_")
    linear_solver.configure(ksp, mass.petsc, {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": "1e-10"})
    ksp.solve(load, solution)
    assert solution.array == pytest.approx(1) and not cycles


def test_a_users_smoother_is_the_one_that_runs(iterative, cycles):
    iterative()
    document = heated({"box": CUBE, "cells": 12})
    weak = simulate(document, {"solver.petsc": {"state_mg_levels_pc_sor_omega": "0.2"}})
    assert not cycles
    assert weak["linear_solver"]["iterations"] > 1.3 * simulate(document)["linear_solver"]["iterations"]


def test_a_large_problem_stops_once_its_objective_is_settled(monkeypatch):
    settings = {"mesh.cells": 8, "time.steps": 4}
    fine = solve("bench-cube", settings)
    monkeypatch.setattr(recorder, "_DEAR_FROM", 0)
    sufficient = solve("bench-cube", settings)
    assert sufficient["converged"] and sufficient["sweeps"] < fine["sweeps"]
    assert sufficient["objective"] == pytest.approx(fine["objective"], rel=1e-6)
    assert solve("bench-cube", settings | {"solver.tolerance": 1e-8})["optimality"] <= 1e-8 < sufficient["optimality"]


def test_an_optimum_with_flow_and_a_reaction_is_that_of_direct_solves(iterative):
    settings = {"mesh.cells": 8, "time.steps": 4, "equation.convection": [2, 1, 0], "equation.reaction": "9*state^3"}
    direct = solve("bench-cube", settings)
    iterative()
    summary = solve("bench-cube", settings)
    assert summary["linear_solver"]["method"] == "fgmres with mg"
    assert summary["objective"] == pytest.approx(direct["objective"], rel=1e-9)


@pytest.mark.slow
def test_rough_hessians_cost_a_stiff_problem_no_iterations(iterative):
    settings = {"mesh.cells": 8, "time.steps": 6, "objective.alpha": 1e-7}
    direct = solve("bench-cube", settings)
    iterative()
    summary = solve("bench-cube", settings)
    assert summary["objective"] == pytest.approx(direct["objective"], rel=1e-9)
    assert summary["iterations"] <= direct["iterations"] + 1


SWITCHED = {"mesh.cells": 10, "time.steps": 40, "time.scheme": "dg0", "control.initial": "x * sin(900*t*t)"}


def test_a_simulation_recycles_its_steps(iterative, monkeypatch):
    direct = simulate("bench-cube", SWITCHED)
    iterative()
    recycled = simulate("bench-cube", SWITCHED)
    monkeypatch.setattr(linear_solver, "_RECYCLED", 1)
    plain = simulate("bench-cube", SWITCHED)
    assert recycled["objective"] == pytest.approx(direct["objective"], rel=1e-9)
    assert recycled["linear_solver"]["iterations"] < plain["linear_solver"]["iterations"] / 2


def test_a_solver_that_recycles_still_hands_over_to_the_sturdiest(iterative, monkeypatch):
    direct = simulate("bench-cube", SWITCHED)
    iterative()
    candidates = linear_solver.candidates

    def impatient(*arguments):
        *quick, sturdy = candidates(*arguments)
        return [*(options | {"ksp_max_it": "2"} for options in quick), sturdy]

    monkeypatch.setattr(linear_solver, "candidates", impatient)
    summary = simulate("bench-cube", SWITCHED)
    assert not summary["linear_solver"]["method"].startswith("cg")
    assert summary["objective"] == pytest.approx(direct["objective"], rel=1e-9)
