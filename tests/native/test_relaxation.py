"""The compiled smoother, against triangular solves."""

import numpy as np
import pytest
import scipy.sparse as sparse
from scipy.linalg import solve_triangular

from tao_ocp.native import relaxation

pytestmark = pytest.mark.skipif(not relaxation.can_be_built(), reason="needs a C compiler")

OMEGA = 1.2


def swept(matrix, load, x):
    """Forwards and backwards, in the matrix's own order."""
    diagonal = np.diag(np.diag(matrix)) / OMEGA
    x = x + solve_triangular(np.tril(matrix, -1) + diagonal, load - matrix @ x, lower=True)
    return x + solve_triangular(np.triu(matrix, 1) + diagonal, load - matrix @ x)


def smoothed(smoother, load, correction):
    residual = np.empty(len(load))
    solution = np.empty(len(load))
    smoother.set_load(load)
    smoother.start(residual)
    smoother.correct(correction)
    smoother.finish()
    smoother.write(solution)
    return residual, solution


def random_matrix(rows, random):
    """Its pattern is not symmetric, and its diagonal has both signs."""
    entries = random.standard_normal((rows, rows)) * (random.random((rows, rows)) < 8 / rows)
    return entries + np.diag(random.choice([-1, 1], rows) * random.uniform(6, 20, rows))


@pytest.mark.parametrize("unit", [1e-60, 1.0, 1e60])
@pytest.mark.parametrize("rows", [1, 7, 203])
def test_it_is_symmetric_over_relaxation_in_any_unit(rows, unit, monkeypatch):
    monkeypatch.setattr(relaxation, "_BLOCK", 64)
    random = np.random.default_rng(rows)
    matrix = unit * random_matrix(rows, random)
    load = unit * random.standard_normal(rows)
    correction = random.standard_normal(rows)
    residual, solution = smoothed(relaxation.Relaxation(sparse.csr_matrix(matrix), OMEGA), load, correction)
    first = swept(matrix, load, np.zeros(rows))
    assert residual / unit == pytest.approx((load - matrix @ first) / unit, abs=1e-6)
    assert solution == pytest.approx(swept(matrix, load, first + correction), abs=1e-6)


def test_rounding_leaves_it_symmetric():
    random = np.random.default_rng(0)
    matrix = np.abs(random_matrix(50, random))
    smoother = relaxation.Relaxation(sparse.csr_matrix(matrix + matrix.T), OMEGA)
    inverse = np.array([smoothed(smoother, unit, np.zeros(50))[1] for unit in np.eye(50)])
    assert inverse == pytest.approx(inverse.T, abs=1e-15)


def test_a_load_that_overflowed_does_not_spoil_the_next():
    random = np.random.default_rng(0)
    smoother = relaxation.Relaxation(sparse.csr_matrix(random_matrix(50, random)), OMEGA)
    _, before = smoothed(smoother, np.ones(50), np.zeros(50))
    smoothed(smoother, np.full(50, np.inf), np.zeros(50))
    assert np.array_equal(smoothed(smoother, np.ones(50), np.zeros(50))[1], before)


def test_a_rank_may_have_no_rows():
    _, solution = smoothed(relaxation.Relaxation(sparse.csr_matrix((0, 0)), OMEGA), np.zeros(0), np.zeros(0))
    assert solution.shape == (0,)
