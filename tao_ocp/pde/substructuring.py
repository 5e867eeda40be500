"""A parallel direct solver for positive definite matrices with a small interface between the ranks.

Each rank factors its interior with its part of the interface ordered last, L Lᵀ. Then one forward
substitution yields the right-hand side for the dense Schur complement of the interface, and one backward
substitution finishes the solve. So p ranks do 1/p of the serial work each, with a single reduction.
"""

from typing import Any

import numpy as np
import scipy.sparse as sparse
from petsc4py import PETSc

from tao_ocp.parallel import summed


class Substructuring:
    """A PETSc preconditioner of type `python`. A matrix that is not positive definite gives NaN."""

    def setUp(self, pc: PETSc.PC) -> None:
        matrix = pc.getOperators()[1]
        self._comm = comm = matrix.getComm().tompi4py()
        start, end = matrix.getOwnershipRange()
        rows = sparse.csr_matrix(matrix.getValuesCSR()[::-1], shape=(end - start, matrix.getSize()[1]))
        # Nodes next to a lower rank separate the interiors from one another.
        separates = rows.indices[rows.indptr[:-1]] < start
        self._own = np.flatnonzero(separates)
        interface = np.concatenate(comm.allgather(start + self._own))
        self._own_places = interface.searchsorted(start + self._own)
        schur = np.zeros((len(interface), len(interface)))
        schur[self._own_places] = _columns(rows[self._own], interface).toarray()
        schur = summed(comm, schur)

        interior = np.flatnonzero(~separates)
        self._interior = interior[_dissection(_columns(rows[interior], start + interior))]
        inner_rows = rows[self._interior]
        border = _columns(inner_rows, interface)
        self._touched = np.unique(border.indices)
        corner = schur[np.ix_(self._touched, self._touched)]
        border = border[:, self._touched]
        inner = _columns(inner_rows, start + self._interior)
        self._factor_local(sparse.bmat([[inner, border], [border.T, sparse.csr_matrix(corner)]], format="csr"))

        change = np.zeros_like(schur)
        change[np.ix_(self._touched, self._touched)] = self._corner_factor @ self._corner_factor.T - corner
        self._schur_inverse = _inverse(schur + summed(comm, change))

    def _factor_local(self, local: sparse.csr_matrix) -> None:
        size, count = local.shape[0], len(self._touched)
        self._given, self._halfway = np.zeros(size), np.zeros(size)
        self._corner_factor = np.zeros((count, count))
        self._solver = None
        if size == 0:
            return
        self._vectors = [PETSc.Vec().createWithArray(a, comm=PETSc.COMM_SELF) for a in (self._given, self._halfway)]
        self._solver = PETSc.PC().create(PETSc.COMM_SELF)
        self._solver.setType("cholesky")
        self._solver.setFactorOrdering("natural")
        self._solver.setOperators(_sequential(local))
        self._solver.setUp()
        self._factor = self._solver.getFactorMatrix()
        # PETSc does not hand out the factor's entries, but substitution gives the inverse of its last block.
        inverse = np.empty((count, count))
        for column, row in enumerate(range(size - count, size)):
            self._given[row] = 1
            self._factor.solveForward(*self._vectors)
            self._given[row] = 0
            inverse[:, column] = self._halfway[size - count :]
        self._corner_factor = _inverse(inverse)

    def apply(self, pc: PETSc.PC, given: PETSc.Vec, solution: PETSc.Vec) -> None:
        load, result, split = given.array_r, solution.array, len(self._interior)
        load.take(self._interior, out=self._given[:split], mode="clip")
        self._given[split:] = 0
        if self._solver is not None:
            self._factor.solveForward(*self._vectors)
        condensed = np.zeros(len(self._schur_inverse))
        condensed[self._touched] = self._corner_factor @ self._halfway[split:]
        condensed[self._own_places] += load[self._own]
        on_interface = self._schur_inverse @ summed(self._comm, condensed)
        self._halfway[split:] = on_interface[self._touched] @ self._corner_factor
        if self._solver is not None:
            self._factor.solveBackward(*self._vectors[::-1])
        result[self._interior] = self._given[:split]
        result[self._own] = on_interface[self._own_places]


def _columns(rows: sparse.csr_matrix, wanted: Any) -> sparse.csr_matrix:
    """rows[:, wanted], without SciPy's work array over all global columns."""
    entries, order = rows.tocoo(), np.argsort(wanted)
    places = np.searchsorted(wanted[order], entries.col)
    found = np.append(wanted[order], -1)[places] == entries.col
    kept = (entries.data[found], (entries.row[found], order[places[found]]))
    return sparse.csr_matrix(kept, shape=(rows.shape[0], len(wanted)))


def _sequential(matrix: sparse.csr_matrix) -> PETSc.Mat:
    matrix.sort_indices()
    csr = (matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data)
    return PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=PETSc.COMM_SELF)


def _dissection(matrix: sparse.csr_matrix) -> Any:
    if matrix.shape[0] == 0:
        return np.zeros(0, np.intp)
    return _sequential(matrix).getOrdering("nd")[0].getIndices().copy()


def _inverse(matrix: Any) -> Any:
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)
