"""A parallel direct solver for matrices with a small interface between the ranks.

Each rank factors its interior with its part of the interface ordered last. Then one forward substitution yields
the right-hand side for the dense Schur complement of the interface, and one backward substitution finishes the
solve. So p ranks do 1/p of the serial work each, with a single reduction.
"""

from typing import Any

import numpy as np
import scipy.sparse as sparse
from petsc4py import PETSc

from tao_ocp.native.fronts import Fronts
from tao_ocp.parallel import summed
from tao_ocp.pde.frontal import Geometry
from tao_ocp.pde.interior_factors import InteriorCholesky, InteriorLU, inverse, sequential


class Substructuring:
    """A PETSc preconditioner of type `python`. A matrix that needs pivoting gives NaN.

    That of a matrix with a `Geometry` is compiled.
    """

    _kind: type[InteriorLU | InteriorCholesky] = InteriorLU

    def setUp(self, pc: PETSc.PC) -> None:
        matrix = pc.getOperators()[1]
        self._comm = comm = matrix.getComm().tompi4py()
        start, _ = matrix.getOwnershipRange()
        rows = _own_rows(matrix)
        # Nodes next to a lower rank separate the interiors from one another.
        separates = rows.indices[rows.indptr[:-1]] < start
        self._own = np.flatnonzero(separates)
        interface = np.concatenate(comm.allgather(start + self._own))
        self._own_places = interface.searchsorted(start + self._own)
        schur = np.zeros((len(interface), len(interface)))
        schur[self._own_places] = _columns(rows[self._own], interface).toarray()
        schur = summed(comm, schur)

        interior = np.flatnonzero(~separates)
        geometry = Geometry.of(matrix)
        self._interior = interior if geometry else interior[_dissection(_columns(rows[interior], start + interior))]
        transposed = matrix.transpose(PETSc.Mat())
        right, below = (_columns(part[self._interior], interface) for part in (rows, _own_rows(transposed)))
        transposed.destroy()
        self._touched = np.union1d(right.indices, below.indices)
        corner = np.ix_(self._touched, self._touched)
        change = np.zeros_like(schur)
        self._factors: InteriorLU | InteriorCholesky | Fronts | None = None
        if len(interior):
            blocks = [
                [_columns(rows[self._interior], start + self._interior), right[:, self._touched]],
                [below[:, self._touched].T, None if geometry else sparse.csr_matrix(schur[corner])],
            ]
            local = sparse.bmat(blocks, format="csr")
            if geometry is None:
                self._factors = self._kind(local, len(self._touched))
            else:
                local.sort_indices()
                self._factors = Fronts(local, geometry.points[interior], len(self._touched), rough=geometry.rough)
                self._factors.factor(local.data, symmetric=geometry.symmetric)
            change[corner] = self._factors.change
        self._schur_inverse = inverse(schur + summed(comm, change))

    def apply(self, pc: PETSc.PC, given: PETSc.Vec, solution: PETSc.Vec) -> None:
        load, result = given.array_r, solution.array
        condensed = np.zeros(len(self._schur_inverse))
        if self._factors is not None:
            condensed[self._touched] = self._factors.condense(load.take(self._interior, mode="clip"))
        condensed[self._own_places] += load[self._own]
        on_interface = self._schur_inverse @ summed(self._comm, condensed)
        if self._factors is not None:
            result[self._interior] = self._factors.expand(on_interface[self._touched])
        result[self._own] = on_interface[self._own_places]


class CholeskySubstructuring(Substructuring):
    _kind = InteriorCholesky


def _own_rows(matrix: PETSc.Mat) -> sparse.csr_matrix:
    return sparse.csr_matrix(matrix.getValuesCSR()[::-1], shape=(matrix.getLocalSize()[0], matrix.getSize()[1]))


def _columns(rows: sparse.csr_matrix, wanted: Any) -> sparse.csr_matrix:
    """rows[:, wanted], without SciPy's work array over all global columns."""
    entries, order = rows.tocoo(), np.argsort(wanted)
    places = np.searchsorted(wanted[order], entries.col)
    found = np.append(wanted[order], -1)[places] == entries.col
    kept = (entries.data[found], (entries.row[found], order[places[found]]))
    return sparse.csr_matrix(kept, shape=(rows.shape[0], len(wanted)))


def _dissection(matrix: sparse.csr_matrix) -> Any:
    if matrix.shape[0] == 0:
        return np.zeros(0, np.intp)
    return sequential(matrix).getOrdering("nd")[0].getIndices().copy()
