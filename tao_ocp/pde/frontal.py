"""The compiled sparse factorisation as a PETSc preconditioner, for one rank."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse
from petsc4py import PETSc

from tao_ocp.native.fronts import Fronts
from tao_ocp.parallel import Array


@dataclass(frozen=True)
class Geometry:
    """What the factorisation needs beyond a matrix's entries."""

    points: Array
    """Of this rank's rows."""
    symmetric: bool
    rough: bool
    """Whether its solves are only corrections within an iteration."""

    def attach(self, matrix: PETSc.Mat) -> None:
        matrix.setAttr("geometry", self)

    @staticmethod
    def of(matrix: PETSc.Mat) -> "Geometry | None":
        return matrix.getAttr("geometry")  # type: ignore[no-any-return]


class Frontal:
    """Of type `python`, for a matrix with a `Geometry` and a fixed pattern. One that needs pivoting gives NaN."""

    _fronts: Fronts | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        matrix = pc.getOperators()[1]
        geometry, (starts, columns, values) = Geometry.of(matrix), matrix.getValuesCSR()
        assert geometry is not None
        if self._fronts is None:
            pattern = sparse.csr_matrix((values, columns, starts), matrix.getSize())
            self._fronts = Fronts(pattern, geometry.points, rough=geometry.rough)
        self._fronts.factor(np.asarray(values), symmetric=geometry.symmetric)

    def apply(self, pc: PETSc.PC, given: PETSc.Vec, solution: PETSc.Vec) -> None:
        assert self._fronts is not None
        self._fronts.expand(self._fronts.condense(given.array_r), solution.array)
