import shutil
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sparse
from mpi4py import MPI
from scipy.spatial import KDTree
from solving import simulate, sized, solve, without_mpi

from tao_ocp.native import fronts
from tao_ocp.native.fronts import Fronts

pytestmark = pytest.mark.skipif(shutil.which("cc") is None, reason="needs a C compiler")


def cloud(count, dim, symmetric, seed=0):
    """Neighbours are coupled. Some points coincide, and some have no neighbour."""
    random = np.random.default_rng(seed)
    points = random.random((count, dim)) ** 2
    points[: count // 10] = points[0]
    near = KDTree(points).query_pairs(0.8 * count ** (-1 / dim), output_type="ndarray").T
    matrix = np.zeros((count, count))
    matrix[tuple(near)], matrix[tuple(near[::-1])] = -0.1 - random.random((2, near.shape[1]))
    matrix = matrix + matrix.T if symmetric else matrix
    return points, matrix + np.diag(0.01 - matrix.sum(axis=1))


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize(("count", "dim", "kept"), [(1, 2, 0), (17, 2, 16), (500, 2, 0), (500, 2, 13), (600, 3, 30)])
def test_it_is_gaussian_elimination(count, dim, kept, symmetric):
    (points, dense), inner = cloud(count, dim, symmetric), count - kept
    matrix, load = sparse.csr_matrix(dense), np.cos(np.arange(count))
    factors = Fronts(matrix, points[:inner], kept)
    factors.factor(3 * matrix.data, symmetric=symmetric)
    factors.factor(matrix.data, symmetric=symmetric)
    schur = dense[inner:, inner:] + factors.change
    on_kept = np.linalg.solve(schur, load[inner:] + factors.condense(load[:inner]))
    solution = np.append(factors.expand(on_kept), on_kept)
    assert solution == pytest.approx(np.linalg.solve(dense, load), rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("unit", [1e-60, 1, 1e60])
def test_rough_factors_give_five_digits_in_any_unit(unit, symmetric):
    points, dense = cloud(500, 2, symmetric)
    matrix, load = sparse.csr_matrix(unit * dense), np.cos(np.arange(500))
    factors, exact = Fronts(matrix, points, rough=True), np.linalg.solve(dense, load)
    factors.factor(matrix.data, symmetric=symmetric)
    error = unit * factors.expand(factors.condense(load)) - exact
    assert 1e-12 < np.linalg.norm(error) / np.linalg.norm(exact) < 1e-5


@pytest.mark.mpi
@pytest.mark.parametrize("diffusion", [1e5, "where(t < 0.5, 1, 1e5)"])
def test_a_body_that_conducts_too_well_for_rough_factors_cools_as_a_whole(diffusion):
    problem = {
        "mesh": {"box": [[0, 0], [1, 1]], "cells": 90},
        "time": {"end": 1, "steps": 4},
        "equation": {"diffusion": diffusion, "initial": 1, "reaction": "state^2"},
    }
    state = 1
    for _ in range(4):
        state = 2 * (np.sqrt(1 + state) - 1)
    assert simulate(problem)["heat_balance"]["stored"] == pytest.approx(state - 1, rel=1e-5)


@pytest.mark.slow
def test_a_program_may_end_with_its_solver_alive():
    script = """
import tao_ocp
functional = tao_ocp.ReducedFunctional(tao_ocp.load("bench-heat", {"mesh.cells": 70, "time.steps": 4}))
def stop(iteration):
    raise SystemExit(7)
tao_ocp.solve(tao_ocp.load("bench-heat", {"mesh.cells": 70, "time.steps": 4}), callback=stop)
"""
    assert subprocess.run([sys.executable, "-c", script], env=without_mpi(), timeout=100).returncode == 7


@pytest.mark.parametrize("method", ["gmres", "bicg"])
def test_a_krylov_method_of_the_users_gets_petscs_factors(method):
    summary = solve("bench-heat", sized(70, 2) | {"solver.petsc": {"state_ksp_type": method}}, comm=MPI.COMM_SELF)
    assert summary["converged"] and summary["linear_solver"]["method"].startswith(f"{method} with ")


def test_a_zero_pivot_gives_no_numbers_and_is_forgotten():
    matrix = sparse.csr_matrix([[1.0, 1], [1, 1]])
    factors = Fronts(matrix, np.eye(2))
    factors.factor(matrix.data, symmetric=True)
    assert not np.isfinite(factors.expand(factors.condense(np.ones(2)))).any()
    factors.factor(np.array([2.0, 1, 0, 1]), symmetric=False)
    assert factors.expand(factors.condense(np.array([3.0, 1]))) == pytest.approx([1, 1])


@pytest.mark.mpi
@pytest.mark.three_ranks
@pytest.mark.parametrize("more", [{}, {"equation.convection": [8, 3]}, {"equation.diffusion": "1 + state^2"}], ids=str)
@pytest.mark.slow
def test_an_optimum_is_the_same_without_a_compiler(more, monkeypatch):
    settings = sized(40, 8) | {"objective.alpha": 1e-3} | more
    compiled = solve("bench-heat", settings)
    monkeypatch.setattr(fronts, "can_be_built", lambda **_: False)
    plain = solve("bench-heat", settings)
    assert compiled["objective"] == pytest.approx(plain["objective"], rel=1e-10)
    if MPI.COMM_WORLD.size == 1:
        assert compiled["linear_solver"]["method"] == "preonly with multifrontal" != plain["linear_solver"]["method"]
