"""One rank's share of a substructured solve: its interior eliminated, with its part of the interface ordered last.

Both kinds take the matrix and the number of its last rows that belong to the interface. `condense` is the forward
substitution and gives what the interior's load adds to the interface's; `expand` is the backward one. `change` is
what the interior adds to the Schur complement. An interior that cannot be eliminated gives NaN.
"""

import numpy as np
import scipy.sparse as sparse
from petsc4py import PETSc
from scipy.sparse.linalg import splu

from tao_ocp.parallel import Array

_SUBSTITUTION = PETSc.Mat.SORType.FORWARD_SWEEP | PETSc.Mat.SORType.ZERO_INITIAL_GUESS


class _Interior:
    def __init__(self, size: int, count: int) -> None:
        self._split = size - count
        self._given, self._halfway = np.zeros(size), np.zeros(size)
        self._vectors = [PETSc.Vec().createWithArray(a, comm=PETSc.COMM_SELF) for a in (self._given, self._halfway)]

    def _take(self, load: Array) -> None:
        self._given[: self._split] = load
        self._given[self._split :] = 0


class InteriorLU(_Interior):
    """Without pivoting. PETSc's LU has no half solves, so SciPy factors, and a Gauss-Seidel sweep substitutes."""

    def __init__(self, local: sparse.csr_matrix, count: int) -> None:
        size = local.shape[0]
        super().__init__(size, count)
        split = self._split
        try:
            factors = splu(local.tocsc(), "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
            in_order = all((order == np.arange(size)).all() for order in (factors.perm_r, factors.perm_c))
        except RuntimeError:
            in_order = False
        lower, upper = (factors.L, factors.U) if in_order else (np.nan * sparse.identity(size, format="csc"),) * 2
        factors = None
        self.change = lower[split:, split:].toarray() @ upper[split:, split:].toarray()
        self.change -= local[split:, split:].toarray()
        self._lower = sequential(_with_unit_corner(lower.tocsr(), split))
        # Reversed, the upper factor is a lower one, and is read from memory in one direction.
        upper = _with_unit_corner(upper.tocsr(), split)
        reverse = (upper.data[::-1], size - 1 - upper.indices[::-1], upper.nnz - upper.indptr[::-1])
        self._upper = sequential(sparse.csr_matrix(reverse, shape=upper.shape))

    def condense(self, load: Array) -> Array:
        self._take(load)
        self._lower.SOR(*self._vectors, sortype=_SUBSTITUTION)
        return self._halfway[self._split :]

    def expand(self, on_interface: Array) -> Array:
        self._halfway[self._split :] = on_interface
        self._given[:] = self._halfway[::-1]
        self._upper.SOR(*self._vectors, sortype=_SUBSTITUTION)
        return self._halfway[::-1][: self._split]


class InteriorCholesky(_Interior):
    """For a positive definite matrix: slower than LU, in half the memory."""

    def __init__(self, local: sparse.csr_matrix, count: int) -> None:
        super().__init__(local.shape[0], count)
        split = self._split
        self._solver = PETSc.PC().create(PETSc.COMM_SELF)
        self._solver.setType("cholesky")
        self._solver.setFactorOrdering("natural")
        self._solver.setOperators(sequential(local))
        self._solver.setUp()
        self._factor = self._solver.getFactorMatrix()
        # PETSc does not hand out the factor's entries, but substitution gives the inverse of its last block.
        corner_inverse = np.empty((count, count))
        for column in range(count):
            self._given[split + column] = 1
            self._factor.solveForward(*self._vectors)
            self._given[split + column] = 0
            corner_inverse[:, column] = self._halfway[split:]
        self._corner = inverse(corner_inverse)
        self.change = self._corner @ self._corner.T - local[split:, split:].toarray()

    def condense(self, load: Array) -> Array:
        self._take(load)
        self._factor.solveForward(*self._vectors)
        return self._corner @ self._halfway[self._split :]

    def expand(self, on_interface: Array) -> Array:
        self._halfway[self._split :] = on_interface @ self._corner
        self._factor.solveBackward(*self._vectors[::-1])
        return self._given[: self._split]


def _with_unit_corner(factor: sparse.csr_matrix, split: int) -> sparse.csr_matrix:
    """The identity in place of the last block, so that substitution leaves the interface's values alone."""
    last_rows = sparse.hstack([factor[split:, :split], sparse.identity(factor.shape[0] - split)], format="csr")
    result = sparse.vstack([factor[:split], last_rows], format="csr")
    result.sort_indices()
    return result


def sequential(matrix: sparse.csr_matrix) -> PETSc.Mat:
    matrix = matrix if matrix.has_sorted_indices else matrix.sorted_indices()
    csr = (matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data)
    return PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=PETSc.COMM_SELF)


def inverse(matrix: Array) -> Array:
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)
