"""The parallel direct solver, on matrices of its own and inside a solve."""

import numpy as np
import pytest
import scipy.sparse as sparse
from cases import plate
from mpi4py import MPI
from petsc4py import PETSc
from solving import solve

from tao_ocp.pde import interior_factors, linear_solver

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.three_ranks]
SIDE = 9


def grid_matrix(drift=0.0, shift=0.0):
    line = sparse.diags([-1 - drift, 2.0, -1 + drift], [-1, 0, 1], (SIDE, SIDE))
    return (sparse.kronsum(line, line) + shift * sparse.identity(SIDE**2)).tocsr()


def error(whole, name):
    """The largest error against a known solution."""
    solution = PETSc.Vec().createMPI(whole.shape[0])
    own = slice(*solution.getOwnershipRange())
    rows, expected = whole[own], np.sin(np.arange(whole.shape[0]))
    matrix = PETSc.Mat().createAIJ((solution.getSizes(),) * 2, csr=(rows.indptr, rows.indices, rows.data))
    ksp = PETSc.KSP().create()
    ksp.setOptionsPrefix("trial_")
    linear_solver.configure(ksp, matrix, linear_solver._substructuring(name))
    given = solution.duplicate()
    given.array[:] = rows @ expected
    ksp.solve(given, solution)
    return np.max(MPI.COMM_WORLD.allgather(np.abs(solution.array - expected[own]).max()))


@pytest.mark.parametrize(
    ("name", "drift", "shift"),
    [("CholeskySubstructuring", 0, 0), ("Substructuring", 0, 0), ("Substructuring", 3, 0), ("Substructuring", 0, -0.9)],
    ids=["Cholesky", "LU", "not symmetric", "indefinite"],
)
def test_it_solves_exactly(name, drift, shift):
    assert error(grid_matrix(drift, shift), name) < 1e-11


@pytest.mark.parametrize("coupled", [True, False])
def test_a_zero_pivot_on_one_rank_gives_nan(coupled):
    whole = grid_matrix() if coupled else sparse.identity(SIDE**2, format="csr")
    whole.data[: whole.indptr[1]] = 0
    assert np.isnan(error(whole, "Substructuring"))


def test_a_sturdier_solver_takes_over_from_a_failed_factorisation(monkeypatch):
    def singular(*arguments, **options):
        raise RuntimeError("Factor is exactly singular")

    expected = solve(plate())["objective"]
    if MPI.COMM_WORLD.rank == 1:
        monkeypatch.setattr(interior_factors, "splu", singular)
    summary = solve(plate())
    assert "substructuring" not in summary["linear_solver"]["method"]
    assert summary["objective"] == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("equation", [{"convection": [4, 1]}, {"reaction": "state^3 - 3 * state"}], ids=str)
def test_it_serves_any_operator_and_agrees_with_one_rank(equation):
    together, alone = (solve(plate(equation=equation), comm=comm) for comm in (MPI.COMM_WORLD, MPI.COMM_SELF))
    assert together["linear_solver"]["method"] == "preonly with substructuring"
    assert together["objective"] == pytest.approx(alone["objective"], rel=1e-9)
